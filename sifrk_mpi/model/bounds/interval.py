"""The paper's theorem: an interval at whose ends f points inwards, and κ = max |f′| on it."""

import math
from collections.abc import Iterator

import numpy as np

from sifrk_mpi.core.arrays import Range
from sifrk_mpi.formula.calculus import derivative, times
from sifrk_mpi.formula.search import ceiling
from sifrk_mpi.formula.tree import Node
from sifrk_mpi.model.bounds import hypotheses
from sifrk_mpi.model.bounds.crossing import crossing
from sifrk_mpi.model.bounds.extrema import ROUNDING, Peak, Reaction, scalar_reaction
from sifrk_mpi.model.bounds.limits import Region, Unproved
from sifrk_mpi.model.equations import Component, Equations
from sifrk_mpi.model.python_functions import require_pointwise_reaction


def invariant_interval(problem: Equations, reach: Range) -> Region:
    """Around the data and wall values `reach`. If only a hypothesis fails, it is still given."""
    (component,), f = problem.components, scalar_reaction(problem)
    if callable(f.definition):
        require_pointwise_reaction(f, reach, f.key)
    _require_finite(f, reach, component.name)
    derive = _mass_conserving_bounds if component.conserve_mass else _stable_zeros
    bounds = component.bounds or derive(f, *reach)
    _require_finite(f, bounds, component.name)
    if callable(f.definition):
        require_pointwise_reaction(f, bounds, f.key)
    slope = f.steepest(*bounds)
    if component.kappa is None:
        _require_finite_slope(f, bounds, slope, component.name)
    kappa = slope.value if component.kappa is None else component.kappa
    noise = ROUNDING * slope.value * max(map(abs, bounds))
    rests_at_both = all(abs(f.at(end)) <= noise for end in bounds)
    weak = f"κ = {kappa:.12g} is below max |f′| = {slope.value:.12g} on the bounds"
    return Region(
        [bounds],
        [kappa],
        rate=slope.value,
        forward_step=_euler_step(f, bounds, slope, 1),
        backward_step=_euler_step(f, bounds, slope, -1) if rests_at_both else 0.0,
        unmet=hypotheses.uncovered(problem, hypotheses.INTERVAL)
        or hypotheses.outside(component.name, reach, bounds)
        or next(_unmet(component, f, bounds, max(kappa, slope.value), slope), None),
        weak_kappa=weak if kappa < slope.value * (1 - ROUNDING) else None,
        invariant=hypotheses.KEEPS_BOUNDS.issuperset(component.features),
    )


def _stable_zeros(f: Reaction, low: float, high: float) -> Range:
    """The nearest ones around [low, high]; without one, the end, if f points inwards there."""
    lower, upper = _stable_end(f, low, -1, high - low), _stable_end(f, high, 1, high - low)
    if lower is None or upper is None:
        start, way = (high, "above") if upper is None else (low, "below")
        raise Unproved(
            f"{f.key} has no bound: f({start:g}) = {f.at(start):g} pushes outwards, and no "
            f"stable zero {way} stops it; if it should have one, check its sign"
        )
    return _symmetric_if_nearly(lower, upper)


def _mass_conserving_bounds(f: Reaction, low: float, high: float) -> Range:
    """An interval with f(upper) <= f(u) <= f(lower) throughout, which f - mean f cannot leave."""
    lower, upper = _stable_end(f, low, -1, high - low), _stable_end(f, high, 1, high - low)
    lower, upper = low if lower is None else lower, high if upper is None else upper
    for _ in range(20):
        top, bottom = f.highest(lower, upper).value, -f.highest(lower, upper, -1).value
        slack = ROUNDING * (top - bottom)
        wide_enough = f.at(lower) >= top - slack, f.at(upper) <= bottom + slack
        if all(wide_enough):
            return _symmetric_if_nearly(lower, upper)
        width = upper - lower
        lower = lower if wide_enough[0] else crossing(f, top, lower, -1, width)
        upper = upper if wide_enough[1] else crossing(f, bottom, upper, 1, width)
        if lower is None or upper is None:
            break
    raise Unproved(
        f"{f.key} has no bound when mass is conserved: on no interval around the data is f "
        "largest at the lower end and smallest at the upper"
    )


def _stable_end(f: Reaction, start: float, direction: int, width: float) -> float | None:
    zero = crossing(f, 0.0, start, direction, width)
    return start if zero is None and direction * f.at(start) <= 0 else zero


def _symmetric_if_nearly(lower: float, upper: float) -> Range:
    """An odd f gets the centre 0 exactly, also if its formula rounds differently at ±u."""
    reach = max(-lower, upper)
    return (-reach + 0.0, reach + 0.0) if abs(lower + upper) <= 2e-15 * reach else (lower, upper)


def _euler_step(f: Reaction, bounds: Range, slope: Peak, direction: int) -> float:
    """The longest ω for which u + direction × ω f(u) never falls as u rises."""
    steepest = slope.value
    if isinstance(f.definition, Node):
        fall = times(-direction, derivative(f.definition))
        steepest = min(steepest, ceiling(fall, {"u": bounds}))
    return 1 / steepest if steepest else math.inf


def _require_finite(f: Reaction, span: Range, name: str) -> None:
    u = np.append(span, np.linspace(*span, 1025))
    if (bad := ~np.isfinite(f(u))).any():
        raise Unproved(f"{name} = {u[bad][0]:g} is within reach, and outside the domain of {f.key}")


def _require_finite_slope(f: Reaction, bounds: Range, slope: Peak, name: str) -> None:
    usual = float(np.quantile(np.abs(np.diff(f(np.linspace(*bounds, 101)))), 0.9)) * 100
    singular = slope.doubt is not None and slope.value * (bounds[1] - bounds[0]) > 1e5 * usual
    if singular or not 0 <= slope.value < np.inf:
        cause = f"has a pole or an infinite slope near {name} = {slope.at:.6g}"
        raise Unproved(f"{f.key} {cause}, so no κ is large enough")


def _unmet(
    component: Component, f: Reaction, bounds: Range, kappa: float, slope: Peak
) -> Iterator[str]:
    """The hypotheses on f that fail."""
    lower, upper = bounds
    shown = f"the bounds [{lower:.9g}, {upper:.9g}]"
    slack = ROUNDING * max(-lower, upper)
    if slope.doubt is not None:
        place = f"{component.name} = {slope.doubt:.6g}"
        yield f"the reaction may jump, or be steeper than κ, near {place}"
    if _rounds_too_steeply(f, bounds, kappa):
        yield "the reaction's formula loses so many digits that, as computed, it is steeper than κ"
    for end, outwards in ((lower, -1), (upper, 1)):
        if component.conserve_mass:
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
