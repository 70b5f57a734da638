"""A Voronoi tessellation of random centres, as a label for each cell."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sifrk_mpi.core.arrays import Array, Box, box_shape
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.initial.field import InitialField, check_whole
from sifrk_mpi.initial.grains.members import BYTES_PER_GRAIN, MOST_GRAINS, periods
from sifrk_mpi.initial.random import check_noise
from sifrk_mpi.model.grid import Grid

_COARSEST_STRIDE = 16


@dataclass(frozen=True)
class Voronoi:
    """`count` grains for a family, around centres that are uniform in the box."""

    count: int
    seed: int | None = None

    def __post_init__(self) -> None:
        check_whole(self.count, 1, "initial.voronoi")
        check_noise(0, self.seed)


class VoronoiLabels(InitialField):
    """The number, from 1, of the centre that is nearest to each cell, across periodic faces too."""

    def __init__(self, count: int, seeds: np.random.SeedSequence, grid: Grid) -> None:
        from scipy.spatial import KDTree

        if count > (most := min(MOST_GRAINS, np.prod(grid.points, dtype=object))):
            cause = f"asks for {count:,} grains, but the limit on this grid is {most:,}"
            raise InputError(cause, "initial.voronoi")
        self._grid, self.working_bytes = grid, BYTES_PER_GRAIN * count
        sides = np.subtract(grid.upper, grid.lower)
        self._centres = np.random.default_rng(seeds).random((count, grid.ndim)) * sides
        self._periods = periods(grid)
        self._tree = KDTree(self._centres, boxsize=self._periods)

    def read(self, box: Box) -> Array:
        """Bisects along x: grains are convex, so cells between two of a grain need no search."""
        *rows, length = box_shape(box)
        found = np.empty((*rows, length), np.int64)
        if found.size:
            every_row = np.ones((*rows, 1), bool)
            ends = np.append(np.arange(0, length - 1, _COARSEST_STRIDE), length - 1)
            self._search(found, every_row.repeat(len(ends), -1), ends, box)
            for stride in _COARSEST_STRIDE >> np.arange(1, _COARSEST_STRIDE.bit_length()):
                middle = np.arange(stride, length - 1, 2 * stride)
                found[..., middle] = left = found[..., middle - stride]
                right = found[..., np.minimum(middle + stride, length - 1)]
                self._search(found, left != right, middle, box)
        return (found // 3 + 1).astype(float)

    def _search(self, found: Array, wanted: Array, columns: Any, box: Box) -> None:
        """Notes 3 × grain + which of its periodic images along x, since only an image is convex."""
        *rows, column = np.nonzero(wanted)
        cells = (*rows, columns[column])
        indices = [index + part.start for index, part in zip(cells, box, strict=True)]
        points = (np.stack(indices[::-1], axis=1) + 0.5) * self._grid.spacing
        grain = self._tree.query(points)[1]
        image = np.rint((points[:, 0] - self._centres[grain, 0]) / (self._periods[0] or np.inf))
        found[cells] = 3 * grain + image + 1
