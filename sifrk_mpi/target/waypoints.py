"""The answer that trials are held against: the second solution on a sample, at a few times."""

import math
from collections.abc import Sequence
from contextlib import closing
from copy import deepcopy
from dataclasses import dataclass, field, replace

import numpy as np

from sifrk_mpi.accuracy.error import WRONG_RMS, compare
from sifrk_mpi.accuracy.sample import Sample
from sifrk_mpi.accuracy.second import Second
from sifrk_mpi.core.arrays import Array
from sifrk_mpi.core.errors import SolverError
from sifrk_mpi.stepping.timeline import Progress, Timeline

EVEN, _EARLY, _STORED = 6, 7, 3  # so many times of each kind, at most
MOST_TIMES = EVEN + _EARLY + _STORED
VALUE_SECONDS = 2e-8  # to compare one with a waypoint's
_LOOSEST = 1e-3  # tolerance
_OWN_ERROR = 0.15  # of the least error that it is to show


def waypoint_times(landings: Sequence[float], first_step: float) -> list[float]:
    """Even ones; before them, ones that triple while rough data decay; and some that are stored."""
    end = landings[-1]
    powers = max(math.log(end / EVEN / (8 * first_step), 3), 0)
    early = end / EVEN * 3 ** -np.linspace(powers, 0, min(round(powers), _EARLY), False)
    stored = {end, *landings[:: len(landings) // _STORED + 1]}
    others = (float(f"{time:.3g}") for time in (*early, *(end * np.arange(1, EVEN) / EVEN)))
    apart = (t for t in others if all(abs(t - each) > 0.05 * t for each in stored))
    return sorted({*stored, *apart})


def failures(sample: Sample) -> type[Exception]:
    """What ends a trial. A user's function may raise anything, for values that no run gives it."""
    terms = (f for each in sample.window.problem.components for f in (each.reaction, each.source))
    return Exception if any(map(callable, terms)) else SolverError


@dataclass
class Waypoints:
    sample: Sample
    tolerance: float
    scales: Array
    """The fields' ranges on the way."""
    times: list[float] = field(default_factory=list)
    values: list[Array] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)
    """Of the steps since the time before."""
    attempts: int = 0
    forecast: float = 0.0
    """The attempts up to the last time that was asked for, if it went on as it stopped."""
    blow_up: float | None = None
    resolution: float = math.inf
    """The least error that it can show at its last time."""
    amplifies: bool = False
    """Whether it ends early because two accurate solutions part there."""

    @property
    def starts(self) -> list[float]:
        return [0.0, *self.times[:-1]]

    @property
    def spans(self) -> Array:
        return np.subtract(self.times, self.starts)

    def distance(self, found: Array, right: Array) -> float:
        """The rms, as a share of the range."""
        bench = self.sample.bench
        bench.spent += VALUE_SECONDS * found.size
        return compare(bench.setup, 0.0, found, right, self.scales, self.sample.weights).rms

    def up_to(self, count: int) -> "Waypoints":
        kept = {name: getattr(self, name)[:count] for name in ("times", "values", "counts")}
        return replace(self, **kept)


def first_solution(sample: Sample, times: Sequence[float], target: float) -> Waypoints:
    return _solved(sample, times, min(3 * target, _LOOSEST), [0] * len(times))


def converged(coarse: Waypoints, target: float) -> Waypoints:
    """Halves the steps until two solutions agree to the `target`, or the budget ends.

    A tolerance alone would not do: it limits each step's error, which the equation may amplify.
    """
    bench, blow_up = coarse.sample.bench, coarse.blow_up
    agreed = _OWN_ERROR * (2**bench.second.options.scheme.order - 1)
    while True:
        spent, least = bench.spent, [2 * count for count in coarse.counts]
        fine = _solved(coarse.sample, coarse.times, coarse.tolerance / 8, least)
        gaps = list(map(fine.distance, coarse.values, fine.values))
        if not gaps or gaps[-1] <= agreed * target or bench.left < 2.2 * (bench.spent - spent):
            break
        coarse = fine
    usable = max((n for n, gap in enumerate(gaps, 1) if gap < WRONG_RMS), default=0)
    found = replace(fine.up_to(usable), amplifies=usable < len(gaps))
    found.resolution = gaps[usable - 1] / agreed if usable else math.inf
    found.blow_up = blow_up if fine.blow_up is None else fine.blow_up
    return found


def _solved(
    sample: Sample, times: Sequence[float], tolerance: float, least: Sequence[int]
) -> Waypoints:
    """As far as the budget lasts, with at `least` so many steps up to each time."""
    ranges = deepcopy(sample.ranges)
    way = Waypoints(sample, tolerance, ranges.scales)
    with closing(Second(sample.bench, sample.window, ranges)) as second:
        second.start(sample.data, Progress(Timeline(second.control.step)))
        sample.bench.tolerance, longest = tolerance, second.control.longest
        try:
            for time, count in zip(times, least, strict=True):
                step = (time - second.time) / count * (1 + 1e-9) if count else math.inf
                second.steer(replace(second.control, longest=min(longest, step)))
                before = second.progress.step_count
                if not second.follow(time):
                    break
                way.times.append(time)
                way.values.append(second.values())
                way.counts.append(second.progress.step_count - before)
                way.scales = ranges.scales
        except failures(sample):
            way.blow_up = second.time
        way.attempts = second.attempts
        way.forecast = second.attempts + (max(times, default=0) - second.time) / second.step
    return way
