"""A known pattern, which an engine sends through its exchanges before it trusts them with data.

Some MPI libraries move the wrong bytes on some networks, and report no error.
Importing this starts no MPI.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from sifrk_mpi.core.arrays import Array, pieces
from sifrk_mpi.core.errors import SolverError

if TYPE_CHECKING:
    from mpi4py import MPI

# Large odd numbers, so that a step along any axis changes all bytes of the pattern.
_KEYS = 0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0xD6E8FEB86659FD93, 0xA0761D6478BD642F
_PIECE = 2**16  # numbers, which stay in the cache


def write_pattern(array: Array, corner: Sequence[int]) -> None:
    """`array` is the part of a real, distributed array that starts at the index `corner`."""
    for bits, relative, offset in _pattern(array, corner):
        np.add(relative, offset, out=bits)


def add_pattern(array: Array, corner: Sequence[int]) -> None:
    for bits, relative, offset in _pattern(array, corner):
        bits += relative
        bits += offset


def take_pattern(array: Array, corner: Sequence[int], times: int = 1) -> bool:
    """Subtracts the pattern so many `times`, and tells whether that has left only zeros."""
    intact = True
    for bits, relative, offset in _pattern(array, corner, times):
        bits -= relative
        bits -= offset
        intact &= not bits.max()
    return intact


def require_intact(
    intact: bool, where: str, comm: MPI.Intracomm, close: Callable[[], None] = lambda: None
) -> None:
    """All ranks `close` and raise, unless the data have arrived `intact` on all."""
    from mpi4py import MPI

    first = comm.allreduce(comm.size if intact else comm.rank, MPI.MIN)
    if first == comm.size:
        return
    host = comm.bcast(MPI.Get_processor_name(), first)
    close()
    library, version = MPI.get_vendor()
    raise SolverError(
        f"MPI delivered wrong data in {where}, first to rank {first} on {host}. "
        f"{library} {'.'.join(map(str, version))} cannot be trusted on this network; use another "
        "MPI library or transport (for Open MPI, export OMPI_MCA_pml=ob1 or ucx), and tell the "
        "cluster's administrators"
    )


def _pattern(
    array: Array, corner: Sequence[int], times: int = 1
) -> Iterator[tuple[Array, Array, Array]]:
    """The bits at index i are Σ key_a (i_a + 1), wrapped to the size of a number.

    Yields pieces of the array as integers, with that sum as an array plus a constant.
    """
    bits, modulus = array.view(f"u{array.itemsize}"), 256**array.itemsize
    keys = [times * key % modulus for key in _KEYS[: array.ndim]]
    relative = np.zeros(0)
    for piece in pieces(bits.shape, _PIECE):
        part = bits[piece]
        if not relative.size:  # The first piece is the largest.
            steps = zip(part.shape, np.array(keys, bits.dtype), strict=True)
            relative = reduce(np.add.outer, [np.arange(n, dtype=bits.dtype) * k for n, k in steps])
        starts = (int(at) + cut.start + 1 for at, cut in zip(corner, piece, strict=True))
        offset = sum(key * start for key, start in zip(keys, starts, strict=True)) % modulus
        yield part, relative[*map(slice, part.shape)], np.array(offset, bits.dtype)
