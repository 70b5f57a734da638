"""Takes one step: of the size that the control sets, or of one that meets the tolerance."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Protocol

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.core.errors import SolverError
from sifrk_mpi.engine.contract import Sums
from sifrk_mpi.schemes.plan import StepPlan
from sifrk_mpi.stepping.control import StepControl
from sifrk_mpi.stepping.timeline import Progress

_SAFETY, _LEAST_FACTOR, _GREATEST_FACTOR = 0.9, 0.2, 5.0
_HONEST_KAPPA_STEP = 4  # Up to this κτ, an estimate is taken as it is.


class Steppable(Protocol):
    """The part of an engine that takes steps."""

    def step(
        self, plans: Sequence[StepPlan], time: float, dt: float, measure: bool
    ) -> Sums | None: ...

    def attempt(self, plans: Sequence[StepPlan], time: float, dt: float) -> Array: ...

    def accept(self, time: float, measure: bool) -> Sums | None: ...


class Stepper:
    """`largest` gives the greatest of all ranks' values."""

    def __init__(
        self,
        engine: Steppable,
        control: StepControl,
        progress: Progress,
        largest: Callable[[float], float],
    ) -> None:
        self._engine, self._control, self._progress, self._largest = (
            engine,
            control,
            progress,
            largest,
        )
        self._plans = lru_cache(maxsize=1)(control.plans)

    def advance(self, until: float, measure: bool) -> Sums | None:
        """One step towards `until`."""
        progress, timeline = self._progress, self._progress.timeline
        if self._control.tolerances:
            dt = self._attempt_until_accurate(until, self._control.tolerances)
            sums = self._engine.accept(timeline.time, measure)
        else:
            timeline.set_step(self._control.fixed_step(timeline.time))
            dt = timeline.next_step(until, self._control.longest)
            sums = self._engine.step(self._counted_plans(dt), timeline.time, dt, measure)
            timeline.advance(dt, until)
        progress.step_count, progress.dt = progress.step_count + 1, dt
        return sums

    def _counted_plans(self, dt: float) -> list[StepPlan]:
        plans = self._plans(dt)
        self._progress.stage_evaluations += plans[0].applications
        return plans

    def _attempt_until_accurate(self, until: float, tolerances: Sequence[float]) -> float:
        """Moves the time by the first step that meets the tolerance, and returns its size."""
        control, timeline = self._control, self._progress.timeline
        while True:
            time = timeline.time
            timeline.set_step(min(timeline.step, control.longest))
            dt = timeline.next_step(until, control.longest)
            if control.foresight and (clear := control.foresight(time, dt)) < dt:
                timeline.set_step(dt := clear)
            errors = self._engine.attempt(self._counted_plans(dt), time, dt)
            # A step of a large κτ moves no further than one of 1/κ, and nor does its estimate.
            frozen = np.maximum(np.multiply(control.kappas, dt / _HONEST_KAPPA_STEP), 1)
            error = float(np.max(errors * frozen / tolerances))
            error = self._largest(error if math.isfinite(error) else math.inf)
            if error <= 1:
                timeline.advance(dt, until)
            timeline.set_step(self._adapted(dt, error))
            if timeline.step < min(dt, max(1e3 * math.ulp(time), 1e-30 * control.step)):
                raise SolverError(
                    f"no step size meets the tolerance at step {self._progress.step_count + 1}, "
                    f"t = {time:g}: the solution blows up, or the tolerance is below rounding"
                )
            if error <= 1:
                return dt
            self._progress.rejected_steps += 1

    def _adapted(self, dt: float, error: float) -> float:
        """The step after an attempt whose `error`, in tolerances, goes as a power of dt."""
        order = self._control.scheme.estimate_order
        assert order
        factor = _SAFETY * max(error, 1e-30) ** (-1 / order) if math.isfinite(error) else 0.0
        step = dt * min(max(factor, _LEAST_FACTOR), _GREATEST_FACTOR)
        # A step cut short to land on a time is no reason to slow down.
        return max(step, self._progress.timeline.step) if factor > 1 else step
