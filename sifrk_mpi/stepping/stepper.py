"""Takes one step: of the size that the control sets, or of one that meets the tolerance."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.core.errors import SolverError
from sifrk_mpi.engine.contract import Engine, Sums
from sifrk_mpi.schemes.plan import StepPlan
from sifrk_mpi.stepping.control import StepControl
from sifrk_mpi.stepping.monitors import LOGARITHM, Stiffness
from sifrk_mpi.stepping.timeline import Progress

_SAFETY, _LEAST_FACTOR, _GREATEST_FACTOR = 0.9, 0.2, 5.0
_TRUSTED_KAPPA_STEP = 4  # Up to this κτ, an error estimate is taken as it is.
# A run has stalled if this many steps leave f's domain before its time has grown by this share.
_STALL_EXITS, _STALL_PROGRESS = 500, 1e-3


class Stepper:
    """The engine holds the state already, and its task has the control's monitors.

    `largest` gives the maximum of an array over the ranks, entry by entry. Calls are collective.
    """

    def __init__(
        self,
        engine: Engine,
        control: StepControl,
        progress: Progress,
        largest: Callable[[Array], Array] | None = None,
    ) -> None:
        self._engine, self._control, self._progress = engine, control, progress
        self._largest = largest or np.asarray
        self._plans = lru_cache(maxsize=1)(control.plans)
        self._exits: deque[float] = deque(maxlen=_STALL_EXITS)  # when steps left f's domain
        self._curvatures = [0.0] * len(control.monitors.followed)
        self._peaks = [0.0] * len(control.coefficients.formulas)
        if self._curvatures or self._peaks:
            self._read_monitors(engine.measure(progress.timeline.time))
        control.coefficients.check(self._peaks, progress.timeline.time)

    @property
    def kappas(self) -> tuple[float, ...]:
        """Those of the next step. They depend on the state and the step's size alone."""
        return self._control.kappas_at(self._curvatures, self._progress.timeline.step)

    def advance(self, until: float, measure: bool) -> Sums | None:
        """One step towards `until`."""
        step = self._adaptive_step if self._control.tolerances else self._fixed_step
        sums = step(until, measure or bool(self._control.monitors.formulas))
        self._control.coefficients.check(self._peaks, self._progress.timeline.time)
        return sums if measure else None

    def not_finite(self) -> SolverError:
        """For a step whose result is not finite, or has no finite f."""
        control, progress = self._control, self._progress
        when = f"step {progress.step_count}, t = {progress.timeline.time:g}"
        if control.tolerances or not control.limited_function:
            return SolverError(f"the solution is not finite at {when}")
        tolerance = 1e-4 * min(filter(None, control.widths), default=1)
        surely = "" if control.monitors.formulas else "most likely "
        scheme = "" if control.scheme.estimate_order else " --set time.scheme=etdrk2"
        return SolverError(
            f"the solution is not finite at {when}: a step has {surely}left the domain of "
            f"{control.limited_function}. Adaptive steps take such a step again, shorter: "
            f"--set time.tolerance={tolerance:.0e}{scheme}. If the solution itself comes to the "
            f"edge of that domain, as with very long chains, {self._extension()}"
        )

    def _fixed_step(self, until: float, measure: bool) -> Sums | None:
        timeline = self._progress.timeline
        timeline.set_step(self._control.fixed_step(timeline.time))
        dt = timeline.next_step(until, self._control.longest)
        plans, number = self._counted_plans(dt), self._progress.step_count
        sums = self._engine.step(plans, timeline.time, dt, measure, number)
        self._move_on(dt, until)
        if not self._read_monitors(sums):
            raise self.not_finite()
        return sums

    def _adaptive_step(self, until: float, measure: bool) -> Sums | None:
        """Tries ever shorter steps, until one meets the tolerance and ends where f is finite."""
        control, engine, timeline = self._control, self._engine, self._progress.timeline
        assert control.tolerances
        while True:
            time = timeline.time
            timeline.set_step(min(timeline.step, control.longest))
            dt = timeline.next_step(until, control.longest)
            if control.pulses and (
                (clear := control.pulses.longest_step(time, dt, control.tolerances)) < dt
            ):
                timeline.set_step(dt := clear)
            error, sums = self._attempt(time, dt, control.tolerances), None
            if error <= 1:
                sums = engine.accept(timeline.time_after(dt, until), measure)
                if self._read_monitors(sums):
                    self._move_on(dt, until)
                else:
                    engine.accept(time, False)  # takes it back
                    error = math.inf
            timeline.set_step(self._adapted(dt, error))
            self._require_progress(time, dt, error)
            if error <= 1:
                return sums
            self._progress.rejected_steps += 1

    def _attempt(self, time: float, dt: float, tolerances: Sequence[float]) -> float:
        """The step's error, in tolerances."""
        plans = self._counted_plans(dt)
        errors = self._engine.attempt(plans, time, dt)
        # A step of a large κτ moves no further than one of 1/κ, and nor does its estimate.
        rates = list(map(Stiffness.rate, self._control.stiffness, (plan.kappa for plan in plans)))
        lag = np.maximum(np.multiply(rates, dt / _TRUSTED_KAPPA_STEP), 1)
        with np.errstate(over="ignore"):
            return self._over_ranks(np.max(errors * lag / tolerances, keepdims=True))[0]

    def _counted_plans(self, dt: float) -> list[StepPlan]:
        demands = self._control.coefficients.demands(self._peaks, self._progress.timeline.step)
        plans = self._plans(dt, self.kappas, demands)
        self._progress.stage_evaluations += plans[0].applications
        return plans

    def _move_on(self, dt: float, until: float) -> None:
        self._progress.timeline.advance(dt, until)
        self._progress.step_count += 1
        self._progress.dt = dt

    def _read_monitors(self, sums: Sums | None) -> bool:
        """Whether f is finite at the state that was measured. If so, κ now follows that state."""
        if not (sums and self._control.monitors.formulas):
            return True
        outside, *peaks = self._over_ranks(sums.peaks)
        if not outside:
            count = len(self._curvatures)
            self._curvatures, self._peaks = peaks[:count], peaks[count:]
        return not outside

    def _over_ranks(self, values: Array) -> list[float]:
        """MPI's maximum may drop a NaN, so that counts as infinite."""
        return list(map(float, self._largest(np.where(np.isnan(values), np.inf, values))))

    def _adapted(self, dt: float, error: float) -> float:
        """The step after an attempt whose `error`, in tolerances, goes as a power of dt."""
        order = self._control.scheme.estimate_order
        assert order
        factor = _SAFETY * max(error, 1e-30) ** (-1 / order) if math.isfinite(error) else 0.0
        step = dt * min(max(factor, _LEAST_FACTOR), _GREATEST_FACTOR)
        # A step cut short to land on a time is no reason to slow down.
        return max(step, self._progress.timeline.step) if factor > 1 else step

    def _require_progress(self, time: float, dt: float, error: float) -> None:
        control, exits = self._control, self._exits
        left_domain = error == math.inf and control.limited_function
        if left_domain:
            exits.append(time)
        stalled = len(exits) == _STALL_EXITS and time - exits[0] < _STALL_PROGRESS * time
        shortest = min(dt, max(1e3 * math.ulp(time), 1e-30 * control.step))
        if not stalled and self._progress.timeline.step >= shortest:
            return
        cause = "the solution blows up, or the tolerance is below rounding"
        if left_domain:
            cause = (
                f"the solution comes so near the edge of the domain of {control.limited_function} "
                f"that even steps of {dt:.1g} leave it; {self._extension()}"
            )
        when = f"step {self._progress.step_count + 1}, t = {time:g}"
        raise SolverError(f"no step size meets the tolerance at {when}: {cause}")

    def _extension(self) -> str:
        """How to define f beyond its domain."""
        if self._control.limited_function == LOGARITHM:
            return (
                "continue the logarithm along its tangent: in place of log(a) write "
                "(log(max(a, d)) + min(a/d - 1, 0)), with d a thousandth of the range of a"
            )
        return "keep the argument inside with max or min, as in sqrt(max(u, 0))"
