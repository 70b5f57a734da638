"""Solves a sample of the case ahead of the run: the early look, and trials of other settings."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import closing
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from sifrk_mpi.accuracy.error import Error, Ranges, compare
from sifrk_mpi.accuracy.second import Bench, Counted, Second
from sifrk_mpi.accuracy.survey import State, Survey
from sifrk_mpi.accuracy.window import MOST_VALUES, Change, Window, shifted
from sifrk_mpi.core.arrays import Array
from sifrk_mpi.core.errors import SolverError
from sifrk_mpi.model.reactions import Reactions
from sifrk_mpi.stepping.setup import Setup
from sifrk_mpi.stepping.timeline import Progress, Timeline

_PARTS = 6  # A pair is compared each time that it has used this part of its budget.
_SECOND_STEPS = 300  # that a sample should be able to afford


class Pair:
    """The run's own scheme and the second solution, side by side on one window."""

    def __init__(self, bench: Bench, window: Window, ranges: Ranges) -> None:
        self.own, self.second = Counted(bench, bench.setup, window), Second(bench, window, ranges)

    def follow(
        self,
        landings: Sequence[float],
        compared: Collection[float] = (),
        every: float = math.inf,
        edits: Mapping[float, Change] | None = None,
    ) -> Iterator[tuple[float, Array, Array]]:
        """Steps through the `landings` while the budget lasts. Yields a time and both solutions.

        It does so at the last landing, at those in `compared`, and at least at intervals `every`.
        """
        own, second, budget = self.own, self.second, self.own.budget
        part, time, spent = budget.left / _PARTS, own.time, budget.spent
        for until in landings:
            while own.time < until and budget.left >= own.seconds:
                finite = _step(own, until)
                now, edit = own.time, (edits or {}).get(own.time)
                due = now == landings[-1] or now in compared or not finite
                due = due or now >= time + every or budget.spent >= spent + part
                if not second.follow(now, land=due or edit is not None):
                    return
                for each in (own, second) if edit else ():
                    each.edit(edit)  # type: ignore[arg-type]
                if due:
                    right = second.values()
                    yield now, own.values() if finite else right * np.nan, right
                    time, spent = now, budget.spent
                if not finite:
                    return

    def close(self) -> None:
        self.own.close()
        self.second.close()


def _step(own: Counted, until: float) -> bool:
    """Whether the step has a finite result."""
    try:
        own.advance(until)
    except SolverError:
        return False
    return own.solution.engine.looks_finite()


@dataclass(frozen=True)
class Trial:
    """What some settings give on a sample."""

    errors: list[Error]
    """At each time of which the sample knows the second solution."""
    seconds: float
    """That as many steps would take on the whole grid, by the cost model."""


@dataclass(frozen=True)
class Look:
    errors: list[Error]
    """In the order of time."""
    jumps: list[tuple[float, Array]]
    """At those times: a `Survey.jumps` of the run's scheme."""
    own_step: float
    second_steps: float
    """That the second solution would take to the end, if it went on as it stopped."""
    second_step: float
    """Its mean."""
    blow_up: float | None
    """The time that the second solution could not pass."""


class Sample:
    """The whole grid or a window on it, at one time. Its size suits the budget that is left."""

    def __init__(self, bench: Bench, state: State, progress: Progress, ranges: Ranges) -> None:
        self.bench, self.ranges, self.progress = bench, deepcopy(ranges), deepcopy(progress)
        self.start, problem = progress.timeline.time, bench.setup.problem
        seconds = bench.budget.left / _SECOND_STEPS
        window = Window.largest(
            problem, MOST_VALUES / 4, lambda each: bench.seconds(bench.second, each), seconds
        )
        self.survey: Survey | None = None
        self._weights: Array | None = None
        if not window.is_whole:
            _, self.survey = state.read([], ranges.scales)
            cell = busiest_cell(bench.setup, self.survey, self.start, ranges.scales)
            window = Window.around(problem, cell, window.shape)
        self.window, ((self._data,), _) = window, state.read([window.box])
        if self.survey:
            trusted = np.zeros(window.shape, bool)
            trusted[window.inner] = True
            self._weights = self.survey.weights(window, self._data, trusted, ranges.scales)
        self.known: dict[float, tuple[Array, Array]] = {}
        """The second solution and the fields' scales, at a few times."""

    def look(self, landings: Sequence[float], stored: Collection[float]) -> Look:
        """Solves it both ways, while the budget lasts. The last landing is the end."""
        errors, jumps, blow_up, span = [], [], None, landings[-1] - self.start
        with closing(Pair(self.bench, self.window, self.ranges)) as pair:
            own, second = pair.own, pair.second
            own.load(self._data, self.progress)
            second.load(self._data, self.progress)
            kept = None
            try:
                for time, found, right in pair.follow(landings, stored, span / 8):
                    scales = self.ranges.scales
                    errors.append(error := self._compare(time, found, right, scales))
                    jumps.append((time, Survey.of(self.window.box, right, scales).jumps))
                    second.aim(error.rms, 0)
                    # The latest, and the first that shows a wrong answer to the user.
                    self.known = {t: v for t, v in self.known.items() if t == kept}
                    self.known[time] = right, scales
                    if kept is None and time in stored and error.severity > 1:
                        kept = time
            except SolverError:
                blow_up = second.time
            steps = second.attempts + (landings[-1] - second.time) / second.step
            mean = (second.time - self.start) / max(second.attempts, 1) or second.step
            return Look(errors, jumps, own.step, steps, mean, blow_up)

    def trial(self, setup: Setup, landings: Sequence[float] = ()) -> Trial | None:
        """Solves it with these settings; None if the budget ends first."""
        errors, start = [], Progress(Timeline(setup.control.step, self.start))
        with closing(Counted(self.bench, setup, self.window)) as own:
            own.load(self._data, start)
            for until in sorted({*self.known, *(t for t in landings if t < max(self.known))}):
                finite = True
                while finite and own.time < until:
                    if own.budget.left < own.seconds:
                        return None
                    finite = _step(own, until)
                if not finite or until in self.known:
                    right, scales = self.known.get(until) or self.known[max(self.known)]
                    found = own.values() if finite else right * np.nan
                    errors.append(self._compare(until, found, right, scales))
                if not finite:
                    break
            whole = Window.whole(setup.problem)
            return Trial(errors, own.attempts * self.bench.seconds(setup, whole))

    def confirms(self, error: Error, landings: Sequence[float]) -> bool:
        """Whether an error is the run's, and not made by the window's cuts.

        If it is, the run's scheme gives the same value there on a window with other cuts.
        """
        window = self.window
        if window.is_whole:
            return True
        margins = [
            slice(p.start // 2, (p.stop + n) // 2)
            for p, n in zip(window.inner, window.shape, strict=True)
        ]
        smaller = replace(window, box=shifted(tuple(margins), window.corner))
        with closing(Counted(self.bench, self.bench.setup, smaller)) as own:
            own.load(self._data[:, *margins], self.progress)
            for until in [*(t for t in landings if t < error.time), error.time]:
                while own.time < until:
                    if not _step(own, until):
                        return not math.isfinite(error.found)
            k, *cell = error.cell
            value = own.values()[k, *(cell + window.corner - smaller.corner)]
        return bool(abs(value - error.found) < abs(error.found - error.right) / 4)

    def _compare(self, time: float, found: Array, right: Array, scales: Array) -> Error:
        return compare(self.bench.setup, time, found, right, scales, self._weights)


def busiest_cell(setup: Setup, survey: Survey, time: float, scales: Array) -> Sequence[int]:
    """Where a step will change most, as far as one state tells: by its roughness and by f."""
    problem, grid = setup.problem, setup.problem.grid
    axes = zip(survey.cells[::-1], grid.lower, grid.spacing, strict=True)
    at = [lower + (cells + 0.5) * h for cells, lower, h in axes]
    f = Reactions(problem.components, setup.stabilization.reactions)(survey.values, at, time)
    f[[each.mobility is not None for each in problem.components]] = 0  # That is no rate.
    change = np.nan_to_num(np.abs(f.T) / scales).max(axis=1) * setup.control.step
    activity, (roughest, cell) = change + survey.roughness, survey.roughest
    # Among many cells that are nearly as busy, one in the middle is the most typical.
    busy = np.flatnonzero(activity >= max(activity.max(), roughest) / 2)
    if not busy.size:
        return cell
    middle = survey.cells[:, busy].mean(axis=1, keepdims=True)
    nearest = busy[np.argmin(np.square(survey.cells[:, busy] - middle).sum(axis=0))]
    return list(survey.cells[:, nearest])
