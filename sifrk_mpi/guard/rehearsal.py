"""Runs a scheme on a sample beside the accurate solution, and says how far apart they end.

Where the scheme's steps are far shorter than the solution needs, one step shows what the scheme
adds to the equation, and the reference carries that forcing over many steps at once. So the work
depends on how much happens, not on the number of steps.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.core.errors import SolverError
from sifrk_mpi.guard.miniature import Budget, Miniature, OutOfWork, TinyEngine
from sifrk_mpi.guard.misfit import SCHEME, TRUTH, Misfit, Ranges, misfit, strengths
from sifrk_mpi.guard.reference import Reference, quantised
from sifrk_mpi.guard.samples import Sample
from sifrk_mpi.guard.slopes import FunctionFailed, Slopes
from sifrk_mpi.model.bounds.stabilization import Extent, Stabilization
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.stepping.pulses import Pulses

_LEAP_ERROR = 2e-3  # of the range, from holding the forcing steady
_LEAP_GROWTH = 0.25  # by which the real steps may change while a leap holds them steady
_SETTLED = 1e-5  # of the range: all that is still to come, at the present speed
_STIFF_STEPS = 24  # after which a state that only stability holds back has relaxed
_STEADY = 0.3  # the least growth of a misfit, over its greatest
_PYTHON_SAMPLES = 64  # of a source that can only be sampled
_MOST_LOOKS, _HISTORY, _HISTORY_WEIGHT = 16, 8, 0.3


class Driver(Protocol):
    """Chooses the steps of a tiny engine as the solver would."""

    def step(self, until: float) -> float:
        """Takes one step, and gives the new time."""

    def go_to(self, time: float) -> float:
        """Moves the time alone, and gives it."""


@dataclass(frozen=True)
class Staging:
    """A run's settings, as far as a rehearsal needs them."""

    stabilization: Stabilization
    driver: Callable[[TinyEngine, float], Driver]
    keeps_zeros: bool
    substeps: float
    """Of the reaction's flow, in the usual step."""
    guaranteed: bool


@dataclass(frozen=True)
class Outcome:
    misfit: Misfit | None
    """One that a user would see; None if not one step could be judged."""
    stiffness: float
    scales: Array
    """Each component's range."""
    skipped: tuple[float, float] | None
    """Times that were not rehearsed."""
    longest_step: float = math.inf


class Rehearsal:
    """`times` rise from the start to the end, through those at which the solution is stored."""

    def __init__(
        self,
        problem: Equations,
        extent: Extent,
        sample: Sample,
        staging: Staging,
        times: Sequence[float],
        budget: Budget,
    ) -> None:
        components, stabilization = problem.components, staging.stabilization
        self._problem, self._sample, self._times, self._budget = problem, sample, times, budget
        self._time, self._end = times[0], min(times[-1], times[0] + sample.lifetime)
        slopes = Slopes(components, stabilization.reactions)
        self._miniature = Miniature(sample, components, stabilization.limits, slopes, budget)
        self._engine = TinyEngine(self._miniature)
        self._driver = staging.driver(self._engine, self._time)
        self._pulses = Pulses.of(components, stabilization)
        self._ranges = Ranges(problem, extent, stabilization, sample.data)
        span = min(
            self._end - self._time, 1 / stabilization.rate if stabilization.rate else math.inf
        )
        # A source may not have moved anything yet, and the steps need a scale before it does.
        decay = -self._miniature.eigenvalues.max()
        self._expected = 1e-3 * self._pulses.changes(self._time, self._end) / (1 / span + decay)
        self._reference = Reference(self._miniature, strengths(sample), span / 2, self._clear)
        self._seen: list[tuple[float, Array]] = []
        self._scales = self._ranges.scales
        """As last seen: a solution that blows up later must not dwarf the errors before."""
        self._longest_step = 0.0
        self._skipped: tuple[float, float] | None = None

    def outcome(self, enough: float) -> Outcome:
        """With the first misfit above `enough`, or else the worst."""
        with suppress(OutOfWork, FunctionFailed, SolverError):  # The run will report the last two.
            self._play()
        scales, seen = self._scales, self._seen
        if not seen:
            return Outcome(None, self._reference.stiffness, scales, (self._time, self._end))
        times = [time for time, _ in seen]

        @cache
        def judged(index: int) -> Misfit:
            return misfit(self._problem, self._sample, *seen[index], scales)

        def at(time: float) -> Misfit:
            return judged(min(bisect_left(times, time), len(seen) - 1))

        looks = [time for time in self._times[1:] if time < times[-1]]
        looks = looks[:: len(looks) // _MOST_LOOKS + 1]
        found = [*map(at, sorted([*looks, *(self._skipped or ())[:1], times[-1]]))]
        # An end that is right does not excuse a history that is mostly wrong.
        history = sorted(map(at, np.linspace(self._times[0], times[-1], _HISTORY + 1)[1:]))
        found.append(history[_HISTORY // 2].weighted(_HISTORY_WEIGHT))
        if times[-1] < self._end and len(seen) >= _MOST_LOOKS and not self._skipped:
            spread = np.linspace(self._times[0], times[-1], _MOST_LOOKS + 1)[1:]
            found += _lasting([*map(at, spread)], self._end)
        worst = next((each for each in found if each.score > enough), max(found))
        skipped = self._skipped or ((self._time, self._end) if self._time < self._end else None)
        return Outcome(worst, self._reference.stiffness, scales, skipped, self._longest_step)

    def _play(self) -> None:
        engine, reference, miniature = self._engine, self._reference, self._miniature
        start, half_of_work = self._time, self._budget.left / 2
        last_defect, last_time, last_dt, last_speed = None, start, 0.0, 0.0
        while self._time < self._end:
            before, time = engine.state, self._time
            look = self._times[min(bisect_right(self._times, time), len(self._times) - 1)]
            self._budget.spend(60)
            reached = self._driver.step(min(look, self._end))
            if not (dt := reached - time):  # Near a blow-up, steps get lost in rounding.
                return
            self._longest_step = max(self._longest_step, dt)
            may_leap = reference.reach(time) >= 3 * dt
            reference.set_run(SCHEME, before if may_leap else reference.state[:, [TRUTH]])
            self._follow(reached)
            defect = engine.state - reference.state[:, [SCHEME]] if may_leap else None
            reference.set_run(SCHEME, engine.state)
            if defect is not None and last_defect is not None:
                self._leap(defect, defect - last_defect, time - last_time, dt, dt - last_dt)
            last_defect, last_time, last_dt = defect, time, dt
            self._seen.append((self._time, values := reference.values.copy()))
            self._scales = self._ranges.scales
            if not np.isfinite(values).all():
                return
            if miniature.slopes.varies_in_time:
                if self._budget.left < half_of_work and not self._skipped:
                    self._skip(self._end - self._time - 0.7 * (self._time - start), dt)
            elif len(self._seen) > 1:
                speed = self._in_ranges(values - self._seen[-2][1]) / (self._time - time)
                if speed <= last_speed and speed * (self._end - self._time) < _SETTLED:
                    self._seen.append((self._end, values))
                    self._time = self._end
                last_speed = speed

    def _follow(self, until: float, forcing: Array | None = None) -> None:
        """Brings the reference to that time."""
        reference, held_back = self._reference, 0
        while (left := until - self._time) > 4 * math.ulp(until):
            scales = np.maximum(self._ranges.scales, self._expected)
            self._time += reference.attempt(self._time, left, scales, forcing)
            self._ranges.include(reference.values[:, TRUTH])
            held_back += reference.is_held_back
            if held_back == _STIFF_STEPS:
                self._time = max(self._time, until - _STIFF_STEPS / 2 * reference.stride)
        self._time = until

    def _leap(self, defect: Array, change: Array, since: float, dt: float, growth: float) -> None:
        """In the time `since`, the step `dt` has grown by `growth` and its defect by `change`."""
        reference = self._reference
        drift = self._in_ranges(self._miniature.mesh.to_cells(change)) / since
        steady = math.sqrt(2 * _LEAP_ERROR * dt / (drift + 1e-300))
        steady = min(steady, _LEAP_GROWTH * dt * since / (abs(growth) + 1e-9 * dt))
        reach = min(reference.reach(self._time), steady, self._end - self._time - dt)
        if reach >= 2 * dt:
            forcing = reference.forcing(SCHEME, defect, dt)
            self._follow(self._time + math.floor(quantised(reach / dt)) * dt, forcing)
            self._engine.state = reference.state[:, [SCHEME]]
            self._time = self._driver.go_to(self._time)

    def _skip(self, span: float, dt: float) -> None:
        """The work would not last to the end, where the sources matter most."""
        if span > dt:
            self._skipped = self._time, self._time + span // dt * dt
            self._time = self._driver.go_to(self._skipped[1])

    def _clear(self, time: float) -> float:
        span = self._end - time
        if self._miniature.slopes.has_python_source:
            span = min(span, (self._end - self._times[0]) / _PYTHON_SAMPLES)
        if self._pulses:
            self._budget.spend(3 * self._pulses.operations)
            negligible = 1e-3 * np.maximum(self._ranges.scales, self._expected)
            span = self._pulses.longest_step(time, span, negligible)
        return time + span

    def _in_ranges(self, values: Array) -> float:
        return float(np.max(np.abs(values).max(axis=(1, 2)) / self._ranges.scales))


def _lasting(misfits: Sequence[Misfit], end: float) -> list[Misfit]:
    """A lag, of a front or an oscillation, grows steadily. A passing error levels off or falls."""
    quarter = len(misfits) // 4
    peaks = [max(misfits[n * quarter : (n + 1) * quarter]) for n in range(4)]
    growth = np.diff([each.score for each in peaks])
    steady = growth.min() > _STEADY * growth.max() > 0
    return [peaks[-1].carried_on(peaks[0], end)] if steady else []
