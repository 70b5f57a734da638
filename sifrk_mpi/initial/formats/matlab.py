"""MATLAB's files up to -v7. Those of -v7.3 are HDF5."""

import io
import math
import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sifrk_mpi.core.arrays import Array, Reader
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.initial.formats.access import unpacked_whole
from sifrk_mpi.initial.formats.stored_array import (
    ReadOptions,
    StoredArray,
    file_error,
    unnamed,
    with_order_check,
)

ITEM_BYTES = {"double": 8, "single": 4, "logical": 1} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_CLASSES = dict(enumerate(("cell", "struct", "class object", "char", "sparse", "double"), 1))
_CLASSES |= {7: "single", 16: "function handle", 17: "string, table or other object"}
_CLASSES |= enumerate((f"{sign}int{n}" for n in (8, 16, 32, 64) for sign in ("", "u")), 8)
_HEADER_BYTES, _COMPRESSED, _OPAQUE, _LOGICAL = 128, 15, 17, 0x200


class _Variable(NamedTuple):
    name: str
    shape: tuple[int, ...]
    kind: str
    offset: int
    size: int


def open_matlab(path: Path, options: ReadOptions) -> StoredArray:
    variables = {each.name: each for each in _variables(path) if each.name}
    shapes = {name: each.shape for name, each in variables.items() if each.kind in ITEM_BYTES}
    for name, each in variables.items():
        if name not in shapes and (name == options.dataset or not shapes):
            raise not_an_array(path, name, each.kind)
    variable = variables[options.choose_dataset(path, shapes)]

    def unpack() -> Array:
        from scipy.io import loadmat

        with path.open("rb") as file:  # SciPy gets a file with this variable alone
            header = file.read(_HEADER_BYTES)
            file.seek(variable.offset)
            array = loadmat(io.BytesIO(header + file.read(variable.size)))[variable.name]
        return np.asarray(array.toarray() if hasattr(array, "toarray") else array)

    size = math.prod(variable.shape) * ITEM_BYTES[variable.kind]
    read = unpacked_whole(path, size, "a MATLAB array older than -v7.3", unpack)
    return with_order_check(as_in_matlab(variable.shape, read), shapes)


def _variables(path: Path) -> Iterator[_Variable]:
    """By MathWorks' "MAT-File Format". SciPy's `whosmat` fails on strings, tables and the like."""
    with path.open("rb") as file:
        order = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">"
        while (tag := file.read(8)).strip(b"\0"):
            offset, (kind, size) = file.tell() - 8, struct.unpack(f"{order}II", tag)
            start = file.read(min(size, 4096))
            if file.seek(offset + 8 + size) > path.stat().st_size + 7:  # padding may be left out
                raise EOFError("a variable runs past its end")
            if kind == _COMPRESSED:
                start = zlib.decompressobj().decompress(start, 1024)[8:]
            if not start:
                continue
            parts = _elements(start, order)
            (flags,) = struct.unpack_from(f"{order}I", next(parts))
            shape = () if flags & 255 == _OPAQUE else np.frombuffer(next(parts), f"{order}i4")
            matlab_class = "logical" if flags & _LOGICAL else _CLASSES.get(flags & 255, "object")
            name = next(parts).decode("latin-1")
            yield _Variable(name, tuple(map(int, shape)), matlab_class, offset, 8 + size)


def _elements(data: bytes, order: str) -> Iterator[bytes]:
    """Each is a type, a size and data padded to 8 bytes. A small one has its size in its type."""
    while True:
        kind, size = struct.unpack_from(f"{order}II", data)
        start, size = (4, kind >> 16) if kind >> 16 else (8, size)
        yield data[start : start + size]
        data = data[math.ceil((start + size) / 8) * 8 :]


def not_an_array(path: Path, name: str, kind: str) -> InputError:
    cause = f"holds {name} as a {kind}; save the full array as a variable of its own"
    return file_error(path, cause, "dataset")


def as_in_matlab(shape: Sequence[int], read: Reader) -> StoredArray:
    warning = (
        "is from MATLAB, which does not record the axes' meaning, and A(i, j, k) is taken as"
        ' [z, y, x]; give axes = "yxz" for images and meshgrid, "xyz" for ndgrid, or "zyx"'
    )
    is_volume = sum(length > 1 for length in shape) > 2
    return StoredArray(unnamed(shape), read, order_warning=warning if is_volume else None)
