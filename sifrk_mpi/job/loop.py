"""The loop of a run: step, record, and agree on when to pause or stop."""

import signal
from time import monotonic
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from sifrk_mpi.case import Case
from sifrk_mpi.job.recorder import Recorder, same_time, timetable
from sifrk_mpi.job.request import Console
from sifrk_mpi.job.stop_when import stop_condition
from sifrk_mpi.job.stopping import Deadline, Signals
from sifrk_mpi.solver.solver import Solver

FLUSH_SECONDS = 0.5

# What a rank asks for after a step. All do the largest; a signal is _SIGNAL + its number.
_GO_ON, _FLUSH, _CHECKPOINT, _DEADLINE, _SIGNAL = range(5)
_FINISH = _SIGNAL + signal.NSIG


class Ending(NamedTuple):
    """As summary.json tells it."""

    status: str
    message: str = ""


def time_loop(
    case: Case,
    solver: Solver,
    recorder: Recorder,
    console: Console,
    signals: Signals,
    deadline: Deadline,
) -> Ending:
    """Step until the run is finished, or must stop short of that.

    No stop comes before the first step, so a job that requeues itself cannot do so for ever.
    """
    comm, step_seconds = solver.comm, recorder.summary.step_seconds
    table, condition = timetable(case), stop_condition(case)
    needs_state = bool(condition and condition.needs_state)
    interval = 60 * case.checkpoint_minutes
    flush_due, checkpoint_due, slowest = 0.0, monotonic() + interval, 0.0
    action = np.zeros(1, np.intc)

    def condition_holds() -> bool:
        if condition is None:
            return False
        columns = recorder.analysis_row | (recorder.columns() if needs_state else {})
        return condition.holds(solver.step_count, solver.time, columns)

    def finish(early: bool) -> Ending:
        solver.measure_error()
        recorder.row()
        recorder.store(table[case.end])
        return Ending("finished", f"time.stop_when holds: {case.stop_when}" if early else "")

    console.progress(solver.step_count, solver.time, case.end)
    due = {product for time in table if same_time(time, solver.time) for product in table[time]}
    recorder.store(each for each in table[case.end] if each in due or recorder.is_new(each))
    if comm.allreduce(condition_holds(), MPI.LOR):
        return finish(early=solver.time < case.end)
    ahead = [time for time in table if time > solver.time and not same_time(time, solver.time)]
    for until in ahead:
        while solver.time < until:
            row_due = (solver.step_count + 1) % case.history_every == 0
            began, checked = monotonic(), solver.check_seconds
            solver.advance(until, measure=row_due or needs_state)
            seconds = monotonic() - began
            step_seconds.append(seconds - (solver.check_seconds - checked))
            recorder.pass_on_warnings()
            if row_due:
                recorder.row()
            if solver.time == case.end:
                break
            if solver.time == until:
                recorder.store(table[until])

            now, slowest = monotonic(), max(slowest, seconds)
            if condition_holds():
                action[0] = _FINISH
            elif signals.received:
                action[0] = _SIGNAL + signals.received
            elif deadline.near(
                now, slowest + recorder.slice_and_analysis_seconds, recorder.write_seconds
            ):
                action[0] = _DEADLINE
            elif now >= checkpoint_due:
                action[0] = _CHECKPOINT
            else:
                action[0] = _FLUSH if now >= flush_due else _GO_ON
            comm.Allreduce(MPI.IN_PLACE, action, MPI.MAX)
            agreed = int(action[0])
            if agreed == _GO_ON:
                continue
            if agreed == _FINISH:
                return finish(early=True)
            if agreed == _DEADLINE:
                return Ending("stopped", f"{deadline.name} is near")
            if agreed > _SIGNAL:
                return Ending("stopped", f"{signal.Signals(agreed - _SIGNAL).name} was received")
            if agreed == _CHECKPOINT:
                recorder.checkpoint()
                checkpoint_due = monotonic() + interval
            recorder.flush()
            console.progress(solver.step_count, solver.time, case.end)
            flush_due = monotonic() + FLUSH_SECONDS
    return finish(early=False)
