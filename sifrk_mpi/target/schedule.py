"""Spends a scheme's steps where they do most for the error at the end.

With n_k steps between two waypoints, a scheme of order p makes an error there that ends as
c_k / n_k^p. For a given number of steps their sum is least if n_k ∝ c_k^(1/(p + 1)). So steps are
short where errors are made and then grow, and long where they are small or die away.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import closing

import numpy as np

from sifrk_mpi.accuracy.error import WRONG_RMS
from sifrk_mpi.accuracy.second import Counted
from sifrk_mpi.core.arrays import Array
from sifrk_mpi.stepping.timeline import Progress, Timeline
from sifrk_mpi.target import RAMP, STEP, Changes
from sifrk_mpi.target.candidates import Candidate
from sifrk_mpi.target.waypoints import Waypoints, failures

_FEWER, _MORE = 1 / 12, 64  # times the steps that were measured: the order holds no further
_RIGHT = 2  # times below a wrong answer's: an error that dies away again should be so
_WEIGHING = 0.5  # of the budget that is left
_UNSTABLE = 3  # times the steps, where those were not finite


def scheduled(way: Waypoints, counts: Array, longest: float) -> Changes:
    """The step and the ramp for about these counts, in a form that is short to write."""
    steps = np.minimum(way.spans / counts, longest)
    rungs = np.round(2 * np.log2(steps / steps.max())) / 2
    shares = np.array([float(f"{share:.2g}") for share in 2**rungs])
    step = (way.spans / shares).sum() / math.ceil((way.spans / steps).sum() - 1e-6)
    changes = np.flatnonzero(np.diff(shares, prepend=0))
    ramp = [[way.starts[k], float(shares[k])] for k in changes]
    return {STEP: rounded_up(step, longest), RAMP: ramp if len(ramp) > 1 else False}


def rounded_up(step: float, longest: float) -> float:
    """To three digits, so that no sliver of a step is left at the end."""
    unit = 10.0 ** (math.floor(math.log10(step)) - 2)
    return min(float(f"{math.ceil(step / unit - 1e-9) * unit:.3g}"), longest)


class Planner:
    """`allowed` has the rms error that is allowed at some waypoints. No history may be wrong."""

    def __init__(self, way: Waypoints, allowed: Mapping[float, float], has_history: bool) -> None:
        self._way, self._weights = way, np.empty(0)
        self._goals = {time: error for time, error in allowed.items() if error < math.inf}
        self._least_weight = _RIGHT / WRONG_RMS if has_history else 1

    def counts(self, candidate: Candidate, counts: Array) -> Array | None:
        """Those that should do, judged by steps of about these. None if the budget ends."""
        way, order = self._way, candidate.scheme.order
        least = way.spans / candidate.longest
        counts = np.ceil(np.maximum(counts, least) - 1e-9)
        steps = way.spans / counts
        ramp = list(zip(way.starts, steps / steps.max(), strict=True))
        setup = candidate.for_trial({STEP: steps.max(), RAMP: ramp}, way.times[-1] / counts.sum())
        if not setup:
            return np.asarray(_UNSTABLE * counts)
        bench = way.sample.bench
        if counts.sum() * bench.seconds(way.sample.window, setup) > bench.left:
            return None
        with closing(Counted(bench, setup, way.sample.window)) as own:
            try:
                errors = (self._errors if self._weights.size else self._weigh)(own, steps)
            except failures(way.sample):
                return np.asarray(_UNSTABLE * counts)
        is_finite = np.less(errors, 1)
        made = np.where(is_finite, errors, 0) * self._weights + 1e-30
        factors = (made / counts) ** (1 / (order + 1))
        factors *= (made / factors**order).sum() ** (1 / order)
        factors = np.where(is_finite, np.clip(factors, _FEWER, _MORE), _UNSTABLE)
        return np.asarray(np.maximum(counts * factors, least))

    def _errors(self, own: Counted, steps: Array) -> list[float]:
        """Those that arise in each span."""
        way = self._way
        ends = (self._solved(own, steps, k, [time])[time] for k, time in enumerate(way.times))
        return list(map(way.distance, ends, way.values))

    def _weigh(self, own: Counted, steps: Array) -> list[float]:
        """As `_errors`. It also finds how much an error in each span counts, for all schemes.

        Two solutions that start from neighbouring waypoints differ later by what has become of
        the error between those. An error's growth depends on its shape, so no shortcut will do.
        """
        way, errors, later = self._way, [], {}
        kept = own.bench.left * (1 - _WEIGHING)
        self._weights = np.full(len(steps), 1 / min(self._goals.values()))
        for k, time in reversed(list(enumerate(way.times))):
            goals = {each: goal for each, goal in self._goals.items() if each >= time}
            if (way.spans / steps)[k:].sum() * own.seconds > own.bench.left - kept:
                goals = {}
            ends = self._solved(own, steps, k, sorted({time, *goals}))
            errors.append(error := way.distance(ends[time], way.values[k]))
            later[time] = way.values[k]
            shares = [way.distance(ends[each], later[each]) / goal for each, goal in goals.items()]
            if shares and error > 0 and sum(shares) + error < math.inf:
                self._weights[k] = max(max(shares) / error, self._least_weight)
            elif k + 1 < len(steps):
                self._weights[k] = self._weights[k + 1]
            later = {each: ends[each] for each in goals}
        return errors[::-1]

    def _solved(
        self, own: Counted, steps: Array, k: int, times: Sequence[float]
    ) -> dict[float, Array]:
        """At these times, from the start of span `k`."""
        way, ends, is_finite = self._way, {}, True
        start = way.values[k - 1] if k else way.sample.data
        own.start(start, Progress(Timeline(steps[k], way.starts[k])))
        for time in times:
            while is_finite and own.time < time:
                is_finite = own.survives_step(time)
            ends[time] = own.values() if is_finite else np.full_like(start, np.nan)
        return ends
