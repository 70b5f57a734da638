"""The check beside a run: when it looks, what it may spend, and what a checkpoint keeps of it."""

import base64
import math
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from sifrk_mpi.accuracy import words
from sifrk_mpi.accuracy.beside import Errors, Interval, Reading, WholeGrid, Windows
from sifrk_mpi.accuracy.budget import LOOK_SECONDS, READ_SECONDS, allowed_seconds
from sifrk_mpi.accuracy.error import Error
from sifrk_mpi.accuracy.second import TOLERANCE
from sifrk_mpi.accuracy.survey import Piece, RunningState, State, StoredState
from sifrk_mpi.accuracy.verdict import Alarm, Verdict
from sifrk_mpi.accuracy.window import MOST_VALUES, Change, Window
from sifrk_mpi.core.arrays import Reader, readers
from sifrk_mpi.core.errors import SolverError
from sifrk_mpi.stepping.setup import Setup
from sifrk_mpi.stepping.solution import Solution, step_seconds
from sifrk_mpi.stepping.timeline import Progress

_WHOLE_SHARE, _READING_SHARE = 0.8, 0.25  # of the budget; windows get the rest of the first
_LOOKS = {"whole": 16, "windows": 32}  # at even times, beside those after 1, 2, 4, ... steps
_LONGEST_WAIT = 10.0  # seconds of the run's work between looks: a stop must not wait for long
# Windows wait until they can go on for these shares of the budget, or for so many steps between
# them. A shorter stretch shows only how an error starts, and not whether it adds up.
_STRETCHES, _STRETCH_STEPS = (1 / 9, 1 / 3), 70
_ENDLESS = 1e12  # seconds: a budget that can still be shared out
_FURTHER = 4  # times as far as was known: then it looks ahead again
_SHIFT = 0.01  # of a steady state, as the order of the scheme predicts it


class Check:
    """Calls are collective. `data` give the present state, and are used only here.

    Rank 0 solves for all, so that the findings do not depend on the ranks. Only a large grid that
    must be checked whole is shared by all.
    """

    def __init__(
        self,
        setup: Setup,
        mode: str,
        run: Solution,
        chunks: Callable[[], Iterator[Piece]],
        data: Sequence[Reader],
        restart: Mapping[str, Any],
    ) -> None:
        self._setup, self._mode, self._progress = setup, mode, run.progress
        self._whole, comm = Window.whole(setup.problem), run.comm or MPI.COMM_SELF
        noisy = any(each.noise for each in setup.problem.components)
        self._is_shared = mode == "whole" and not noisy and self._whole.values > MOST_VALUES
        self._state = RunningState(setup.problem, chunks, comm, self._is_shared)
        self._step_seconds = step_seconds(setup.method, run.task, setup.control, run.process_grid)
        self._read_seconds = 1e-3 + READ_SECONDS * self._whole.values / comm.size
        self._start = self.end = self._foreseen = self._stored_at = run.time
        self._first_step, self._looked_at, self._looks = run.progress.step_count, 0, 0
        self._interval = Interval(deepcopy(run.progress))
        self._follower: WholeGrid | Windows | None = None
        self._error: Error | None = None
        self._saved: dict[str, Any] = {} if mode == "off" else restart.get("accuracy", {})
        self._earlier = np.array(self._saved.get("unseen", [0, 0]))  # no field holds these errors
        unknown = dict.fromkeys(("rms", "max", "until", "where", "jump", "statistics", "followed"))
        self.table: dict[str, Any] = unknown | {"since": run.time} | self._saved.get("table", {})
        """As summary.json has it."""
        self.table |= {"check": mode, "noise": noisy}
        self.alarms: list[Alarm] = []
        for old in restart.get("alarms", ()):  # Those of the first release have no kind.
            kind = old.get("kind") or ("rounding" if old["voids_claim"] else "error")
            self.alarms.append(Alarm(old["text"], old["since"], kind))
        self._has_ended, self._is_tight, self._tightest = mode == "off", False, 1e-8
        self._spent = self._reserve = self._window_seconds = 0.0
        if comm.rank == 0 or self._is_shared:
            self._verdict = verdict = Verdict(setup, data, run.time, self.alarms, MPI.COMM_SELF)
            self._bench = verdict.bench
            if self._saved:
                verdict.ranges.include(*np.array(self._saved["ranges"]))
                verdict.jumps = np.array(self._saved["jumps"], float)
        self._lead(lambda: None)

    def look_at_steady_states(self) -> None:
        """A step that moves them is wrong whatever the end, which may not be known yet."""
        control, scheme = self._setup.control, self._setup.control.scheme
        is_exact = control.tolerances or scheme.keeps_steady_states
        stiffness = 0 if is_exact else max(control.kappas) * control.step

        def foresee() -> None:
            self._foresee([self._start + control.step * math.ceil(10 + 20 / stiffness)])
            if alarm := self._verdict.alarms.get("error"):
                self._verdict.alarms["error"] = replace(alarm, since=self._start)

        if min(stiffness, 10) ** scheme.order >= _SHIFT * math.factorial(scheme.order + 1):
            self._lead(foresee)

    def expect(self, landings: Sequence[float]) -> None:
        """The run will land on these times. The last is its end, as far as that is known."""
        is_first, before, self.end = self.end == self._start, self.end, landings[-1]
        is_news = any(before < alarm.since <= self.end for alarm in self.alarms)
        if is_news or self.end - self._start >= _FURTHER * (self._foreseen - self._start):
            self._foreseen = self.end
            self._lead(lambda: self._foresee(landings))
        if is_first and not self._has_ended:
            self._lead(self._begin)

    def note_step(self, edit: Change | None, landed: bool, is_settled: bool) -> bool:
        """Whether to `look` now. To read a state that is not settled changes its rounding."""
        interval, time, steps = self._interval, self._progress.timeline.time, self._steps
        if self._has_ended:
            return False
        interval.times.append(time)
        if edit:
            interval.edits[time] = edit
        affordable = _READING_SHARE * self._allowed() * (1 + self._done) / 2 / self._read_seconds
        is_further = time - self._start >= 2 * (self._stored_at - self._start)
        is_whole = self.table["where"] == "whole"
        can_look = is_whole or self._spare >= self._stretch
        is_wanted = is_further or self._looks < 2 * affordable
        if landed and (is_wanted if can_look else is_further and time == self.end):
            self._stored_at = time
            return True
        is_due = (
            steps >= 2 * self._looked_at
            or interval.span >= (self.end - self._start) / _LOOKS[self.table["where"]]
            or (steps - self._looked_at) * self._step_seconds >= _LONGEST_WAIT
        )
        return is_due and can_look and (is_settled or self._is_tight) and self._looks < affordable

    def look(self, is_stored: bool) -> None:
        """Brings the findings up to the present. `is_stored`: the user sees this state."""
        if not self._has_ended and self.end > self._start:
            interval, self._interval = self._interval, Interval(deepcopy(self._progress))
            self._looks, self._looked_at = self._looks + 1, self._steps
            self._lead(lambda: self._look(interval, is_stored))

    def restart_state(self) -> dict[str, Any]:
        """A checkpoint's field does not show the error in it, so that is kept beside it."""
        self.look(is_stored=False)
        kept = self._state.led(self._kept)
        return {"alarms": list(map(asdict, self.alarms)), **({"accuracy": kept} if kept else {})}

    def close(self) -> None:
        if self._follower:
            self._follower.close()
        for holder in ("_follower", "_verdict", "_state"):  # of arrays, and of the run's engine
            vars(self).pop(holder, None)

    @property
    def _steps(self) -> int:
        return self._progress.step_count - self._first_step

    @property
    def _done(self) -> float:
        return (self._progress.timeline.time - self._start) / (self.end - self._start)

    @property
    def _spare(self) -> float:
        """What windows may spend now: they must last to the end."""
        return self._allowed() - self._spent - self._reserve * (1 - self._done)

    @property
    def _stretch(self) -> float:
        least, most = (share * self._allowed() for share in _STRETCHES)
        return min(max(_STRETCH_STEPS * self._window_seconds, least), most)

    def _allowed(self, steps: float = 0) -> float:
        seconds = max(steps, self._steps) * self._step_seconds
        return _ENDLESS if self._mode == "whole" else allowed_seconds(seconds)

    def _lead(self, work: Callable[[], None]) -> None:
        """Tells all ranks what `work` finds. Whatever befalls the check, the run goes on."""

        def findings() -> tuple[Any, ...]:
            try:
                with np.errstate(all="ignore"):
                    work()
            except Exception as error:
                if self._is_shared:  # The other ranks may be waiting.
                    raise
                self._give_up(f"the check has failed with {error!r}")
            alarms = list(self._verdict.alarms.values())
            seconds = self._bench.spent, self._reserve, getattr(self._follower, "seconds", 0)
            return self.table, alarms, self._has_ended, self._is_tight, seconds

        self.table, self.alarms, self._has_ended, self._is_tight, costs = self._state.led(findings)
        self._spent, self._reserve, self._window_seconds = costs

    def _give_up(self, cause: str) -> None:
        self._has_ended = True
        self._verdict.warn("unmeasured", words.unmeasured(self.table["until"], cause))

    def _foresee(self, landings: Sequence[float]) -> None:
        bench = self._bench
        seconds = 0 if self._has_ended else min(LOOK_SECONDS, (self._allowed() - bench.spent) / 4)
        self._verdict.foresee(seconds, self._state, self._progress, landings)
        bench.spent += 2 * self._read_seconds

    def _begin(self) -> None:
        """Chooses the whole grid or windows, by the steps that the early look foretells."""
        bench, sample, control = self._bench, self._verdict.sample, self._setup.control
        if not bench.serves:
            return self._give_up("no second solution serves this equation")
        own_step = sample.own_step if sample and control.tolerances else control.step
        steps, own_steps = sample.second_steps if sample else 1, (self.end - self._start) / own_step
        bench.limit, was_whole = self._allowed(own_steps), self.table["where"] != "windows"
        errors = [_unpacked(self._whole, each) for each in self._saved.get("errors", ())]
        seconds = _WHOLE_SHARE * bench.left / steps
        is_cheap = Window.largest(self._whole.problem, MOST_VALUES, bench.seconds, seconds).is_whole
        if self.table["noise"] or not (self._mode == "whole" or (is_cheap and was_whole)):
            self._begin_windows(self._state, self._progress, (steps, own_steps), errors)
        else:
            if self._is_shared:
                bench = self._bench = replace(bench, comm=self._state.comm)
            ranges, errors = self._verdict.ranges, errors if was_whole else []
            self._follower = WholeGrid(bench, self._state, self._progress, ranges, errors)
            # Its steps go as tolerance^(-1/3), and a few for each of the run's beat any scheme.
            most = min(steps + 3 * own_steps + 100, bench.left / 2 / self._follower.seconds)
            self._tightest = TOLERANCE * min(max(steps / most, 0.05), 1) ** 3
            self._is_tight = 3 * steps * self._follower.seconds > bench.left  # of budget
            self.table["where"] = "whole"
        self._aim(sample.errors[-1].rms if sample and sample.errors else 0.0)

    def _begin_windows(
        self, state: State, at: Progress, steps: tuple[float, float], errors: Errors
    ) -> None:
        bench, sample = self._bench, self._verdict.sample
        survey = sample.survey if sample and not self._steps else None
        self._follower = Windows(bench, state, at, self._verdict.ranges, errors, steps, survey)
        self._reserve = (self._allowed() - bench.spent) / 2 / (1.01 - self._done)
        self._tightest, self._is_tight = max(self._tightest, TOLERANCE / 10), True
        self.table["where"] = "windows"

    def _aim(self, error: float) -> None:
        is_short = isinstance(self._follower, Windows) and self._follower.is_short
        tightest = TOLERANCE if is_short else self._tightest
        self._bench.tolerance = min(max(error / 3, tightest), 3 * TOLERANCE)

    def _look(self, interval: Interval, is_stored: bool) -> None:
        table, verdict, time = self.table, self._verdict, self._progress.timeline.time
        if interval.times and (reading := self._measure(interval)):
            error, jumps, followed = reading
            self._aim(error.rms if error else math.inf)
            verdict.note_jumps(time, jumps, error)
            if np.isfinite(shares := verdict.jumps / verdict.ranges.scales).any():
                table["jump"] = float(np.nanmax(shares))
            if error:
                rms, largest = np.add(self._earlier, (error.rms, error.max)).clip(0, 1e300).tolist()
                self._error = replace(error, rms=rms, max=largest)
                followed += (table["followed"] or 0) * ((table["until"] or 0) - table["since"])
                table |= {"rms": rms, "max": largest, "until": time}
                table["statistics"] = min(error.statistics, rms)
                table["followed"] = round(followed / (time - table["since"]), 6)
        if self._error and self._error.time == time:
            whole = self._follower if isinstance(self._follower, WholeGrid) else None
            right = whole.right if whole and not self._is_shared else None
            verdict.judge(self._error, is_stored, whole is not None, right)
        elif is_stored and not self._has_ended and 2 * (table["until"] or 0) < time + self._start:
            cause = "the second solution needs more steps than its budget allows"
            verdict.warn("unmeasured", words.unmeasured(table["until"], cause))

    def _measure(self, interval: Interval) -> Reading | None:
        bench, follower = self._bench, self._follower
        bench.spent += self._read_seconds
        if isinstance(follower, WholeGrid):
            bench.limit = self._allowed() * (_WHOLE_SHARE + (1 - _WHOLE_SHARE) * self._done**2)
            try:
                if reading := follower.measure(self._state, interval, self._progress):
                    return reading
            except SolverError:
                self._has_ended, time = True, follower.second.time
                self._verdict.warn("error", words.blow_up(self._setup.options, time), time)
                return None
            # The budget has run short. Windows go on from the last look.
            follower.close()
            state = StoredState(self._whole.problem, readers(follower.values, self._whole.box))
            span, bench.limit = self.end - interval.before.timeline.time, self._allowed()
            steps = span / follower.second.step, span / self._progress.dt
            self._begin_windows(state, interval.before, steps, follower.errors)
        assert self._follower
        self._spent = bench.spent
        bench.limit = bench.spent + max(self._spare, self._stretch)
        return self._follower.measure(self._state, interval, self._progress)

    def _kept(self) -> dict[str, Any]:
        if not (follower := self._follower):
            return self._saved
        table, ranges, errors = self.table, self._verdict.ranges, []
        unseen = (self._earlier + follower.unseen).tolist()
        if self._is_shared:  # Too large to keep: its size is added to what arises later.
            unseen = [table["rms"] or 0, table["max"] or 0]
        for window, error in () if self._is_shared else follower.errors:
            scales = np.abs(error).reshape(len(error), -1).max(axis=1) + 1e-300
            packed = zlib.compress((error.T / scales).T.astype("<f2").tobytes(), 1)
            box = [[part.start, part.stop] for part in window.box]
            errors.append([box, scales.tolist(), base64.b64encode(packed).decode()])
        jumps = [None if math.isnan(each) else each for each in self._verdict.jumps.tolist()]
        limits = [ranges.low.tolist(), ranges.high.tolist()]
        return dict(table=table, ranges=limits, jumps=jumps, unseen=unseen, errors=errors)  # noqa: C408


def _unpacked(whole: Window, packed: Sequence[Any]) -> tuple[Window, Any]:
    box, scales, text = packed
    window = replace(whole, box=tuple(slice(*ends) for ends in box))
    values = np.frombuffer(zlib.decompress(base64.b64decode(text)), "<f2")
    return window, (values.reshape(-1, *window.shape).T * np.array(scales)).T
