"""Bounds, κ and the potential of a reaction in u alone, and whether a proof can use them."""

import math
from collections.abc import Iterator

import numpy as np

from sifrk_mpi.core.arrays import Range
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.formula.calculus import derivative, times
from sifrk_mpi.formula.search import ceiling
from sifrk_mpi.formula.tree import Node
from sifrk_mpi.model.bounds.extrema import ROUNDING, Peak, Reaction
from sifrk_mpi.model.bounds.interval import invariant_bounds, mass_conserving_bounds
from sifrk_mpi.model.bounds.limits import Extent, Limits, Stabilization
from sifrk_mpi.model.pointwise import require_pointwise_reaction
from sifrk_mpi.model.potential import check_potential, derived_potential
from sifrk_mpi.model.problem import Problem


def stabilize_scalar(problem: Problem, extent: Extent) -> Stabilization:
    (data_range,) = extent.ranges
    f, walls = Reaction(problem.reaction), problem.wall_values
    data = float(data_range[0]) + 0.0, float(data_range[1]) + 0.0
    _require_finite(f, data, "the initial data", "initial")
    if callable(problem.reaction):
        require_pointwise_reaction(f, data)
    for value in walls:
        _require_finite(f, (value, value), "the wall values", "grid.boundary_values")
    derive = mass_conserving_bounds if problem.conserve_mass else invariant_bounds
    bounds = problem.bounds or derive(f, min([*data, *walls]), max([*data, *walls]))
    _require_finite(f, bounds, "the bounds", "equation.bounds")
    if callable(problem.reaction):
        require_pointwise_reaction(f, bounds)
    slope = f.steepest(*bounds)
    if problem.kappa is None:
        _require_finite_slope(f, bounds, slope)
    kappa = slope.value if problem.kappa is None else problem.kappa
    if problem.potential is not None:
        check_potential(problem.potential, f, *bounds)
    centre = 0.0 if len(walls) > 1 else walls[0] if walls else (bounds[0] + bounds[1]) / 2
    noise = ROUNDING * slope.value * max(map(abs, bounds))
    rests_at_both = all(abs(f.at(end)) <= noise for end in bounds)
    weak = f"κ = {kappa:.12g} is below max |f′| = {slope.value:.12g} on the bounds"
    return Stabilization(
        limits=(Limits(bounds, kappa, centre, invariant=problem.source is None),),
        reactions=(problem.reaction,),
        claim=f"u in [{bounds[0]:.7g}, {bounds[1]:.7g}]",
        rate=slope.value,
        forward_step=_euler_step(f, bounds, slope, 1),
        backward_step=_euler_step(f, bounds, slope, -1) if rests_at_both else 0.0,
        potential=problem.potential or derived_potential(f, *bounds),
        unmet=next(_unmet_hypotheses(problem, data, bounds, max(kappa, slope.value), slope), None),
        weak_kappa=weak if kappa < slope.value * (1 - ROUNDING) else None,
        unequal_walls=len(walls) > 1,
        warnings=(),
    )


def _euler_step(f: Reaction, bounds: Range, slope: Peak, direction: int) -> float:
    """The longest ω for which u + direction × ω f(u) never falls as u rises."""
    steepest = slope.value
    if isinstance(f.definition, Node):
        fall = times(-direction, derivative(f.definition))
        steepest = min(steepest, ceiling(fall, {"u": bounds}))
    return 1 / steepest if steepest else math.inf


def _require_finite(f: Reaction, span: Range, what: str, key: str) -> None:
    if not max(map(abs, span)) < 1e150:
        raise InputError(f"{what} reach {max(span, key=abs):g}, too large to compute with", key)
    u = np.append(span, np.linspace(*span, 1025))
    values = f(u)
    if (bad := ~np.isfinite(values)).any():
        cause = (
            f"{what} lie in [{span[0]:g}, {span[1]:g}], which leaves the domain of "
            f"equation.reaction: f({u[bad][0]:g}) is {values[bad][0]}"
        )
        raise InputError(f"{cause}; keep them where f is finite", key)


def _require_finite_slope(f: Reaction, bounds: Range, slope: Peak) -> None:
    usual = float(np.quantile(np.abs(np.diff(f(np.linspace(*bounds, 101)))), 0.9)) * 100
    singular = slope.doubt is not None and slope.value * (bounds[1] - bounds[0]) > 1e5 * usual
    if singular or not 0 <= slope.value < np.inf:
        cause = f"has a pole or an infinite slope near u = {slope.at:.6g}, so no κ is large enough"
        advice = "smooth it, or set equation.kappa to run without the guarantee"
        raise InputError(f"{cause}; {advice}", "equation.reaction")


def _unmet_hypotheses(
    problem: Problem, data: Range, bounds: Range, kappa: float, slope: Peak
) -> Iterator[str]:
    f, (lower, upper) = Reaction(problem.reaction), bounds
    shown = f"the bounds [{lower:.9g}, {upper:.9g}]"
    slack = ROUNDING * max(-lower, upper)
    if problem.source is not None:
        yield "a source term can push the solution past any bound"
    if not problem.operator.monotone:
        yield "the spectral operator has no maximum principle"
    for what, values in (("initial data", data), ("Dirichlet values", problem.wall_values)):
        for value in values:
            if not lower - slack <= value <= upper + slack:
                yield f"the {what} reach {value:.9g}, outside {shown}"
    if not isinstance(problem.reaction, Node):
        yield (
            "the reaction is a Python function, which can only be sampled; "
            "give it as an expression to have its slope certified"
        )
    if slope.doubt is not None:
        yield f"the reaction may jump, or be steeper than κ, near u = {slope.doubt:.6g}"
    if _rounds_too_steeply(f, bounds, kappa):
        yield "the reaction's formula loses so many digits that, as computed, it is steeper than κ"
    for end, outwards in ((lower, -1), (upper, 1)):
        if problem.conserve_mass:
            peak = f.highest(lower, upper, -outwards)
            if peak.doubt is not None or peak.value + outwards * f.at(end) > 10 * kappa * slack:
                yield (
                    f"with mass conserved, f must be largest and smallest at the ends of {shown}, "
                    f"but f({end:.9g}) = {f.at(end):.6g} and f({peak.at:.6g}) = {f.at(peak.at):.6g}"
                )
        elif outwards * f.at(end) > kappa * slack:
            yield f"f({end:.9g}) = {f.at(end):.3g} pushes the solution out of {shown}"


def _rounds_too_steeply(f: Reaction, bounds: Range, kappa: float) -> bool:
    u = np.linspace(*bounds, 4097)
    values = f(u)
    slack = 1e-7 * (np.abs(values).max() + kappa * np.abs(u).max()) + 1e-15
    return bool((np.abs(np.diff(values)) > kappa * np.diff(u) + slack).any())
