"""A component's rate as one formula with derivatives, for what has no integrating factor."""

from collections.abc import Sequence

from sifrk_mpi.formula.calculus import plus, times
from sifrk_mpi.formula.derivatives import ZERO, d, diffusion, div, total
from sifrk_mpi.formula.tree import Node, build, number, variable
from sifrk_mpi.model.equations import Component
from sifrk_mpi.model.operators import Laplace, Operator, Polynomial, Spectral


def applied_to(operator: Operator, a: Node) -> Node:
    """L a by derivatives."""
    if isinstance(operator, Laplace | Spectral):
        return diffusion(list(map(number, operator.diffusivity)), a)
    assert isinstance(operator, Polynomial)
    return polynomial_of(dict(operator.terms), a)


def polynomial_of(terms: dict[tuple[int, ...], float], a: Node) -> Node:
    """Σ c_α ∂^α a over even indices, by Horner's rule: each ∂² is the div of a derivative."""
    axes = len(next(iter(terms), ()))
    inner: list[dict[tuple[int, ...], float]] = [{} for _ in range(axes)]
    for index, c in terms.items():
        for axis, order in enumerate(index):
            if order:  # Shared out by order, so that Δ² a is the Laplacian of one formula.
                lower = tuple(n - 2 * (k == axis) for k, n in enumerate(index))
                inner[axis][lower] = float(f"{c * order / sum(index):.16g}")
    flux = [d(polynomial_of(each, a), axis) for axis, each in enumerate(inner)]
    return plus(times(terms.get((0,) * axes, 0.0), a), div(flux))


def positive_part(coefficients: Sequence[Node]) -> list[Node]:
    """Where a scheme overshoots, a diffusivity such as u(1 - u) must not diffuse backwards."""
    return [build("max", each, 0) for each in coefficients]


def whole_rate(component: Component) -> Node:
    """G (L u + reaction + source + derivatives)."""
    assert isinstance(component.reaction, Node) and isinstance(component.source, Node | None)
    linear = applied_to(component.operator, variable(component.name))
    rate = total(
        [linear, component.reaction, component.source or ZERO, component.derivatives or ZERO]
    )
    return applied_to(component.mobility, times(-1, rate)) if component.mobility else rate
