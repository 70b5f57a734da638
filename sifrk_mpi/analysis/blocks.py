"""A rank's place among the others' boxes, and the layers of their cells around its own."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from sifrk_mpi.core.arrays import Array, Box, box_shape
from sifrk_mpi.engine.exchange_check import require_intact
from sifrk_mpi.model.grid import Grid

if TYPE_CHECKING:
    from mpi4py import MPI

HALO = 2


class Block:
    """One box of a Cartesian split, none of them empty. Axes are an array's: z, y, x.

    Making it and all its methods are collective. Messages carry checksums, since some MPI
    libraries move wrong bytes in silence; `intact` is whether all have matched here.
    """

    def __init__(self, grid: Grid, box: Box, comm: MPI.Intracomm) -> None:
        self.grid, self.box, self.comm, self.shape = grid, box, comm, box_shape(box)
        self.intact = True
        self.periodic = [lower == "periodic" for lower, _ in grid.walls[::-1]]
        corner = [part.start for part in box]
        corners, shapes = map(np.array, zip(*comm.allgather((corner, self.shape)), strict=True))
        self.widest = tuple(shapes.max(axis=0).tolist())
        self.lines: list[MPI.Intracomm] = []
        """For each axis, the ranks whose boxes lie in a row with this one, in that order."""
        for axis in range(grid.ndim):
            row = int(np.delete(corners == corner, axis, 1).all(axis=1).argmax())
            self.lines.append(comm.Split(row, corner[axis]))  # type: ignore[arg-type]

    def fill_halo(
        self, padded: Array, halo: int = HALO, held: Mapping[tuple[int, int], Array] | None = None
    ) -> None:
        """From the neighbours, or mirrored in a wall. Layer by layer, as a box may be that thin.

        Beyond a wall that is `held` at b, by its axis and side, it is 2b minus the mirror image.
        """
        for axis, line in reversed(list(enumerate(self.lines))):
            upwards = np.moveaxis(padded, axis, 0)
            for depth, (layers, way) in product(range(halo), ((upwards, 1), (upwards[::-1], -1))):
                sent = layers[halo + depth : halo + depth + 1].copy()
                ahead, behind = line.rank + way, line.rank - way
                if line.size > 1:
                    to, source = behind % line.size, ahead % line.size
                    checksum = line.sendrecv(zlib.crc32(sent.data), to, source=source)
                    line.Sendrecv_replace(sent, to, source=source)
                    self.intact &= zlib.crc32(sent.data) == checksum
                walled = not (self.periodic[axis] or 0 <= ahead < line.size)
                layers[depth - halo] = layers[-halo - 1 - depth] if walled else sent[0]
                if walled and held and (b := held.get((axis, int(way > 0)))) is not None:
                    on_face = np.moveaxis(np.broadcast_to(b, padded.shape), axis, 0)[0]
                    layers[depth - halo] = 2 * on_face - layers[depth - halo]

    def all_to_all(
        self, axis: int, source: Array, sent: Array, target: Array, received: Array
    ) -> None:
        """Alltoallv along an axis, between contiguous arrays, with the counts for each rank."""

        def checksums(array: Array, counts: Array) -> list[int]:
            return [zlib.crc32(part.data) for part in np.split(array.ravel(), counts.cumsum()[:-1])]

        self.lines[axis].Alltoallv([source, sent], [target, received])
        expected = self.lines[axis].alltoall(checksums(source, sent))
        self.intact &= checksums(target, received) == expected

    def close(self) -> None:
        for line in self.lines:
            line.Free()


def with_block(grid: Grid, box: Box, comm: MPI.Intracomm, work: Callable[[Block], None]) -> None:
    """Collective. The ranks that have cells do the `work`, and all learn of a spoilt message."""
    has_cells, intact = all(box_shape(box)), True
    group = comm.Split(has_cells)
    if has_cells:
        with closing(Block(grid, box, group)) as block:  # type: ignore[arg-type]
            work(block)
        intact = block.intact
    group.Free()
    require_intact(intact, "the analysis", comm)


def padded_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length + 2 * HALO for length in shape)


def part_of(padded: Array, tile: Box | None = None, halo: int = 0) -> Array:
    """A tile of the block, by default all of it, with `halo` layers around it."""
    tile = tile or tuple(slice(0, length - 2 * HALO) for length in padded.shape)
    return padded[tuple(slice(part.start + HALO - halo, part.stop + HALO + halo) for part in tile)]


def moved(box: Box, by: Box, sign: int) -> Box:
    """With sign 1, a part of `by` in the grid's indices; with -1, the other way round."""
    return tuple(
        slice(part.start + sign * origin.start, part.stop + sign * origin.start)
        for part, origin in zip(box, by, strict=True)
    )


def tiles(shape: tuple[int, ...], cells: int, like: tuple[int, ...] | None = None) -> Iterator[Box]:
    """Compact boxes of at most `cells` cells that cover an array, cut as one of shape `like`."""
    sides = list(like or shape)
    while math.prod(sides) > cells:
        longest = sides.index(max(sides))
        sides[longest] = -(-sides[longest] // 2)
    cuts = (
        [slice(at, min(at + side, length)) for at in range(0, length, side)]
        for side, length in zip(sides, shape, strict=True)
    )
    return product(*cuts)
