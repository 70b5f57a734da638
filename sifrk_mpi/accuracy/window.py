"""A window: a block of the real cells, made a small problem of its own.

It has the real boundary conditions where it meets the box's faces, and no flux where it is cut out.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from sifrk_mpi.core.arrays import Array, Box, among, box_shape, corner, overlap, shifted
from sifrk_mpi.model.equations import Component, Equations
from sifrk_mpi.model.grid import AXES, Grid

MOST_VALUES = 2**18  # cells times components, that one rank may check
_SIDES = sorted([12, *(m * 2**n for m in (4, 5, 6) for n in range(2, 17))], reverse=True)
_MARGIN = 8  # One part in this many, beside each cut, is not trusted.
_WORTH_A_CUT = 3  # times cheaper than the whole grid

Change = Callable[[Box, Array], None]
"""Overwrites u[component, *box], as `Engine.edit` takes it."""


@dataclass(frozen=True)
class Window:
    problem: Equations
    box: Box
    wraps: bool = False
    """Whether two opposite cuts are joined, rather than closed."""

    @classmethod
    def whole(cls, problem: Equations) -> Self:
        return cls(problem, tuple(slice(0, n) for n in problem.grid.shape))

    @classmethod
    def around(cls, problem: Equations, cell: ArrayLike, shape: Sequence[int]) -> Self:
        starts = np.clip(np.round(np.subtract(cell, np.subtract(shape, 1) / 2)), 0, None)
        starts = np.minimum(starts, np.subtract(problem.grid.shape, shape)).astype(int).tolist()
        return cls(problem, tuple(slice(a, a + n) for a, n in zip(starts, shape, strict=True)))

    @classmethod
    def largest(
        cls,
        problem: Equations,
        values: float,
        cost: Callable[[Self], float],
        seconds: float,
        flat: ArrayLike = False,
    ) -> Self:
        """Of at most that many values and that cost, unless a smaller one would save little.

        One layer does along the axes where the state is `flat`.
        """
        whole, lengths = cls.whole(problem), np.where(flat, 1, problem.grid.shape).tolist()
        shapes = dict.fromkeys(tuple(n if n <= 1.25 * s else s for n in lengths) for s in _SIDES)
        windows = [cls.around(problem, whole.corner, shape) for shape in shapes]
        chosen, *smaller = [each for each in windows if each.values <= values] or windows[-1:]
        for window in smaller:
            if cost(chosen) <= seconds or cost(chosen) < 1.25 * cost(smaller[-1]):
                break
            chosen = window
        fits = whole.values <= MOST_VALUES
        return whole if fits and cost(whole) <= _WORTH_A_CUT * cost(chosen) else chosen

    @property
    def shape(self) -> tuple[int, ...]:
        return box_shape(self.box)

    @property
    def values(self) -> int:
        return len(self.problem.components) * math.prod(self.shape)

    @property
    def is_whole(self) -> bool:
        return self.shape == self.problem.grid.shape

    @property
    def corner(self) -> Array:
        return corner(self.box)

    @property
    def centre(self) -> Array:
        return np.asarray(self.corner + np.subtract(self.shape, 1) / 2)

    @property
    def inner(self) -> Array:
        """Whether each of its cells lies within the margins."""
        mask = np.zeros(self.shape, bool)
        mask[self.within()] = True
        return mask

    @property
    def components(self) -> tuple[Component, ...]:
        return tuple(each if self.is_whole else self._cut(each) for each in self.problem.components)

    def within(self, parts: int = _MARGIN) -> Box:
        """An index of its arrays that leaves out one of that many parts beside each cut."""
        return tuple(
            slice(n // parts if part.start else 0, n - n // parts if part.stop < whole else n)
            for part, n, whole in zip(self.box, self.shape, self.problem.grid.shape, strict=True)
        )

    def holds(self, cells: Array) -> Array:
        """Which of the grid's cells[axis, n] lie within the margins."""
        return among(cells, shifted(self.within(), self.corner))

    def taken_from(self, other: "Window", values: Array) -> Array:
        """The other's values[component, ...] here; beyond it, their median."""
        taken = np.empty((len(values), *self.shape))
        taken.T[...] = np.median(values.reshape(len(values), -1), axis=1)
        if places := overlap(self.box, other.box):
            taken[:, *places[0]] = values[:, *places[1]]
        return taken

    def _cut(self, component: Component) -> Component:
        grid, kinds, values, conditions = component.grid, {}, {}, []
        for axis, part in enumerate(self.box[::-1]):
            name, old = AXES[axis], grid.kinds[axis]
            real = [part.start == 0, part.stop == grid.points[axis]]
            real = [all(real)] * 2 if "periodic" in old else real
            cut = "periodic" if self.wraps and not any(real) else "neumann"
            kinds[name] = [old[side] if real[side] else cut for side in (0, 1)]
            conditions += [c for c in component.conditions if c.axis == axis and real[c.side]]
            if {"dirichlet", "flux"} & {*kinds[name]}:
                values[name] = grid.boundary_values[name]
        points, lower = self.shape[::-1], self.corner[::-1] * grid.spacing + grid.lower
        upper = lower + np.multiply(points, grid.spacing)
        grid = Grid(points, lower.tolist(), upper.tolist(), kinds, values)
        return replace(component, grid=grid, conditions=tuple(conditions))


def most_values(problem: Equations) -> float:
    """Of a window beside the run, so that a large grid's memory grows by under a tenth."""
    return min(max(Window.whole(problem).values / 192, 0.4 * MOST_VALUES), MOST_VALUES)
