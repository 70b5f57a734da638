"""Measures of a family: the member that leads in each cell, and a table of numbered grains."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sifrk_mpi.analysis.blocks import HALO, Block, moved, padded_shape, part_of
from sifrk_mpi.core.arrays import Array, Box, Reader, box_shape, pieces
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.initial import InitialField
from sifrk_mpi.initial.grains.adjacency import grain_adjacency
from sifrk_mpi.initial.grains.members import BACKGROUND, Grains
from sifrk_mpi.jit import Code, Pointer, Value, Variable, bind, where
from sifrk_mpi.model.grid import Grid

if TYPE_CHECKING:
    from mpi4py import MPI

_PIECE_CELLS = 2**18


class GrainTable(NamedTuple):
    """One entry for each grain, by rising number. `neighbours` counts those that share a face."""

    number: Array
    volume: Array
    neighbours: Array

    def __getitem__(self, key: Any) -> Any:
        """By name too, as the analysis' columns are."""
        return getattr(self, key) if isinstance(key, str) else tuple.__getitem__(self, key)


def leading_members(members: Array) -> tuple[Array, Array]:
    """Of values[member, ...]: Σ |value|, and the largest's number from 1, with its sign."""
    members = np.ascontiguousarray(members)
    total, leaders = np.empty((2, *members.shape[1:]), members.dtype)
    arrays = {"members": members, "total": total, "leaders": leaders}
    bind(_leading, **arrays, cells=total.size, count=len(members))()
    return total, leaders.astype(np.int16)


def _leading(
    code: Code, members: Pointer, total: Pointer, leaders: Pointer, cells: Value, count: Value
) -> None:
    for cell, lanes in code.vectors(0, cells, members.width):
        zero = members.load(cell, lanes).constant(0)
        number, leader, largest, summed = (Variable(zero) for _ in range(4))
        for member in code.range(0, count):
            value = members.load(member * cells + cell, lanes)
            number.value += 1
            ahead = abs(value) > largest.value
            leader.value = where(ahead, where(value < 0, -number.value, number.value), leader.value)
            largest.value = where(ahead, abs(value), largest.value)
            summed.value += abs(value)
        total.store(cell, summed.value)
        leaders.store(cell, leader.value)


def grain_table(numbers: Reader, block: Block) -> GrainTable:
    """From each cell's grain number, or NaN, on this rank's box. Collective."""
    padded, grid = np.zeros(padded_shape(block.shape)), block.grid
    boxes = [moved(piece, block.box, 1) for piece in pieces(block.shape, _PIECE_CELLS)]
    for box in boxes:
        part_of(padded, moved(box, block.box, -1))[...] = np.nan_to_num(
            numbers(box), nan=BACKGROUND
        )
    block.fill_halo(padded)

    def read(box: Box) -> Array:
        """The cells past a periodic face are in the halo too."""
        own = zip(moved(box, block.box, -1), grid.shape, strict=True)
        at = ((HALO + part.start % length, part.stop - part.start) for part, length in own)
        return padded[tuple(slice(start, start + count) for start, count in at)]

    graph = grain_adjacency(read, grid, boxes, block.comm.allgather, 2**62)
    graph = graph.only(graph.labels != BACKGROUND)
    neighbours = np.bincount(graph.contacts.ravel(), minlength=len(graph.labels))
    return GrainTable(graph.labels.astype(np.int64), graph.volumes, neighbours)


def members_of(numbers: Reader, grid: Grid, count: int, box: Box, comm: MPI.Intracomm) -> Reader:
    """Members from 1 that tell touching grains apart, where only their numbers are known.

    Collective. `numbers` reads any box, and this rank's share is `box`.
    """

    class Labels(InitialField):
        def read(self, box: Box) -> Array:
            return np.nan_to_num(numbers(box), nan=BACKGROUND)

    boxes = [moved(piece, box, 1) for piece in pieces(box_shape(box), _PIECE_CELLS)]
    if not comm.allreduce(sum(np.isfinite(numbers(each)).any() for each in boxes)):
        return numbers
    grains = Grains(Labels(), grid, count)
    grains.prepare(boxes, comm.allgather)
    if grains.clashes:
        cause = f"{count} members cannot tell the stored grains apart"
        raise InputError(f"{cause}; measure during the run with an [analysis] section", "analysis")
    return lambda part: grains.owners(part) + 1
