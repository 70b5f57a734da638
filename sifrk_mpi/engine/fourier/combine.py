"""The kernel that forms a stage's sums of terms, on one line along z."""

from collections import defaultdict
from dataclasses import dataclass
from functools import reduce
from operator import add

from sifrk_mpi.engine.memory import LINES_AHEAD
from sifrk_mpi.jit import Code, Pointer, Reduction, Value
from sifrk_mpi.jit.functions import exp, phi
from sifrk_mpi.schemes.plan import NONLINEAR, Stage, Term

# A term without its numbers: source, order of φ, and which span (None: no factor).
TermShape = tuple[int, int, int | None]


@dataclass(frozen=True)
class Recipe:
    """What is compiled of a stage. Sum 0 is its value; the others are named by index."""

    sums: tuple[tuple[TermShape, ...], ...]
    stores: tuple[tuple[int, int], ...]
    measured: int | None


def split(stage: Stage, measure: bool) -> tuple[Recipe, list[Term], list[float]]:
    """A stage as its recipe, its terms in the recipe's order, and its distinct spans.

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
    return Recipe(shapes, stores, dict(stores).get(0, 0) if measure else None), terms, spans


def combine(
    code: Code,
    line: Pointer,
    column: Value,
    length: Value,
    registers: list[Pointer],
    numbers: Pointer,
    eigenvalues: list[Pointer],
    along: list[Pointer],
    across: list[Pointer],
    parseval: Pointer,
    totals: Pointer,
    *,
    recipe: Recipe,
) -> None:
    """Replaces N in `line` by the stage's value, and adds Σ λ |û|² to `totals` if it is measured.

    `numbers` holds the shift, the spans and the weights. `eigenvalues` is one table of λ, or two
    whose sum it is: along a line and across the lines. In the second case exp(span (λ - shift)) is
    the product of that span's tables `along` and `across`.
    """
    additive = len(eigenvalues) == 2
    span_count = len({span for terms in recipe.sums for *_, span in terms} - {None})
    shift, spans = numbers[0], [numbers[1 + i] for i in range(span_count)]
    weights = [numbers[1 + span_count + i] for i in range(sum(map(len, recipe.sums)))]
    arrays = {NONLINEAR: line} | {n: r + column * length for n, r in enumerate(registers)}
    used = {source for terms in recipe.sums for source, *_ in terms}
    used |= dict(recipe.stores).keys()
    column_factors, multiplicity = [table[column] for table in across], parseval[column]
    column_eigenvalue = eigenvalues[-1][column]
    energy = Reduction(totals, add, 0.0)
    for j, width in code.vectors(0, length, line.width):
        if additive:
            eigenvalue = eigenvalues[0].load(j, width) + column_eigenvalue
        else:
            eigenvalue = eigenvalues[0].load(column * length + j, width)
            eigenvalues[0].prefetch((column + LINES_AHEAD) * length + j)
        sources = {source: array.load(j, width) for source, array in arrays.items()}
        if width > 1:
            for register in sorted(used - {NONLINEAR}):
                arrays[register].prefetch(j + LINES_AHEAD * length)
        factors: dict[tuple[int, int | None], Value | float] = {(0, None): 1.0}
        for n, span in enumerate(spans):
            z = span * (eigenvalue - shift)
            exp_z = along[n].load(j, width) * column_factors[n] if additive else exp(z)
            orders = {k for terms in recipe.sums for _, k, which in terms if which == n}
            factors |= {(k, n): phi(k, z, exp_z) for k in orders}

        weight, sums = iter(weights), []
        for terms in recipe.sums:
            groups = defaultdict(list)
            for source, order, which in terms:
                groups[order, which].append(next(weight) * sources[source])
            products = (reduce(add, group) * factors[key] for key, group in groups.items())
            sums.append(reduce(add, products))

        line.store(j, sums[0])
        for register, index in recipe.stores:
            arrays[register].store(j, sums[index])
        if recipe.measured is not None:
            u_hat = sums[recipe.measured]
            energy.include(u_hat * u_hat * (eigenvalue * multiplicity))
    energy.finish()
