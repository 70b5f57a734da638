"""The kernels that work on one line of cells along x, for all components of v = u - centre."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from operator import add
from typing import Any, NamedTuple

import numpy as np

from sifrk_mpi.engine.pointwise.formulas import look_up, trace
from sifrk_mpi.engine.pointwise.profiles import Profile
from sifrk_mpi.formula.tree import Node
from sifrk_mpi.jit import Code, Pointer, Reduction, Value, maximum, minimum, where
from sifrk_mpi.jit.values import matched
from sifrk_mpi.schemes.plan import Flow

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
    name: str


@dataclass(frozen=True)
class Formulas:
    names: tuple[str, ...]
    off_centre: tuple[bool, ...]
    """Whether each component's centre is other than 0."""
    reactions: tuple[Node, ...]
    potential: Node | Tabulated | None
    monitors: tuple[Node, ...]
    profiles: tuple[Profile, ...]
    rows: int
    """How many rows of the grid a line interleaves."""
    in_domain: bool
    """Whether the sums skip cells that hold NaN."""


class Line(NamedTuple):
    """What every kernel is told of its line."""

    values: Pointer
    number: Value
    length: Value
    pitch: Value
    """From one component to the next."""
    cells: Pointer
    """[line, row, axis]: the index of each row's first cell."""
    centres: Pointer
    sweep: Pointer


class Points:
    """A line's cells, a vector at a time."""

    def __init__(self, code: Code, line: Line, formulas: Formulas, vectors: int = 1) -> None:
        self._code, self._formulas, self.line = code, formulas, line
        count, rows = len(formulas.names), formulas.rows
        self._width = vectors * line.values.width // rows
        self._lines = [line.values + k * line.pitch for k in range(count)]
        self._first = [
            [line.cells[(line.number * rows + row) * 3 + axis] for row in range(rows)]
            for axis in range(3)
        ]
        self._table, self._table_row = (
            line.values.moved_to(line.sweep[TABLE]),
            line.sweep[TABLE_ROW],
        )
        self.centres = [line.centres[k] for k in range(count)]

    def __iter__(self) -> Iterator[list[Value]]:
        rows = self._formulas.rows
        for at, count in self._code.vectors(0, self.line.length, self._width):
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
    line: list[Any],
    kappas: Pointer,
    *,
    formulas: Formulas,
) -> None:
    """Replaces v by N = κv + f."""
    points = Points(code, Line(*line), formulas)
    kappa = [kappas[k] for k in range(len(formulas.names))]
    for v in points:
        f = points.values(formulas.reactions, v)
        points.store([kappa[k] * v[k] + f[k] for k in range(len(v))])


def flow(
    code: Code,
    line: list[Any],
    substep: Pointer,
    *,
    formulas: Formulas,
    settles: bool,
) -> None:
    """Follows v_t = f by the substeps of `Flow`. The profiles' table has a row for each half one.

    With `settles` it ends once only rounding moves the line, which bounds a stiff reaction's work.
    """
    # The stages form one long chain. With few fields, more vectors fill its gaps.
    vectors = 4 >> min(len(formulas.names) - 1, 2)
    points = Points(code, Line(*line), formulas, vectors)
    h, sweep, limits = substep[0], points.line.sweep, np.finfo(substep.dtype)

    def slopes(n: Value, stage: list[Value], abscissa: Fraction) -> list[Value]:
        return points.values(formulas.reactions, stage, 2 * n + int(2 * abscissa))

    sweep.store(MOVING, code.index(1))
    going = (lambda: sweep[MOVING] > 0) if settles else None
    for n in code.range(0, sweep[SUBSTEPS], going=going):
        sweep.store(MOVING, code.index(0))
        for v in points:
            new = Flow.substep(partial(slopes, n), v, h)
            points.store(new)
            for old, now, centre in zip(v, new, points.centres, strict=True) if settles else ():
                noise = 2 * float(limits.eps) * (abs(old) + abs(centre)) + float(limits.tiny)
                with code.when((abs(now - old) > noise).any()):
                    sweep.store(MOVING, code.index(1))


def measure(
    code: Code,
    line: list[Any],
    weights: Pointer,
    table: Pointer,
    totals: Pointer,
    peaks: Pointer,
    *,
    formulas: Formulas,
) -> None:
    """Adds the line to `totals`: each component's TOTALS, and then Σ F. Raises `peaks`."""
    points = Points(code, Line(*line), formulas)
    weight = weights.load(points.line.number * formulas.rows, formulas.rows)
    potential = formulas.potential
    *sums, energy = reductions = [
        Reduction(totals + row * Reduction.LANES, *total)
        for row, total in enumerate((*TOTALS * len(formulas.names), (add, 0.0)))
    ]
    highest = [
        Reduction(peaks + row * Reduction.LANES, maximum, -math.inf)
        for row in range(len(formulas.monitors))
    ]
    for v in points:

        def inside(value: Value, outside: Value | float = 0.0, first: Value = v[0]) -> Value:
            in_domain = formulas.in_domain
            return where(first.compare("==", first), value, outside) if in_domain else value

        for peak, value in zip(highest, points.values(formulas.monitors, v), strict=True):
            peak.include(inside(value, -math.inf))
        for k, value in enumerate(v):
            least, greatest, total = sums[3 * k : 3 * k + 3]
            least.include(value)
            greatest.include(value)
            total.include(weight * inside(value))
        if isinstance(potential, Node):
            energy.include(weight * inside(points.values([potential], v)[0]))
        elif potential:
            u = inside(v[0] + points.centres[0], table[0])
            weights_inside = inside(matched(weight, u)[0])
            _include_tabulated(code, energy, weights_inside, u, table, potential)
    for reduction in (*reductions, *highest):
        reduction.finish()


def _include_tabulated(
    code: Code, energy: Reduction, weight: Value, u: Value, table: Pointer, potential: Tabulated
) -> None:
    """`table` holds the ends, the pieces per unit, Gauss's rule on [0, 1], and the pieces."""
    lower, upper, density, rule = table[0], table[1], table[2], table + 3
    inside = minimum(maximum(u, lower), upper)
    pieces, terms, reaction, name = potential
    position = (inside - lower) * density
    energy.include(weight * look_up(rule + 2 * GAUSS_POINTS, pieces, terms, position))
    beyond = u - inside
    with code.when((abs(beyond) > 0).any()):
        for n in code.range(0, GAUSS_POINTS):
            (f,) = trace([reaction], {name: inside + beyond * rule[n]})
            energy.include(where(abs(beyond) > 0, -weight * rule[GAUSS_POINTS + n] * beyond * f, 0))
