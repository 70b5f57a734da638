"""Connected parts of equal cells, across tiles, ranks and periodic faces. 0 is in no part.

One tile is labelled at a time, as runs of equal cells along x. A part gets a port for each patch
of the tile's side through which it goes on. Tiles meet side to side, so a port has the same number
in both, and parts with a port in common are one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sifrk_mpi.analysis.blocks import Block, part_of, tiles
from sifrk_mpi.core.arrays import Array, Box
from sifrk_mpi.initial.grains.adjacency import Runs, run_starts

TILE_CELLS = 2**18


class Parts(NamedTuple):
    cells: Array
    """How many each part has."""
    ports: Array
    owners: Array
    """The part that each port belongs to."""


def labelled_tiles(
    padded: Array, block: Block, phase: Callable[[Array], Array] = np.asarray
) -> Iterator[tuple[Runs, Parts]]:
    """Each tile's runs, in the grid's indices, and its parts: those of `phase(values)`."""
    for tile in tiles(block.shape, TILE_CELLS, block.widest):
        around = phase(part_of(padded, tile, halo=1))
        values = np.ascontiguousarray(around[(slice(1, -1),) * around.ndim])
        corner = np.array([a.start + b.start for a, b in zip(tile, block.box, strict=True)])
        starts, lengths, parts = _label(values)
        ports, owners = [np.empty(0, np.intp)], [np.empty(0, np.intp)]
        for numbers, cells in _ports(around, corner, block):
            ports.append(numbers)
            owners.append(parts[np.searchsorted(starts, cells, "right") - 1])
        firsts = np.array(np.unravel_index(starts, values.shape)) + corner[:, None]
        sizes = np.bincount(parts, lengths).astype(np.intp)
        yield Runs(firsts, lengths, parts), Parts(sizes, *map(np.concatenate, (ports, owners)))


def joined(groups: Sequence[Parts]) -> tuple[Parts, list[Array]]:
    """The parts of all groups with the ports still open, and what each group's parts became."""
    starts = np.cumsum([0, *(len(group.cells) for group in groups)])
    cells = np.concatenate([group.cells for group in groups])
    ports = np.concatenate([group.ports for group in groups])
    owners = np.concatenate([group.owners + at for group, at in zip(groups, starts, strict=False)])
    order = np.argsort(ports, kind="stable")  # fast on the sorted runs that it is given
    ports, owners = ports[order], owners[order]
    met = np.flatnonzero(ports[:-1] == ports[1:])
    whole = _components(len(cells), owners[met], owners[met + 1])
    waiting = np.ones(len(ports), bool)
    waiting[met] = waiting[met + 1] = False
    sums = np.bincount(whole, cells).astype(np.intp)
    return Parts(sums, ports[waiting], whole[owners[waiting]]), np.split(whole, starts[1:-1])


def whole_parts(padded: Array, block: Block) -> tuple[list[Runs], Array]:
    """This rank's runs with their parts of the whole grid, and all parts' cells. Collective."""
    runs, groups = zip(*labelled_tiles(padded, block), strict=True)
    own, of_tile = joined(groups)
    parts, of_rank = joined(block.comm.allgather(own))
    numbers = (of_rank[block.comm.rank][each] for each in of_tile)
    found = [each._replace(parts=n[each.parts]) for each, n in zip(runs, numbers, strict=True)]
    return found, parts.cells


def _label(values: Array) -> tuple[Array, Array, Array]:
    """The flat index, the length and the part of each run that is not 0."""
    flat, first = values.ravel(), run_starts(values).ravel()
    starts = np.flatnonzero(first)
    lengths, kept = np.diff(starts, append=flat.size), flat[starts] != 0
    run = np.repeat(np.cumsum(kept, dtype=np.int32) - 1, lengths)
    lower, upper = [run[:0]], [run[:0]]
    for axis in range(values.ndim - 1):
        # Two runs that touch do so at the first cell of one of them.
        stride, touch = np.prod(values.shape[axis + 1 :]), np.zeros(flat.size, bool)
        below, above = slice(flat.size - stride), slice(stride, None)
        touch[below] = (flat[below] == flat[above]) & (first[below] | first[above])
        np.moveaxis(touch.reshape(values.shape), axis, 0)[-1] = False
        cells = np.flatnonzero(touch & (flat != 0))
        lower.append(run[cells])
        upper.append(run[cells + stride])
    parts = _components(int(kept.sum()), np.concatenate(lower), np.concatenate(upper))
    return starts[kept], lengths[kept], parts


def _components(count: int, first: Array, second: Array) -> Array:
    """The connected component of each node of the graph with these edges."""
    from scipy.sparse import coo_array, csgraph

    if not len(first):
        return np.arange(count)
    links = coo_array((np.ones(len(first)), (first, second)), (count, count))
    return np.asarray(csgraph.connected_components(links, directed=False)[1], np.intp)


def _ports(around: Array, corner: Array, block: Block) -> Iterator[tuple[Array, Array]]:
    """For each side of a tile: each patch's number, and the flat index of its first cell."""
    shape, ndim = block.grid.shape, around.ndim
    sides = tuple(length - 2 for length in around.shape)

    def layer(axis: int, index: int) -> Array:
        box: Box = tuple(slice(1, -1) for _ in range(ndim))
        return around[(*box[:axis], slice(index + 1, index + 2), *box[axis + 1 :])]

    for axis in range(ndim):
        for inner, outer in ((0, -1), (sides[axis] - 1, sides[axis])):
            face = corner[axis] + max(inner, outer)
            if face % shape[axis] == 0 and not block.periodic[axis]:
                continue
            own = layer(axis, inner)
            shared = own * (own == layer(axis, outer))
            starts, _, patches = _label(np.atleast_1d(shared.squeeze(axis)))
            first = starts[np.unique(patches, return_index=True)[1]]
            cells = np.array(np.unravel_index(first, own.shape))
            above = cells + corner[:, None]
            cells[axis], above[axis] = inner, face
            numbers = np.ravel_multi_index(tuple(above), shape, mode="wrap") * ndim + axis
            yield numbers, np.ravel_multi_index(tuple(cells), sides)
