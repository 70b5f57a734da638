"""The parts of formulas that vary along one axis at most, and in time.

NumPy evaluates them once for each cell of that axis, in float64, and kernels look them up. So
sin(x) * exp(-t) costs a kernel one multiplication.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.formula.tree import Node, evaluate, hoisted
from sifrk_mpi.model.grid import AXES, Grid


class Profile(NamedTuple):
    name: str
    axis: int
    start: int
    """Its place in a row of the table."""


class Profiles:
    def __init__(self, grid: Grid, dtype: np.dtype[Any]) -> None:
        self._grid, self._dtype = grid, dtype
        self._found: dict[Node, Profile] = {}
        self._width = 0
        self.vary_in_time = False

    @property
    def places(self) -> tuple[Profile, ...]:
        return tuple(self._found.values())

    def taken_from(self, trees: Sequence[Node]) -> tuple[Node, ...]:
        """The trees with a profile's name in place of each largest such part."""
        return hoisted(trees, (*AXES, "t"), lambda used: len(used - {"t"}) <= 1, self._named)

    def table(self, times: Sequence[float] | Array) -> Array:
        """[time, place]"""
        table = np.empty((len(times), self._width), self._dtype)
        variables = dict(zip(AXES, map(np.ravel, self._grid.coordinates()), strict=False))
        variables["t"] = np.reshape(times, (-1, 1))
        for tree, (_, axis, start) in self._found.items():
            with np.errstate(over="ignore"):
                table[:, start : start + self._grid.points[axis]] = evaluate(tree, variables)
        return table

    def _named(self, tree: Node) -> str:
        if tree not in self._found:
            axis = next((AXES.index(name) for name in tree.names if name != "t"), 0)
            self._found[tree] = Profile(f"profile {len(self._found)}", axis, self._width)
            self._width += self._grid.points[axis]
            self.vary_in_time |= "t" in tree.names
        return self._found[tree].name
