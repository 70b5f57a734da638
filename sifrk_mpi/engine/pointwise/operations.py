"""What happens at the grid's points: N = κv + f(u) + source, and the sums for a history row."""

import math
from operator import add
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sifrk_mpi.engine.formulas import look_up, trace
from sifrk_mpi.engine.fourier.physical import Batch
from sifrk_mpi.engine.memory import CACHE_LINE
from sifrk_mpi.formula.tree import Node
from sifrk_mpi.jit import (
    Code,
    Given,
    Pointer,
    Reduction,
    Routine,
    Value,
    bind,
    maximum,
    minimum,
)
from sifrk_mpi.model.potential import PiecewisePolynomial
from sifrk_mpi.model.stabilization import Stabilization

# The least v, the greatest v, Σ v and Σ F, before any point is counted.
_NO_POINTS = (math.inf, -math.inf, 0.0, 0.0)


class Pointwise:
    """Works on batches of v = u - centre. All is compiled but users' Python functions."""

    def __init__(self, reaction: Any, stabilization: Stabilization, dtype: np.dtype[Any]) -> None:
        self._reaction = reaction
        self._potential: Any = stabilization.potential
        self._centre, self._kappa = stabilization.centre, stabilization.kappa
        self._line, real = Given(dtype), np.finfo(dtype).dtype
        self._numbers = np.array([self._centre, self._kappa, 0, 0], real)
        self._table = np.zeros(0, real)
        self._compiled_potential: Node | tuple[int, int] | None = None
        self._compiled_range = (math.inf, -math.inf)  # of u; outside it NumPy finds F
        if isinstance(table := self._potential, PiecewisePolynomial):
            terms, pieces = table.coefficients.shape
            self._numbers[2:] = table.lower, pieces / (table.upper - table.lower)
            self._table = np.pad(table.coefficients.T.ravel(), (0, CACHE_LINE)).astype(real)
            self._compiled_potential, self._compiled_range = (
                (pieces, terms),
                (table.lower, table.upper),
            )
        elif isinstance(self._potential, Node):
            self._compiled_potential = self._potential
        self._totals = np.empty((len(_NO_POINTS), Reduction.LANES))
        self._totals.T[...] = _NO_POINTS
        self._routines: dict[Batch, tuple[Routine, Routine]] = {}

    def evaluate(self, batch: Batch, source: NDArray[Any] | None, measure: bool) -> None:
        """Replaces v by N, and with `measure` adds the points to the totals."""
        if batch not in self._routines:
            self._routines[batch] = self._bind(batch)
        react, add_to_totals = self._routines[batch]
        compiled, values = isinstance(self._reaction, Node), batch.values
        check_potential = measure and not isinstance(self._potential, Node)
        potential_before = self._totals[3].sum() if check_potential else 0.0

        visits = [add_to_totals] if measure else []
        if check_potential or not compiled:
            visits.append(values.from_line)
        if compiled:
            visits.append(react)
            if source is not None:
                batch.source.array[...] = source
                visits.append(batch.source.added_to_line)
        batch.along_x(*visits, inverse=True, forward=compiled)

        if check_potential and not self._within_compiled_range():
            self._totals[3] = 0
            potential = np.sum(self._potential(values.array + self._centre), dtype=float)
            self._totals[3, 0] = potential_before + potential
        if not compiled:
            v = values.array
            v[...] = (
                self._kappa * v
                + self._reaction(v + self._centre)
                + (0 if source is None else source)
            )
            batch.charge("pointwise")
            batch.along_x(values.to_line, inverse=False, forward=True)

    def take_totals(self) -> list[float]:
        """The least v, the greatest v, Σ v and Σ F since the last call."""
        least, greatest, *sums = self._totals
        totals = [float(x) for x in (least.min(), greatest.max(), *map(np.sum, sums))]
        self._totals.T[...] = _NO_POINTS
        return totals

    def _within_compiled_range(self) -> bool:
        low, high = (end - self._centre for end in self._compiled_range)
        return bool(low <= self._totals[0].min() and self._totals[1].max() <= high)

    def _bind(self, batch: Batch) -> tuple[Routine, Routine]:
        f = self._reaction if isinstance(self._reaction, Node) else None
        line, tables = self._line, (batch.weights, self._table, self._totals)
        return (
            bind(_react, line, batch.length, self._numbers, f=f),
            bind(
                _measure,
                line,
                Given(),
                batch.length,
                self._numbers,
                *tables,
                potential=self._compiled_potential,
            ),
        )


def _react(code: Code, line: Pointer, n: Value, numbers: Pointer, *, f: Node | None) -> None:
    centre, kappa = numbers[0], numbers[1]
    for i, width in code.vectors(0, n, line.width):
        v = line.load(i, width)
        line.store(i, kappa * v + (trace(f, v + centre) if f else 0))


def _measure(
    code: Code,
    line: Pointer,
    index: Value,
    n: Value,
    numbers: Pointer,
    weights: Pointer,
    table: Pointer,
    totals: Pointer,
    *,
    potential: Node | tuple[int, int] | None,
) -> None:
    """`potential` is an expression, the pieces and terms of a table, or left to the caller."""
    centre, lower, pieces_per_unit, weight = numbers[0], numbers[2], numbers[3], weights[index]
    least, greatest, total, energy = sums = [
        Reduction(totals + row * Reduction.LANES, fold, _NO_POINTS[row])
        for row, fold in enumerate((minimum, maximum, add, add))
    ]
    for i, width in code.vectors(0, n, line.width):
        v = line.load(i, width)
        least.include(v)
        greatest.include(v)
        total.include(weight * v)
        if isinstance(potential, Node):
            energy.include(weight * trace(potential, v + centre))
        elif potential:
            position = (v + centre - lower) * pieces_per_unit
            energy.include(weight * look_up(table, *potential, position))
    for reduction in sums:
        reduction.finish()
