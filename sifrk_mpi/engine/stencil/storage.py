"""Arrays [component, *cells] with ghost layers round the cells. Needs no MPI."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.engine.memory import CACHE_LINE, aligned, padded

SLACK = 4 * CACHE_LINE
"""Bytes before an array's first ghost and after its last, into which a vector may reach."""


def strides_with_ghosts(shape: Sequence[int], depth: int, dtype: np.dtype[Any]) -> list[int]:
    """Of the components and of each axis, in reals. The cells of a row start on a cache line."""
    strides = [1]
    for length in reversed(shape):
        strides.insert(0, padded((length + 2 * depth) * strides[0], dtype))
    return strides


def zeros_with_ghosts(count: int, shape: Sequence[int], depth: int, dtype: np.dtype[Any]) -> Array:
    """The view of the cells."""
    strides = strides_with_ghosts(shape, depth, dtype)
    slack = padded(depth + SLACK // dtype.itemsize, dtype)
    flat = aligned((count * strides[0] + 2 * slack,), dtype)
    first = slack + depth * sum(strides[1:-1])
    return as_strided(flat[first:], (count, *shape), [n * dtype.itemsize for n in strides])


def with_ghosts(cells: Array, depth: int) -> Array:
    """The view of those cells and their ghosts."""
    # A view cannot be told to start before its base. So twice: extend each axis, and turn it round.
    for _ in range(2):
        shape = [len(cells), *(length + depth for length in cells.shape[1:])]
        cells = np.flip(as_strided(cells, shape, cells.strides), tuple(range(1, cells.ndim)))
    return cells
