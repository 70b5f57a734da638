"""NumPy's .npy files, and .npz archives of them."""

import math
import struct
import zipfile
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.initial.formats.access import mapped, transposed, unpacked_whole
from sifrk_mpi.initial.formats.stored_array import (
    ReadOptions,
    StoredArray,
    file_error,
    unnamed,
    with_order_check,
)


class _Header(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype[Any]
    length: int


def open_npy(path: Path, options: ReadOptions) -> StoredArray:
    options.refuse_dataset(path)
    with path.open("rb") as file:
        return _in_place(path, _header(file), 0)


def open_npz(path: Path, options: ReadOptions) -> StoredArray:
    with zipfile.ZipFile(path) as archive:
        headers = {}
        for name in archive.namelist():
            if name.endswith(".npy") and not name.startswith("__MACOSX/"):
                with archive.open(name) as member:
                    headers[name.removesuffix(".npy")] = _header(member)
        if not headers:
            raise file_error(path, "is a ZIP archive, but no .npz; unpack it first")
        if {"data", "format", "shape"} <= set(headers):
            raise file_error(path, "holds a sparse matrix; save its toarray() instead")
        shapes = {name: h.shape for name, h in headers.items() if h.dtype.kind in "biufc"}
        name = options.choose_dataset(path, shapes)
        header, entry = headers[name], archive.getinfo(f"{name}.npy")
    if entry.compress_type == zipfile.ZIP_STORED:
        with path.open("rb") as file:
            file.seek(entry.header_offset + 26)  # to the lengths of the entry's name and extras
            start = entry.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
        return with_order_check(_in_place(path, header, start), shapes)

    def unpack() -> Array:
        with np.load(path) as arrays:
            return np.asarray(arrays[name])

    size = math.prod(header.shape) * header.dtype.itemsize
    read = unpacked_whole(path, size, "a compressed .npz array", unpack, 1)
    return with_order_check(StoredArray(unnamed(header.shape), read), shapes)


def _header(file: IO[bytes]) -> _Header:
    is_first = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
    shape, order, dtype = read_header(file, max_header_size=2**17)  # it lists a table's columns
    return _Header(shape or (1,), order, dtype, file.tell())


def _in_place(path: Path, header: _Header, start: int) -> StoredArray:
    if header.dtype.hasobject:
        raise file_error(path, "holds Python objects, not real numbers")
    shape = header.shape[::-1] if header.fortran_order else header.shape
    read = mapped(path, header.dtype, shape, start + header.length)
    return StoredArray(unnamed(header.shape), transposed(read) if header.fortran_order else read)
