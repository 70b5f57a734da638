"""Finds the largest sample whose answer the budget affords."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sifrk_mpi.accuracy.sample import Sample
from sifrk_mpi.accuracy.second import Bench
from sifrk_mpi.accuracy.survey import StoredState
from sifrk_mpi.accuracy.window import MOST_VALUES, Window
from sifrk_mpi.core.arrays import Reader
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.model.stiffness import decay_rates
from sifrk_mpi.stepping.timeline import Progress, Timeline
from sifrk_mpi.target import Run
from sifrk_mpi.target.candidates import seconds
from sifrk_mpi.target.waypoints import (
    MOST_TIMES,
    Waypoints,
    converged,
    first_solution,
    waypoint_times,
)

_SHARE = 0.07  # of a long run, that choosing may take
_CHEAPER = 10  # times: no run is expected to beat the second solution by more
_FIRST, _ANSWER = 0.15, 0.5  # of the budget: for a first solution, and for all of them
_ROUGHER = 1.3  # times the jumps inside a window: those across its seams may be so
_DECAYED = 2  # e-foldings of a window's longest wave, after which it no longer holds a pattern


def choosing_bytes(problem: Equations) -> int:
    """That rank 0 holds while it chooses, before the run's own arrays exist."""
    return 8 * (2 * MOST_TIMES + 16) * min(Window.whole(problem).values, MOST_VALUES)


def answer(
    bench: Bench,
    readers: Sequence[Reader],
    landings: Sequence[float],
    error: float,
    run: Run,
    total: float,
) -> tuple[Waypoints, float]:
    """One that can show this `error`; and the `total` budget, which grows with the run."""
    problem, second = bench.setup.problem, bench.second
    state, start = StoredState(problem, readers), Progress(Timeline(second.control.step))
    times = waypoint_times(landings, second.control.step)
    earned = _SHARE * seconds(second, second.control.step, run) / _CHEAPER  # by each step

    def solved(window: Window | None) -> Waypoints:
        bench.limit = bench.spent + _FIRST * total * (1.4 if window else 0.7)
        sample = Sample(bench, state, start, landings, window)
        if sample.survey and _may_wrap(sample):
            sample.window, cells = replace(sample.window, wraps=True), np.ones(sample.window.shape)
            scales = sample.ranges.scales
            sample.weights = sample.survey.weights(sample.window, sample.data, cells > 0, scales)
        return first_solution(sample, times, error)

    # A small sample tells how many steps it takes.
    way = solved(None)
    while way.times != times and earned * way.attempts > 2 * total:
        total = earned * way.attempts
        way = solved(way.sample.window)
    total, steps = max(total, earned * way.attempts), min(way.forecast, 10 * way.attempts)

    def cost(window: Window) -> float:
        return steps * bench.seconds(window)

    window = Window.largest(problem, MOST_VALUES, cost, _FIRST * total)
    if cost(window) > 1.2 * _FIRST * total:  # the whole grid, taken for being not far larger
        window = Window.largest(problem, MOST_VALUES, cost, _FIRST * total / 3)
    if window.shape != way.sample.window.shape or (way.times != times and way.blow_up is None):
        way = solved(window)
    bench.limit = max(_ANSWER * total, bench.spent + 0.35 * total)
    return converged(way, error), total


def is_narrow(window: Window, end: float) -> bool:
    """Whether diffusion evens it out, so that it comes to rest sooner than the whole grid."""
    return not window.is_whole and decay_rates(window.components)[0] * end > _DECAYED


def _may_wrap(sample: Sample) -> bool:
    """Closed cuts mirror the data, which makes noise stronger there. Joined ones need no seam."""
    window = sample.window
    if is_narrow(window, 4 * sample.landings[-1]):  # Its longest wave would be half as long.
        return False
    for axis in np.flatnonzero(np.not_equal(window.shape, window.problem.grid.shape)):
        for u in sample.data:
            squares = np.square(u - np.roll(u, 1, axis))
            seam, inside = (each.mean() for each in np.split(squares, [1], axis))
            if not seam <= _ROUGHER**2 * inside:
                return False
    return True
