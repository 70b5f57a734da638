"""The loop of a run: step, record, and agree on when to pause or stop."""

import signal
from time import monotonic

import numpy as np
from mpi4py import MPI

from sifrk_mpi.case import Case
from sifrk_mpi.job.recorder import Recorder
from sifrk_mpi.job.request import Console
from sifrk_mpi.job.stopping import Deadline, Signals
from sifrk_mpi.solver.solver import Solver

FLUSH_SECONDS = 0.5

# What a rank may want after a step. The largest wish wins; a signal is _SIGNAL + its number.
_GO_ON, _FLUSH, _CHECKPOINT, _DEADLINE, _SIGNAL = range(5)


def march(
    case: Case,
    solver: Solver,
    recorder: Recorder,
    console: Console,
    signals: Signals,
    deadline: Deadline,
) -> str | None:
    """Step to the end, or return the reason to stop short of it.

    At least one step is taken, so a job that requeues itself cannot do so for ever.
    """
    comm, step_seconds = solver.comm, recorder.summary.step_seconds
    interval = 60 * case.checkpoint_minutes
    flush_due, checkpoint_due, slowest = 0.0, monotonic() + interval, 0.0
    wish = np.zeros(1, np.intc)
    console.progress(solver.step_count, solver.time, case.end)
    for until in [time for time in case.snapshot_times if time > solver.time]:
        while solver.time < until:
            row_due = (solver.step_count + 1) % case.history_every == 0
            began = monotonic()
            solver.advance(until, measure=row_due)
            step_seconds.append(monotonic() - began)
            if row_due:
                recorder.row()
            if solver.time == case.end:
                break
            if solver.time == until:
                recorder.snapshot()

            now, slowest = monotonic(), max(slowest, step_seconds[-1])
            if signals.received:
                wish[0] = _SIGNAL + signals.received
            elif deadline.near(now, slowest, recorder.write_seconds):
                wish[0] = _DEADLINE
            else:
                wish[0] = _CHECKPOINT if now >= checkpoint_due else _FLUSH * (now >= flush_due)
            comm.Allreduce(MPI.IN_PLACE, wish, MPI.MAX)
            agreed = int(wish[0])
            if agreed == _GO_ON:
                continue
            if agreed == _DEADLINE:
                return f"{deadline.name} is near"
            if agreed > _SIGNAL:
                return f"{signal.Signals(agreed - _SIGNAL).name} was received"
            if agreed == _CHECKPOINT:
                recorder.checkpoint()
                checkpoint_due = monotonic() + interval
            recorder.flush()
            console.progress(solver.step_count, solver.time, case.end)
            flush_due = monotonic() + FLUSH_SECONDS
    recorder.row()
    if recorder.snapshot_times[-1] < case.end:
        recorder.snapshot()
    return None
