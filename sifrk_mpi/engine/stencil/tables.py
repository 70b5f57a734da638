"""What a sweep looks up: the parts of its formulas in one axis at most, and the noise's counters.

NumPy evaluates such a part in float64, for the block and its ghosts, whenever the time or another
of its numbers has changed.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from sifrk_mpi.core.arrays import Array, Box, box_shape
from sifrk_mpi.engine.stencil.formulas import LATER
from sifrk_mpi.engine.stencil.storage import zeros_with_ghosts
from sifrk_mpi.formula.tree import Node, evaluate, fold, hoisted, together, variable
from sifrk_mpi.model import noise
from sifrk_mpi.model.discretization import SHARE, STEP
from sifrk_mpi.model.grid import AXES, Grid
from sifrk_mpi.model.stencil_arrays import ghost_coordinates

_NUMBERS = frozenset({"t", LATER, STEP, SHARE})
_WHOLE = np.dtype(np.int64)


class Tables:
    def __init__(self, grid: Grid, box: Box, depth: int, dtype: np.dtype[Any]) -> None:
        self._grid, self._box, self._depth, self._dtype = grid, box, depth, dtype
        self.arrays: dict[str, Array] = {}
        """Each looks like a field on the block."""
        coordinates = ghost_coordinates(grid, box, depth)
        self._values: dict[str, Any] = {axis: each.ravel() for axis, each in coordinates.items()}
        self._parts: dict[Node, tuple[str, Array]] = {}
        self._keys: dict[int, Array] = {}
        self._drawn_for: tuple[int, int] | None = None

    def taken_from(self, trees: Sequence[Node]) -> tuple[Node, ...]:
        """The trees, with the tables' names in them."""
        trees = fold(together(trees), self._with_counters).args
        known = {*AXES, *_NUMBERS}
        return hoisted(trees, known, lambda used: len(used - _NUMBERS) <= 1, self._named)

    def set(self, numbers: Mapping[str, float]) -> None:
        """The times t and LATER, STEP and SHARE, as far as the formulas have them."""
        changed = {name for name, value in numbers.items() if self._values.get(name) != value}
        self._values |= numbers
        for tree, (_, table) in self._parts.items():
            if not changed.isdisjoint(tree.names):
                self._fill(table, tree)

    def draw(self, seed: int, step: int) -> None:
        """The noise is that of this step."""
        if self._keys and self._drawn_for != (seed, step):
            self._drawn_for = seed, step
            for stream, key in self._keys.items():
                key.view(np.uint64)[0] = noise.stream_key(seed, step, stream)

    def _named(self, tree: Node) -> str:
        if tree not in self._parts:
            axis = next((AXES.index(name) for name in tree.names if name in AXES), None)
            name = f"table {len(self._parts)}"
            self._parts[tree] = name, (table := self._table(name, axis, self._dtype))
            if _NUMBERS.isdisjoint(tree.names):
                self._fill(table, tree)
        return self._parts[tree][0]

    def _fill(self, table: Array, tree: Node) -> None:
        with np.errstate(over="ignore"):
            table[...] = evaluate(tree, self._values)

    def _with_counters(self, node: Node, args: list[Node]) -> Node:
        """A normal number gets operands whose sum is its counter: key + GOLDEN × cell."""
        if node.op != "normal":
            return Node(node.op, tuple(args), node.value)
        assert isinstance(node.value, tuple)
        points, (stream,) = self._grid.points, node.value
        names = [f"key {stream}", *(f"counter {axis}" for axis in range(len(points)))]
        self._keys[stream] = self._table(names[0], None, _WHOLE)
        for axis, part in enumerate(self._box[::-1]):
            cells = np.arange(part.start - self._depth, part.stop + self._depth) % points[axis]
            step = np.uint64(noise.GOLDEN * math.prod(points[:axis]) % 2**64)
            self._table(names[1 + axis], axis, _WHOLE).view(np.uint64)[:] = cells.view("u8") * step
        return Node("normal", tuple(map(variable, names)))

    def _table(self, name: str, axis: int | None, dtype: np.dtype[Any]) -> Array:
        """Along that axis with its ghosts, or else one number."""
        shape, strides = box_shape(self._box), [0] * len(self._box)
        if axis is None:
            table = first = np.zeros(1, dtype)
        else:
            (table,) = zeros_with_ghosts(1, [shape[-1 - axis] + 2 * self._depth], 0, dtype)
            first, strides[-1 - axis] = table[self._depth :], dtype.itemsize
        self.arrays[name] = as_strided(first, shape, strides)
        return table
