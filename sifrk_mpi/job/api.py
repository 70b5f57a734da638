"""`sifrk_mpi.run`: the command `run`, for a script or a notebook."""

import os
import sys
import threading
import warnings
from collections.abc import Collection
from pathlib import Path
from time import monotonic

from mpi4py import MPI

from sifrk_mpi.case import Overrides
from sifrk_mpi.case.case import Source
from sifrk_mpi.core.collective import on_each, on_root
from sifrk_mpi.core.errors import InputError, SolverWarning
from sifrk_mpi.core.text import brief
from sifrk_mpi.job.job import Job
from sifrk_mpi.job.launcher import check_launcher
from sifrk_mpi.job.request import Request
from sifrk_mpi.job.stopping import borrowed_signals, parse_duration
from sifrk_mpi.job.terminal import Terminal
from sifrk_mpi.job.versions import mpi_library
from sifrk_mpi.report import Results, open_results

_TURN = threading.Lock()  # FFTW's planner, HDF5 and a communicator each serve one thread at a time


def run(
    case: Source,
    out: str | os.PathLike[str] | None = None,
    *,
    set: Overrides | None = None,
    comm: MPI.Intracomm | None = None,
    resume: bool = False,
    overwrite: bool = False,
    wall_time: str = "unlimited",
) -> Results:
    """Run a case file, a built-in case or a dict of tables, and open what it has written.

    The arguments are those of `sifrk-mpi run`, and `set` may be a dict: `{"time.end": 20}`.
    All ranks of `comm` call this, and all get the results or the same exception. Ctrl-C leaves
    a checkpoint before it raises KeyboardInterrupt. Calls from several threads take turns.
    """
    started, comm = monotonic(), MPI.COMM_WORLD if comm is None else comm
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputError(f"needs a communicator that this rank is in, not {brief(comm)}", "comm")
    if resume and overwrite:
        raise InputError("cannot go with resume", "overwrite")
    if (out is not None or resume or overwrite) and not (
        isinstance(out, str | os.PathLike) and out
    ):
        raise InputError("needs the name of a folder, as do resume and overwrite", "out")
    if case is None and not resume:
        raise InputError("needs a path, a built-in case's name or a dict of tables", "case")
    folder = None if out is None else Path(out).expanduser()
    if not isinstance(set, Collection | None):
        raise InputError(f'needs a dict such as {{"time.end": 20}}, not {brief(set)}', "set")
    seconds = parse_duration(str(wall_time))
    request = Request(case, folder, set or (), resume, overwrite, seconds)
    check_launcher(MPI.COMM_WORLD.size, mpi_library())
    console = _Warner(comm.rank == 0)
    with _TURN, borrowed_signals() as signals:
        folder, ending = Job(request, console, signals, started, comm).complete()
        signals.received = comm.allreduce(signals.received, MPI.MAX)
    if ending.status == "stopped":
        cause = f"the run in {folder} has stopped before its end: {ending.message}"
        on_root(comm, lambda: console.warn(f"{cause}; run(..., resume=True) goes on"))
    return on_each(comm, lambda: open_results(folder.absolute()))


class _Warner(Terminal):
    """Its warnings are Python's, and point at the call of `run`."""

    def __init__(self, speaks: bool) -> None:
        super().__init__(speaks)
        caller = sys._getframe(2)
        self._place = caller.f_code.co_filename, caller.f_lineno
        self._module = caller.f_globals.get("__name__", "")

    def warn(self, text: str) -> None:
        if self._speaks:
            self.clear()
            # With no registry, a second run from the same line is warned as well.
            warnings.warn_explicit(text, SolverWarning, *self._place, self._module)
