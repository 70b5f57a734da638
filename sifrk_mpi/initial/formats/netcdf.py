"""Classic NetCDF, with 32-bit or 64-bit offsets. NetCDF-4 files are HDF5.

SciPy's reader fails on records past 2 GiB and on attributes named like its own, so the header is
parsed here, by the grammar in the "File Format Specifications" of the NetCDF User's Guide.
"""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TypeVar

import numpy as np

from sifrk_mpi.core.arrays import Array, Box, Reader
from sifrk_mpi.initial.formats.access import mapped, stacked
from sifrk_mpi.initial.formats.cf import Dimension, auxiliary_names, cf_array
from sifrk_mpi.initial.formats.stored_array import ReadOptions, StoredArray, file_error

_TYPES = dict(enumerate(("i1", "S1", ">i2", ">i4", ">f4", ">f8"), 1))
_STREAMING = 2**32 - 1  # in place of the number of records: as many as the file holds
_Item = TypeVar("_Item")


class _Variable(NamedTuple):
    dimensions: tuple[str, ...]
    attrs: dict[str, Any]
    dtype: np.dtype[Any]
    offset: int


def open_netcdf(path: Path, options: ReadOptions) -> StoredArray:
    with path.open("rb") as file:
        header = _Header(path, file)
    variables = header.variables
    auxiliary = {name for each in variables.values() for name in auxiliary_names(each.attrs)}
    shapes = {
        name: header.shape(each)
        for name, each in variables.items()
        if name == options.dataset
        or not (each.dtype.kind == "S" or each.dimensions == (name,) or name in auxiliary)
    }
    variable = variables[options.choose_dataset(path, shapes)]

    def dimension(name: str) -> Dimension:
        if name not in variables or variables[name].dimensions[:1] != (name,):
            return Dimension(name, header.lengths[name])
        along = variables[name]
        values = header.reader(along)(tuple(slice(0, n) for n in header.shape(along)))
        return Dimension(name, header.lengths[name], values, along.attrs)

    dimensions = [dimension(name) for name in variable.dimensions]
    return cf_array(path, header.reader(variable), variable.dtype, variable.attrs, dimensions)


class _Header:
    """Variables along the unlimited dimension are interleaved: a record holds a layer of each."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self._path, self._file, self._size = path, file, path.stat().st_size
        self._version = self._bytes(4)[3]
        if self._version == 5:
            raise file_error(path, "is in NetCDF's CDF-5 form; convert it with `nccopy -k nc4`")
        records = self._integer()
        self.lengths = self._list(self._integer)
        self._list(self._attribute)  # the file's own
        self.variables = self._list(self._variable)
        self._unlimited = tuple(name for name, length in self.lengths.items() if length == 0)
        layered = [each for each in self.variables.values() if self._has_records(each)]
        sizes = [math.prod(self.shape(each)[1:]) * each.dtype.itemsize for each in layered]
        # Layers are padded to four bytes, unless a record has only one.
        self._record_bytes = sizes[0] if len(sizes) == 1 else sum(n + -n % 4 for n in sizes)
        if records == _STREAMING and layered:
            records = (self._size - layered[0].offset) // self._record_bytes
        self.lengths |= dict.fromkeys(self._unlimited, records)

    def shape(self, variable: _Variable) -> tuple[int, ...]:
        return tuple(self.lengths[name] for name in variable.dimensions)

    def reader(self, variable: _Variable) -> Reader:
        shape, dtype = self.shape(variable), variable.dtype
        if not self._has_records(variable):
            return mapped(self._path, dtype, shape, variable.offset)

        def layer(index: int, box: Box) -> Array:
            offset = variable.offset + index * self._record_bytes
            return mapped(self._path, dtype, shape[1:] or (1,), offset)(box or (slice(0, 1),))

        return stacked(layer, shape[:1], dtype)

    def _has_records(self, variable: _Variable) -> bool:
        return bool(self._unlimited) and variable.dimensions[:1] == self._unlimited

    def _bytes(self, count: int) -> bytes:
        if self._file.tell() + count > self._size:
            raise EOFError("its header runs past its end")
        return self._file.read(count + -count % 4)[:count]

    def _integer(self, width: int = 4) -> int:
        return int.from_bytes(self._bytes(width))

    def _list(self, item: Callable[[], _Item]) -> dict[str, _Item]:
        self._integer()  # a tag that says what is listed
        count = self._integer()
        return {self._bytes(self._integer()).decode(errors="replace"): item() for _ in range(count)}

    def _dtype(self) -> np.dtype[Any]:
        if (code := self._integer()) not in _TYPES:
            raise ValueError(f"its header has the type {code}")
        return np.dtype(_TYPES[code])

    def _attribute(self) -> Any:
        dtype = self._dtype()
        data = self._bytes(self._integer() * dtype.itemsize)
        return data.rstrip(b"\0") if dtype.kind == "S" else np.frombuffer(data, dtype)

    def _variable(self) -> _Variable:
        names = list(self.lengths)
        dimensions = tuple(names[self._integer()] for _ in range(self._integer()))
        attrs, dtype = self._list(self._attribute), self._dtype()
        self._integer()  # its size, which overflows at 4 GiB
        return _Variable(dimensions, attrs, dtype, self._integer(4 * self._version))
