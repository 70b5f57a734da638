"""A window: a block of the real cells, made a small problem of its own.

It has the real boundary conditions where it meets the box's faces, and no flux where it is cut out.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from sifrk_mpi.core.arrays import Array, Box, Reader, box_shape
from sifrk_mpi.model.equations import Component, Equations
from sifrk_mpi.model.grid import AXES, Grid

MOST_VALUES = 2**18  # cells times components, that one rank may check
_SIDES = sorted((factor * 2**n for factor in (2, 3) for n in range(3, 18)), reverse=True)
_MARGIN = 8  # One part in this many, beside each cut, is not trusted.
_WORTH_A_CUT = 3  # times cheaper than the whole grid

Change = Callable[[Box, Array], None]
"""Overwrites u[component, *box], as `Engine.edit` takes it."""


@dataclass(frozen=True)
class Window:
    problem: Equations
    box: Box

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
        cls, problem: Equations, values: float, cost: Callable[[Self], float], seconds: float
    ) -> Self:
        """Of at most that many values and that cost, unless a smaller one would save little."""
        whole, count = cls.whole(problem), len(problem.components)
        shapes = [tuple(n if n <= 1.25 * s else s for n in problem.grid.shape) for s in _SIDES]
        fitting = [each for each in shapes if count * math.prod(each) <= values] or shapes[-1:]
        chosen, *smaller = (
            cls.around(problem, whole.corner, each) for each in dict.fromkeys(fitting)
        )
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
    def inner(self) -> Array:
        """Whether each of its cells lies within the margins."""
        mask = np.zeros(self.shape, bool)
        mask[self.within(_MARGIN)] = True
        return mask

    @property
    def components(self) -> tuple[Component, ...]:
        return (
            self.problem.components
            if self.is_whole
            else tuple(map(self._cut, self.problem.components))
        )

    def within(self, parts: int) -> Box:
        """An index of its arrays that leaves out one of that many parts beside each cut."""
        return tuple(
            slice(n // parts if part.start else 0, n - n // parts if part.stop < whole else n)
            for part, n, whole in zip(self.box, self.shape, self.problem.grid.shape, strict=True)
        )

    def holds(self, cells: Array) -> Array:
        """Which of the grid's cells[axis, n] lie within the margins."""
        return among(cells, shifted(self.within(_MARGIN), self.corner))

    def in_own_cells(self, change: Change) -> Change:
        return lambda box, u: change(shifted(box, self.corner), u)

    def taken_from(self, other: "Window", values: Array) -> Array:
        """The other's values[component, ...] here. Beyond it, those on its faces go on."""
        cells = [
            np.clip(np.r_[own] - its.start, 0, its.stop - its.start - 1)
            for own, its in zip(self.box, other.box, strict=True)
        ]
        return np.ascontiguousarray(values[:, *np.ix_(*cells)])

    def _cut(self, component: Component) -> Component:
        grid, parts, kinds, values = component.grid, self.box[::-1], {}, {}
        real = [
            (part.start == 0, part.stop == n) for part, n in zip(parts, grid.points, strict=True)
        ]
        for name, faces, old in zip(AXES, real, grid.kinds, strict=False):
            kept = faces if old[0] != "periodic" else [all(faces)] * 2
            kinds[name] = [
                kind if keeps else "neumann" for kind, keeps in zip(old, kept, strict=True)
            ]
            if {"dirichlet", "flux"} & {*kinds[name]}:
                values[name] = grid.boundary_values[name]
        lower = self.corner[::-1] * grid.spacing + grid.lower
        grid = Grid(
            self.shape[::-1],
            lower,
            lower + np.multiply(self.shape[::-1], grid.spacing),
            kinds,
            values,
        )
        conditions = tuple(each for each in component.conditions if real[each.axis][each.side])
        return replace(component, grid=grid, conditions=conditions)


def shifted(box: Box, by: Array) -> Box:
    return tuple(slice(p.start + n, p.stop + n) for p, n in zip(box, by.tolist(), strict=True))


def corner(box: Box) -> Array:
    return np.array([part.start for part in box])


def among(cells: Array, box: Box) -> Array:
    """Which of cells[axis, n] lie in the box."""
    return np.asarray(((corner(box) <= cells.T) & (corner(box) + box_shape(box) > cells.T)).all(1))


def readers(values: Array, box: Box) -> list[Reader]:
    """Of values[component, *box]."""
    return [partial(lambda u, part: u[shifted(part, -corner(box))], u) for u in values]
