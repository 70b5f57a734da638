"""The sizes of a phase's connected parts.

SciPy labels one tile at a time. A part that touches no other tile is counted and forgotten. The
others keep a port for each patch of the tile's side through which they go on. Tiles meet side to
side, so a port has the same number in both. Ranks merge what is still open in pairs, so none holds
more than the patches of a few cross-sections.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sifrk_mpi.analysis.blocks import Block, part_of, tiles
from sifrk_mpi.core.arrays import Array, Box

TILE_CELLS = 2**18
_BYTES_PER_FACE = 32  # of a cross-section through noise: its ports, and the copies that join them


class Open(NamedTuple):
    """Parts that go on elsewhere."""

    cells: Array
    """How many each part has so far."""
    ports: Array
    owners: Array
    """The part that each port belongs to."""


def domain_sizes(padded: Array, block: Block) -> Counter[int]:
    """How many domains have each number of cells, of those that end on this rank. Collective."""
    closed: Counter[int] = Counter()
    pending: list[Open] = []
    for count, tile in enumerate(tiles(block.shape, TILE_CELLS, block.widest), 1):
        pending.append(_without_closed(_labelled(padded, tile, block), closed))
        for _ in range((count & -count).bit_length() - 1):  # as a binary counter carries
            pending[-2:] = [_joined(pending[-2:], closed)]
    parts, comm, distance = _joined(pending, closed), block.comm, 1
    del pending
    while distance < comm.size:
        if comm.rank & distance:
            comm.send(parts, comm.rank - distance)
            break
        if comm.rank + distance < comm.size:
            parts = _joined([parts, comm.recv(source=comm.rank + distance)], closed)
        distance *= 2
    return closed


def merging_bytes(grid_shape: Sequence[int], box: Sequence[int], rank: int) -> int:
    """The most that the open parts take on a rank, if ranks are numbered along x, y and then z."""
    # Rank 0 merges the parts of all ranks, and rank r those of the largest 2^k that divides r.
    boxes, region = float(rank & -rank or math.inf), []
    for whole, side in zip(grid_shape[::-1], box[::-1], strict=True):
        region.append(min(whole, side * max(boxes, 1)))
        boxes /= region[-1] / side
    cut = [region[-1 - axis] for axis, side in enumerate(box) if side < grid_shape[axis]]
    across = min([sorted(region)[len(region) // 2], *cut])
    return int(_BYTES_PER_FACE * math.prod(region) / across)


def _labelled(padded: Array, tile: Box, block: Block) -> Open:
    from scipy import ndimage

    inside = part_of(padded, tile, halo=1) > 0
    labels, count = ndimage.label(inside[(slice(1, -1),) * inside.ndim], output=np.intp)
    ports, owners = [np.empty(0, np.intp)], [np.empty(0, np.intp)]
    for numbers, found in _ports(inside, labels, tile, block):
        ports.append(numbers)
        owners.append(found - 1)
    cells = np.bincount(labels.ravel(), minlength=count + 1)[1:]
    return Open(cells, np.concatenate(ports), np.concatenate(owners))


def _ports(inside: Array, labels: Array, tile: Box, block: Block) -> Iterator[tuple[Array, Array]]:
    """For each side of a tile: the number of each patch's first cell face, and its label."""
    from scipy import ndimage

    shape, ndim = block.grid.shape, labels.ndim
    corner = [part.start + own.start for part, own in zip(tile, block.box, strict=True)]
    for axis in range(ndim):
        for layer, face in ((0, corner[axis]), (-1, corner[axis] + labels.shape[axis])):
            if face % shape[axis] == 0 and not block.periodic[axis]:
                continue
            side = slice(None, 1) if layer == 0 else slice(-1, None)
            own = labels[(slice(None),) * axis + (side,)]
            beyond = inside[tuple(side if each == axis else slice(1, -1) for each in range(ndim))]
            patches, _ = ndimage.label(beyond & (own > 0))
            names, first = np.unique(patches, return_index=True)
            at = np.unravel_index(first[names > 0], patches.shape)
            above = [at[each] + (face if each == axis else corner[each]) for each in range(ndim)]
            yield np.ravel_multi_index(above, shape, mode="wrap") * ndim + axis, own[at]


def _joined(groups: Sequence[Open], closed: Counter[int]) -> Open:
    from scipy.sparse import coo_array, csgraph

    starts = np.cumsum([0, *(len(group.cells) for group in groups)])
    cells = np.concatenate([group.cells for group in groups])
    ports = np.concatenate([group.ports for group in groups])
    owners = np.concatenate([group.owners + at for group, at in zip(groups, starts, strict=False)])
    order = np.argsort(ports, kind="stable")  # fast on the sorted runs that it is given
    ports, owners = ports[order], owners[order]
    met = np.flatnonzero(ports[:-1] == ports[1:])
    links = coo_array((np.ones(len(met), bool), (owners[met], owners[met + 1])), (len(cells),) * 2)
    count, whole = csgraph.connected_components(links, directed=False)
    waiting = np.ones(len(ports), bool)
    waiting[met] = waiting[met + 1] = False
    sums = np.bincount(whole, cells, count).astype(np.intp)
    return _without_closed(Open(sums, ports[waiting], whole[owners[waiting]]), closed)


def _without_closed(parts: Open, closed: Counter[int]) -> Open:
    """Moves the parts that have no port into `closed`."""
    is_open = np.zeros(len(parts.cells), bool)
    is_open[parts.owners] = True
    sizes, counts = np.unique(parts.cells[~is_open], return_counts=True)
    closed.update(dict(zip(sizes.tolist(), counts.tolist(), strict=True)))
    return Open(parts.cells[is_open], parts.ports, np.cumsum(is_open)[parts.owners] - 1)
