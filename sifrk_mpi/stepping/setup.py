"""What can be said of a run before it starts, without MPI or the grid's memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from sifrk_mpi.core.arrays import Range, Reader
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.engine.contract import Method
from sifrk_mpi.engine.methods import METHODS
from sifrk_mpi.guard.cures import Changes, Settings
from sifrk_mpi.guard.guard import Alarm, Guard
from sifrk_mpi.guard.miniature import TinyEngine
from sifrk_mpi.guard.rehearsal import Staging
from sifrk_mpi.model.bounds.rounding import Edges, check_float32
from sifrk_mpi.model.bounds.stabilization import Extent, Stabilization, stabilize
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.stepping.control import StepControl, step_control
from sifrk_mpi.stepping.guarantee import Guarantee, bound_guarantee, flow_substep
from sifrk_mpi.stepping.monitors import Monitors
from sifrk_mpi.stepping.options import Options, checked_options
from sifrk_mpi.stepping.stepper import Stepper
from sifrk_mpi.stepping.timeline import Progress, Timeline

_SWAMPED = (
    "rounding grows on an unstable state until it decides the solution; "
    "strang with solver.method = convolution keeps such a state at a bound"
)


@dataclass(frozen=True)
class Setup:
    stabilization: Stabilization
    guarantee: Guarantee
    control: StepControl
    warnings: list[str]
    edges: Edges
    drifts: bool = False

    def bounds_by_field(self, problem: Equations) -> dict[str, Range]:
        bounds = [limits.bounds for limits in self.stabilization.limits]
        return {
            name: (min(bounds[k][0] for k in places), max(bounds[k][1] for k in places))
            for name, places in problem.fields.items()
        }

    def kappa_by_field(self, problem: Equations) -> dict[str, float]:
        kappas = self.control.kappas
        return {name: max(kappas[k] for k in places) for name, places in problem.fields.items()}

    def warned(self, *warnings: str | None) -> "Setup":
        return replace(self, warnings=[*dict.fromkeys(filter(None, [*self.warnings, *warnings]))])

    def alarmed(self, alarm: Alarm | None) -> "Setup":
        guarantee = self.guarantee
        if alarm and alarm.voids_claim and guarantee.holds:
            guarantee = Guarantee(False, _SWAMPED, guarantee.step_limit)
        return replace(self, guarantee=guarantee).warned(alarm.text if alarm else None)

    def lasting(self, end: float, options: Options) -> "Setup":
        """Without the claim of the bound, if rounding may break it by that time."""
        step = options.max_step if options.tolerance else options.step
        if self.drifts or not (step and end < math.inf):
            return self
        guarantee, precision = self.guarantee, options.precision
        drift = self.edges.drift(self.stabilization, precision, step, end / step, guarantee.holds)
        if not drift:
            return self
        guarantee = Guarantee(False, drift, guarantee.step_limit) if guarantee.holds else guarantee
        setup = replace(self, guarantee=guarantee, drifts=True)
        return setup.warned(drift) if precision == "float32" else setup


def prepare(
    problem: Equations,
    options: Options,
    method: Method,
    extent: Extent,
    readers: Sequence[Reader],
    span: tuple[float, float] = (0.0, math.inf),
    data_warnings: Sequence[str] = (),
    looks: Sequence[float] = (),
) -> Setup:
    """Bounds, κ, the verdict on the bound, the step sizes, and the guard's warnings.

    `readers` give the data at the start of the times `span`, and `extent` is that of time 0.
    `looks` are the times at which the solution is stored. Without readers, nothing is rehearsed.
    """
    edges = Edges(problem, stabilize(problem, extent, span[1]), extent)
    if options.precision == "float32":
        check_float32(problem, edges.held)
    setup = _set_up(problem, options, method, edges).lasting(span[1], options)
    setup = setup.warned(*problem.warnings, *data_warnings, *edges.held.warnings)
    if not readers:
        return setup
    guard = guard_of(problem, options, method, extent, readers, span[0], setup)
    return setup.alarmed(guard.alarm(span[1], looks))


def guard_of(
    problem: Equations,
    options: Options,
    method: Method,
    extent: Extent,
    readers: Sequence[Reader],
    start: float,
    setup: Setup,
) -> Guard:
    def stage(changes: Changes) -> Staging | None:
        """The keys of [time] and [solver] are the names of the options."""
        given: dict[str, Any] = vars(options) | {"method": method.name}
        given |= {key.partition(".")[2]: value for key, value in changes.items()}
        try:
            changed = checked_options(problem, **given)
        except InputError:
            return None
        chosen = METHODS.get(changed.method)
        if not chosen or (changes and chosen.refusal(changed.task(problem))):
            return None
        return _staging(_set_up(problem, changed, chosen, setup.edges), chosen)

    step = None if options.tolerance else options.step
    names = options.scheme.name, step, options.tolerance, options.max_step, options.precision
    return Guard(problem, extent, readers, start, Settings(*names), _staging(setup, method), stage)


def _set_up(problem: Equations, options: Options, method: Method, edges: Edges) -> Setup:
    scheme, components = options.scheme, problem.components
    # The FFT needs the centre at the walls' value, and would keep no zeros anyway.
    stabilization = edges.held if scheme.stabilized else edges.centred(method.keeps_zeros)
    # A conserved field needs its κ, and then those that it is coupled to need theirs.
    uses_kappa = scheme.stabilized or any(each.mobility for each in components)
    kappas = tuple(limits.kappa * uses_kappa for limits in stabilization.limits)
    guarantee = bound_guarantee(components, stabilization, options, kappas)
    substep = flow_substep(stabilization, options)
    control = step_control(
        components, stabilization, options, kappas, substep, guarantee.longest_step
    )
    return Setup(stabilization, guarantee, control, [], edges)


def _staging(setup: Setup, method: Method) -> Staging:
    control, guarantee = setup.control, setup.guarantee
    substeps = control.step / control.substep if control.scheme.splits else 0
    if control.monitors.followed:
        control = replace(control, kappas=tuple(each.kappa for each in setup.stabilization.limits))
    driver = partial(_Understudy, replace(control, monitors=Monitors()))
    return Staging(setup.stabilization, driver, method.keeps_zeros, substeps, guarantee.holds)


class _Understudy:
    """Takes the real run's steps on the guard's tiny engine."""

    def __init__(self, control: StepControl, engine: TinyEngine, time: float) -> None:
        self._timeline = Timeline(control.step, time)
        self._stepper = Stepper(engine, control, Progress(self._timeline))

    def step(self, until: float) -> float:
        self._stepper.advance(until, measure=False)
        return self._timeline.time

    def go_to(self, time: float) -> float:
        """Whole steps are counted as in the real run: their rounding decides what a jump meets."""
        timeline = self._timeline
        steps = (time - timeline.time) / timeline.step
        if abs(steps - round(steps)) < 1e-4:
            timeline.taken += round(steps)
        else:
            timeline.anchor, timeline.taken = time, 0
        return timeline.time
