"""Do a command's work on all ranks, and end with one message if it fails on any."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TYPE_CHECKING

from sifrk_mpi.core.collective import describe_error, meet_or_abort
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.job.launcher import check_launcher, launched_rank
from sifrk_mpi.job.request import BAD_INPUT, FAILED, FINISHED, Console
from sifrk_mpi.job.terminal import Terminal

if TYPE_CHECKING:
    from mpi4py import MPI


def on_all_ranks(work: Callable[[MPI.Intracomm, Console], int | None]) -> int:
    """Starts MPI, and returns the exit status: that of `work`, if it gives one."""
    # Else NumPy starts a thread for every core in every rank, and a run uses none of them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from mpi4py import MPI

    from sifrk_mpi.job.versions import mpi_library

    comm = MPI.COMM_WORLD
    if launched_rank() > 0 and comm.size == 1:
        return FINISHED  # the first copy refuses for all, and must not be killed before it has
    console, spare = Terminal(speaks=comm.rank == 0), comm.Dup()
    try:
        check_launcher(comm.size, mpi_library())
        return work(comm, console) or FINISHED
    except Exception as error:
        meet_or_abort(error, spare, console.error)
        if comm.rank == 0:
            console.error(describe_error(error))
        spare.Barrier()  # a launcher kills the rest as soon as one rank has left
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    finally:
        spare.Free()
