"""Decides what a user is warned of, from the early look and from what is measured later."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sifrk_mpi.accuracy import Keys, checked_mode, words
from sifrk_mpi.accuracy.advice import advice
from sifrk_mpi.accuracy.budget import ADVICE_SECONDS, CHECK_SECONDS
from sifrk_mpi.accuracy.error import GROSS, ON_WINDOWS, WRONG_RMS, Error, Ranges
from sifrk_mpi.accuracy.sample import Sample
from sifrk_mpi.accuracy.second import TOLERANCE, Bench, bench_for
from sifrk_mpi.accuracy.survey import State, StoredState, Survey
from sifrk_mpi.core.arrays import Array, Reader
from sifrk_mpi.stepping import hazards
from sifrk_mpi.stepping.setup import Setup
from sifrk_mpi.stepping.timeline import Progress, Timeline

_MANY_STEPS, _WORTH_A_CHANGE = 1e6, 100


@dataclass(frozen=True)
class Alarm:
    """A run has at most one of each kind, and its checkpoints keep them."""

    text: str
    since: float
    """It concerns only runs that get this far."""
    kind: str


def alarmed(setup: Setup, alarms: Sequence[Alarm], end: float) -> Setup:
    due = [alarm for alarm in alarms if alarm.since <= end]
    if any(alarm.kind == "rounding" for alarm in due):  # The proofs are of exact arithmetic.
        setup = setup.unguaranteed(hazards.SWAMPED)
    return setup.warned(*(alarm.text for alarm in due))


def early_look(
    setup: Setup, readers: Sequence[Reader], landings: Sequence[float], accuracy: Keys
) -> tuple[Setup, str | None]:
    """Without a run or MPI: the set-up with its warnings, and the error that was seen."""
    verdict, seen = Verdict(setup, readers, 0.0, (), None), None
    state, progress = StoredState(setup.problem, readers), Progress(Timeline(setup.control.step))
    seconds = 0 if checked_mode(accuracy) == "off" else CHECK_SECONDS
    with np.errstate(all="ignore"):
        verdict.foresee(seconds, state, progress, landings)
    if verdict.sample and verdict.sample.errors:
        last, where = verdict.sample.errors[-1], words.place(verdict.sample.window.is_whole)
        seen = f"off by {words.percent(last.rms)} rms at t = {last.time:.4g}, {where}"
    return alarmed(setup, [*verdict.alarms.values()], landings[-1]), seen


class Verdict:
    """`data` give the state at the time `start`, and are used only here."""

    def __init__(
        self, setup: Setup, data: Sequence[Reader], start: float, alarms: Sequence[Alarm], comm: Any
    ) -> None:
        self._setup, self.ranges = setup, Ranges(setup)
        self._smoothing = hazards.smoothing_times(setup)
        self.alarms = {alarm.kind: alarm for alarm in alarms}
        self.sample: Sample | None = None
        self.jumps = np.full(len(data), np.nan)
        """Each component's largest, since its start has smoothed out."""
        self._end, self._foreseen, self._last_severity = start, start, math.inf
        self._unstable: hazards.Unstable | None = None
        # A user's function may fail for values that the run will never give it.
        with np.errstate(all="ignore"), suppress(Exception):
            self._unstable = hazards.unstable_region(setup, data, start)
            if not start and (text := hazards.far_data(setup)):
                self.warn("data", text)
        self.bench = bench_for(setup, comm, keep_zeros=self._unstable is not None)
        is_kept = not self._unstable or self._unstable.is_kept_by(setup)
        self._swamping = None if is_kept or "rounding" in self.alarms else self._unstable
        if self._swamping:  # A checkpoint's field will not show it, so it is noted for any end.
            cure = "Only a new run avoids that; `sifrk-mpi check` with this end names its settings"
            self.warn("rounding", f"{self._swamping}. {cure}", self._swamping.time)

    def foresee(
        self, seconds: float, state: State, progress: Progress, landings: Sequence[float]
    ) -> None:
        """The early look, of at most that long. The run will land on the `landings`."""
        start, self._end, unstable = progress.timeline.time, landings[-1], self._unstable
        bench = replace(self.bench, limit=seconds, spent=0.0, tolerance=TOLERANCE)
        if unstable and not (bench.comm and unstable.is_kept_by(bench.second)):
            # Beyond this, the second solution's own rounding has grown too.
            last = min(self._end, start + 0.7 * (unstable.time - start))
            landings = [*(time for time in landings if time < last), last]
        if "data" not in self.alarms:  # Whatever else is wrong may come of those.
            if text := hazards.many_substeps(self._setup):
                self.warn("slow", text)
            elif bench.serves and seconds > 0:
                self._look(bench, state, progress, landings)
        self.bench.spent += bench.spent
        if self._swamping and self._swamping.time <= self._end:
            text = f"{self._swamping}. {self._advice(self.sample)}"
            self.alarms["rounding"] = Alarm(text, self._swamping.time, "rounding")
            self._swamping = None
        is_adaptive, scales = self._setup.options.tolerance, (self.sample or self).ranges.scales
        unseen = start if is_adaptive else max(self._foreseen, start), self._end
        if pulse := hazards.missed_pulse(self._setup, unseen, scales):
            self.warn("pulse" if is_adaptive else "error", *pulse)

    def judge(self, error: Error, is_stored: bool, whole: bool, right: Array | None) -> None:
        """Of the run itself. `right` is the second solution, if this rank has all of it.

        Between stored times an error counts only where the early look has not seen it pass.
        """
        if is_stored or (error.time > self._foreseen and _lasts(error, self._last_severity)):
            sample = self.sample if self.sample and self.sample.window.is_whole else None
            if sample and right is not None and error.severity > 1:
                sample.known = {error.time: (right, self.ranges.scales)}
            self._warn_of_error(error, whole, None if right is None else sample)
        self._last_severity = error.severity

    def note_jumps(self, time: float, jumps: Array, error: Error | None) -> None:
        """jumps[component, axis] of the run at that time."""
        is_sound = not error or error.rms < GROSS * WRONG_RMS  # Else the steps may have made them.
        jumps = self._judge_cells(time, jumps, self.ranges.scales, is_sound)
        self.jumps = np.fmax(self.jumps, jumps)

    def warn(self, kind: str, text: str, since: float = 0.0) -> None:
        self.alarms.setdefault(kind, Alarm(text, float(since), kind))

    def _look(
        self, bench: Bench, state: State, progress: Progress, landings: Sequence[float]
    ) -> None:
        options, components = self._setup.options, self._setup.problem.components
        functions = any(callable(f) for each in components for f in (each.reaction, each.source))
        self.sample = None
        with suppress(*[Exception] if functions else []):  # The run will report it, if it meets it.
            self.sample = Sample(bench, state, progress, landings).look()
        if not (sample := self.sample) or not (errors := sample.errors):
            return
        last, whole = errors[-1], sample.window.is_whole
        spans = np.diff([sample.start, *(each.time for each in errors)])
        least = GROSS if self._setup.problem.families else 1  # The run may move its grains.
        wrong = [each for each in errors if each.severity > least and each.time in sample.stored]
        if not math.isfinite(last.max):
            wrong += [] if options.tolerance else [last]  # Adaptive steps stop there, and say why.
        elif last.time < landings[-1]:
            is_gross = last.rms > GROSS * WRONG_RMS  # One time alone shows no trend.
            if _lasts(last, errors[-2].severity) if errors[1:] else is_gross:
                wrong.append(last)
        elif spans[[each.severity > GROSS for each in errors]].sum() > spans.sum() / 2:
            wrong.append(max(errors, key=lambda each: each.severity))  # Most of the history.
        if wrong and sample.confirms(wrong[0]):
            self._warn_of_error(wrong[0], whole, sample)
        elif sample.blow_up and whole and not options.tolerance:
            self.warn("error", words.blow_up(options, sample.blow_up), sample.blow_up)
        elif not wrong:
            self._foreseen, (right, scales) = last.time, sample.known[last.time]
            self._judge_cells(last.time, Survey.of(sample.window.box, right, scales).jumps, scales)
            steps = (self._end - last.time) / sample.own_step if options.tolerance else 0
            # A stiff source or boundary may hold adaptive steps back, though it need not.
            if steps > _MANY_STEPS and (other := bench.setup.changed(scheme="etdrk4")):
                bench = replace(bench, setup=other, limit=bench.spent + ADVICE_SECONDS)
                tried = Sample(bench, state, progress, landings).look()
                is_right = tried.errors and tried.errors[-1].severity < 1
                if is_right and tried.own_step > _WORTH_A_CHANGE * sample.own_step:
                    self.warn("slow", words.many_steps(options, steps))

    def _warn_of_error(self, error: Error, whole: bool, sample: Sample | None) -> None:
        is_swamped = "rounding" in self.alarms and self.alarms["rounding"].since <= self._end
        is_wrong = error.severity > (1 if whole else ON_WINDOWS)
        if is_wrong and not is_swamped and "error" not in self.alarms:
            cause = words.wrong_answer(self._setup, error, whole)
            self.warn("error", f"{cause}. {self._advice(sample)}", error.time)

    def _advice(self, sample: Sample | None) -> str:
        if sample:  # Trials have a budget of their own.
            sample.bench = replace(sample.bench, limit=ADVICE_SECONDS, spent=0.0)
        scales = np.maximum(self.ranges.scales, (self.sample or self).ranges.scales)
        unstable = self._unstable if self._unstable and self._unstable.time <= self._end else None
        return advice(self._setup, self.bench.second, sample, self._end, scales.min(), unstable)

    def _judge_cells(self, time: float, jumps: Array, scales: Array, warns: bool = True) -> Array:
        """Each component's largest jump, along the axes on which its start has smoothed out."""
        jumps = np.fmax.reduce(np.where(time >= self._smoothing, jumps, np.nan), axis=1)
        k = int(np.argmax(shares := np.nan_to_num(jumps / scales)))
        if warns and shares[k] > words.COARSE_JUMP:
            self.warn("cells", words.coarse_cells(self._setup.problem, k, shares[k]), time)
        return np.asarray(jumps)


def _lasts(error: Error, severity_before: float) -> bool:
    """Whether it is large and not falling."""
    return error.passing_severity > 1 and error.severity > 0.9 * severity_before
