"""One job: claim a folder, start or resume its run, and end with the right status."""

import os
import shlex
import shutil
from functools import partial
from time import monotonic

from mpi4py import MPI

from sifrk_mpi.case import Case, load_case
from sifrk_mpi.engine.methods import choose_method
from sifrk_mpi.job.admission import check_fresh_start, is_finished, open_folder
from sifrk_mpi.job.estimate import aligned, describe, disk_bytes, verdict
from sifrk_mpi.job.failure import end_after
from sifrk_mpi.job.launcher import check_launcher, launched_rank
from sifrk_mpi.job.loop import march
from sifrk_mpi.job.memory import shortage
from sifrk_mpi.job.recorder import Recorder
from sifrk_mpi.job.request import FINISHED, STOPPED, Console, Request
from sifrk_mpi.job.resuming import continued_case
from sifrk_mpi.job.stopping import Deadline, Signals, find_deadline
from sifrk_mpi.job.summary import Summary
from sifrk_mpi.job.versions import mpi_library
from sifrk_mpi.output.checkpoints import Checkpoint, CheckpointField, newest_sound
from sifrk_mpi.output.collective import on_root
from sifrk_mpi.output.fields import PARALLEL
from sifrk_mpi.output.folder import Folder
from sifrk_mpi.output.layout import Layout
from sifrk_mpi.output.sizes import size_text
from sifrk_mpi.solver.solver import Solver
from sifrk_mpi.solver.together import ranks_per_node
from sifrk_mpi.text import read_text


class Job:
    def __init__(
        self, request: Request, console: Console, signals: Signals, started: float
    ) -> None:
        self._request, self._console, self._signals = request, console, signals
        self._started = started
        self._comm = MPI.COMM_WORLD
        self._folder: Folder | None = None
        self._recorder: Recorder | None = None

    def execute(self) -> int:
        """Do the job on all ranks, and return its exit status."""
        if launched_rank() > 0 and self._comm.size == 1:
            return FINISHED  # the first copy refuses for all, and must not be killed before it has
        spare = self._comm.Dup()
        try:
            return self._work()
        except Exception as error:
            return end_after(error, spare, self._report)
        finally:
            self._release()
            spare.Free()

    def _work(self) -> int:
        comm, request, console = self._comm, self._request, self._console
        check_launcher(comm.size, mpi_library())
        name = request.case
        case = (
            on_root(comm, lambda: load_case(name, request.overrides)) if name is not None else None
        )
        layout = on_root(comm, lambda: self._claim(case))
        checkpoint = newest_sound(comm, layout, console.warn) if request.resume else None
        if checkpoint:
            changes = (layout, checkpoint, case, request.overrides, comm.size)
            case = on_root(comm, lambda: continued_case(*changes))
            if on_root(comm, partial(is_finished, layout, case, checkpoint.step)):
                console.say(f"{layout.root} is finished; --set time.end=... would extend it")
                return FINISHED
        else:
            case = on_root(comm, lambda: check_fresh_start(layout, case, request))
        return self._run(case, layout, checkpoint)

    def _claim(self, case: Case | None) -> Layout:
        self._folder = open_folder(self._request, case, self._console.say)
        return self._folder.layout

    def _run(self, case: Case, layout: Layout, checkpoint: Checkpoint | None) -> int:
        comm, console = self._comm, self._console
        past = checkpoint.record if checkpoint else None
        tableau = past.tableau if past else on_root(comm, lambda: _tableau_text(case))
        with case.origin.blame():
            self._check_memory(case)
            initial = CheckpointField(checkpoint) if checkpoint else case.initial
            restart = past.restart if past else None
            solver = Solver.for_run(case.problem, initial, case.options, comm, case.end, restart)
        summary = Summary(case, solver, monotonic() - self._started, past)
        on_root(comm, lambda: self._announce(case, solver, layout, checkpoint))
        limit = (self._started, self._request.wall_time, console.warn)
        deadline = find_deadline(*limit) if comm.rank == 0 else Deadline(self._started)

        recorder = Recorder(case, solver, layout, self._folder, summary, console, tableau)
        self._recorder = recorder
        if past:
            recorder.resume(past)
        else:
            recorder.start()
        reason = march(case, solver, recorder, console, self._signals, deadline)
        recorder.close("stopped" if reason else "finished", reason or "")
        self._conclude(solver, recorder, layout, reason)
        solver.close()
        return STOPPED if reason else FINISHED

    def _check_memory(self, case: Case) -> None:
        comm = self._comm
        task = case.options.task(case.problem)
        method = choose_method(case.options.method, task, comm.size, ranks_per_node(comm))
        process_grid = method.process_grid(task, comm.size, case.options.process_grid)
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        refusal = shortage(case, method, process_grid, node.size) if node.rank == 0 else None
        node.Free()
        if refusal := comm.allreduce(refusal, lambda first, second: first or second):
            raise refusal

    def _announce(
        self, case: Case, solver: Solver, layout: Layout, checkpoint: Checkpoint | None
    ) -> None:
        say, warn = self._console.say, self._console.warn
        lines = describe(case, solver.process_grid)
        lines |= verdict(solver.bounds, solver.kappa, solver.bound_guaranteed, solver.bound_reason)
        lines["output"] = str(layout.root)
        if checkpoint:
            lines["resuming"] = f"from step {checkpoint.step}, t = {checkpoint.time:g}"
        say(aligned(lines))
        if not PARALLEL and self._comm.size > 1:
            warn("this h5py has no MPI, so rank 0 writes for all: the same files, but slower")
        for warning in solver.warnings:
            warn(warning)
        needed = disk_bytes(case) - sum(path.stat().st_size for path in layout.results())
        if 0 < (free := shutil.disk_usage(layout.root).free) < needed:
            warn(f"the run needs about {size_text(needed)} of disk; {size_text(free)} are free")

    def _conclude(
        self, solver: Solver, recorder: Recorder, layout: Layout, reason: str | None
    ) -> None:
        say, summary = self._console.say, recorder.summary
        folder = shlex.quote(str(layout.root))
        if summary.bound_exceeded:
            self._console.warn(f"over the whole run, {recorder.excess()}")
        if reason:
            say(f"Stopped with a checkpoint at t = {solver.time:g}: {reason}.")
            say(f"To go on: sifrk-mpi resume {folder}")
            return
        seconds, state = summary.seconds_per_step, solver.state
        pace = f" of {1000 * seconds:,.2f} ms" if seconds else ""
        figures = f"max norm {state.max_norm:.7g}, energy {state.energy:.7g}"
        say(f"Finished at t = {state.time:g} after {state.step:,} steps{pace}: {figures}.")
        say(f"To see it: sifrk-mpi report {folder}, or open {layout.series} in ParaView")

    def _report(self, message: str) -> None:
        self._console.error(message)
        if self._recorder:
            self._recorder.fail(message.partition("\n")[0])
        self._release()

    def _release(self) -> None:
        if self._folder:
            self._folder.release()


def _tableau_text(case: Case) -> str | None:
    return read_text(case.options.scheme.name) if os.path.isabs(case.options.scheme.name) else None
