"""The bounds, κ and the energy's density of a run. The proof is chosen from the formulas."""

import math
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from sifrk_mpi.core import features
from sifrk_mpi.core.arrays import Range, hull
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.formula.calculus import divided, plus, times
from sifrk_mpi.formula.derivatives import on_uniform_fields, replaced
from sifrk_mpi.formula.tree import Node, number, variable
from sifrk_mpi.model.bounds.coefficients import Coefficients
from sifrk_mpi.model.bounds.coupled import invariant_region
from sifrk_mpi.model.bounds.hypotheses import require_finite
from sifrk_mpi.model.bounds.interval import invariant_interval
from sifrk_mpi.model.bounds.limits import Extent, Limits, Region, Stabilization, Unproved
from sifrk_mpi.model.bounds.transport import boundary_reach, transport_rate
from sifrk_mpi.model.bounds.working_range import Cells, working_range
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.model.operators import Laplace, Polynomial
from sifrk_mpi.model.potential import energy_density
from sifrk_mpi.model.python_functions import on_arrays, require_pointwise_source
from sifrk_mpi.model.rates import whole_rate

__all__ = ["Extent", "Limits", "Stabilization", "stabilize"]


def stabilize(problem: Equations, extent: Extent, end: float = math.inf) -> Stabilization:
    """Derive what the problem leaves open.

    The time `end` matters only to a formula with a part that grows without limit in t.
    """
    components, coefficients = problem.components, Coefficients(problem.grid, end)
    _check_python_functions(problem)
    on_faces, transport = Coefficients(problem.grid, end, on_faces=True), 0.0
    region = _region(problem, extent, coefficients, on_faces)
    if region.unmet is None:
        try:
            transport = transport_rate(components, region.bounds, on_faces)
        except Unproved as cause:
            region = replace(region, unmet=str(cause), invariant=False)
    if transport:
        forward = 1 / (1 / region.forward_step + transport)
        region = replace(region, forward_step=forward, backward_step=0.0)
    limits = tuple(
        Limits(bounds, kappa, centre, region.invariant or (bool(each.bounds) and not each.source))
        for each, bounds, kappa, centre in zip(
            components, region.bounds, region.kappas, _centres(problem, region), strict=True
        )
    )
    reactions: list[Any] = [each.reaction for each in components]
    density: Any = energy_density(problem, region.bounds)
    for k, each in enumerate(components):
        # The schemes apply L to v = u - centre, and L u = L v + λ₀ centre.
        if rest := each.operator.on_constants * (centre := limits[k].centre):
            reactions[k] = plus(reactions[k], number(rest))
            half_way = plus(variable(each.name), number(-centre / 2))
            density = density and plus(density, times(-rest * each.energy_weight, half_way))
    return Stabilization(
        limits=limits,
        reactions=tuple(reactions),
        potential=density,
        claim=_claim(problem, region, min(coefficients.until, on_faces.until)),
        rate=region.rate,
        forward_step=region.forward_step,
        backward_step=region.backward_step,
        unmet=region.unmet,
        weak_kappa=region.weak_kappa,
        unequal_walls=features.UNEQUAL_VALUES in problem.features,
        transport=transport,
    )


def _region(
    problem: Equations, extent: Extent, coefficients: Coefficients, on_faces: Coefficients
) -> Region:
    components = list(problem.components)
    for k, each in enumerate(components):
        if each.force:  # A conserved field parts into the same phases under any mobility.
            unit = Laplace((1.0,) * each.grid.ndim, each.grid.spacing)
            components[k] = replace(
                each, operator=unit, reaction=each.force, mobility=unit, derivatives=None
            )
    reach: list[Range] = [
        hull(
            [
                (float(low) + 0.0, float(high) + 0.0),
                *((b, b) for b in each.wall_values),
                *boundary_reach(each, on_faces),
            ]
        )
        for each, (low, high) in zip(components, extent.ranges, strict=True)
    ]
    rates: list[Any] = [each.reaction for each in components]
    for k, each in enumerate(components):
        if callable(each.reaction):
            rates[k] = on_arrays(each.reaction, each.name, problem.key(k, "reaction"))
            continue
        if isinstance(each.source, Node) and not problem.is_scalar:  # That theorem is about f.
            rates[k] = plus(each.reaction, each.source)
        if each.derivatives:
            rates[k] = plus(rates[k], _uniform(each.derivatives, problem))
        if isinstance(each.operator, Polynomial):  # A pattern feels L's largest eigenvalue.
            angles = [
                np.linspace(0, np.pi, 1000) * (axis == 0) for axis in range(problem.grid.ndim)
            ]
            rates[k] = plus(
                rates[k], times(float(each.operator.symbol(angles).max()), variable(each.name))
            )
    rates = coefficients.taken_from(rates)
    radii = {
        problem.fields[name]: radius
        for name, radius in extent.radii.items()
        if not components[problem.fields[name][0]].wall_values
    }
    cells = Cells(components, rates, reach, radii, coefficients.ranges)
    require_finite(problem, rates, cells, reach)
    estimate = cache(cells.estimate)
    try:
        if problem.is_scalar:
            return invariant_interval(problem, reach[0])
        return invariant_region(problem, rates, coefficients, reach, extent.radii, estimate)
    except Unproved as cause:
        return working_range(problem, reach, estimate(), str(cause))


def _uniform(tree: Node, problem: Equations) -> Node:
    """On fields that are uniform, but change in time."""
    by_name = {each.name: each for each in problem.components}
    rates = {
        node: _uniform(whole_rate(by_name[str(node.args[0].value)]), problem)
        for node, _ in tree.steps
        if node.op == "dt"
    }
    return on_uniform_fields(replaced(tree, rates))


def _centres(problem: Equations, region: Region) -> list[float]:
    """The values that the schemes stabilize about. No scheme moves a field that rests there."""
    centres = []
    for field, places in problem.fields.items():
        is_factor = False
        for k in places:
            each, (low, high) = problem.components[k], region.bounds[k]
            if isinstance(each.reaction, Node) and (k == places[0] or not problem.members_alike):
                is_factor = field in region.balls or bool(divided(each.reaction, each.name))
            # Where a species or a grain is absent, it must stay so.
            may_be_absent = is_factor and low <= 0 <= high and not problem.is_scalar
            if len(each.wall_values) == 1:
                centres.append(each.wall_values[0])
            elif each.wall_values or may_be_absent or each.operator.on_constants:
                centres.append(0.0)
            else:
                centres.append((low + high) / 2)
    return centres


def _claim(problem: Equations, region: Region, until: float) -> str:
    if not region.invariant and not problem.is_scalar:
        return "its fields within bounds"
    parts = []
    for name, places in problem.fields.items():
        low, high = hull([region.bounds[k] for k in places])
        if name not in region.balls:
            parts.append(f"{name} in [{low:.7g}, {high:.7g}]")
        else:
            parts.append(f"|{name}| ≤ {high:.7g}" + (f" with {name} ≥ 0" if low == 0 else ""))
    return " and ".join(parts) + (f" until t = {until:g}" if until < math.inf else "")


def _check_python_functions(problem: Equations) -> None:
    for k, each in enumerate(problem.components):
        if callable(each.source):
            require_pointwise_source(each.source, problem.grid, problem.key(k, "source"))
        if callable(each.reaction) and not problem.is_scalar:
            cause = "can use x, y, z or t only if the reaction is a formula too"
            raise InputError(cause, problem.key(k, "potential"))
