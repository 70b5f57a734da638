"""Convex hulls of grains, with faces across fixed directions: octagons, and in 3D 26 faces.

A hull is the cells x with n·(x - centre) <= support[n], for each direction n in {-1, 0, 1}^d. Two
hulls are at least max_n (min over one of n·x - max over the other) / |n| apart. All is in whole
cells along z, y and x, so it does not depend on how ranks share the grid.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.initial.grains.adjacency import Runs, mean_positions, position_sums
from sifrk_mpi.model.grid import Grid

Reduce = Callable[[Array, str], Array]
"""Gives the "SUM" or the "MAX" of an array over all ranks."""

_NO_PERIOD = 2**40
_LOWEST = np.iinfo(np.int64).min


@cache
def directions(ndim: int) -> Array:
    """[direction, axis]. Reversing their order negates each."""
    return np.array([n for n in product((-1, 0, 1), repeat=ndim) if any(n)])


class Pairs(NamedTuple):
    """Hulls near each other. A pair is listed once for each periodic image that is near."""

    first: Array
    second: Array
    gaps: Array
    """Between the cells' centres, at least; not positive if the hulls overlap."""
    direction: Array
    """The one from the first to the second that shows this gap."""
    steps: Array
    """The gap in units of n·x."""

    def only(self, kept: Array) -> "Pairs":
        return Pairs(*(column[kept] for column in self))


class Hulls:
    """`centres` is [hull, axis], and `supports` is [hull, direction]."""

    def __init__(self, grid: Grid, centres: Array, supports: Array) -> None:
        self.grid, self.centres, self.supports = grid, centres, supports
        self.directions = directions(grid.ndim)
        self.spacing = np.array(grid.spacing[::-1])
        self.norms = np.linalg.norm(self.directions / self.spacing, axis=1)
        self.periods = _periods(grid)
        # The directions along the axes: supports[:, up] and supports[:, down] are a bounding box.
        self.down = np.flatnonzero((self.directions <= 0).all(1) & (self.directions.sum(1) == -1))
        self.up = len(self.directions) - 1 - self.down

    @property
    def widths(self) -> Array:
        """[hull, direction] in units of n·x, for the first half of the directions."""
        return np.asarray(self.supports + self.supports[:, ::-1])[:, : len(self.directions) // 2]

    def only(self, kept: Array) -> "Hulls":
        return Hulls(self.grid, self.centres[kept], self.supports[kept])

    def plus(self, more: "Hulls") -> "Hulls":
        centres = np.concatenate([self.centres, more.centres])
        return Hulls(self.grid, centres, np.concatenate([self.supports, more.supports]))

    def near(self, hulls: Array, horizon: float) -> Pairs:
        """Those hulls with all others less than `horizon` away."""
        radii = self._radii[hulls] + self._radii.max() + horizon
        found = self._tree.query_ball_point(self._tree.data[hulls], radii, p=np.inf)
        return self._pairs(*_flattened(hulls, found), horizon)

    def near_within(self, groups: Array, horizon: float) -> Pairs:
        """All pairs in one group that are less than `horizon` apart, from the larger hull."""
        from scipy.spatial import KDTree

        radii = 2 * self._radii + horizon
        points = np.column_stack([self.centres * self.spacing, groups * 2 * radii.max(initial=0)])
        tree = KDTree(points, boxsize=np.append(self._lengths, 0))
        found = tree.query_ball_point(points, radii, p=np.inf)
        first, second = _flattened(np.arange(len(points)), found)
        order = np.argsort(np.argsort(self._radii, kind="stable"))
        larger = order[first] > order[second]
        return self._pairs(first[larger], second[larger], horizon)

    def region(self, hull: int, margin: float, others: Pairs) -> Array:
        """The supports of a hull widened by `margin`, but only half way to each of the `others`."""
        widths = (margin * self.norms).astype(np.int64)
        for along in (self.up, self.down):
            widths[along] = np.minimum(widths[along], self.periods // 2)
        others = others.only(others.first == hull)
        np.minimum.at(widths, others.direction, np.maximum(others.steps, 0) // 2)
        return np.asarray(self.supports[hull] + widths)

    def _pairs(self, first: Array, second: Array, horizon: float) -> Pairs:
        first, second = first[first != second], second[first != second]
        offsets, supports = self.centres[second] - self.centres[first], self.supports
        for axis, period in enumerate(self.periods):
            # Keep the images whose bounding boxes come within the horizon along this axis.
            up, down = supports[:, self.up[axis]], supports[:, self.down[axis]]
            cells = min(int(horizon / self.spacing[axis]), period)
            lowest = -((offsets[:, axis] + cells + down[first] + up[second]) // period)
            images = (cells + up[first] + down[second] - offsets[:, axis]) // period - lowest + 1
            pair = np.repeat(np.arange(len(first)), images)
            image = np.arange(len(pair)) - (np.cumsum(images) - images - lowest)[pair]
            first, second, offsets = first[pair], second[pair], offsets[pair]
            offsets[:, axis] += image * period
        steps = offsets @ self.directions.T - supports[first] - supports[second, ::-1]
        best = np.argmax(steps / self.norms, axis=1)
        steps = steps[np.arange(len(best)), best]
        gaps = steps / self.norms[best]
        return Pairs(first, second, gaps, best, steps).only(gaps < horizon)

    @cached_property
    def _radii(self) -> Array:
        widest = np.maximum(self.supports[:, self.up], self.supports[:, self.down])
        return np.asarray((widest * self.spacing).max(axis=1))

    @property
    def _lengths(self) -> Array:
        return np.where(self.periods < _NO_PERIOD, self.periods * self.spacing, 0)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.centres * self.spacing, boxsize=self._lengths)


def hulls_of(
    runs: Sequence[Runs], count: int, grid: Grid, reduce: Reduce = lambda values, _: values
) -> tuple[Hulls, Array]:
    """The hull of each of `count` parts, and the flat index of its cell nearest to its centre."""
    sums = np.zeros((count, 1 + 2 * grid.ndim), np.int64)
    groups = list(_grouped(runs))
    for parts, each in groups:
        sums[parts] += position_sums(each, len(parts), grid)
    centres = (mean_positions(reduce(sums, "SUM"), grid) * grid.shape).astype(np.int64)
    toward, cells = directions(grid.ndim), np.prod(grid.shape)
    peaks = np.full((count, len(toward) + 1), _LOWEST)
    for parts, each in groups:
        offsets, lengths, own = _around(each, centres[parts], _periods(grid))
        starts = np.flatnonzero(np.diff(own, prepend=-1))
        found = [np.maximum.reduceat(_reach(n, offsets, lengths), starts) for n in toward.tolist()]
        offsets[-1] = np.clip(0, offsets[-1], offsets[-1] + lengths - 1)
        distances = np.minimum(np.square(offsets, dtype=np.int64).sum(axis=0), 2**20)
        nearest = np.ravel_multi_index(offsets + centres[parts].T[:, own], grid.shape, mode="wrap")
        found.append(np.maximum.reduceat(-(distances * cells + nearest), starts))
        peaks[parts] = np.maximum(peaks[parts], np.transpose(found))
    peaks = reduce(peaks, "MAX")
    return Hulls(grid, centres, peaks[:, :-1].astype(np.int32)), -peaks[:, -1] % cells


def _grouped(runs: Sequence[Runs]) -> Iterator[tuple[Array, Runs]]:
    """The parts that each set of runs has, and the runs with their places among those."""
    for each in runs:
        if len(each.parts):
            present = np.bincount(each.parts - each.parts.min()) > 0
            own = (np.cumsum(present) - 1)[each.parts - each.parts.min()]
            yield np.flatnonzero(present) + each.parts.min(), each._replace(parts=own)


def _reach(direction: list[int], offsets: Array, lengths: Array) -> Array:
    """The greatest n·x in each run."""
    total = lengths - 1 if direction[-1] > 0 else np.zeros_like(lengths)
    for sign, along in zip(direction, offsets, strict=True):
        if sign:
            (np.add if sign > 0 else np.subtract)(total, along, out=total)
    return total


def _around(runs: Runs, centres: Array, periods: Array) -> tuple[Array, Array, Array]:
    """Offsets from their centres, lengths and parts of the runs' nearest images, sorted by part."""
    offsets, lengths, parts = runs.firsts - centres.T[:, runs.parts], runs.lengths, runs.parts
    for along, period in zip(offsets, periods, strict=True):
        along[along >= period - period // 2] -= period
        along[along < -(period // 2)] += period
    # A run that passes the far side of the box goes on as a second one from the near side.
    beyond = np.maximum(offsets[-1] + lengths - (periods[-1] - periods[-1] // 2), 0)
    cut = np.flatnonzero(beyond)
    rest = offsets[:, cut]
    rest[-1] = -(periods[-1] // 2)
    parts = np.append(parts, parts[cut])
    order = np.argsort(parts.astype(np.min_scalar_type(len(centres))), kind="stable")
    lengths = np.append(lengths - beyond, beyond[cut]).astype(np.int32)
    return np.hstack([offsets, rest]).astype(np.int32)[:, order], lengths[order], parts[order]


def _periods(grid: Grid) -> Array:
    return np.where(np.equal(grid.boundary[::-1], "periodic"), grid.shape, _NO_PERIOD)


def _flattened(hulls: Array, found: Sequence[list[int]]) -> tuple[Array, Array]:
    second = np.fromiter(chain.from_iterable(found), np.intp)
    return np.repeat(hulls, np.fromiter(map(len, found), np.intp)), second
