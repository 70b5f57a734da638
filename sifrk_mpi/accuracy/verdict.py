"""Decides what a user is warned of, from the early look and from what is measured later."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from sifrk_mpi.accuracy import Keys, checked_mode, words
from sifrk_mpi.accuracy.advice import advice, rounded
from sifrk_mpi.accuracy.budget import Budget
from sifrk_mpi.accuracy.error import WRONG_MAX, Error, Ranges
from sifrk_mpi.accuracy.hazards import Unstable, far_data, unstable_region
from sifrk_mpi.accuracy.sample import Look, Sample
from sifrk_mpi.accuracy.second import Bench, second_setup
from sifrk_mpi.accuracy.survey import InitialState, State
from sifrk_mpi.core.arrays import Array, Reader
from sifrk_mpi.stepping.pulses import Pulses
from sifrk_mpi.stepping.setup import Setup
from sifrk_mpi.stepping.timeline import Progress, Timeline

ADVICE_SECONDS = 1.0
_MANY_STEPS, _MANY_SUBSTEPS, _WORTH_A_CHANGE = 1e6, 1e4, 100
_MOST_STORED = 24  # times that an early look compares at
_LASTING = 3  # A history is wrong if most of it has this severity.
_SMOOTHED = 8  # e-foldings of the shortest wave, after which rough data no longer show
_SWAMPED = (
    "rounding grows on an unstable state until it decides the solution; "
    "strang with solver.method = convolution keeps such a state at a bound"
)


@dataclass(frozen=True)
class Alarm:
    """A run has at most one of each kind, and its checkpoints keep them."""

    text: str
    since: float
    """It concerns only runs that get this far."""
    voids_claim: bool = False
    """Rounding decides the solution, so what is proved of exact arithmetic says nothing."""
    kind: str = "error"


def alarmed(setup: Setup, alarms: Sequence[Alarm], end: float) -> Setup:
    due = [alarm for alarm in alarms if alarm.since <= end]
    if any(alarm.voids_claim for alarm in due):
        setup = setup.unguaranteed(_SWAMPED)
    return setup.warned(*(alarm.text for alarm in due))


def early_look(
    setup: Setup, readers: Sequence[Reader], landings: Sequence[float], accuracy: Keys
) -> tuple[Setup, str | None]:
    """Without a run or MPI: the set-up with its warnings, and the error that was seen."""
    verdict, budget = Verdict(setup, readers, 0.0), Budget(limit=2.0)
    bench = None if checked_mode(accuracy) == "off" else Bench(setup, verdict.second, None, budget)
    state, progress = InitialState(setup.problem, readers), Progress(Timeline(setup.control.step))
    look, seen = verdict.foresee(bench, state, progress, landings), None
    if look and look.errors and verdict.sample:
        last, where = look.errors[-1], words.place(verdict.sample.window.is_whole)
        seen = f"off by {words.percent(last.rms)} rms at t = {last.time:.4g}, {where}"
    return alarmed(setup, verdict.alarms, landings[-1]), seen


class Verdict:
    """`readers` give the data at the time `start`, and are used only here."""

    def __init__(
        self, setup: Setup, readers: Sequence[Reader], start: float, alarms: Sequence[Alarm] = ()
    ) -> None:
        self._setup, self.alarms, self.ranges = setup, list(alarms), Ranges(setup)
        self.sample: Sample | None = None
        self.jumps = np.full(len(readers), np.nan)
        """Each component's largest, since its start has smoothed out."""
        self._landings: Sequence[float] = [start]
        self._foreseen, self._second_step, self._last_severity = start, math.inf, math.inf
        self._unstable: Unstable | None = None
        self._far_data: str | None = None
        # A user's function may fail for values that the run will never give it.
        with np.errstate(all="ignore"), suppress(Exception):
            self._unstable = unstable_region(setup, readers, start)
            self._far_data = None if start else far_data(setup)
        self.second = second_setup(setup, keep_zeros=self._unstable is not None)
        self._smoothing = _smoothing_times(setup)
        # A checkpoint's field would no longer show this, so it is noted for any later end.
        self._new_swamping = self._swamps() and not self._has("rounding")
        if self._unstable and self._new_swamping:
            cure = "Only a new run avoids that; `sifrk-mpi check` with this end names its settings"
            self.alarms.append(Alarm(self._swamping(cure), self._unstable.time, True, "rounding"))

    def foresee(
        self, bench: Bench | None, state: State, progress: Progress, landings: Sequence[float]
    ) -> Look | None:
        """The early look, towards the last of the times that the run will land on."""
        setup, unstable, look = self._setup, self._unstable, None
        start, end, known = progress.timeline.time, landings[-1], list(self.alarms)
        self._landings, control = landings, setup.control
        substeps = control.step / control.substep if control.scheme.splits else 0
        if substeps > _MANY_SUBSTEPS:
            self.warn(
                "slow",
                f"the reaction is so fast that each step of {control.scheme.name} may take "
                f"{substeps:.2g} substeps wherever the solution has not settled, which is slow. "
                "Check the reaction's units and the range of the data",
            )
        elif bench:
            if unstable and not (bench.comm and unstable.is_kept_by(self.second)):
                # Beyond this, the second solution's own rounding has grown too.
                last = min(end, start + 0.7 * (unstable.time - start))
                landings = [*(time for time in landings if time < last), last]
            with np.errstate(all="ignore"):
                look = self._look(bench, state, progress, landings)
        if unstable and self._new_swamping and unstable.time <= end:
            self.alarms = [alarm for alarm in self.alarms if alarm.kind != "rounding"]
            text, self._new_swamping = self._swamping(self._advice(self.sample)), False
            self.alarms.append(Alarm(text, unstable.time, True, "rounding"))
        self._warn_of_pulses(max(self._foreseen, start), end)
        if self._far_data:
            found = [each for each in self.alarms if each not in known] or [
                Alarm("", 0, kind="data")
            ]
            note = (
                f". If they are meant as they are, note: {found[0].text}" if found[0].text else ""
            )
            first = replace(found[0], text=self._far_data + note, since=start)
            self.alarms = [first, *(each for each in self.alarms if each is not found[0])]
            self._far_data = None
        return look

    def judge(self, error: Error, is_stored: bool, right: Array | None, whole: bool) -> None:
        """Of the run itself. `right` is the second solution, if that is on the whole grid.

        An error may pass before anything is stored. So in between it counts only while it grows,
        and where the early look has not seen how it ends.
        """
        grows, self._last_severity = error.severity >= self._last_severity, error.severity
        counts = is_stored or (grows and error.time > self._foreseen)
        if counts and error.severity > 1 and not self._has("error", "rounding"):
            sample = self.sample if self.sample and self.sample.window.is_whole else None
            if sample and right is not None and not sample.start:
                sample.known = {error.time: (right, self.ranges.scales)}
            else:
                sample = None
            self._warn_of_error(error, whole, sample)

    def note_jumps(self, time: float, jumps: Array, error: Error | None) -> None:
        """jumps[component, axis] of the solution at that time."""
        smooth = np.where(time >= self._smoothing, jumps, np.nan)
        self.jumps = np.fmax(self.jumps, np.fmax.reduce(smooth, axis=1))
        if not (error and error.rms > WRONG_MAX):  # Then the time steps may have made them.
            self._warn_of_cells(self.jumps / self.ranges.scales, time)

    def warn(self, kind: str, text: str, since: float = 0.0) -> None:
        if not self._has(kind):
            self.alarms.append(Alarm(text, float(since), kind=kind))

    def warn_of_blow_up(self, time: float) -> None:
        self.warn(
            "error",
            f"not accurate: the second solution cannot pass t = {time:.4g}, so the equation's "
            f"solution blows up there or leaves the domain of its formulas, while "
            f"{words.settings(self._setup.options)} steps over that time. End the run before it",
            time,
        )

    def _has(self, *kinds: str) -> bool:
        """Whether there is an alarm of one of these kinds that concerns this run."""
        waiting = ("rounding",) if len(kinds) > 1 else ()
        return any(
            alarm.kind in kinds and not (alarm.kind in waiting and alarm.since > self._landings[-1])
            for alarm in self.alarms
        )

    def _look(
        self, bench: Bench, state: State, progress: Progress, landings: Sequence[float]
    ) -> Look | None:
        stored = set(self._landings[:: -(len(self._landings) // _MOST_STORED + 1)])
        try:
            self.sample = sample = Sample(bench, state, progress, self.ranges)
            look = sample.look(landings, stored)
        except Exception:  # of a user's function: the run will report it, if it meets it
            if not any(
                callable(f) for c in bench.setup.problem.components for f in (c.reaction, c.source)
            ):
                raise
            return None
        errors, whole, end = look.errors, sample.window.is_whole, landings[-1]
        self._second_step = look.second_step
        wrong = [each for each in errors if each.time in stored or not math.isfinite(each.max)]
        if errors and errors[-1].time < end:
            if len(errors) > 1 and errors[-1].severity >= errors[-2].severity:
                wrong.append(errors[-1])
        elif errors:
            spans = np.diff([sample.start, *(each.time for each in errors)])
            gross = [each.severity > _LASTING for each in errors]
            if spans[gross].sum() > spans.sum() / 2:
                wrong.append(max(errors, key=lambda each: each.severity))
        error = next((each for each in wrong if each.severity > 1), None)
        if bench.setup.options.tolerance and error and not math.isfinite(error.max):
            error = None  # The run will stop there, and say why.
        if error and not self._has("error", "rounding"):
            if sample.confirms(error, landings):
                self._warn_of_error(error, whole, sample)
        elif look.blow_up is not None and whole and not bench.setup.options.tolerance:
            self.warn_of_blow_up(look.blow_up)
        if errors and not error:
            self._foreseen = errors[-1].time
        for time, jumps in look.jumps:
            smooth = np.where(time >= self._smoothing, jumps, 0).max(axis=1)
            if errors[-1].time == end or time == errors[-1].time:
                self._warn_of_cells(smooth / sample.ranges.scales, time)
        if bench.setup.options.tolerance and not error:
            self._warn_of_crawling(bench, state, progress, look)
        return look

    def _warn_of_error(self, error: Error, whole: bool, sample: Sample | None) -> None:
        setup = self._setup
        cause = words.wrong_answer(error, setup.options, setup.guarantee.holds, whole)
        self.warn("error", f"{cause}. {self._advice(sample)}", error.time)

    def _advice(self, sample: Sample | None) -> str:
        end, unstable = self._landings[-1], self._unstable
        if sample:  # Trials have a budget of their own.
            sample.bench = replace(sample.bench, budget=Budget(limit=ADVICE_SECONDS))
        scale = float((sample.ranges if sample else self.ranges).scales.min())
        unstable = unstable if unstable and unstable.time <= end else None
        with np.errstate(all="ignore"):
            return advice(self._setup, sample, self._landings, self._second_step, scale, unstable)

    def _warn_of_cells(self, shares: Array, time: float) -> None:
        problem, k = self._setup.problem, int(np.argmax(np.nan_to_num(shares)))
        if shares[k] > words.COARSE_JUMP:
            name = next(name for name, places in problem.fields.items() if k in places)
            self.warn("cells", words.coarse_cells(name, shares[k], problem.grid.points), time)

    def _warn_of_pulses(self, start: float, end: float) -> None:
        """Between those times, which no early look has covered."""
        setup, options = self._setup, self._setup.options
        pulses = Pulses.of(setup.problem.components, setup.stabilization)
        scales = (self.sample.ranges if self.sample else self.ranges).scales
        if options.tolerance:
            if not options.max_step and pulses.are_hidden_from_view(0.0, end):
                self.warn(
                    "pulse",
                    "adaptive steps may miss a short pulse: the source can only be sampled. "
                    "Set time.max_step below the length of the shortest pulse",
                )
        elif options.step and not self._has("error"):
            time = pulses.too_short((start, end), options.step, WRONG_MAX * scales)
            if time is not None:
                self.warn(
                    "error",
                    f"near t = {time:.4g} the equation has a pulse that steps of {options.step:g} "
                    "may miss in part or whole. Adaptive steps find it: --set time.scheme=etdrk4 "
                    f"--set time.tolerance={rounded(1e-4 * scales.min()):g}",
                    time,
                )

    def _warn_of_crawling(self, bench: Bench, state: State, progress: Progress, look: Look) -> None:
        """Adaptive steps that a stiff source or boundary holds back, though it need not."""
        steps = (self._landings[-1] - self._foreseen) / look.own_step
        if steps < _MANY_STEPS or not (other := self._setup.changed({"time.scheme": "etdrk4"})):
            return
        bench = replace(bench, setup=other, budget=Budget(limit=ADVICE_SECONDS))
        tried = Sample(bench, state, progress, self.ranges).look(self._landings[-1:], ())
        is_right = tried.errors and tried.errors[-1].severity < 1
        if is_right and tried.own_step > _WORTH_A_CHANGE * look.own_step:
            self.warn(
                "slow",
                f"{words.settings(self._setup.options)} is predicted to need about {steps:.0e} "
                "steps, which is slow. Far fewer meet that tolerance with --set time.scheme=etdrk4",
            )

    def _swamps(self) -> bool:
        return bool(self._unstable and not self._unstable.is_kept_by(self._setup))

    def _swamping(self, cure: str) -> str:
        unstable = self._unstable
        assert unstable
        name = self._setup.problem.components[unstable.component].name
        return (
            f"not accurate: a region rests on the unstable state {name} = "
            f"{round(unstable.value, 12):z.6g}, where rounding grows as exp({unstable.rate:.3g} t) "
            f"and is predicted to swamp the solution by t = {unstable.time:.2g}. {cure}"
        )


def _smoothing_times(setup: Setup) -> Array:
    """[component, axis]: from when on a jump is the equation's, and not that of the initial data.

    By then diffusion has smoothed a cell, or a front of the field's own reaction has crossed one.
    A nonlocal operator smooths no jump, and nor does a diffusivity of 0.
    """
    components, ndim = setup.problem.components, setup.problem.grid.ndim
    times = np.full((len(components), ndim), np.inf)
    shortest = list(np.pi * np.eye(ndim)[:, ::-1])
    for k, each in enumerate(components):
        if each.operator.additive:
            decay = each.operator.symbol(shortest)
            decay = decay * (each.mobility.symbol(shortest) if each.mobility else -1)
            reaction = 0 if each.mobility else setup.stabilization.limits[k].kappa
            with np.errstate(divide="ignore"):
                times[k] = _SMOOTHED / np.maximum(decay, 2 * np.sqrt(decay * reaction)).clip(0)
    return np.abs(times)
