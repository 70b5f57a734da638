"""The sizes of a phase's connected parts.

A part that has no open port is counted and forgotten. Ranks merge the others in pairs, so none
holds more than the patches of a few cross-sections.
"""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from sifrk_mpi.analysis.blocks import Block
from sifrk_mpi.analysis.connected import Parts, joined, labelled_tiles
from sifrk_mpi.core.arrays import Array

_BYTES_PER_FACE = 32  # of a cross-section through noise: its ports, and the copies that join them


def domain_sizes(padded: Array, block: Block) -> Counter[int]:
    """How many domains have each number of cells, of those that end on this rank. Collective.

    Reals are in the phase where they are positive. Whole numbers name a phase each, except 0.
    """
    closed: Counter[int] = Counter()

    def phase(values: Array) -> Array:
        return values > 0 if values.dtype.kind == "f" else values

    def merged(groups: Sequence[Parts]) -> Parts:
        return _without_closed(joined(groups)[0], closed)

    pending: list[Parts] = []
    for count, (_, parts) in enumerate(labelled_tiles(padded, block, phase), 1):
        pending.append(_without_closed(parts, closed))
        for _ in range((count & -count).bit_length() - 1):  # as a binary counter carries
            pending[-2:] = [merged(pending[-2:])]
    parts, comm, distance = merged(pending), block.comm, 1
    del pending
    while distance < comm.size:
        if comm.rank & distance:
            comm.send(parts, comm.rank - distance)
            break
        if comm.rank + distance < comm.size:
            parts = merged([parts, comm.recv(source=comm.rank + distance)])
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


def _without_closed(parts: Parts, closed: Counter[int]) -> Parts:
    """Moves the parts that have no port into `closed`."""
    is_open = np.zeros(len(parts.cells), bool)
    is_open[parts.owners] = True
    sizes, counts = np.unique(parts.cells[~is_open], return_counts=True)
    closed.update(dict(zip(sizes.tolist(), counts.tolist(), strict=True)))
    return Parts(parts.cells[is_open], parts.ports, np.cumsum(is_open)[parts.owners] - 1)
