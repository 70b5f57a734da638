"""The rules for a run's step sizes, derived once from the problem's own rates."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from sifrk_mpi.formula.tree import Node
from sifrk_mpi.model.bounds.stabilization import Stabilization
from sifrk_mpi.model.equations import Component
from sifrk_mpi.model.grid import AXES
from sifrk_mpi.schemes.plan import StepPlan
from sifrk_mpi.schemes.scheme import Scheme
from sifrk_mpi.stepping.options import DEFAULT_STEP, Options
from sifrk_mpi.stepping.pulses import Pulses

_LEAST_GROWTH = 1e-3  # or a ramp under a very slow reaction would take millions of steps
_SEEN_DECAY = 4  # e-foldings between two stages, through which an estimate still sees


@dataclass(frozen=True)
class StepControl:
    scheme: Scheme
    kappas: tuple[float, ...]
    """Those that the scheme uses."""
    step: float
    """The usual step; with tolerances, the first."""
    substep: float
    """The longest step within a reaction's flow."""
    longest: float
    """No step may grow beyond it."""
    ramp: tuple[float, float] | None
    """The first step, and the ratio of a later one to its time."""
    tolerances: tuple[float, ...] | None
    foresight: Callable[[float, float], float] | None = None
    """Shortens an adaptive step from a time on, so that it passes over no pulse of a source."""

    def fixed_step(self, time: float) -> float:
        """It depends on the time alone, so a resumed run takes the same steps."""
        if not self.ramp:
            return self.step
        first, growth = self.ramp
        return min(max(first, growth * time), self.step)

    def plans(self, dt: float) -> list[StepPlan]:
        estimate = self.tolerances is not None
        plans = {k: self.scheme.plan(dt, k, estimate, self.substep) for k in set(self.kappas)}
        return [plans[kappa] for kappa in self.kappas]


def step_control(
    components: Sequence[Component],
    stabilization: Stabilization,
    options: Options,
    kappas: tuple[float, ...],
    substep: float,
    limit: float,
) -> StepControl:
    """`limit` is the longest step that keeps a claim of the bound."""
    scheme, step, rate = options.scheme, options.step, stabilization.rate
    slowest, fastest = decay_rates(components)
    if options.tolerance is None:
        assert step
        # Rough data decay at rates up to the fastest, and the error is made while they do.
        growth = max(step * max(rate, slowest), _LEAST_GROWTH)
        ramp = (growth / fastest, growth) if options.ramp and fastest else None
        return StepControl(scheme, kappas, step, substep, limit, ramp, None)

    longest = min(limit, options.max_step or math.inf)
    if max(kappas) and not scheme.keeps_steady_states:
        # Beyond this both of the estimate's formulas collapse onto the centre, and agree.
        longest = min(longest, scheme.stages / max(kappas))
    # No estimate sees what has decayed before its stages, so the first step must be shorter.
    if options.ramp or not scheme.stabilized:
        first = 2 / (max(rate, fastest, *kappas) or 2)
        first = min(first / 8 if step is None or options.ramp else first, step or math.inf)
    else:
        # What L smooths away matters only where something keeps driving it.
        driven = any(map(_is_driven, components)) and not scheme.exact_for_constants
        quickest = max(rate, *kappas, fastest / _SEEN_DECAY * driven) / scheme.stages
        first = min(step or DEFAULT_STEP, 1 / quickest if quickest else math.inf)
    widths = (high - low for low, high in (each.bounds for each in stabilization.limits))
    tolerances = tuple(in_units(options.tolerance, width) for width in widths)
    pulses = Pulses.of(components, stabilization)
    foresight = partial(pulses.longest_step, negligible=tolerances) if pulses else None
    return StepControl(
        scheme, kappas, min(first, longest), substep, longest, None, tolerances, foresight
    )


def _is_driven(component: Component) -> bool:
    in_space = isinstance(component.reaction, Node) and set(component.reaction.names) & set(AXES)
    return bool(component.source is not None or component.wall_values or in_space)


def in_units(tolerance: float, width: float) -> float:
    """A tolerance is absolute, unless that would make it no tolerance at all for a field."""
    return tolerance if not width or tolerance <= width / 20 else min(tolerance, 1e-3) * width


def decay_rates(components: Sequence[Component]) -> tuple[float, float]:
    """Of the longest wave in the box, and of the shortest, under the strongest operator."""
    points = components[0].grid.points
    widest = int(np.argmax(np.multiply(points, components[0].grid.spacing)))
    angles = [np.array([np.pi / n * (axis == widest), np.pi]) for axis, n in enumerate(points)]
    rates = [
        each.operator.symbol(angles) * (each.mobility.symbol(angles) if each.mobility else -1)
        for each in components
    ]
    slowest, fastest = np.max(rates, axis=0).tolist()
    return slowest, fastest
