"""The kernel that forms a stage's sums of terms, on one line along z."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add, mul

import numpy as np

from sifrk_mpi.engine.memory import CACHE_LINE, LINES_AHEAD
from sifrk_mpi.jit import Code, Pointer, Reduction, Value, minimum, where
from sifrk_mpi.jit.functions import exp, polynomial
from sifrk_mpi.schemes.plan import NONLINEAR, Stage, Term

# A term without its numbers: source, order of φ, and which span (None: no factor).
TermShape = tuple[int, int, int | None]
# The places of a stage's numbers. After them come its spans, and then its weights.
SHIFT, LIFT_IN_N, LIFT_IN_VALUE, MEAN, SPANS = range(5)


@dataclass(frozen=True)
class StageForm:
    """What is compiled of a stage. Sum 0 is its value; `stores` holds (register, sum)."""

    sums: tuple[tuple[TermShape, ...], ...]
    stores: tuple[tuple[int, int], ...]
    measured: int | None

    @property
    def sources(self) -> set[int]:
        return {source for terms in self.sums for source, *_ in terms}

    @property
    def orders(self) -> list[int]:
        """The highest φ of each span."""
        shapes = [shape for terms in self.sums for shape in terms]
        spans = len({which for *_, which in shapes} - {None})
        return [max(k for _, k, which in shapes if which == n) for n in range(spans)]


def decomposed(stage: Stage, measure: bool) -> tuple[StageForm, list[Term], list[float]]:
    """A stage as its form, its terms in the form's order, and its distinct spans.

    The sum that is measured is the one stored in register 0, or else the value.
    """
    sums = list(dict.fromkeys([stage.value, *(terms for _, terms in stage.stores)]))
    terms = [term for terms in sums for term in terms]
    spans = list(dict.fromkeys(term.span for term in terms if term.span or term.phi))
    shapes = tuple(
        tuple((t.source, t.phi, spans.index(t.span) if t.span or t.phi else None) for t in terms)
        for terms in sums
    )
    stores = tuple((register, sums.index(terms)) for register, terms in stage.stores)
    return StageForm(shapes, stores, dict(stores).get(0, 0) if measure else None), terms, spans


def combine(
    code: Code,
    line: Pointer,
    column: Value,
    length: Value,
    layout: list[Value],
    registers: list[Pointer],
    lift: list[Pointer],
    numbers: Pointer,
    eigenvalues: list[Pointer],
    mobility: list[Pointer],
    exponentials: list[list[Pointer]],
    damping: list[Pointer],
    laplacian: list[Pointer],
    parseval: Pointer,
    totals: Pointer,
    *,
    form: StageForm,
    one_eigenvalue: bool,
    powers: int,
    to_points: bool,
) -> None:
    """Replaces N in `line` by the stage's value, and adds Σ λ |û|² to `totals` if it is measured.

    Each sum is Σ weight φ_k(span (λ - shift)) source. `eigenvalues` λ, and a conserved field's
    `mobility`, are one table, or the sum of one per axis. `exponentials` may have such tables for
    each span, whose product is exp(span (λ - shift)). With `one_eigenvalue`, a mode's real and
    imaginary parts share their λ. With a `lift` g, the source is N - numbers[LIFT_IN_N] g, and
    numbers[LIFT_IN_VALUE] g is added to the value.

    With `powers` of the `laplacian` δ, `damping` holds their κ_j, with N's scale after them, and a
    register w. Then S = Σ κ_j (-δ)^j is taken off the rate, and S w is added to N. A value that
    goes `to_points` is the next w.
    """
    here = _TableReader(column, length, layout)
    orders, start = form.orders, here.start
    shift, spans = numbers[SHIFT], [numbers[SPANS + i] for i in range(len(orders))]
    weights = [numbers[SPANS + len(spans) + i] for i in range(sum(map(len, form.sums)))]
    arrays = {NONLINEAR: line} | {n: register + start for n, register in enumerate(registers)}
    used = sorted((form.sources | dict(form.stores).keys()) - {NONLINEAR})
    streams = [arrays[n] for n in used] + [each + start for each in lift]
    if powers:
        kappas, evaluated = [damping[0][j] for j in range(powers)], damping[1] + start
        laplacian_at, unscaled = here.reader(laplacian, add), damping[0][powers]
        streams.append(evaluated)
    streams += [tables[0] + start for tables in (eigenvalues, mobility) if len(tables) == 1]
    eigenvalue_at = here.reader(eigenvalues, add)
    mobility_at = here.reader(mobility, add) if mobility else None
    exp_at = [here.reader(tables, mul) for tables in exponentials]
    lift_in_n, lift_in_value, multiplicity = (
        numbers[LIFT_IN_N],
        numbers[LIFT_IN_VALUE],
        parseval[here.kx],
    )
    energy = Reduction(totals, add, 0.0)

    # Functions of z are long chains of arithmetic. Two vectors of them at once keep the
    # processor busy, and with one eigenvalue each serves two vectors of modes.
    costly = any(orders) or (bool(orders) and not exp_at)
    for j, width in code.vectors(
        0, length, line.width * ((4 if one_eigenvalue else 2) if costly else 1)
    ):
        halved = costly and one_eigenvalue and width > 1

        def distinct(value: Value, halved: bool = halved) -> Value:
            return value.shuffled(range(0, value.lanes, 2)) if halved else value

        def spread(value: Value, halved: bool = halved) -> Value:
            return value.shuffled(n // 2 for n in range(2 * value.lanes)) if halved else value

        for stream in streams if width > 1 else ():
            for ahead in range(0, width, CACHE_LINE // line.dtype.itemsize):
                stream.prefetch(j + ahead + LINES_AHEAD * length)
        eigenvalue = eigenvalue_at(j, width)
        rate = distinct(eigenvalue) - shift
        sources = {source: array.load(j, width) for source, array in arrays.items()}
        lifted = [each.load(start + j, width) for each in lift]
        for each in lifted:
            sources[NONLINEAR] -= lift_in_n * each
        if mobility_at:
            g = -mobility_at(j, width)
            rate, sources[NONLINEAR] = rate * distinct(g), sources[NONLINEAR] * g
        if powers:
            s = -laplacian_at(j, width)
            s *= polynomial(s, kappas)
            rate -= distinct(s)
            sources[NONLINEAR] += s * evaluated.load(j, width) * unscaled
        factors: dict[tuple[int, int | None], Value | float] = {(0, None): 1.0}
        for n, span in enumerate(spans):
            z = span * rate
            exp_z = distinct(exp_at[n](j, width)) if exp_at else exp(z)
            factors |= {(k, n): spread(phi) for k, phi in enumerate(phis(orders[n], z, exp_z))}

        weight, sums = iter(weights), []
        for terms in form.sums:
            groups = defaultdict(list)
            for source, order, which in terms:
                groups[order, which].append(next(weight) * sources[source])
            products = (reduce(add, group) * factors[key] for key, group in groups.items())
            sums.append(reduce(add, products))

        line.store(j, reduce(add, (lift_in_value * each for each in lifted), sums[0]))
        if powers and to_points:
            evaluated.store(j, sums[0])
        for register, index in form.stores:
            arrays[register].store(j, sums[index])
        if form.measured is not None:
            u_hat = sums[form.measured]
            shares, most = u_hat * u_hat * (eigenvalue * multiplicity), 2 * line.width
            for lane in range(0, shares.lanes, most):
                energy.include(shares.shuffled(range(lane, min(lane + most, shares.lanes))))
    energy.finish()


def pin_mean(code: Code, line: Pointer, column: Value, numbers: Pointer) -> None:
    with code.when(column < 1):
        line.store(0, numbers[MEAN])


def phis(highest: int, z: Value, exp_z: Value) -> list[Value]:
    """φ_0 to φ_highest, where φ_0 = exp z and φ_(k+1) = (φ_k - 1/k!) / z.

    Near 0 that cancels, so there the recurrence runs downwards from the series of the highest.
    """
    if not highest:
        return [exp_z]
    upwards, reciprocal = [exp_z], 1 / z
    for k in range(highest):
        upwards.append((upwards[k] - 1 / math.factorial(k)) * reciprocal)
    radius = 2.0 ** (highest - 3)  # Each order loses a factor 1/|z| of accuracy outside it.
    downwards = {highest: _series(highest, z, radius)}
    for k in range(highest - 1, 0, -1):
        downwards[k] = downwards[k + 1] * z + 1 / math.factorial(k)
    near = abs(z) < radius
    return [exp_z, *(where(near, downwards[k], upwards[k]) for k in range(1, highest + 1))]


def _series(order: int, z: Value, radius: float) -> Value:
    """Σ zⁿ/(n + order)!, as its even and odd halves, which the processor works on side by side."""
    least = float(np.finfo(f"f{z.itemsize}").eps) / math.factorial(order)
    count = next(n for n in itertools.count() if radius**n / math.factorial(n + order) < least)
    coefficients, square = [1 / math.factorial(n + order) for n in range(count)], z * z
    return polynomial(square, coefficients[1::2]) * z + polynomial(square, coefficients[::2])


class _TableReader:
    """Looks up one line's numbers in a table of all modes, or in one table for each axis."""

    def __init__(self, column: Value, length: Value, layout: list[Value]) -> None:
        first, last, ny = layout
        self.start, place = column * length, minimum(first + column, last)
        self.kx = place // ny
        self._ky = place - self.kx * ny

    def reader(
        self, tables: list[Pointer], join: Callable[[Value, Value], Value]
    ) -> Callable[[Value, int], Value]:
        if len(tables) == 1:
            return (tables[0] + self.start).load
        across = join(tables[1][self._ky], tables[2][self.kx])
        return lambda j, width: join(tables[0].load(j, width), across)
