"""Solves a sample of the case ahead of the run: the early look, and trials of other settings."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import closing
from copy import deepcopy
from dataclasses import replace
from typing import Self

import numpy as np

from sifrk_mpi.accuracy.error import Error, Ranges, compare
from sifrk_mpi.accuracy.second import Bench, Counted, Second
from sifrk_mpi.accuracy.survey import State, Survey
from sifrk_mpi.accuracy.window import MOST_VALUES, Change, Window
from sifrk_mpi.core.arrays import Array, shifted
from sifrk_mpi.core.errors import SolverError
from sifrk_mpi.stepping.setup import Setup
from sifrk_mpi.stepping.timeline import Progress, Timeline

_PARTS = 6  # A pair is compared each time that it has used this part of its budget.
_SECOND_STEPS = 300  # that a sample should be able to afford
_MOST_STORED = 24  # of the landings, that an early look compares at


class Pair:
    """The run's own scheme and the second solution, side by side on one window."""

    def __init__(self, bench: Bench, window: Window, ranges: Ranges) -> None:
        self.own, self.second = Counted(bench, bench.setup, window), Second(bench, window, ranges)

    def start(self, values: Array, error: Array | float, progress: Progress) -> None:
        self.own.start(values, progress)
        self.second.start(values - error, progress)

    def follow(
        self, landings: Sequence[float], times: Collection[float], edits: Mapping[float, Change]
    ) -> Iterator[tuple[float, Array, Array]]:
        """Steps through the `landings` while the budget lasts. Yields a time and both solutions.

        It does so after each step that reaches one of the `times`, and between them.
        """
        own, second, bench, times = self.own, self.second, self.own.bench, sorted(times)
        part, spent = bench.left / _PARTS, bench.spent
        for until in landings:
            while own.time < until and own.seconds <= bench.left:
                finite, now = own.survives_step(until), own.time
                is_due = now >= times[0] or bench.spent >= spent + part or not finite
                if not second.follow(now, land=is_due or now in edits):
                    return
                for solution in (own, second) if now in edits else ():
                    solution.edit(edits[now])
                if is_due:
                    right = second.values()
                    yield now, own.values() if finite else right * np.nan, right
                    times, spent = [time for time in times if time > now], bench.spent
                if not finite:
                    return

    def close(self) -> None:
        self.own.close()
        self.second.close()


class Sample:
    """The whole grid or a window on it, from one time on.

    The run will land on the times `landings`, and store its solution there.
    """

    def __init__(
        self,
        bench: Bench,
        state: State,
        progress: Progress,
        landings: Sequence[float],
        window: Window | None = None,
    ) -> None:
        """It has the shape of `window`, or else one that suits the budget."""
        self.bench, self.landings, self._progress = bench, landings, deepcopy(progress)
        self.start, self.ranges = progress.timeline.time, Ranges(bench.setup)
        problem, seconds = bench.setup.problem, bench.left / _SECOND_STEPS
        self.window = window or Window.largest(problem, MOST_VALUES / 4, bench.seconds, seconds)
        self.survey: Survey | None = None
        if not self.window.is_whole:
            self.survey = survey = state.read([], self.ranges.scales)[1]
            self.ranges.include(survey.low, survey.high)
            cell = survey.busiest_cell(bench.setup, self.start, self.ranges.scales)
            self.window = Window.around(problem, cell, self.window.shape)
        (self.data,), _ = state.read([self.window.box])
        self.weights = self.survey and self.survey.weights(
            self.window, self.data, self.window.inner, self.ranges.scales
        )
        self.stored = landings[:: -(len(landings) // _MOST_STORED + 1)]
        self.errors: list[Error] = []
        self.known: dict[float, tuple[Array, Array]] = {}
        """The second solution and the scales: the latest, and where the answer is first wrong."""
        self.blow_up: float | None = None
        """The time that the second solution could not pass."""

    def look(self) -> Self:
        """Solves it both ways, for as long as the budget lasts."""
        times, kept = [*self.stored, *np.linspace(self.start, self.landings[-1], 9)[1:-1]], None
        with closing(Pair(self.bench, self.window, self.ranges)) as pair:
            pair.start(self.data, 0.0, self._progress)
            try:
                for time, found, right in pair.follow(self.landings, times, {}):
                    self.known = {t: self.known[t] for t in self.known if t == kept}
                    self.known[time] = right, self.ranges.scales
                    self.errors.append(error := self._error(time, found))
                    kept = kept or (time if time in self.stored and error.severity > 1 else None)
            except SolverError:
                self.blow_up = pair.second.time
        own, second, end = pair.own, pair.second, self.landings[-1]
        self.own_step = own.step
        self.second_step = (second.time - self.start) / (second.attempts or 1)
        self.second_steps = second.attempts + (end - second.time) / second.step
        """That the second solution would take to the end, if it went on as it stopped."""
        return self

    def trial(self, setup: Setup) -> tuple[list[Error], Counted] | None:
        """The errors of these settings at the `known` times, and their finished solution.

        Its `attempts` give the cost. None if the budget ends first.
        """
        errors, start = [], Progress(Timeline(setup.control.step, self.start))
        with closing(Counted(self.bench, setup, self.window)) as own:
            own.start(self.data, start)
            for time in sorted(self.known):
                if (found := self._solved(own, time)) is None:
                    return None
                errors.append(self._error(time, found))
        return errors, own

    def confirms(self, error: Error) -> bool:
        """Whether an error is not made by a window's cuts: then other cuts give the same value."""
        window = self.window
        if window.is_whole:
            return True
        inner, (k, *cell) = window.within(16), error.cell
        smaller = replace(window, box=shifted(inner, window.corner))
        bench = replace(self.bench, limit=math.inf)
        with closing(Counted(bench, bench.setup, smaller)) as own:
            own.start(self.data[:, *inner], self._progress)
            found = self._solved(own, error.time)
        assert found is not None
        gap = abs(found[k, *(cell + window.corner - smaller.corner)] - error.found)
        return bool(gap < abs(error.found - error.right) / 4) or not math.isfinite(gap)

    def _error(self, time: float, found: Array) -> Error:
        return compare(self.bench.setup, time, found, *self.known[time], self.weights)

    def _solved(self, own: Counted, time: float) -> Array | None:
        steps = 0 if own.control.tolerances else (time - own.time) / own.control.step
        if steps * own.seconds > own.bench.left:
            return None
        for until in [*(each for each in self.landings if each < time), time]:
            while own.time < until:
                if own.seconds > own.bench.left:
                    return None
                if not own.survives_step(until):
                    return own.values() * np.nan
        return own.values()
