"""The ways to fetch a box: from a mapped file, by ranges of bytes, or from the unpacked whole."""

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from sifrk_mpi.core.arrays import Array, Box, Reader, box_shape
from sifrk_mpi.initial.formats.stored_array import file_error

MAPPED_BYTES = 16 * 2**20
WHOLE_BYTES = 256 * 2**20

announced: ContextVar[list[int]] = ContextVar("announced")
"""Where it is set, `check_size` adds to it the memory that each unpacking will take."""

Bytes = Callable[[int, int], bytes]
"""Gives the bytes from a start up to a stop."""


def mapped(path: Path, dtype: np.dtype[Any], shape: Sequence[int], offset: int) -> Reader:
    """Values that are stored one after another."""
    plane_bytes = dtype.itemsize * math.prod(shape[1:])
    if lacking := max(0, offset + dtype.itemsize * math.prod(shape) - path.stat().st_size):
        raise file_error(path, f"is cut short: it lacks {lacking:,} bytes")

    def read(box: Box) -> Array:
        planes, *within = box
        values = np.empty(box_shape(box), dtype)
        # Mapped pages count as this process's memory, so each window is let go after its copy.
        step = max(1, MAPPED_BYTES // plane_bytes)
        for first in range(0, len(values), step):
            part = values[first : first + step]
            start = offset + int(planes.start + first) * plane_bytes
            part[...] = np.memmap(path, dtype, "r", start, (len(part), *shape[1:]))[:, *within]
        return values

    return read


def ranged(source: Bytes, dtype: np.dtype[Any], shape: Sequence[int]) -> Reader:
    """Values [z, y, ...] one after another in some encoding, of which whole rows are decoded."""
    row_bytes = dtype.itemsize * math.prod(shape[2:])

    def plane(z: int, box: Box) -> Array:
        start, stop = ((z * shape[1] + y) * row_bytes for y in (box[0].start, box[0].stop))
        rows = np.frombuffer(source(start, stop), dtype)
        return rows.reshape(box[0].stop - box[0].start, *shape[2:])[:, *box[1:]]

    return stacked(plane, shape[:1], dtype)


def stacked(
    part: Callable[[int, Box], Array], leading: Sequence[int], dtype: np.dtype[Any]
) -> Reader:
    """An array whose `leading` axes run over numbered parts, such as pages or files."""

    def read(box: Box) -> Array:
        outer, within = box[: len(leading)], box[len(leading) :]
        values = np.empty(box_shape(box), dtype)
        places = product(*(range(each.start, each.stop) for each in outer))
        for target, place in zip(values.reshape(-1, 1, *box_shape(within)), places, strict=True):
            target[...] = part(int(np.ravel_multi_index(place, leading)) if place else 0, within)
        return values

    return read


def unpacked_whole(
    path: Path, size: int, what: str, unpack: Callable[[], Array], copies: int = 3
) -> Reader:
    """An array of `size` bytes that cannot be read in parts. It is unpacked at the first read."""
    check_size(path, size, what, copies)
    unpacked = cache(unpack)
    return lambda box: unpacked()[box]


def check_size(path: Path, size: int, what: str, copies: int = 3) -> None:
    """Unpacking takes up to `copies` times the `size`."""
    announced.get([]).append(copies * size)
    if size > WHOLE_BYTES:
        cause = (
            f"is too large: every rank must unpack {what} whole, and this one takes"
            f" {math.ceil(size / 2**20):,} MiB, past the limit of {WHOLE_BYTES // 2**20} MiB; save"
            " it as .npy or as HDF5 in small chunks, of which a rank reads only its part"
        )
        raise file_error(path, cause)


def transposed(read: Reader) -> Reader:
    """For an array in Fortran's order."""
    return lambda box: read(box[::-1]).T
