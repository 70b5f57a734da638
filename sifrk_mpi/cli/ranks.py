"""Do a command's work on all ranks, and end with one message if it fails on any."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TYPE_CHECKING

from sifrk_mpi.job.launcher import check_launcher, launched_rank
from sifrk_mpi.job.request import FINISHED, Console
from sifrk_mpi.job.terminal import Terminal

if TYPE_CHECKING:
    from mpi4py import MPI


def on_all_ranks(work: Callable[[MPI.Intracomm, Console], object]) -> int:
    """Starts MPI, and returns the exit status."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from mpi4py import MPI

    from sifrk_mpi.job.failure import end_after
    from sifrk_mpi.job.versions import mpi_library

    comm = MPI.COMM_WORLD
    if launched_rank() > 0 and comm.size == 1:
        return FINISHED  # the first copy refuses for all
    console, spare = Terminal(speaks=comm.rank == 0), comm.Dup()
    try:
        check_launcher(comm.size, mpi_library())
        work(comm, console)
        return FINISHED
    except Exception as error:
        return end_after(error, spare, console.error)
    finally:
        spare.Free()
