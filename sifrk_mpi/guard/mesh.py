"""A few cells that stand for a whole grid: finite volumes of any widths, with the real walls."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.model.equations import Component
from sifrk_mpi.model.grid import Grid
from sifrk_mpi.model.operators import Operator


class Bend(NamedTuple):
    """Makes an axis the radius of a disc or a ball, so that a front on it moves by curvature."""

    centre: float
    """In real cells."""
    directions: int
    """In which the front is curved."""


class Axis:
    """Volumes between `edges`, which count real cells. Each takes its values from one of `cells`.

    `angles` are the modes' phase advances per real cell, so every operator's own symbol applies,
    and an axis that keeps all its cells is the real one.
    """

    def __init__(
        self,
        edges: Array,
        walls: tuple[str, str],
        cells: Array | None = None,
        bend: Bend | None = None,
    ) -> None:
        self.cells = (edges[:-1] + edges[1:]) // 2 if cells is None else cells
        self.widths = widths = np.diff(edges).astype(float)
        count = len(widths)
        left = np.arange(count if walls[0] == "periodic" else count - 1)
        right = (left + 1) % count
        differences = np.eye(count)[left] - np.eye(count)[right]
        areas = np.hypot(edges - bend.centre, 1) ** bend.directions if bend else edges * 0 + 1
        sections = (areas[:-1] + areas[1:]) / 2
        conductances = 2 * areas[left + 1] / (widths[left] + widths[right])
        stiffness = differences.T * conductances @ differences
        for cell, kind in zip((0, -1), walls, strict=True):
            stiffness[cell, cell] += 2 * sections[cell] / widths[cell] * (kind == "dirichlet")
        root = np.sqrt(widths * sections)
        squares, modes = np.linalg.eigh(stiffness / np.outer(root, root))
        squares[0] *= "dirichlet" in walls
        self.angles = 2 * np.arcsin(np.sqrt(np.clip(squares / 4, 0, 1)))
        self.to_modes, self.to_cells = modes.T * root, modes / root[:, np.newaxis]


def even_axis(grid: Grid, axis: int, count: int) -> Axis:
    return Axis(np.arange(count + 1) * grid.points[axis] // count, grid.walls[axis])


def graded_axis(
    grid: Grid, axis: int, count: int, foci: Sequence[float], core: float, bend: Bend | None = None
) -> Axis:
    """Narrow volumes within `core` cells of the foci, and ever wider ones further off."""
    points = grid.points[axis]
    if points <= count:
        return Axis(np.arange(points + 1), grid.walls[axis], bend=bend)
    offsets = np.geomspace(1, points, 64)
    places = np.sort(np.clip(np.add.outer(foci, [*-offsets, 0, *offsets]).ravel(), 0, points))
    distances = np.abs(np.subtract.outer(places[1:] + places[:-1], np.multiply(foci, 2))) / 2
    shares = np.cumsum([0, *np.diff(places) / (core + distances.min(axis=1))])
    edges = np.interp(np.linspace(0, shares[-1], count + 1), shares, places)
    return Axis(np.array(sorted({0, *map(round, edges), points})), grid.walls[axis], bend=bend)


def one_volume(grid: Grid, axis: int, cell: int) -> Axis:
    return Axis(np.array([0, grid.points[axis]]), grid.walls[axis], np.array([cell]))


def cell_counts(grid: Grid, cells: int, longest: int) -> list[int]:
    """For each axis, so that there are at most `cells` in all."""
    counts = [min(points, longest) for points in grid.points]
    while math.prod(counts) > cells:
        counts[int(np.argmax(counts))] -= 1
    return counts


class Mesh:
    """The product of axes in x, y, z order. Arrays end in one flat axis of volumes, x fastest."""

    def __init__(self, grid: Grid, axes: Sequence[Axis]) -> None:
        self.grid, self.axes = grid, axes
        self.shape = tuple(len(axis.cells) for axis in axes[::-1])
        self.size = math.prod(self.shape)
        self.is_whole = self.shape == grid.shape

    @cached_property
    def coordinates(self) -> list[Array]:
        parts = zip(self.axes, self.grid.lower, self.grid.spacing, strict=True)
        centres = [lower + (axis.cells + 0.5) * h for axis, lower, h in parts]
        return [each.ravel() for each in np.meshgrid(*centres[::-1], indexing="ij")[::-1]]

    def eigenvalues(self, operator: Operator) -> Array:
        angles = np.ix_(*(axis.angles for axis in self.axes[::-1]))[::-1]
        return np.broadcast_to(operator.symbol(angles), self.shape).ravel()

    def wall_forcing(self, component: Component, centre: float) -> Array:
        """b in L (u - centre) = L₀ (u - centre) + b."""
        forcing = np.zeros(self.shape)
        for axis, side, value in component.grid.held_faces():
            width = self.axes[axis].widths[-side] * self.grid.spacing[axis]
            coupling = 2 * component.operator.diffusivity[axis] / width**2
            np.moveaxis(forcing, -1 - axis, 0)[-side] += coupling * (value - centre)
        return forcing.ravel()

    def to_modes(self, values: Array) -> Array:
        return self._applied([axis.to_modes for axis in self.axes], values)

    def to_cells(self, modes: Array) -> Array:
        return self._applied([axis.to_cells for axis in self.axes], modes)

    def _applied(self, matrices: Sequence[Array], values: Array) -> Array:
        shape, inner = values.shape, 1
        for matrix in matrices:
            count = len(matrix)
            if count > 1 and inner == 1:
                values = values.reshape(-1, count) @ matrix.T
            elif count > 1:
                values = matrix @ values.reshape(-1, count, inner)
            inner *= count
        return values.reshape(shape)
