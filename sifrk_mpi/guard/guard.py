"""Warns of a run whose answer is predicted to be wrong, with settings that were seen to cure it."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from sifrk_mpi.core.arrays import Reader
from sifrk_mpi.guard.cures import (
    MANY_STEPS,
    Changes,
    Settings,
    as_options,
    candidates,
    fitting_tolerance,
)
from sifrk_mpi.guard.hazards import Unstable, far_data, plateaus, unstable_region
from sifrk_mpi.guard.miniature import Budget
from sifrk_mpi.guard.misfit import Misfit
from sifrk_mpi.guard.rehearsal import Outcome, Rehearsal, Staging
from sifrk_mpi.guard.samples import Sample, draw_samples
from sifrk_mpi.guard.slopes import FunctionFailed, Slopes
from sifrk_mpi.model.bounds.stabilization import Extent
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.stepping.pulses import Pulses

WRONG, CURED = 0.025, 0.003  # misfits
_LEAST_WORK, _MOST_WORK, _ALL_WORK = 140_000, 240_000, 450_000  # operations: see Budget
_EVALUATIONS = 1200  # of the reactions, that one verdict should afford
_PLATEAU_WORK = 60_000
_CONSTANT_SHARE = 0.2  # of the work of another sample
_MANY_SUBSTEPS = 10_000
_WORTH_A_CHANGE = 100  # times fewer steps


@dataclass(frozen=True)
class Alarm:
    text: str
    since: float
    """The time from which the answer is wrong."""
    voids_claim: bool = False
    """Rounding decides the solution, so what is proved of exact arithmetic says nothing."""


class Guard:
    """`stage` sets the run up with some changes, or gives None if they cannot be combined."""

    def __init__(
        self,
        problem: Equations,
        extent: Extent,
        readers: Sequence[Reader],
        start: float,
        settings: Settings,
        staging: Staging,
        stage: Callable[[Changes], Staging | None],
    ) -> None:
        self._problem, self._extent, self._start = problem, extent, start
        self._settings, self._stage = settings, stage
        self._staging, rate = staging, staging.stabilization.rate
        self._pulses = Pulses.of(problem.components, staging.stabilization)
        operations = Slopes(problem.components, staging.stabilization.reactions).operations
        self._work = min(max(_EVALUATIONS * operations, _LEAST_WORK), _MOST_WORK)
        self._samples: list[Sample] = []
        self._far_data: str | None = None
        with np.errstate(all="ignore"), suppress(FunctionFailed):
            self._samples = draw_samples(problem.components, readers, extent.ranges, rate, start)
            self._far_data = None if start else far_data(problem, extent)

    def alarm(self, end: float, looks: Sequence[float] = ()) -> Alarm | None:
        """For a run to `end` that stores its solution at the times `looks`."""
        if not (self._samples and end > self._start):
            return None
        with np.errstate(all="ignore"):
            alarm = self._alarm([self._start, *(t for t in looks if self._start < t < end), end])
        if not self._far_data:
            return alarm
        also = f". If they are meant as they are, note: {alarm.text}" if alarm else ""
        return Alarm(self._far_data + also, self._start, bool(alarm and alarm.voids_claim))

    def swamping(self) -> Alarm | None:
        """Of rounding on an unstable state, however late it shows."""
        with np.errstate(all="ignore"):
            unstable = self._unstable(self._staging, math.inf) if self._samples else None
        if not unstable or self._keeps(self._staging, unstable):
            return None
        advice = "Only a new run avoids that; `sifrk-mpi check` with this end names its settings"
        since = self._start + unstable.seconds
        return Alarm(f"{self._unstable_text(unstable)}. {advice}", since, voids_claim=True)

    def _alarm(self, times: list[float]) -> Alarm | None:
        staging = self._staging
        unstable = self._unstable(staging, times[-1])
        if unstable:  # Beyond that, the reference's own rounding has grown too.
            horizon = self._start + 0.7 * unstable.seconds
            times = [*(time for time in times if time < horizon), horizon]
        samples, budget = self._samples, Budget(self._work)
        sample, outcome = self._worst(staging, times, samples, budget, WRONG)
        if outcome.skipped and _score(outcome) <= WRONG:
            # What limits the reference's steps in one place need not limit them on a plateau.
            done = outcome.skipped[0] - self._start
            calm = list(plateaus(self._problem, staging.stabilization, samples[0], done))
            found = calm and self._worst(staging, times, calm, Budget(_PLATEAU_WORK), WRONG)
            if found and _score(found[1]) > WRONG:
                sample, outcome = found
        wrong = outcome.misfit if outcome.misfit and outcome.misfit.score > WRONG else None
        swamps = unstable and not self._keeps(staging, unstable)
        if wrong:
            cause, since = self._misfit_text(wrong, staging.guaranteed and not swamps), wrong.time
        elif unstable and swamps:
            cause, since = self._unstable_text(unstable), self._start + unstable.seconds
        else:
            return self._other_alarm(times, outcome)
        samples = [sample, *(each for each in samples if each is not sample)]
        budget.left += _ALL_WORK - self._work
        advice = self._advice(times, samples, outcome, unstable, budget)
        return Alarm(f"{cause}. {advice}", since, bool(swamps))

    def _worst(
        self,
        staging: Staging,
        times: Sequence[float],
        samples: Sequence[Sample],
        budget: Budget,
        enough: float,
    ) -> tuple[Sample, Outcome]:
        """Rehearses the samples in turn, until a misfit is above `enough`."""
        outcomes = []
        weights = [1 if sample.mesh.size > 1 else _CONSTANT_SHARE for sample in samples]
        for done, sample in enumerate(samples):
            share = Budget(allowed := budget.left * weights[done] / sum(weights[done:]))
            rehearsal = Rehearsal(self._problem, self._extent, sample, staging, times, share)
            outcome = rehearsal.outcome(enough)
            budget.left -= allowed - max(share.left, 0)
            outcomes.append((sample, outcome))
            if _score(outcome) > enough:
                break
        sample, worst = max(outcomes, key=lambda each: _score(each[1]))
        skipped = [each.skipped for _, each in outcomes if each.skipped]
        step = min(each.longest_step for at, each in outcomes if at.mesh.size > 1 or each is worst)
        return sample, replace(worst, skipped=min(skipped, default=None), longest_step=step)

    def _unstable(self, staging: Staging, end: float) -> Unstable | None:
        eps = float(np.finfo(self._settings.precision).eps)
        found = None
        with suppress(FunctionFailed):
            box = self._samples[0]
            found = unstable_region(self._problem, staging.stabilization, box, self._start, eps)
        return found if found and self._start + found.seconds < end else None

    @staticmethod
    def _keeps(staging: Staging, unstable: Unstable) -> bool:
        limits = staging.stabilization.limits[unstable.component]
        gap = abs(limits.centre - unstable.value)
        return staging.keeps_zeros and gap <= 1e-12 * (limits.bounds[1] - limits.bounds[0])

    def _advice(
        self,
        times: Sequence[float],
        samples: Sequence[Sample],
        outcome: Outcome,
        unstable: Unstable | None,
        budget: Budget,
    ) -> str:
        step, span = self._settings.step, (times[0], times[-1])
        pulse = self._pulses.too_short(span, step, CURED * outcome.scales) if step else None
        kinds = unstable is not None, pulse is not None
        for changes in candidates(self._settings, outcome, span[1] - span[0], *kinds):
            if self._far_data and "time.tolerance" in changes:
                continue  # Such a range is no measure for a tolerance.
            staging = self._stage(changes)
            if not staging and not unstable:
                staging = self._stage(changes := {**changes, "solver.method": "fft"})
            if not staging or staging.substeps > _MANY_SUBSTEPS:
                continue
            if unstable and not self._keeps(staging, unstable):
                continue
            share = Budget(allowed := min(budget.left, self._work))
            _, cured = self._worst(staging, times, samples, share, CURED)
            if cured.misfit and cured.misfit.score <= CURED:
                return f"These settings were rehearsed too, and cure it: {as_options(changes)}"
            if (left := budget.left - allowed + share.left) < _LEAST_WORK / 4:
                break
            budget.left = left
        if unstable:
            return (
                "No settings were found that keep that state. Give the data there a small, "
                "deliberate distance from it, or end the run before rounding shows"
            )
        return (
            "No settings that were rehearsed cure it; try etdrk4 with far shorter steps, "
            "and compare runs with `sifrk-mpi converge`"
        )

    def _other_alarm(self, times: Sequence[float], outcome: Outcome) -> Alarm | None:
        settings, staging, start, end = self._settings, self._staging, times[0], times[-1]
        pulses = self._pulses
        if settings.step and outcome.skipped:
            visible = 2 * WRONG * outcome.scales
            time = pulses.too_short(outcome.skipped, settings.step, visible)
            if time is not None:
                return Alarm(
                    f"near t = {time:.4g} the equation has a pulse that steps of {settings.step:g} "
                    "may miss in part or whole. Adaptive steps find it: --set time.scheme=etdrk4 "
                    f"--set time.tolerance={fitting_tolerance(outcome):g}",
                    time,
                )
        if not (settings.step or settings.max_step) and pulses.are_hidden_from_view(start, end):
            return Alarm(
                "adaptive steps may miss a short pulse: the source can only be sampled. "
                "Set time.max_step below the length of the shortest pulse",
                start,
            )
        if staging.substeps > _MANY_SUBSTEPS:
            return Alarm(
                f"the reaction is so fast that each step of {settings.scheme} may take "
                f"{staging.substeps:.2g} substeps wherever the solution has not settled, which "
                "is slow. Check the reaction's units and the range of the data",
                start,
            )
        return None if settings.step else self._crawl_alarm(times, outcome.longest_step)

    def _crawl_alarm(self, times: Sequence[float], step: float) -> Alarm | None:
        """Adaptive steps that a stiff source or wall holds back, though it need not."""
        steps, changes = (times[-1] - times[0]) / step, {"time.scheme": "etdrk4"}
        if steps < MANY_STEPS or not (staging := self._stage(changes)):
            return None
        _, other = self._worst(staging, times, self._samples, Budget(_LEAST_WORK), CURED)
        if not other.misfit or _score(other) > CURED or other.longest_step < _WORTH_A_CHANGE * step:
            return None
        return Alarm(
            f"{self._settings} is predicted to need about {steps:.0e} steps, which is slow. "
            f"Far fewer meet that tolerance with {as_options(changes)}",
            times[0],
        )

    def _misfit_text(self, misfit: Misfit, bounded: bool) -> str:
        digits = max(4, 2 + _digits_shared(misfit.right, misfit.found))
        found = f"{misfit.name} = {misfit.found + 0.0:.{digits}g}"
        off = f", off by {misfit.share:.0%} of its range" if misfit.share < 100 else ""
        if misfit.by_end:
            lag = f"{misfit.by_end:.0%} of its range" if misfit.by_end < 1 else "its whole range"
            off = f", and the gap grows steadily: at that pace, to {lag} by the end"
        return (
            f"{'bounded is ' * bounded}not accurate: rehearsed on a small sample "
            f"of this case, {self._settings} gives "
            f"{found if math.isfinite(misfit.found) else 'values that are not finite'} by "
            f"t = {misfit.time:.4g} where the equation gives {misfit.right + 0.0:.{digits}g}{off}"
        )

    def _unstable_text(self, unstable: Unstable) -> str:
        name = self._problem.components[unstable.component].name
        return (
            f"not accurate: a region rests on the unstable state {name} = "
            f"{round(unstable.value, 12) + 0.0:.6g}, where rounding grows as "
            f"exp({unstable.rate:.3g} t) and is predicted to swamp the solution by "
            f"t = {self._start + unstable.seconds:.2g}"
        )


def _score(outcome: Outcome) -> float:
    return outcome.misfit.score if outcome.misfit else 0.0


def _digits_shared(a: float, b: float) -> int:
    return int(math.log10(abs(a / (a - b)))) if a and math.isfinite(a - b) and a != b else 0
