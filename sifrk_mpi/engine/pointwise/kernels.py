"""The kernels that work on one line of cells along x, for all components of v = u - centre."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import add
from typing import NamedTuple

import numpy as np

from sifrk_mpi.engine.pointwise.formulas import look_up, trace
from sifrk_mpi.engine.pointwise.profiles import Profile
from sifrk_mpi.formula.tree import Node
from sifrk_mpi.jit import Code, Pointer, Reduction, Value, maximum, minimum, where

# A component's least v, greatest v and Σ v, and how each takes in a point.
TOTALS = ((minimum, math.inf), (maximum, -math.inf), (add, 0.0))
# What changes from sweep to sweep, by its place in the array `sweep`.
TABLE, TABLE_ROW, SUBSTEPS, MOVING = range(4)
GAUSS_POINTS = 32


class Tabulated(NamedTuple):
    """A potential in pieces. Beyond them it is the integral of -f from the nearer end."""

    pieces: int
    terms: int
    reaction: Node


@dataclass(frozen=True)
class Formulas:
    names: tuple[str, ...]
    off_centre: tuple[bool, ...]
    """Whether each component's centre is other than 0."""
    reactions: tuple[Node, ...]
    potential: Node | Tabulated | None
    profiles: tuple[Profile, ...]
    rows: int
    """How many rows of the grid a line interleaves."""


class Points:
    """A line's cells, a vector at a time. `cells` is [line, row, axis] of the rows' first cells."""

    def __init__(
        self,
        code: Code,
        line: Pointer,
        index: Value,
        shape: list[Value],
        cells: Pointer,
        centres: Pointer,
        sweep: Pointer,
        formulas: Formulas,
        vectors: int = 1,
    ) -> None:
        self._code, self._formulas = code, formulas
        self._width = vectors * line.width // formulas.rows
        self._length, pitch = shape
        self._lines = [line + k * pitch for k in range(len(formulas.names))]
        self._first = [
            [cells[(index * formulas.rows + row) * 3 + axis] for row in range(formulas.rows)]
            for axis in range(3)
        ]
        self._table, self._table_row = line.moved_to(sweep[TABLE]), sweep[TABLE_ROW]
        self.centres = [centres[k] for k in range(len(formulas.names))]

    def __iter__(self) -> Iterator[list[Value]]:
        rows = self._formulas.rows
        for at, count in self._code.vectors(0, self._length, self._width):
            self._at, self._count = at, count
            yield [line.load(at * rows, count * rows) for line in self._lines]

    def store(self, v: Sequence[Value]) -> None:
        for line, value in zip(self._lines, v, strict=True):
            line.store(self._at * self._formulas.rows, value)

    def values(self, trees: Sequence[Node], v: list[Value], time: Value | int = 0) -> list[Value]:
        """The trees at v, and at that row of the profiles' table."""
        fields = zip(self._formulas.names, v, self.centres, self._formulas.off_centre, strict=True)
        variables = {name: each + centre if moved else each for name, each, centre, moved in fields}
        table = self._table + time * self._table_row
        for name, axis, start in self._formulas.profiles:
            variables[name] = self._profile(table + start, axis)
        return trace(trees, variables)

    def _profile(self, table: Pointer, axis: int) -> Value:
        rows, first = self._formulas.rows, self._first[axis]
        lanes = range(self._count * rows)
        if axis == 0:
            return table.load(first[0] + self._at, self._count).shuffled(n // rows for n in lanes)
        return table[first[0]].shuffled((n % rows for n in lanes), table[first[-1]])


def react(
    code: Code,
    line: Pointer,
    index: Value,
    shape: list[Value],
    cells: Pointer,
    centres: Pointer,
    sweep: Pointer,
    kappas: Pointer,
    *,
    formulas: Formulas,
) -> None:
    """Replaces v by N = κv + f."""
    points = Points(code, line, index, shape, cells, centres, sweep, formulas)
    kappa = [kappas[k] for k in range(len(formulas.names))]
    for v in points:
        f = points.values(formulas.reactions, v)
        points.store([kappa[k] * v[k] + f[k] for k in range(len(v))])


def flow(
    code: Code,
    line: Pointer,
    index: Value,
    shape: list[Value],
    cells: Pointer,
    centres: Pointer,
    sweep: Pointer,
    substep: Pointer,
    *,
    formulas: Formulas,
    settles: bool,
) -> None:
    """Follows v_t = f by the three-stage SSP method, in a form that leaves a zero of f alone.

    With `settles` it ends once only rounding moves the line, which bounds a stiff reaction's work.
    """
    # The stages form one long chain. With few fields, more vectors fill its gaps.
    vectors = 4 >> min(len(formulas.names) - 1, 2)
    points = Points(code, line, index, shape, cells, centres, sweep, formulas, vectors)
    h, f, limits = substep[0], formulas.reactions, np.finfo(line.dtype)
    quarter, sixth = h * 0.25, h * (1 / 6)
    sweep.store(MOVING, code.index(1))
    going = (lambda: sweep[MOVING] > 0) if settles else None
    for n in code.range(0, sweep[SUBSTEPS], going=going):
        sweep.store(MOVING, code.index(0))
        for v in points:
            first = points.values(f, v, 2 * n)
            second = points.values(f, _moved(v, h, first), 2 * n + 2)
            both = list(map(add, first, second))
            third = points.values(f, _moved(v, quarter, both), 2 * n + 1)
            new = _moved(v, sixth, [a + 4 * b for a, b in zip(both, third, strict=True)])
            points.store(new)
            for old, now, centre in zip(v, new, points.centres, strict=True) if settles else ():
                noise = 2 * float(limits.eps) * (abs(old) + abs(centre)) + float(limits.tiny)
                with code.when((abs(now - old) > noise).any()):
                    sweep.store(MOVING, code.index(1))


def _moved(v: list[Value], h: Value, slopes: list[Value]) -> list[Value]:
    return [each + h * slope for each, slope in zip(v, slopes, strict=True)]


def measure(
    code: Code,
    line: Pointer,
    index: Value,
    shape: list[Value],
    cells: Pointer,
    centres: Pointer,
    sweep: Pointer,
    weights: Pointer,
    table: Pointer,
    totals: Pointer,
    *,
    formulas: Formulas,
) -> None:
    """Adds the line to `totals`: each component's TOTALS, and then Σ F."""
    points = Points(code, line, index, shape, cells, centres, sweep, formulas)
    weight, potential = weights.load(index * formulas.rows, formulas.rows), formulas.potential
    *sums, energy = reductions = [
        Reduction(totals + row * Reduction.LANES, *total)
        for row, total in enumerate((*TOTALS * len(formulas.names), (add, 0.0)))
    ]
    for v in points:
        for k, value in enumerate(v):
            least, greatest, total = sums[3 * k : 3 * k + 3]
            least.include(value)
            greatest.include(value)
            total.include(weight * value)
        if isinstance(potential, Node):
            energy.include(weight * points.values([potential], v)[0])
        elif potential:
            _include_tabulated(code, energy, weight, v[0] + points.centres[0], table, potential)
    for reduction in reductions:
        reduction.finish()


def _include_tabulated(
    code: Code, energy: Reduction, weight: Value, u: Value, table: Pointer, potential: Tabulated
) -> None:
    """`table` holds the ends, the pieces per unit, Gauss's rule on [0, 1], and the pieces."""
    lower, upper, density, rule = table[0], table[1], table[2], table + 3
    inside = minimum(maximum(u, lower), upper)
    pieces, terms, reaction = potential
    position = (inside - lower) * density
    energy.include(weight * look_up(rule + 2 * GAUSS_POINTS, pieces, terms, position))
    beyond = u - inside
    with code.when((abs(beyond) > 0).any()):
        for n in code.range(0, GAUSS_POINTS):
            (f,) = trace([reaction], {"u": inside + beyond * rule[n]})
            energy.include(where(abs(beyond) > 0, -weight * rule[GAUSS_POINTS + n] * beyond * f, 0))
