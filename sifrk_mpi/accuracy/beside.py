"""Follows the run with a second solution: on the whole grid, or on windows.

The run goes first. At each look, the second solution catches up with it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sifrk_mpi.accuracy.error import Error, Gather, Ranges, compare
from sifrk_mpi.accuracy.sample import Pair, busiest_cell
from sifrk_mpi.accuracy.second import Bench, Second
from sifrk_mpi.accuracy.survey import State, Survey
from sifrk_mpi.accuracy.window import Change, Window
from sifrk_mpi.core.arrays import Array, Box, box_shape
from sifrk_mpi.core.errors import SolverError
from sifrk_mpi.stepping.timeline import Progress

_DEPARTED = 0.1  # of the range: a window that is this far from the run no longer shows it
_BUSIER = 2  # times: then a place outside the windows gets one of its own


@dataclass
class Interval:
    """What the run has done since the last look."""

    start: float
    times: list[float] = field(default_factory=list)
    """Those that its steps have ended at."""
    edits: dict[float, Change] = field(default_factory=dict)


@dataclass(frozen=True)
class Reading:
    error: Error | None
    """None if the second solution has not got anywhere."""
    jumps: Array
    followed: float
    """For how long, of the interval."""


class WholeGrid:
    """`fetch` gives the run's present values in a box. Calls are collective on the bench's ranks.

    `error` is the run less the second solution, as last seen in this rank's `box`.
    """

    def __init__(
        self,
        bench: Bench,
        fetch: Callable[[Box], Array],
        ranges: Ranges,
        progress: Progress,
        error: Array | None = None,
    ) -> None:
        assert bench.comm
        self._setup, self._fetch, self._ranges = bench.setup, fetch, ranges
        self._gather: Gather = bench.comm.allgather
        self.second = Second(bench, Window.whole(bench.setup.problem), ranges)
        self.box = self.second.solution.engine.box
        values = fetch(self.box)
        self.error = np.broadcast_to(0.0, values.shape) if error is None else error
        values -= self.error
        self.second.load(values, progress)

    def measure(self, interval: Interval) -> Reading | None:
        """None if the budget has ended first."""
        second, now, shape = self.second, interval.times[-1], self._setup.problem.grid.shape
        for time in sorted({*interval.edits, now}):
            if not second.follow(time):
                return None
            if time in interval.edits:
                second.edit(interval.edits[time])
        # One more cell on each side shows the jumps between the ranks' blocks.
        wider = tuple(
            slice(p.start, min(p.stop + 1, n)) for p, n in zip(self.box, shape, strict=True)
        )
        found, scales, right = self._fetch(wider), self._ranges.scales, second.values()
        jumps = np.max(self._gather(Survey.of(wider, found, scales).jumps), axis=0)
        found = found[:, *map(slice, box_shape(self.box))]
        error = compare(self._setup, now, found, right, scales, gather=self._gather)
        self.error = np.subtract(found, right, out=right)
        return Reading(error, jumps, now - interval.start)

    def close(self) -> None:
        self.second.close()


class Track:
    """A window that follows the error as it moves.

    Its `error`, the run's scheme less the second solution, lasts. Its state is taken anew from the
    run whenever the cuts have made it another.
    """

    def __init__(self, bench: Bench, window: Window, ranges: Ranges, error: Array) -> None:
        self._bench, self.window, self._ranges, self.error = bench, window, ranges, error
        self.pair = Pair(bench, window, Ranges(bench.setup))
        self.measured: Error | None = None
        self.is_stale = True
        self.unseen = np.zeros(2)
        """The rms and the largest error that are estimated to have arisen while it stood still."""

    def load(self, values: Array, progress: Progress) -> None:
        self.pair.second.ranges.include(self._ranges.low, self._ranges.high)
        self.pair.own.load(values, progress)
        self.pair.second.load(values - self.error, progress)
        self.values, self.is_stale = values, False

    def follow(self, interval: Interval, values: Array, survey: Survey) -> float:
        """Up to the run, which now has these `values`, or as far as the budget lasts: how long."""
        scales, inner, before = self._ranges.scales, (slice(None), *self.window.inner), self.error
        units, changes, last = scales.reshape(-1, *[1] * len(inner[1:])), [], None
        try:
            for time, own, right in self.pair.follow(interval.times, edits=interval.edits):
                if np.isfinite(own).all():
                    changes.append(
                        (time - interval.start, _rms((own - right - before)[inner] / units))
                    )
                    last = time, own, right
        except SolverError:  # The cuts may be to blame.
            self.error = np.zeros_like(before)
        self.values, self.is_stale = values, True
        if not last:
            return 0.0
        time, own, right = last
        departure = np.abs((own - values) / units).max(axis=0)
        has_departed, is_behind = departure[inner[1:]].max() > _DEPARTED, time < interval.times[-1]
        limit = math.inf if is_behind else max(_DEPARTED, np.median(departure[inner[1:]]))
        trusted = np.zeros(self.window.shape, bool)
        trusted[inner[1:]] = departure[inner[1:]] <= limit
        self.error = np.where(departure <= limit, own - right, before)
        self._ranges.include(*(extreme(right[:, trusted], axis=1) for extreme in (np.min, np.max)))
        weights = survey.weights(self.window, own, trusted, scales)
        error = compare(
            self._bench.setup, interval.times[-1], own, right, self._ranges.scales, weights
        )
        self.is_stale, size = has_departed or is_behind, _rms(self.error[inner] / units)

        # What it missed is forgotten as fast as what it saw.
        if not has_departed and size < (earlier := _rms(before[inner] / units)):
            self.unseen *= size / earlier
        figures = np.array([error.rms, error.max])
        power = _growth_power(changes) if is_behind else 0.0
        stretch = (interval.times[-1] - interval.start) / changes[-1][0]
        made = figures * changes[-1][1] / (size or 1)
        self.unseen += made * (stretch**power - 1)
        rms, largest = np.maximum(figures, np.minimum(figures + self.unseen, 1)).tolist()
        self.measured = replace(error, rms=rms, max=largest)
        if is_behind and has_departed:  # The error no longer fits the state.
            self.unseen += np.maximum(figures - made, 0) + power * made
            self.error = np.zeros_like(before)
        for when, change in interval.edits.items():
            if when > time:
                change(self.window.box, self.error)
        return changes[-1][0]

    def centre(self) -> Array:
        """Of the error, as a cell of the grid; its own if that is near."""
        window, squares = self.window, np.square(self.error.T / self._ranges.scales).T.sum(axis=0)
        middle = (np.array(window.shape) - 1) / 2
        if not 0 < (total := squares.sum()) < math.inf:
            return np.asarray(window.corner + middle)
        centre = np.array([(squares * at).sum() for at in np.indices(window.shape, sparse=True)])
        far = np.abs(centre / total - middle) > middle / 4
        return np.asarray(window.corner + np.where(far, centre / total, middle))


class Windows:
    """One track; and a second one if the run is much busier elsewhere. The larger error counts."""

    def __init__(
        self,
        bench: Bench,
        state: State,
        ranges: Ranges,
        progress: Progress,
        shape: Sequence[int],
        earlier: Sequence[tuple[Window, Array]] = (),
        survey: Survey | None = None,
    ) -> None:
        """`earlier` has windows of any shape with their errors. `survey` is the present one."""
        self._bench, self._state, self._ranges, self._shape = bench, state, ranges, shape
        self._survey = survey or state.read([], ranges.scales)[1]
        self.tracks: list[Track] = []
        for window, error in earlier:
            if window.is_whole:
                _, *cell = np.unravel_index(
                    np.argmax(np.abs(error.T) / ranges.scales), error.T.shape
                )[::-1]
            else:
                cell = list(window.corner + (np.array(window.shape) - 1) / 2)
            self.tracks.append(self._track(cell, window, error))
        if not self.tracks:
            time = progress.timeline.time
            self.tracks = [
                self._track(busiest_cell(bench.setup, self._survey, time, ranges.scales))
            ]
        self._load(progress, self.tracks)

    def measure(self, interval: Interval, progress: Progress, seconds: float) -> Reading:
        """It may spend that long."""
        tracks, budget, span = self.tracks, self._bench.budget, interval.times[-1] - interval.start
        blocks, survey = self._state.read([each.window.box for each in tracks], self._ranges.scales)
        self._ranges.include(survey.low, survey.high)
        scales, limit, followed, busiest = self._ranges.scales, budget.spent + seconds, [], 0.0
        jumps = survey.jumps
        for n, (track, values) in enumerate(zip(tracks, blocks, strict=True)):
            busiest = max(busiest, np.abs((values - track.values).T / scales).max())
            jumps = np.maximum(jumps, Survey.of(track.window.box, values, scales).jumps)
            budget.allow((limit - budget.spent) / (len(tracks) - n))
            followed.append(track.follow(interval, values, survey))
        errors = [track.measured for track in tracks if track.measured]
        error = max(errors, key=lambda each: each.severity, default=None) if any(followed) else None
        if error:
            error = replace(error, time=interval.times[-1], rms=max(each.rms for each in errors))

        if min(followed) < span:
            window, cost = tracks[0].window, lambda w: self._bench.seconds(self._bench.second, w)
            self._shape = Window.largest(
                window.problem, window.values, cost, cost(window) / 3
            ).shape
        self.tracks = [self._moved(track) for track in tracks]
        if cell := self._busier_cell(survey, busiest):
            self.tracks.sort(key=lambda each: -each.measured.severity if each.measured else 0)
            for track in self.tracks[1:]:
                track.pair.close()
            self.tracks[1:] = [self._track(cell)]
        self._survey = survey
        self._load(progress, [track for track in self.tracks if track not in tracks])
        return Reading(error, jumps, max(followed))

    def close(self) -> None:
        for track in self.tracks:
            track.pair.close()

    def _track(
        self, cell: Sequence[float], old: Window | None = None, error: Array | None = None
    ) -> Track:
        window = Window.around(self._bench.setup.problem, cell, self._shape)
        if old and error is not None:
            return Track(self._bench, window, self._ranges, window.taken_from(old, error))
        zeros = np.zeros((len(window.problem.components), *window.shape))
        return Track(self._bench, window, self._ranges, zeros)

    def _moved(self, track: Track) -> Track:
        cell = list(track.centre())
        if Window.around(track.window.problem, cell, self._shape) == track.window:
            return track
        track.pair.close()
        moved = self._track(cell, track.window, track.error)
        moved.measured, moved.unseen = track.measured, track.unseen
        return moved

    def _busier_cell(self, survey: Survey, busiest: float) -> list[int]:
        """One outside the windows that has changed far more than any inside, if there is one."""
        changes = np.abs((survey.values - self._survey.values).T / self._ranges.scales).max(axis=1)
        # A small spot may fall between the probes, but then its edge gets rougher.
        changes = np.append(changes, survey.roughest[0] - self._survey.roughest[0])
        cells = np.column_stack([survey.cells, survey.roughest[1]])
        for track in self.tracks:
            changes[track.window.holds(cells)] = 0
        found = changes.max() > _BUSIER * busiest + 1e-6
        return list(cells[:, np.argmax(changes)]) if found else []

    def _load(self, progress: Progress, new: Sequence[Track]) -> None:
        blocks, _ = self._state.read([track.window.box for track in new]) if new else ([], None)
        for track, values in zip(new, blocks, strict=True):
            track.values = values
        for track in self.tracks:
            if track.is_stale:
                track.load(track.values, progress)


def _rms(values: Array) -> float:
    return math.sqrt(np.mean(np.square(values)))


def _growth_power(changes: Sequence[tuple[float, float]]) -> float:
    """p in change ∝ timeᵖ: 1 for a lag that adds up, and 0 for an error that has settled."""
    times, sizes = np.transpose(changes)
    peaks, half = np.maximum.accumulate(sizes), (len(times) - 1) // 2
    if len(times) < 2 or not peaks[half]:
        return 1.0
    return min(math.log(peaks[-1] / peaks[half]) / math.log(times[-1] / times[half]), 1.0)
