"""Finds, by trials on a sample, the fewest steps with which a scheme meets a goal."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from sifrk_mpi.accuracy.error import GROSS, ON_WINDOWS
from sifrk_mpi.target import Changes
from sifrk_mpi.target.candidates import Candidate
from sifrk_mpi.target.waypoints import VALUE_SECONDS, Waypoints, failures

_TRIES = 8
_AIM, _CLOSE = 0.92, 1.06  # of the goal; the ratio of two counts that are as good as each other
_PROBE = 1.4  # times fewer steps are tried until some fail: an error may not follow its order
_SAFE = 0.9  # of the error at which the run's own check calls an answer wrong
_VERY_FEW = 8  # So few steps follow no order, and each one matters.
_FEW_STEPS = 64  # With more, landing on a few further times changes little.


@dataclass(frozen=True)
class Pacing:
    """A way to pace a scheme's steps: settings for about so many of them."""

    candidate: Candidate
    changes: Callable[[float], Changes]
    guess: float
    is_given: bool = False
    """Whether the settings are the same for any count."""


@dataclass(frozen=True)
class Outcome:
    pacing: Pacing
    count: float
    excess: float
    """At most 1 if the settings will do."""
    rms: float = math.inf
    steps: float = 0.0
    seconds: float = math.inf
    """Both of the whole run, by the cost model."""


class Search:
    """`allowed` has the rms error that is allowed at some waypoints. None there may be wrong.

    `best` is the fastest outcome that will do, or else the one that comes nearest.
    """

    def __init__(
        self,
        way: Waypoints,
        landings: Sequence[float],
        allowed: Mapping[float, float],
        has_history: bool,
    ) -> None:
        self._leeway = 1 if has_history else GROSS  # for errors at times that are not stored
        self._way, self._landings, self._allowed = way, landings, allowed
        self.best: Outcome | None = None
        self.has_stalled = False
        """Whether shorter steps were seen not to lessen an error."""

    @property
    def has_met(self) -> bool:
        return bool(self.best and self.best.excess <= 1)

    def seconds(self, pacing: Pacing, count: float) -> float:
        """Up to the last waypoint."""
        count = max(count, self._way.times[-1] / pacing.candidate.longest, 1)
        step = self._way.times[-1] / count
        return count * pacing.candidate.price(pacing.changes(count), step)

    def run(self, pacing: Pacing) -> None:
        """It tries no count that would be slower than the best so far."""
        order, count = pacing.candidate.scheme.order, float(math.ceil(pacing.guess))
        failed: Outcome | None = None
        passed: Outcome | None = None
        for _ in range(1 if pacing.is_given else _TRIES):
            if self.best and self.has_met and not passed:
                share = self._horizon_seconds(self.best) / self.seconds(pacing, count) / _CLOSE
                if share < (1 if pacing.is_given else _CLOSE**-2 if failed else 0):
                    return
                count = min(count, math.floor(count * share))
                if failed and self.best.seconds < failed.seconds * _CLOSE < math.inf:
                    return
            if count <= (failed.count if failed else 0):
                return
            if not (outcome := self.trial(pacing, count)):
                return
            if not self.best or _rank(outcome) < _rank(self.best):
                self.best = outcome
            if outcome.excess > 1:
                if failed and _has_stalled(failed, outcome):
                    self.has_stalled = True
                    return
                failed = outcome
            elif passed and outcome.steps >= passed.steps:  # Landings or a limit set the steps.
                return
            else:
                passed = outcome
            count = _next_count(outcome, failed, passed, order)
            if passed and not failed:
                count = min(count, math.ceil(passed.count / _PROBE))
            if passed and passed.count <= _VERY_FEW:
                count = min(count, passed.count - 1)
            if passed and count * _CLOSE > passed.count:
                return

    def trial(self, pacing: Pacing, count: float, more: Changes | None = None) -> Outcome | None:
        """None if the budget ends first."""
        way, candidate, end = self._way, pacing.candidate, self._landings[-1]
        changes, last = {**pacing.changes(count), **(more or {})}, way.times[-1]
        if not (setup := candidate.for_trial(changes, last / count)):
            return Outcome(pacing, count, math.inf)
        # To land on a time that the run will not land on would change a few steps too much.
        seen = set(self._allowed)
        stored = {last, *seen.intersection(self._landings)}
        rounds = [stored, seen] if count < _FEW_STEPS and stored != seen else [seen]
        trials, excess, known = [], 0.0, dict(zip(way.times, way.values, strict=True))
        safe = _SAFE * (1 if way.sample.window.is_whole else ON_WINDOWS)
        for times in rounds:
            way.sample.known = {time: (known[time], way.scales) for time in sorted(times)}
            way.sample.bench.spent += VALUE_SECONDS * len(times) * way.sample.data.size
            try:
                if not (trial := way.sample.trial(setup)):
                    return None
            except failures(way.sample):
                return Outcome(pacing, count, math.inf)
            trials.append((trial[0][-1].rms, trial[1].attempts, trial[1].step))
            for each in trial[0]:
                severity = (
                    each.severity if each.time in stored else each.passing_severity / self._leeway
                )
                excess = max(excess, each.rms / self._allowed[each.time], severity / safe)
            if not excess <= 1:
                break
        if not math.isfinite(excess):
            return Outcome(pacing, count, math.inf)
        rms, attempts, step = trials[0]
        steps = attempts + (end - last) / step
        seconds = steps * candidate.price(changes, end / steps)
        return Outcome(pacing, count, excess, rms, steps, seconds)

    def _horizon_seconds(self, outcome: Outcome) -> float:
        is_whole = self._way.times[-1] == self._landings[-1]
        return outcome.seconds if is_whole else self.seconds(outcome.pacing, outcome.count)


def _rank(outcome: Outcome) -> tuple[float, float, float]:
    return max(outcome.excess, 1), outcome.seconds, outcome.excess


def _has_stalled(before: Outcome, now: Outcome) -> bool:
    """A large error may stay for a while as the steps shrink. A small one does so at rounding."""
    return now.steps >= 1.5 * before.steps and before.rms / 1.1 < now.rms < 1e-4


def _next_count(last: Outcome, failed: Outcome | None, passed: Outcome | None, order: int) -> float:
    """By the scheme's order; between two trials, by the order that they show."""
    if not (failed and passed):
        factor = (last.excess / _AIM) ** (1 / order) if last.excess < math.inf else 2.0
        return float(math.ceil(last.count * min(max(factor, 1 / 4), 4)))
    fall = math.log(failed.excess / max(passed.excess, 1e-30))
    share = math.log(failed.excess / _AIM) / fall if fall < math.inf else 0.5
    count = failed.count * (passed.count / failed.count) ** min(max(share, 0.25), 0.9)
    return float(max(round(count), failed.count + 1))
