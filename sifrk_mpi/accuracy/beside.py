"""Follows the run with a second solution: on the whole grid, or on windows.

The run goes first. At each look, the second solution catches up with it.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sifrk_mpi.accuracy.budget import COMPARED_SECONDS, START_SECONDS
from sifrk_mpi.accuracy.error import Error, Ranges, compare
from sifrk_mpi.accuracy.sample import Pair
from sifrk_mpi.accuracy.second import Bench, Second
from sifrk_mpi.accuracy.survey import State, Survey
from sifrk_mpi.accuracy.window import Change, Window, most_values
from sifrk_mpi.core.arrays import Array, box_shape
from sifrk_mpi.core.errors import SolverError
from sifrk_mpi.stepping.timeline import Progress

_DEPARTED = 0.1  # of the range: a window that is this far from the run no longer shows it
_SMOOTHER = 4  # times, while the grid is not: then a front has left the window
_BUSIER = 2  # times: then a place outside the windows gets one of its own

Errors = list[tuple[Window, Array]]
"""The run less the second solution, on some windows."""
Reading = tuple[Error | None, Array, float]
"""The error if any was measured, `Survey.jumps`, and for how long the run was followed."""


@dataclass
class Interval:
    """What the run has done since the last look."""

    before: Progress
    times: list[float] = field(default_factory=list)  # that its steps have ended at
    edits: dict[float, Change] = field(default_factory=dict)

    @property
    def span(self) -> float:
        return self.times[-1] - self.before.timeline.time


class WholeGrid:
    """Calls are collective on the bench's ranks. Arrays are of this rank's cells, as last seen."""

    unseen = np.zeros(2)

    def __init__(
        self, bench: Bench, state: State, progress: Progress, ranges: Ranges, errors: Errors
    ) -> None:
        self._whole = Window.whole(bench.setup.problem)
        self.second = Second(bench, self._whole, ranges)
        self.seconds = self.second.seconds  # of a step
        (self.values,), _ = state.read([self.second.engine.box])
        self.right = self.values - errors[0][1] if errors else self.values
        self.second.start(self.right, progress)

    @property
    def errors(self) -> Errors:
        return [(self._whole, np.nan_to_num(self.values - self.right))]

    def measure(self, state: State, interval: Interval, progress: Progress) -> Reading | None:
        """None if the budget ends first."""
        second, now, box = self.second, interval.times[-1], self.second.engine.box
        for time in sorted({*interval.edits, now}):
            if not second.follow(time):
                return None
            if time in interval.edits:
                second.edit(interval.edits[time])
        # One more cell along each axis shows the jumps between the ranks' blocks.
        ends = zip(box, self._whole.shape, strict=True)
        wider = tuple(slice(part.start, min(part.stop + 1, n)) for part, n in ends)
        del self.values, self.right
        (found,), _ = state.read([wider])
        scales, gather = second.ranges.scales, second.bench.comm.allgather
        jumps = np.max(gather(Survey.of(wider, found, scales).jumps), axis=0)
        self.values, self.right = found[:, *map(slice, box_shape(box))], second.values()
        error = compare(second.bench.setup, now, self.values, self.right, scales, gather=gather)
        return error, jumps, interval.span

    def close(self) -> None:
        self.second.close()


class Track:
    """A window that moves with its `error`, which is the run's scheme less the second solution.

    The error lasts, while the state is taken anew from the run once the cuts have made it another.
    """

    def __init__(self, bench: Bench, window: Window, ranges: Ranges, error: Array) -> None:
        self._setup, self.window, self._ranges, self.error = bench.setup, window, ranges, error
        self.pair, self.is_stale = Pair(bench, window, Ranges(bench.setup)), True
        self.values: Array | None = None  # the run's, as last seen
        self.figures = np.zeros(2)  # the rms and the largest error
        self.unseen = np.zeros(2)  # the part of those that is not in `error`
        self.measured: Error | None = None
        self.is_lost = self.is_short = False  # Its front has left it; its budget has ended.

    def follow(self, interval: Interval, values: Array, survey: Survey, smoothing: float) -> float:
        """Up to the run, which now has these `values`, or while it can: for how long.

        `smoothing` is the grid's roughness, over what it was at the last look.
        """
        inner, scales = self.window.inner & ~np.isnan(values[0]), self._ranges.scales
        before, now = self.error, interval.times[-1]
        units = scales.reshape(-1, *[1] * inner.ndim)

        def size(error: Array) -> float:
            return math.sqrt(np.square(error / units)[:, inner].mean())

        least = self._roughness(self.values) * min(smoothing, 1) / _SMOOTHER
        self.values, self.is_stale, self.is_lost = values, True, self._roughness(values) < least
        count = len(interval.times) if self.is_lost else 0  # After 1, 2, 4, ... steps: is it gone?
        times = [now, *(interval.times[2**n - 1] for n in range(count.bit_length()))]
        self.is_short, sizes = True, [(0.0, size(before))]
        with suppress(SolverError):  # The cuts may be to blame.
            for time, found, second in self.pair.follow(interval.times, times, interval.edits):
                has_left = self.is_lost and self._roughness(found) < least
                self.is_short = time < now and not has_left
                if has_left and (sizes[1:] or self.figures.any()):
                    break
                if np.isfinite(found[:, inner]).all():
                    reached, own, right = time, found, second
                    sizes.append((time - now + interval.span, size(own - right)))
        if not sizes[1:]:
            self.forget()
            return 0.0
        departure, is_behind = np.abs((own - values) / units).max(axis=0), reached < now
        has_departed = departure[inner].max() > _DEPARTED
        alike = is_behind | (departure <= max(_DEPARTED, np.median(departure[inner])))
        self.error = np.where(alike, np.nan_to_num(own - right), before)
        self.is_stale, trusted = is_behind or has_departed, alike & inner
        self._ranges.include(right[:, trusted].min(axis=1), right[:, trusted].max(axis=1))
        weights = survey.weights(self.window, own, trusted, self._ranges.scales)
        error = compare(self._setup, now, own, right, self._ranges.scales, weights)

        is_void = self.is_lost or (is_behind and has_departed)  # The error no longer fits.
        self._add_up(error, sizes, interval.span, may_fade=not has_departed, is_void=is_void)
        (rms, largest), share = self.figures.tolist(), error.statistics / (error.rms or 1)
        is_estimated = is_behind or rms > 2 * error.rms
        self.measured = replace(
            error, rms=rms, max=largest, statistics=share * rms, is_estimated=is_estimated
        )
        for edit in (edit for time, edit in interval.edits.items() if time > reached):
            edit(self.window.box, self.error)
        return sizes[-1][0]

    def _add_up(
        self,
        error: Error,
        sizes: list[tuple[float, float]],
        span: float,
        may_fade: bool,
        is_void: bool,
    ) -> None:
        """`sizes` are the times and the error's sizes in a stretch, which began a `span` ago."""
        (_, first), (middle, half), (end, last) = sizes[0], sizes[(len(sizes) - 1) // 2], sizes[-1]
        seen = np.array([error.rms, error.max])
        fading = last / first if may_fade and last < first else 1  # What it missed fades alike.
        # It goes on as in the stretch's second half. In the first, part of it may only settle.
        rate = seen * max(last - half, 0) / (last or 1) / (end - middle)
        self.unseen = np.minimum(fading * self.unseen + rate * (span - end), 1)
        self.figures = seen + self.unseen
        if is_void:  # What only settles will be seen again.
            self.unseen = self.unseen + (seen if first else np.minimum(rate * end, seen))
            self.error = 0 * self.error

    def forget(self) -> None:
        """Keeps only the error's size."""
        if self.error.any():
            self.error, self.unseen = 0 * self.error, self.figures

    def centre(self) -> Array:
        """The window's, as a cell of the grid; or the error's, along axes where that has left."""
        squares, centre = np.square(self.error.T / self._ranges.scales).T.sum(axis=0), []
        for at in np.indices(self.window.shape, sparse=True):
            mean, middle = np.sum(squares * at) / squares.sum(), at.mean()
            spread = np.sqrt(np.sum(squares * (at - mean) ** 2) / squares.sum())
            centre.append(mean if abs(mean - middle) > max(spread, middle / 4) else middle)
        return np.asarray(self.window.corner + centre)

    def _roughness(self, u: Any) -> float:
        box = self.window.within(4)
        return Survey.of(box, u[:, *box], self._ranges.scales).roughest[0]


class Windows:
    """One track; and a second one if the run is much busier elsewhere. The larger error counts."""

    def __init__(
        self,
        bench: Bench,
        state: State,
        progress: Progress,
        ranges: Ranges,
        errors: Errors,
        steps: tuple[float, float],
        survey: Survey | None,
    ) -> None:
        """It goes on from earlier `errors`. `survey` is of the present state, if one is at hand.

        The budget that is left must do for that many `steps` of the second solution and the run.
        """
        self._bench, self._ranges, self._steps = bench, ranges, steps
        self._seconds = 0.7 * bench.left
        self._survey = survey or state.read([], ranges.scales)[1]
        self._fitted: object = None
        self._fit(progress.step_count > 0)
        cell = self._survey.busiest_cell(bench.setup, progress.timeline.time, ranges.scales)
        self._tracks = [] if errors else [self._track(cell)]
        for window, error in errors:
            peak = np.unravel_index(np.argmax(np.abs(error.T / ranges.scales).T), error.shape)[1:]
            at = peak if window.is_whole else window.centre
            self._tracks.append(self._track(np.array(at) if error.any() else cell, window, error))
        self.is_short = self._cost(self._tracks[0].window) > bench.left  # of budget
        self._start(state, progress)

    @property
    def errors(self) -> Errors:
        return [(track.window, track.error) for track in self._tracks]

    @property
    def seconds(self) -> float:
        return self._tracks[0].pair.second.seconds

    @property
    def unseen(self) -> Array:
        return np.asarray(np.max([track.unseen for track in self._tracks], axis=0))

    def measure(self, state: State, interval: Interval, progress: Progress) -> Reading:
        tracks, bench = self._tracks, self._bench
        limit, scales = bench.limit, self._ranges.scales
        blocks, survey = state.read([track.window.box for track in tracks], scales)
        self._ranges.include(survey.low, survey.high)
        bench.spent += START_SECONDS + COMPARED_SECONDS * sum(each.size for each in blocks)
        jumps, followed, busiest = survey.jumps, [], 0.0
        smoothing = survey.roughest[0] / (self._survey.roughest[0] or 1)
        for n, (track, values) in enumerate(zip(tracks, blocks, strict=True)):
            change = np.nanmax(np.abs((values - track.values).T / scales))
            jumps = np.maximum(jumps, Survey.of(track.window.box, values, scales).jumps)
            bench.limit = bench.spent + (limit - bench.spent) / (len(tracks) - n)
            followed.append(track.follow(interval, values, survey, smoothing))
            busiest = max(busiest, change)
        tracks.sort(key=lambda track: -track.measured.severity if track.measured else 0)
        if error := tracks[0].measured if any(followed) else None:
            rms = max(track.measured.rms for track in tracks if track.measured)
            error = replace(error, time=interval.times[-1], rms=rms)

        if is_short := any(track.is_short for track in tracks):
            self.is_short, self._seconds = True, self._cost(tracks[0].window) / 3
        cell, change = survey.most_changed(self._survey, [t.window for t in tracks], scales)
        self._survey, first = survey, tracks[0]
        self._fit(has_stepped=True)
        is_busier = change > _BUSIER * busiest + 1e-6
        if first.is_lost or (is_busier and is_short):  # Its error counts as having gone there.
            first.forget()
            self._tracks = [self._moved(first, cell)]
        else:
            self._tracks, second = [self._moved(first, first.centre())], tracks[-1]
            if second is not first and not is_short and (second.is_lost or not is_busier):
                self._tracks.append(
                    self._moved(second, cell if second.is_lost else second.centre())
                )
            elif is_busier:
                self._tracks.append(self._track(cell))
        for track in {*tracks} - {*self._tracks}:
            track.pair.close()
        self._start(state, progress)
        return error, jumps, max(followed)

    def close(self) -> None:
        for track in self._tracks:
            track.pair.close()

    def _cost(self, window: Window) -> float:
        bench, (second, own) = self._bench, self._steps
        looks = 3 * COMPARED_SECONDS * window.values * min(own, 30)
        return second * bench.seconds(window) + own * bench.seconds(window, bench.setup) + looks

    def _fit(self, has_stepped: bool) -> None:
        """Sets the windows' shape. Only a step shows whether the equation varies along an axis."""
        problem, jumps = self._bench.setup.problem, self._survey.jumps.T / self._ranges.scales
        flat = has_stepped & (jumps.max(axis=1) < 1e3 * np.finfo(self._survey.values.dtype).eps)
        if self._fitted != (given := (self._seconds, flat.tolist())):
            self._shape = Window.largest(problem, most_values(problem), self._cost, *given).shape
            self._fitted = given

    def _track(self, cell: Array, old: Window | None = None, error: Array | None = None) -> Track:
        window = Window.around(self._bench.setup.problem, cell, self._shape)
        zeros = np.zeros((len(window.problem.components), *window.shape))
        taken = zeros if old is None or error is None else window.taken_from(old, error)
        return Track(self._bench, window, self._ranges, taken)

    def _moved(self, track: Track, cell: Array) -> Track:
        if Window.around(track.window.problem, cell, self._shape) == track.window:
            return track
        moved = self._track(cell, track.window, track.error)
        moved.measured, moved.figures, moved.unseen = track.measured, track.figures, track.unseen
        return moved

    def _start(self, state: State, progress: Progress) -> None:
        new = [track.window.box for track in self._tracks if track.values is None]
        blocks = iter(state.read(new)[0] if new else ())
        for track in (track for track in self._tracks if track.is_stale):
            track.values = next(blocks) if track.values is None else track.values
            track.is_stale = False
            track.pair.second.ranges.include(self._ranges.low, self._ranges.high)
            track.pair.start(track.values, track.error, progress)
