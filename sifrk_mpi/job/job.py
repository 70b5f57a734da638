"""One job: lock a folder, start or resume its run, and end with the right status."""

import math
import os
import shlex
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any

from mpi4py import MPI

from sifrk_mpi.accuracy.words import measured
from sifrk_mpi.case import Case, load_case
from sifrk_mpi.core.collective import describe_error, meet_or_abort, on_root, ranks_per_node
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import parse_toml, read_text
from sifrk_mpi.engine.methods import choose_method
from sifrk_mpi.job.banner import aligned, describe, domain_lines, verdict, warnings
from sifrk_mpi.job.choosing import chosen_case
from sifrk_mpi.job.estimate import disk_bytes
from sifrk_mpi.job.loop import Ending, time_loop
from sifrk_mpi.job.memory import shortage
from sifrk_mpi.job.recorder import Recorder, same_time, timetable
from sifrk_mpi.job.request import Console, Request
from sifrk_mpi.job.resuming import continued_case
from sifrk_mpi.job.stop_when import check_names
from sifrk_mpi.job.stopping import Deadline, Signals, find_deadline
from sifrk_mpi.job.summary import Summary
from sifrk_mpi.output.checkpoints import Checkpoint, newest_sound
from sifrk_mpi.output.fields import PARALLEL, check_shared_memory
from sifrk_mpi.output.folder import Folder
from sifrk_mpi.output.layout import Layout
from sifrk_mpi.output.results import read_summary
from sifrk_mpi.output.sizes import size_text
from sifrk_mpi.output.visibility import check_folder, check_inputs
from sifrk_mpi.solver.solver import Solver


class Job:
    def __init__(
        self,
        request: Request,
        console: Console,
        signals: Signals,
        started: float,
        comm: MPI.Intracomm,
    ) -> None:
        self._request, self._console, self._signals = request, console, signals
        self._started, self._comm = started, comm
        self._folder: Folder | None = None
        self._solver: Solver | None = None
        self._recorder: Recorder | None = None
        signals.before_exit = self._abandon_setup

    def complete(self) -> tuple[Path, Ending]:
        """Do the job on all ranks. If it fails, all raise, and the folder says why."""
        given = self._comm
        # The caller's messages stay apart from the job's, and both from those about a failure.
        self._comm, spare = given.Dup(), given.Dup()
        try:
            return self._work()
        except BaseException as error:
            meet_or_abort(error, spare, self._before_abort)
            if self._folder:
                self._record_failure(describe_error(error))
            raise
        finally:
            if self._folder:
                self._folder.release()
            if self._solver:
                self._solver.close()
            self._solver = self._recorder = None
            spare.Barrier()  # no rank goes on before the folder is whole and free
            spare.Free()
            self._comm.Free()

    def _work(self) -> tuple[Path, Ending]:
        comm, request, console = self._comm, self._request, self._console
        check_shared_memory(comm)
        case = on_root(comm, self._given_case)
        layout = on_root(comm, lambda: self._lock_folder(case))
        for folder in on_root(comm, layout.folders):
            check_folder(comm, folder)
        checkpoint = newest_sound(comm, layout, console.warn) if request.resume else None
        if checkpoint:
            changes = (layout, checkpoint, case, request.overrides, comm.size)
            case = on_root(comm, lambda: continued_case(*changes))
            if advice := on_root(comm, partial(_finished_already, layout, case, checkpoint)):
                console.say(f"{layout.root} is finished; {advice}")
                return layout.root, Ending("finished")
        else:
            case = on_root(comm, lambda: _check_fresh_start(layout, case, request))
            check_inputs(comm, case.initial_files)
        return layout.root, self._run(case, layout, checkpoint)

    def _given_case(self) -> Case | None:
        request = self._request
        return None if request.case is None else load_case(request.case, request.overrides)

    def _lock_folder(self, case: Case | None) -> Layout:
        self._folder = _open_folder(self._request, case, self._console.say)
        return self._folder.layout

    def _run(self, case: Case, layout: Layout, checkpoint: Checkpoint | None) -> Ending:
        comm, console = self._comm, self._console
        past = checkpoint.record if checkpoint else None
        tableau = past.tableau if past else on_root(comm, lambda: _tableau_text(case))
        with case.origin.blame():
            check_names(case)
            case = chosen_case(case, comm)
            self._check_memory(case)
            initial = checkpoint.fields(case.problem, comm) if checkpoint else case.initial
            restart = past.restart if past else None
            solver = Solver.for_run(
                case.problem,
                initial,
                case.options,
                comm,
                case.end,
                restart,
                looks=list(timetable(case)),
                accuracy=case.accuracy,
            )
        self._solver = solver
        summary = Summary(case, solver, monotonic() - self._started, past)
        per_node = ranks_per_node(comm)
        on_root(comm, lambda: self._announce(case, solver, summary, per_node, layout, checkpoint))
        limit = (self._started, self._request.wall_time, console.warn)
        deadline = on_root(comm, lambda: find_deadline(*limit))
        if comm.rank > 0:
            deadline = Deadline(self._started, name=deadline.name)  # its clock is another

        self._signals.end_setup()
        comm.Barrier()  # nothing is written while SIGTERM could still end a rank at once
        recorder = Recorder(case, solver, layout, self._folder, summary, console, tableau)
        self._recorder = recorder
        if past:
            recorder.resume(past)
        else:
            recorder.start()
        ending = time_loop(case, solver, recorder, console, self._signals, deadline)
        recorder.close(*ending)
        self._recorder = None
        on_root(comm, lambda: self._conclude(solver, summary, layout, ending))
        return ending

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
        self,
        case: Case,
        solver: Solver,
        summary: Summary,
        per_node: int,
        layout: Layout,
        checkpoint: Checkpoint | None,
    ) -> None:
        say, warn = self._console.say, self._console.warn
        lines = describe(case, solver.method, solver.process_grid, per_node)
        lines |= domain_lines(case.problem.grid, summary.inside)
        lines |= verdict(case, solver.setup)
        lines["output"] = str(layout.root)
        if checkpoint:
            lines["resuming"] = f"from step {checkpoint.step}, t = {checkpoint.time:g}"
        say(aligned(lines))
        if not PARALLEL and self._comm.size > 1:
            warn("this h5py has no MPI, so rank 0 writes for all: the same files, but slower")
        for warning in warnings(case, solver.setup):
            warn(warning)
        needed = disk_bytes(case, solver.setup) - sum(
            path.stat().st_size for path in layout.results()
        )
        if 0 < (free := shutil.disk_usage(layout.root).free) < needed:
            warn(f"the run needs about {size_text(needed)} of disk; {size_text(free)} are free")

    def _conclude(self, solver: Solver, summary: Summary, layout: Layout, ending: Ending) -> None:
        say, warn = self._console.say, self._console.warn
        folder, state = shlex.quote(str(layout.root)), solver.state
        if excess := summary.excess():
            warn(f"over the whole run, {excess}")
        if ending.status == "stopped":
            say(f"Stopped with a checkpoint at t = {solver.time:g}: {ending.message}.")
            say(measured(solver.accuracy, solver.time))
            say(f"To go on: sifrk-mpi resume {folder}")
            return
        if ending.message:
            if state.step == 0:
                warn("time.stop_when holds from the start, so no step was taken")
            say(f"{ending.message}.")
        seconds = summary.seconds_per_step
        each = f" of {1000 * seconds:,.2f} ms" if seconds else ""
        figures = f"max norm {state.max_norm:z.7g}"
        figures += "" if math.isnan(state.energy) else f", energy {state.energy:z.7g}"
        say(f"Finished at t = {state.time:g} after {state.step:,} steps{each}: {figures}.")
        say(measured(solver.accuracy, solver.time))
        say(f"To see it: sifrk-mpi report {folder}, or open {layout.series} in ParaView")

    def _abandon_setup(self) -> None:
        if self._folder:
            self._folder.release()
        self._console.say("SIGTERM was received during the set-up; no results were changed.")

    def _before_abort(self, message: str) -> None:
        """On the rank that is about to abort the job."""
        self._console.error(message)
        self._record_failure(message)
        if self._folder:
            self._folder.release()

    def _record_failure(self, message: str) -> None:
        if self._recorder:
            self._recorder.fail(message.partition("\n")[0])


def _tableau_text(case: Case) -> str | None:
    return read_text(case.options.scheme.name) if os.path.isabs(case.options.scheme.name) else None


def _open_folder(request: Request, case: Case | None, say: Callable[[str], None]) -> Folder:
    if request.folder is None:
        assert case
        return Folder.numbered(Path("runs"), case.name, say)
    if case is None and not request.folder.is_dir():
        raise InputError(f"{request.folder} is no folder; name the output folder of a run")
    return Folder(request.folder, say)


def _check_fresh_start(layout: Layout, case: Case | None, request: Request) -> Case:
    """The case, if starting it from time 0 in this folder destroys nothing unasked."""
    folder, results = layout.root, layout.results()
    if case is None:
        again = shlex.join(["sifrk-mpi", "run", str(layout.case), "--out", str(folder)])
        advice = f"to start it anew: {again} --overwrite" if results else "it is no run's folder"
        raise InputError(f"{folder} has no checkpoint; {advice}")
    if foreign := layout.foreign(analysed=case.analysis is not None):
        raise InputError(
            f"{foreign[0]} is not from a run of this program, and would be overwritten;"
            " choose another --out"
        )
    if results and not (request.overwrite or request.resume):
        raise InputError(
            f"{folder} holds results; add --resume to continue them or --overwrite to replace"
            " them, or choose another --out"
        )
    if request.resume and _summary(layout).get("checkpoint_step") is not None:
        raise InputError(
            f"{folder} holds results, but its checkpoints are gone; use --overwrite to replace"
            " the results, or choose another --out"
        )
    replaced = {path.resolve() for path in results}
    for source in replaced.intersection(path.resolve() for path in case.initial_files):
        cause = "is one of the results to be replaced; choose another --out"
        raise InputError(f"the initial file {source} {cause}")
    return case


def _finished_already(layout: Layout, case: Case, checkpoint: Checkpoint) -> str | None:
    """If the run has ended properly at the checkpoint and would again: how to extend it."""
    summary = _summary(layout)
    if (summary.get("status"), summary.get("steps")) != ("finished", checkpoint.step):
        return None
    if same_time(checkpoint.time, case.end):
        return "--set time.end=... would extend it"
    before = summary.get("stop_when"), parse_toml(checkpoint.record.case).get("parameters")
    if summary.get("message") and before == (case.stop_when, case.settings["parameters"]):
        return f"{summary['message']}, so --set time.stop_when=... would extend it"
    return None


def _summary(layout: Layout) -> dict[str, Any]:
    try:
        return read_summary(layout)
    except InputError:
        return {}
