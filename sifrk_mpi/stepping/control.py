"""The rules for a run's step sizes and κ, derived once from the problem's own rates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from sifrk_mpi.formula.tree import Node
from sifrk_mpi.model.bounds.stabilization import Stabilization
from sifrk_mpi.model.equations import Component
from sifrk_mpi.model.grid import AXES
from sifrk_mpi.model.stiffness import decay_rates
from sifrk_mpi.schemes.plan import StepPlan
from sifrk_mpi.schemes.registry import SCHEMES
from sifrk_mpi.schemes.scheme import Scheme
from sifrk_mpi.stepping.coefficients import Demands, VariableCoefficients
from sifrk_mpi.stepping.monitors import Monitors, Stiffness, limited_function, monitors
from sifrk_mpi.stepping.options import DEFAULT_STEP, Options
from sifrk_mpi.stepping.pulses import Pulses
from sifrk_mpi.stepping.schedule import Schedule, scheduled_step

# Of a ramp's steps, or one under a very slow reaction would take millions. Where the rates hide in
# terms with derivatives they are only guessed, and the second serves.
_LEAST_GROWTH, _LEAST_GUESSED_GROWTH = 1e-3, 0.02
_VISIBLE_DECAY = 4  # An error estimate misses what decays by more e-foldings between two stages.


@dataclass(frozen=True)
class StepControl:
    scheme: Scheme
    kappas: tuple[float, ...]
    """Those that the scheme uses throughout; 0 where κ follows the state."""
    step: float
    """The usual step; with tolerances, the first."""
    substep: float
    """The longest step within a reaction's flow."""
    longest: float
    """No step may grow beyond it."""
    widths: tuple[float, ...]
    """Of each component's bounds."""
    stiffness: tuple[Stiffness, ...]
    coefficients: VariableCoefficients
    monitors: Monitors
    limited_function: str | None
    """A function in the reactions, such as a logarithm, whose domain a step may leave."""
    ramp: tuple[float, float] | None = None
    """The first step, and the ratio of a later one to its time."""
    schedule: Schedule | None = None
    tolerances: tuple[float, ...] | None = None
    pulses: Pulses | None = None
    """Adaptive steps must not pass over these."""

    def fixed_step(self, time: float) -> float:
        """It depends on the time alone, so a resumed run takes the same steps."""
        if self.schedule:
            return scheduled_step(self.schedule, self.step, time)
        if not self.ramp:
            return self.step
        first, growth = self.ramp
        return min(max(first, growth * time), self.step)

    def kappas_at(self, curvatures: Sequence[float], step: float) -> tuple[float, ...]:
        """For a state with these largest curvatures, one for each κ that follows the state."""
        kappas = list(self.kappas)
        for k, curvature in zip(self.monitors.followed, curvatures, strict=True):
            kappas[k] = self.stiffness[k].kappa(curvature, step)
        return tuple(kappas)

    def plans(
        self, dt: float, kappas: Sequence[float] = (), demands: Demands | None = None
    ) -> list[StepPlan]:
        """Without the state's κ and demands, those of a typical state."""
        kappas, demands = kappas or self.kappas, demands or self.coefficients.typical_demands(dt)
        estimate, substep = self.tolerances is not None, demands.euler_step
        if self.scheme.splits:  # The rates of the reaction and of the other terms add up.
            substep = self.substep if substep == math.inf else 1 / (1 / self.substep + 1 / substep)
        keys = list(zip(kappas, demands.damping, strict=True))
        plans = {
            (kappa, damping): replace(
                self.scheme.plan(dt, kappa, estimate, substep), damping=damping
            )
            for kappa, damping in set(keys)
        }
        return [plans[key] for key in keys]


def step_control(
    components: Sequence[Component],
    stabilization: Stabilization,
    options: Options,
    kappas: Sequence[float],
    substep: float,
    limit: float,
) -> StepControl:
    """`limit` is the longest step for which the bound is guaranteed.

    The κ of a conserved field follows the state, unless the user has given it.
    """
    scheme, reactions = options.scheme, stabilization.reactions
    followed = [
        k
        for k, each in enumerate(components)
        if each.mobility and each.kappa is None and scheme.damps
    ]
    limited = limited_function(reactions)
    proved = scheme.verdict.proved and not stabilization.obstacle(scheme.exact_for_constants)
    may_retry = options.tolerance is not None and not proved
    coefficients = VariableCoefficients(components, scheme, stabilization)
    control = StepControl(
        scheme=scheme,
        kappas=tuple(0.0 if k in followed else kappa for k, kappa in enumerate(kappas)),
        step=options.step or DEFAULT_STEP,
        substep=substep,
        longest=limit,
        widths=tuple(each.bounds[1] - each.bounds[0] for each in stabilization.limits),
        stiffness=tuple(map(Stiffness, components)),
        coefficients=coefficients,
        monitors=monitors(
            components,
            reactions,
            followed,
            bool(limited and (followed or may_retry)),
            coefficients.formulas,
        ),
        limited_function=limited,
    )
    if options.tolerance is not None:
        tolerances = tuple(_absolute(options.tolerance, width) for width in control.widths)
        return _adaptive(control, components, stabilization, options, tolerances)
    if isinstance(options.ramp, tuple):
        return replace(control, schedule=options.ramp)
    slowest, fastest = _rates(components, stabilization)
    if not (options.ramp and fastest):
        return control
    # Rough data decay at rates up to the fastest, and the error is made while they do.
    least = _LEAST_GUESSED_GROWTH if _has_remainder(components) else _LEAST_GROWTH
    growth = max(control.step * max(stabilization.rate, slowest), least)
    return replace(control, ramp=(growth / fastest, growth))


def unstabilized_control(
    components: Sequence[Component],
    stabilization: Stabilization,
    tolerances: Sequence[float],
    scheme: str = "etdrk4",
) -> StepControl:
    """Adaptive steps with κ = 0, for a second solution. The tolerances are taken as they are."""
    options = Options(SCHEMES[scheme], None, min(tolerances))
    plain = [replace(each, kappa=0.0) for each in components]
    control = step_control(plain, stabilization, options, [0.0] * len(plain), math.inf, math.inf)
    return replace(control, tolerances=tuple(tolerances))


def _adaptive(
    control: StepControl,
    components: Sequence[Component],
    stabilization: Stabilization,
    options: Options,
    tolerances: tuple[float, ...],
) -> StepControl:
    """The first step and the longest, each one over a rate of the problem, whatever its units."""
    scheme, (_, fastest) = control.scheme, _rates(components, stabilization)
    kappa = max(map(Stiffness.rate, control.stiffness, control.kappas))
    rate = max(stabilization.rate, kappa)
    longest = min(control.longest, options.max_step or math.inf)
    if kappa and not scheme.keeps_steady_states:
        # Beyond this both of the estimate's formulas collapse onto the centre, and agree.
        longest = min(longest, scheme.stages / kappa)

    # No estimate sees what has decayed before its stages, so the first step must be shorter.
    if options.ramp or not scheme.stabilized or any(each.mobility for each in components):
        first = 2 / (max(rate, fastest) or 2)
        if options.ramp or options.step is None:
            first /= 8
    else:
        # What L smooths away matters only where something keeps driving it.
        driven = any(map(_is_driven, components)) and not scheme.exact_for_constants
        quickest = max(rate, fastest / _VISIBLE_DECAY if driven else 0)
        first = scheme.stages / quickest if quickest else math.inf
        if options.step is None:
            first = min(first, DEFAULT_STEP)
    first = min(first, options.step or math.inf, longest)
    pulses = Pulses.of(components, stabilization) or None
    return replace(control, step=first, longest=longest, tolerances=tolerances, pulses=pulses)


def _rates(components: Sequence[Component], stabilization: Stabilization) -> tuple[float, float]:
    """`decay_rates`, with an estimate for the terms that are not in L."""
    slowest, fastest = decay_rates(components)
    if not _has_remainder(components):
        return slowest, fastest
    growth, radius = VariableCoefficients(
        components, SCHEMES["etdrk4"], stabilization
    ).typical_rates()
    return max(slowest, growth), fastest + radius


def _has_remainder(components: Sequence[Component]) -> bool:
    return any(each.derivatives or each.diffusivity or each.material for each in components)


def _is_driven(component: Component) -> bool:
    in_space = isinstance(component.reaction, Node) and set(component.reaction.names) & set(AXES)
    return bool(
        component.source is not None or component.wall_values or component.conditions or in_space
    )


def _absolute(tolerance: float, width: float) -> float:
    """A tolerance is absolute. One that is too coarse for a field's width is a share of that."""
    return tolerance if not width or tolerance <= width / 20 else min(tolerance, 1e-3) * width
