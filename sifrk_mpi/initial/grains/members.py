"""A family's members from labelled grains: each is 1 in its own grains, and 0 elsewhere."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from sifrk_mpi.core.arrays import Array, Box, box_shape, pieces
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.initial.field import Gather, InitialField
from sifrk_mpi.initial.grains.adjacency import Adjacency, grain_adjacency
from sifrk_mpi.initial.grains.colouring import colour
from sifrk_mpi.model.grid import Grid

MOST_GRAINS = 10**6
BACKGROUND = -(2.0**60)
"""The label of the cells that belong to no grain."""
_PIECE_CELLS = 2**20
_WORKING_BYTES = 96 * 2**20  # SciPy, and the adjacency of a piece
BYTES_PER_GRAIN = 1500


def periods(grid: Grid) -> Array:
    """The box's length along x, y, z, or 0 where it has walls."""
    periodic = [kind == "periodic" for kind in grid.boundary]
    return np.where(periodic, np.subtract(grid.upper, grid.lower), 0.0)


class Grains:
    """Which member each grain goes to. A family's members share this, and the box last read."""

    def __init__(self, labels: InitialField, grid: Grid, members: int) -> None:
        self.labels, self.warnings = labels, labels.warnings
        self._grid, self._members = grid, members
        self._colouring: tuple[Array, Array] | None = None
        self._known: tuple[Box, Array] | None = None
        self.clashes = 0
        """The pairs of neighbours that had to share a member."""
        self._owners = lru_cache(maxsize=1)(self._read_owners)

    def fields(self) -> list[InitialField]:
        return [_Member(self, member) for member in range(self._members)]

    def prepare(self, boxes: Sequence[Box], gather: Gather) -> tuple[Array, Array]:
        """Collective the first time. Gives the sorted labels, and the member of each."""
        if self._colouring is None:
            graph = grain_adjacency(self.labels.read, self._grid, boxes, gather, MOST_GRAINS)
            is_grain = graph.labels != BACKGROUND
            if not is_grain.any():
                raise InputError("every cell is background", "initial.background")
            grains = graph.only(is_grain)
            owners = np.full(len(is_grain), -1, np.int16)
            owners[is_grain] = colours = colour(grains, periods(self._grid), self._members)
            self._colouring = graph.labels, owners
            self.warnings += self._warnings(grains, colours, not is_grain.all())
        return self._colouring

    @property
    def colouring(self) -> tuple[Array, Array]:
        """The sorted labels, and the member of each. Unless prepared, it reads the whole grid."""
        return self._colouring or self.prepare(
            list(pieces(self._grid.shape, _PIECE_CELLS)), lambda item: [item]
        )

    @property
    def numbers(self) -> Array:
        """The lasting number of each label: itself, or in a picture with colours 0xRRGGBB."""
        labels = self.colouring[0].astype(np.int64)
        if not ((labels <= -(2**16)) & (labels != BACKGROUND)).any():
            return labels
        codes = np.where(labels < 0, -labels, labels * (2**32 + 2**16 + 1))
        channels = codes[:, None] >> [32, 16, 0] & 0xFFFF
        return labels if channels.max() > 255 else channels @ [2**16, 2**8, 1]

    def recolour(self, places: Array, members: Array, box: Box, cells: Array) -> None:
        """Gives other members to the labels at these places among the sorted ones.

        `cells` holds 1 + the place of each cell in `box`, or 0, which saves reading it again.
        """
        self.colouring[1][places] = members
        self._owners.cache_clear()
        self._known = box, np.append(np.int16(-1), self.colouring[1])[cells]

    def close(self) -> None:
        self._known = None
        self.labels.close()

    def owners(self, box: Box) -> Array:
        if self._known:
            ends = [
                (a.start - b.start, a.stop - b.start)
                for a, b in zip(box, self._known[0], strict=True)
            ]
            owners = self._known[1][tuple(slice(*each) for each in ends)]
            if owners.shape == box_shape(box) and min(start for start, _ in ends) >= 0:
                return owners
        return self._owners(tuple((part.start, part.stop) for part in box))

    def _read_owners(self, ends: tuple[tuple[int, int], ...]) -> Array:
        labels, owners = self.colouring
        found = self.labels.read(tuple(slice(*pair) for pair in ends))
        return owners[np.searchsorted(labels[:-1], found)]

    def _warnings(self, grains: Adjacency, owners: Array, has_background: bool) -> tuple[str, ...]:
        found, count = [], len(grains.labels)
        first, second = grains.contacts.T
        self.clashes = clashes = int(np.sum(owners[first] == owners[second]))
        if clashes:
            found.append(
                f"{self._members} members are too few to keep {count:,} grains apart: {clashes:,}"
                " pairs of neighbours share a member, and so start as one grain; raise count"
            )
        neighbours = np.bincount(grains.contacts.ravel(), minlength=count)
        hub = np.argmax(neighbours)
        # Any grain may have many neighbours, but backgrounds are mostly 0 or black.
        is_hub = neighbours[hub] > (2 if grains.labels[hub] == 0 else 5) * max(
            2, np.median(neighbours)
        )
        if is_hub and not has_background and grains.labels[hub] > -(2**16):
            found.append(
                f"the label {grains.labels[hub]:.10g} touches {neighbours[hub]:,} of the {count:,}"
                " grains, and is taken as one more grain; if it marks pores or boundaries, add"
                f" background = {grains.labels[hub]:.10g}"
            )
        return tuple(found)


class _Member(InitialField):
    known_range = (0.0, 1.0)
    known_radius = 1.0

    def __init__(self, grains: Grains, member: int) -> None:
        self.grains, self._member = grains, member
        self.working_bytes = grains.labels.working_bytes + _WORKING_BYTES

    def prepare(self, boxes: Sequence[Box], gather: Gather) -> None:
        self.grains.prepare(boxes, gather)
        self.warnings = self.grains.warnings

    def read(self, box: Box) -> Array:
        return np.asarray(self.grains.owners(box) == self._member, float)

    def close(self) -> None:
        self.grains.close()
