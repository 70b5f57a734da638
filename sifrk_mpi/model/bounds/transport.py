"""What a velocity, a variable diffusivity and boundary formulas ask of a proof of the bound."""

import math
from collections.abc import Mapping, Sequence

from sifrk_mpi.core import features
from sifrk_mpi.core.arrays import Range
from sifrk_mpi.formula.calculus import derivative, times
from sifrk_mpi.formula.derivatives import has_derivatives
from sifrk_mpi.formula.search import highest
from sifrk_mpi.formula.tree import Node, build, substitute
from sifrk_mpi.model.bounds.coefficients import Coefficients
from sifrk_mpi.model.bounds.extrema import ROUNDING
from sifrk_mpi.model.bounds.limits import Unproved
from sifrk_mpi.model.equations import Component


def boundary_reach(component: Component, coefficients: Coefficients) -> list[Range]:
    """The values that its conditions draw it to: b, or α/β for the flux α - βu."""
    spans = []
    for each in component.conditions:
        value = each.value
        if features.ROBIN in each.features:
            at_zero = substitute(value, {component.name: 0.0})
            value = build("/", at_zero, times(-1, derivative(value, component.name)))
        elif each.is_flux:
            continue
        if all(map(math.isfinite, span := coefficients.extremes(value))):
            spans.append(span)
    return spans


def transport_rate(
    components: Sequence[Component], bounds: Sequence[Range], coefficients: Coefficients
) -> float:
    """r, such that a forward Euler step of 1/r by those terms is a convex sum of neighbours.

    Each face adds |v|/h or D/h², and twice that where the boundary value lies half a cell away.
    """
    box, rate = {each.name: span for each, span in zip(components, bounds, strict=True)}, 0.0
    for each, span in zip(components, bounds, strict=True):
        _require_inward_conditions(each, span, coefficients)
        own = 0.0
        for axis, h in enumerate(each.grid.spacing):
            held = each.grid.walls[axis].count("dirichlet") + 2 * (each.surface_value is not None)
            for terms, power in ((each.velocity, 1), (each.diffusivity, 2)):
                if terms:
                    own += (
                        min(2 + held, 4)
                        * _ceiling(build("abs", terms[axis]), box, coefficients)
                        / h**power
                    )
        rate = max(rate, own)
    if not rate < math.inf or coefficients.doubt:
        raise Unproved("the velocity or the diffusivity has no bound that could be certified")
    return rate


def _require_inward_conditions(
    component: Component, bounds: Range, coefficients: Coefficients
) -> None:
    for each in component.conditions:
        for end, outwards in zip(bounds, (-1, 1), strict=True):
            push, slack = build("-", each.value, end), ROUNDING * max(map(abs, bounds))
            if each.is_flux:
                push = substitute(each.value, {component.name: end})
                slack *= _ceiling(
                    build("abs", derivative(each.value, component.name)), {}, coefficients
                )
            if (
                not highest(times(outwards, push), coefficients.box_of(push), slack).ceiling
                <= slack
            ):
                raise Unproved(f"a boundary condition may carry {component.name} past {end:.9g}")


def _ceiling(tree: Node, box: Mapping[str, Range], coefficients: Coefficients) -> float:
    if has_derivatives(tree):
        return math.inf
    (tree,) = coefficients.taken_from([tree])
    return highest(tree, {**box, **coefficients.ranges}, closeness=1e-2).ceiling
