"""One pass over a rank's values, which keeps all that the measures need of them."""

import math
from typing import Any

import numpy as np

from sifrk_mpi.analysis.blocks import moved, padded_shape, part_of
from sifrk_mpi.analysis.definition import Analysis
from sifrk_mpi.core.arrays import Array, Box, box_shape, pieces
from sifrk_mpi.formula.tree import evaluate
from sifrk_mpi.model.grid import AXES

PIECE_CELLS = 2**15
MOST_CELLS_IN_DOUBLE = 2**22


def held_type(analysis: Analysis) -> np.dtype[Any]:
    """A large grid is held in single precision, so that all the work fits in one field's memory."""
    small = math.prod(analysis.problem.grid.points) <= MOST_CELLS_IN_DOUBLE
    return np.dtype(np.float64 if small else np.float32)


def needs_block(analysis: Analysis) -> bool:
    return bool(set(analysis.measures) - {"fraction"})


class Sample:
    """Of a family, `held` is each cell's member with its sign, or 0. Else it is `of` - level."""

    def __init__(self, analysis: Analysis, box: Box, time: float, level: float) -> None:
        self._analysis, self._box, self._time, self._level = analysis, box, time, level
        self._used = analysis.components
        self.held: Array | None = None
        if needs_block(analysis):
            kind = np.int16 if analysis.family else held_type(analysis)
            self.held = np.zeros(padded_shape(box_shape(box)), kind)
        self.inside = 0
        self.members: set[int] = set()
        self.low, self.high = math.inf, -math.inf
        """Of `of`, or NaN."""
        self.columns = dict.fromkeys([*analysis.integrals, *analysis.probes], 0.0)

    def add(self, box: Box, values: Array) -> None:
        """Takes in values[component, ...] on a part of the rank's box."""
        with np.errstate(all="ignore"):
            for piece in pieces(values.shape[1:], PIECE_CELLS):
                self._add_piece(moved(piece, box, 1), values[:, *piece])

    def _add_piece(self, box: Box, values: Array) -> None:
        analysis, problem, shape = self._analysis, self._analysis.problem, box_shape(box)
        named = {problem.components[k].name: np.asarray(values[k], float) for k in self._used}
        named |= zip(AXES, problem.grid.coordinates(box), strict=False)
        named["t"] = np.asarray(self._time, float)
        for name, integrand in analysis.integrals.items():
            total = np.broadcast_to(evaluate(integrand, named), shape).sum(dtype=float)
            self.columns[name] += float(total) * problem.grid.cell_volume
        if analysis.formula is None:
            assert analysis.family
            members = [named[problem.components[k].name] for k in analysis.family]
            of, leaders = _leading(members)
            held = shown = leaders * (of > self._level)
            self.members.update(np.unique(held).tolist())
        else:
            of = shown = np.broadcast_to(evaluate(analysis.formula, named), shape)
            held = of - self._level
        inside = of > self._level
        self.inside += int(np.count_nonzero(inside))
        self.low, self.high = np.minimum(self.low, of.min()), np.maximum(self.high, of.max())
        if self.held is not None:
            target = part_of(self.held, moved(box, self._box, -1))
            target[...] = held
            if target.dtype.kind == "f":  # rounding must not take a cell out of the phase
                target[inside & (target == 0)] = np.finfo(target.dtype).tiny
        for name, cell in analysis.probes.items():
            at = tuple(index - part.start for index, part in zip(cell, box, strict=True))
            if all(0 <= index < length for index, length in zip(at, shape, strict=True)):
                self.columns[name] = float(shown[at])


def _leading(members: list[Array]) -> tuple[Array, Array]:
    """The sum of the members' sizes, and the number of the largest one with its sign."""
    total, best = np.zeros((2, *members[0].shape))
    leaders = np.zeros(total.shape, np.int16)
    for number, member in enumerate(members, 1):
        size = np.abs(member)
        total += size
        ahead = size > best
        leaders[ahead] = np.copysign(number, member[ahead])
        np.maximum(best, size, out=best)
    return total, leaders
