"""The check beside a run: when it looks, what it may spend, and what a checkpoint keeps of it."""

from __future__ import annotations

import base64
import math
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sifrk_mpi.accuracy.beside import Interval, Reading, WholeGrid, Windows
from sifrk_mpi.accuracy.budget import Budget, reading_seconds, step_seconds
from sifrk_mpi.accuracy.error import Error
from sifrk_mpi.accuracy.sample import Look
from sifrk_mpi.accuracy.second import Bench
from sifrk_mpi.accuracy.survey import Piece, RunningState
from sifrk_mpi.accuracy.verdict import Alarm, Verdict
from sifrk_mpi.accuracy.window import MOST_VALUES, Change, Window
from sifrk_mpi.core.arrays import Array, Box, Reader
from sifrk_mpi.core.errors import SolverError
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.stepping.setup import Setup
from sifrk_mpi.stepping.solution import Solution

if TYPE_CHECKING:
    from mpi4py import MPI

# The budget is the larger of these two: seconds, plus a share of the run's own work. With the
# trials for a warning's advice, and compiling, that makes 5 s or a tenth of the run.
_BUDGETS = ((3.0, 0.015), (0.0, 0.08))
_EARLY_SECONDS = 0.6
_WHOLE_SHARE, _READING_SHARE = 0.8, 0.25  # of the budget; the rest of the first is for windows
_LOOKS = {"whole": 16, "windows": 48}  # at even times, beside those after 1, 2, 4, ... steps
_LONGEST_WAIT = 10.0  # seconds of the run's work between looks: a stop must not wait for long
_SHORTEST_STRETCH = 0.05  # seconds: less shows too little of how an error grows
_FURTHER = 4  # times as far as was known: then it looks ahead again
_SHIFT = 0.01  # of a steady state, as the order of the scheme predicts it


@dataclass
class Findings:
    """All that rank 0 tells the others after a look."""

    table: dict[str, Any]
    """As summary.json has it."""
    alarms: list[Alarm] = field(default_factory=list)
    spent: float = 0.0
    has_ended: bool = False


class Check:
    """Calls are collective. `readers` give the present data, and are used only here.

    Rank 0 solves for all, so the findings do not depend on the ranks. Only a large grid that is to
    be checked whole is shared by all.
    """

    def __init__(
        self,
        setup: Setup,
        mode: str,
        run: Solution,
        chunks: Callable[[], Iterator[Piece]],
        readers: Sequence[Reader],
        comm: MPI.Intracomm,
        process_grid: Sequence[int],
        restart: Mapping[str, Any],
    ) -> None:
        from mpi4py import MPI

        self._setup, self._mode, self._progress = setup, mode, run.progress
        self._state, self._whole = (
            RunningState(setup.problem, chunks, comm),
            Window.whole(setup.problem),
        )
        self._is_shared = mode == "whole" and self._whole.values > MOST_VALUES
        self._step_seconds = step_seconds(setup.method, run.task, setup.control, process_grid)
        self._read_seconds = reading_seconds(self._whole.values / comm.size)
        self._start = self.end = self._foreseen = run.time
        self._work = self._work_at_look = 0.0
        self._looks, self._steps_at_look, self._stored_at = 0, 0, run.time
        self._attempts = self._first_attempts = self._attempted()
        self._interval, self._budget, self._reserve = Interval(run.time), Budget(), 0.0
        self._follower: WholeGrid | Windows | None = None
        self._error: Error | None = None
        self._saved = restart.get("accuracy") if mode != "off" else None
        self._followed, self._unseen = 0.0, np.zeros(2)
        table = dict.fromkeys(("rms", "max", "until", "where", "jump", "statistics", "followed"))
        table = (self._saved["table"] if self._saved else table | {"since": run.time}) | {
            "check": mode
        }
        self.findings = Findings(table, has_ended=mode == "off")
        alarms = [  # Those of the first release have no kind.
            Alarm(**{"kind": "rounding" if each["voids_claim"] else "error", **each})
            for each in restart.get("alarms", ())
        ]

        def begin() -> None:
            self._verdict = verdict = Verdict(setup, readers, run.time, alarms)
            self._bench = Bench(setup, verdict.second, MPI.COMM_SELF, self._budget)
            if self._saved:
                verdict.ranges.include(*np.array(self._saved["ranges"]))
                verdict.jumps = np.array(self._saved["jumps"], float)
                self._followed = (table["followed"] or 0) * ((table["until"] or 0) - table["since"])

        self._state.on_root(begin)
        self._on_root(lambda: None)

    def look_at_steady_states(self) -> None:
        """A step that moves them is wrong whatever the end, which may not be known yet."""
        control, kappa = self._setup.control, max(self._setup.control.kappas)
        scheme, step = control.scheme, control.step
        if control.tolerances or scheme.keeps_steady_states or self._mode == "off":
            return
        if min(kappa * step, 10) ** scheme.order >= _SHIFT * math.factorial(scheme.order + 1):

            def foresee() -> None:
                self._foresee([self._start + step * math.ceil(10 + 20 / (kappa * step))])
                self._verdict.alarms = [
                    replace(each, since=self._start) if each.kind == "error" else each
                    for each in self._verdict.alarms
                ]

            self._on_root(foresee)

    def expect(self, landings: Sequence[float]) -> None:
        """The run will land on these times. The last is its end, as far as that is known."""
        is_first, self.end = self.end == self._start, landings[-1]
        swamps = any(
            self._foreseen < each.since <= self.end
            for each in self.findings.alarms
            if each.voids_claim
        )
        if not swamps and self.end - self._start < _FURTHER * (self._foreseen - self._start):
            return
        self._foreseen = self.end

        def foresee() -> None:
            look = self._foresee(landings)
            if is_first and not (self.findings.has_ended or self._is_shared):
                self._begin(look)

        self._on_root(foresee)
        if is_first and self._is_shared:
            self._begin_shared()

    def note_step(self, edit: Change | None, landed: bool, is_settled: bool) -> bool:
        """Whether to `look` now. To read a state that is not settled would change its rounding."""
        attempts, time = self._attempted(), self._progress.timeline.time
        self._work += (attempts - self._attempts) * self._step_seconds
        self._attempts, interval = attempts, self._interval
        if self.findings.has_ended:
            return False
        interval.times.append(time)
        if edit:
            interval.edits[time] = edit
        where, steps = self.findings.table["where"] or "whole", attempts - self._first_attempts
        reading = (self._looks + 1) * self._read_seconds
        affordable = _READING_SHARE * self._total() * (1 + self._share_done()) / 2
        if landed:
            is_further = time - self._start >= 2 * (self._stored_at - self._start)
            if is_further or reading <= 2 * affordable:
                self._stored_at = time
                return True
        if where == "windows" and self._available() < _SHORTEST_STRETCH:
            return False
        is_due = (
            steps >= 2 * self._steps_at_look
            or time - interval.start >= (self.end - self._start) / _LOOKS[where]
            or self._work - self._work_at_look >= _LONGEST_WAIT
        )
        may_read = (is_settled or where == "windows") and (reading <= affordable or not self._looks)
        return is_due and may_read

    def look(self, is_stored: bool) -> None:
        """Brings the findings up to the present. `is_stored`: the user sees this state."""
        if self.findings.has_ended or self.end == self._start:
            return
        interval, self._interval = self._interval, Interval(self._progress.timeline.time)
        shared = self._follow_whole(interval) if self._is_shared and interval.times else None
        self._looks, self._work_at_look = self._looks + 1, self._work
        self._steps_at_look = self._attempts - self._first_attempts

        def work() -> None:
            if interval.times:
                self._note(shared if self._is_shared else self._follow(interval), interval)
            self._judge(is_stored)

        self._on_root(work)

    def restart_state(self) -> dict[str, Any]:
        """A checkpoint's field does not show the error in it, so that is kept beside it."""
        self.look(is_stored=False)
        kept = self._state.on_root(self._kept) if self._mode != "off" else None
        alarms = list(map(asdict, self.findings.alarms))
        return {"alarms": alarms, **({"accuracy": kept} if kept else {})}

    def close(self) -> None:
        if self._follower:
            self._follower.close()
        self._follower, self.findings.has_ended = None, True
        for name in ("_verdict", "_state"):  # They hold a sample, and the run's engine.
            vars(self).pop(name, None)

    def _attempted(self) -> int:
        return self._progress.step_count + self._progress.rejected_steps

    def _total(self, work: float | None = None) -> float:
        if self._mode == "whole":
            return math.inf
        return max(seconds + share * (work or self._work) for seconds, share in _BUDGETS)

    def _share_done(self) -> float:
        return (self._progress.timeline.time - self._start) / (self.end - self._start)

    def _available(self) -> float:
        """For windows, which must last to the end."""
        return self._total() - self.findings.spent - self._reserve * (1 - self._share_done())

    def _on_root(self, work: Callable[[], object]) -> None:
        """Whatever befalls the check, the run goes on."""

        def guarded() -> tuple[Findings, float]:
            try:
                with np.errstate(all="ignore"):
                    work()
            except Exception as error:
                self._give_up(f"the check has failed with {error!r}")
            self.findings.alarms, self.findings.spent = (
                list(self._verdict.alarms),
                self._budget.spent,
            )
            return self.findings, self._reserve

        self.findings, self._reserve = self._state.on_root(guarded)

    def _give_up(self, cause: str) -> None:
        self.findings.has_ended = True
        self._warn_unmeasured(cause)

    def _warn_unmeasured(self, cause: str) -> None:
        until = self.findings.table["until"]
        beyond = f" beyond t = {until:.4g}" if until else ""
        cure = "Compare runs with `sifrk-mpi converge`"
        self._verdict.warn("unmeasured", f"the error was not measured{beyond}: {cause}. {cure}")

    def _foresee(self, landings: Sequence[float]) -> Look | None:
        self._budget.allow(min(_EARLY_SECONDS, (self._total() - self._budget.spent) / 4))
        self._budget.spent += 2 * self._read_seconds if self._mode != "off" else 0
        self._budget.limit += 2 * self._read_seconds
        bench = None if self.findings.has_ended or self._budget.left <= 0 else self._bench
        return self._verdict.foresee(bench, self._state, self._progress, landings)

    def _begin(self, look: Look | None) -> None:
        """Chooses the whole grid or windows, by the steps that the early look foretells."""
        bench, whole, span = self._bench, self._whole, self.end - self._start
        second_steps, own_steps = (look.second_steps, span / look.own_step) if look else (0, 0)
        if not self._setup.control.tolerances:
            own_steps = span / self._setup.control.step
        left = self._total(own_steps * self._step_seconds) - self._budget.spent
        earlier = [_unpacked(whole.problem, each) for each in (self._saved or {}).get("errors", ())]
        self._unseen = np.array((self._saved or {}).get("unseen", self._unseen))

        def second_alone(window: Window) -> float:
            return second_steps * bench.seconds(bench.second, window)

        can_be_whole = self._mode == "whole" or self.findings.table["where"] != "windows"
        chosen = Window.largest(whole.problem, MOST_VALUES, second_alone, _WHOLE_SHARE * left)
        if chosen.is_whole and can_be_whole:
            error = whole.taken_from(*earlier[0]) if earlier and earlier[0][0].is_whole else None
            self._follower = WholeGrid(
                bench, self._fetch, self._verdict.ranges, self._progress, error
            )
            self.findings.table["where"] = "whole"
        else:
            self._begin_windows(second_steps, own_steps, left, earlier)
        self._aim(look.errors[-1].rms if look and look.errors else 0)

    def _begin_windows(
        self,
        second_steps: float,
        own_steps: float,
        left: float,
        earlier: list[tuple[Window, Array]],
    ) -> None:
        bench, verdict = self._bench, self._verdict

        def cost(window: Window) -> float:
            seconds = (bench.seconds(each, window) for each in (bench.second, bench.setup))
            return float(np.dot([*seconds], [second_steps, own_steps]))

        values = np.clip(self._whole.values / 64, MOST_VALUES / 2, MOST_VALUES)
        shape = Window.largest(self._whole.problem, values, cost, left / 2).shape
        is_fresh = verdict.sample and verdict.sample.start == self._progress.timeline.time
        survey = verdict.sample.survey if verdict.sample and is_fresh else None
        windows = Windows(
            bench, self._state, verdict.ranges, self._progress, shape, earlier, survey
        )
        self._follower, self.findings.table["where"] = windows, "windows"
        windows.tracks[0].unseen, self._unseen = self._unseen, np.zeros(2)
        self._reserve = (self._total() - self._budget.spent) / 2 / (1.01 - self._share_done())

    def _begin_shared(self) -> None:
        from sifrk_mpi.accuracy.second import second_setup

        comm = self._state.comm
        is_root = comm.rank == 0
        ranges = comm.bcast(self._verdict.ranges if is_root else None)
        keeps_zeros = comm.bcast(is_root and self._verdict.second.method.keeps_zeros)
        bench = Bench(
            self._setup, second_setup(self._setup, keeps_zeros), comm, Budget(limit=math.inf)
        )
        if is_root:
            self._verdict.ranges = ranges
        self._follower = WholeGrid(
            bench, lambda box: self._state.collect([box])[0][0], ranges, self._progress
        )
        self._unseen = np.array((self._saved or {}).get("unseen", self._unseen))
        self.findings.table["where"] = "whole"
        self._aim(0)

    def _fetch(self, box: Box) -> Array:
        return self._state.read([box])[0][0]

    def _aim(self, error: float) -> None:
        """A second solution beats a scheme of its own order with a few times that one's steps."""
        follower, steps = self._follower, 100 + 3 * (self._attempts - self._first_attempts)
        if not self._setup.control.tolerances:
            steps = 100 + 3 * (self.end - self._start) / self._setup.control.step
        if self._budget.spent > self._total() / 3:
            steps = 0
        if isinstance(follower, WholeGrid):
            follower.second.aim(error, steps)
        for track in follower.tracks if isinstance(follower, Windows) else ():
            track.pair.second.aim(max(error, 3e-5), steps)

    def _follow(self, interval: Interval) -> Reading | None:
        follower, budget = self._follower, self._budget
        budget.spent += self._read_seconds
        if isinstance(follower, Windows):
            seconds = self._total() - budget.spent - self._reserve * (1 - self._share_done())
            return follower.measure(interval, self._progress, max(seconds, _SHORTEST_STRETCH))
        budget.limit = _WHOLE_SHARE * self._total()
        reading = self._follow_whole(interval)
        if reading is None and isinstance(follower, WholeGrid) and not self.findings.has_ended:
            # Windows go on from the error as it was last seen.
            error, pace = (
                np.array(follower.error),
                (self.end - interval.start) / follower.second.step,
            )
            for change in interval.edits.values():
                change(self._whole.box, error)
            follower.close()
            steps = (self.end - interval.start) / self._progress.timeline.step
            self._begin_windows(pace, steps, self._total() - budget.spent, [(self._whole, error)])
        return reading

    def _follow_whole(self, interval: Interval) -> Reading | None:
        assert isinstance(self._follower, WholeGrid)
        try:
            reading = self._follower.measure(interval)
        except SolverError:
            self.findings.has_ended = True
            if self._state.comm.rank == 0:
                self._verdict.warn_of_blow_up(self._follower.second.time)
            return None
        if reading and reading.error:
            self._aim(reading.error.rms)
        return reading

    def _note(self, reading: Reading | None, interval: Interval) -> None:
        if not reading:
            return
        table, verdict, error = self.findings.table, self._verdict, reading.error
        verdict.note_jumps(interval.times[-1], reading.jumps, error)
        if np.isfinite(shares := verdict.jumps / verdict.ranges.scales).any():
            table["jump"] = float(np.nanmax(shares))
        if error:
            rms, largest = np.minimum(np.add(self._unseen, (error.rms, error.max)), 1e300).tolist()
            self._error = replace(error, rms=rms, max=largest)
            self._followed += reading.followed
            table |= {"rms": rms, "max": largest, "until": error.time}
            table["statistics"] = (
                min(error.statistics, rms) if math.isfinite(error.statistics) else rms
            )
            table["followed"] = round(self._followed / (error.time - table["since"]), 6)
            self._aim(error.rms)

    def _judge(self, is_stored: bool) -> None:
        follower, error, time = self._follower, self._error, self._progress.timeline.time
        if error and error.time == time:
            if error.severity > 1 and isinstance(follower, WholeGrid) and not self._is_shared:
                right = (
                    self._fetch(self._whole.box) - follower.error if self._verdict.sample else None
                )
            else:
                right = None
            self._verdict.judge(error, is_stored, right, isinstance(follower, WholeGrid))
        elif is_stored and not self.findings.has_ended:
            until = self.findings.table["until"] or self._start
            if time - until > (time - self._start) / 2:
                self._warn_unmeasured("the second solution needs too many steps for its budget")

    def _kept(self) -> dict[str, Any] | None:
        follower, verdict, table = self._follower, self._verdict, self.findings.table
        if not follower:
            return self._saved
        unseen, errors = self._unseen, []
        if isinstance(follower, Windows):
            errors = [_packed(track.window, track.error) for track in follower.tracks]
            unseen = np.max([track.unseen for track in follower.tracks], axis=0)
        elif self._is_shared:  # Too large to keep: it is added to what arises later.
            unseen = np.array([table["rms"] or 0, table["max"] or 0])
        else:
            errors = [_packed(self._whole, follower.error)]
        return {
            "table": table,
            "ranges": [verdict.ranges.low.tolist(), verdict.ranges.high.tolist()],
            "jumps": [None if math.isnan(each) else each for each in verdict.jumps.tolist()],
            "unseen": unseen.tolist(),
            "errors": errors,
        }


def _packed(window: Window, error: Array) -> dict[str, Any]:
    """Three digits of an error are enough."""
    scales = np.abs(error).reshape(len(error), -1).max(axis=1) + 1e-300
    values = zlib.compress((error.T / scales).T.astype("<f2").tobytes(), 1)
    box = [[part.start, part.stop] for part in window.box]
    return {"box": box, "scales": scales.tolist(), "values": base64.b64encode(values).decode()}


def _unpacked(problem: Equations, packed: Mapping[str, Any]) -> tuple[Window, Array]:
    window = Window(problem, tuple(slice(*ends) for ends in packed["box"]))
    values = np.frombuffer(zlib.decompress(base64.b64decode(packed["values"])), "<f2")
    return window, (values.reshape(-1, *window.shape).T * np.array(packed["scales"])).T
