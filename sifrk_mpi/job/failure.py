"""Ending a job after an exception: one message, the right status, and no rank left waiting."""

import os
import time
import traceback
from collections.abc import Callable

from mpi4py import MPI

from sifrk_mpi.errors import InputError, SolverError
from sifrk_mpi.job.request import BAD_INPUT, FAILED
from sifrk_mpi.output.collective import OutputError
from sifrk_mpi.output.fields import WriteError

_RAISED_BY_ALL = (InputError, SolverError, OutputError)
_PATIENCE_SECONDS = 30.0


def end_after(error: Exception, spare: MPI.Intracomm, report: Callable[[str], None]) -> int:
    """Have one rank `report` the error, then return the exit status or abort the job.

    `spare` is a communicator on which no other rank can be in the middle of something.
    """
    if isinstance(error, _RAISED_BY_ALL) and _all_arrive(spare):
        if spare.rank == 0:
            report(str(error))
        spare.Barrier()  # a launcher kills the rest as soon as one rank has left
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    try:
        # If many ranks have failed alike, the first speaks and ends the others before they do.
        time.sleep(spare.rank and 2 + spare.rank.bit_length() / 2)
        report(f"on rank {spare.rank}: " * (spare.size > 1) + _describe(error))
    finally:
        if spare.size > 1:
            spare.Abort(FAILED)
        os._exit(FAILED)  # HDF5 can crash as it tidies up a file that it failed to write


def _all_arrive(comm: MPI.Intracomm) -> bool:
    arrival, deadline = comm.Ibarrier(), time.monotonic() + _PATIENCE_SECONDS
    while not arrival.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


def _describe(error: Exception) -> str:
    if isinstance(error, (*_RAISED_BY_ALL, WriteError)):
        return str(error)
    if isinstance(error, MemoryError):
        return f"out of memory; `sifrk-mpi check` tells what the case needs. {error}"
    return f"{error!r}\n{''.join(traceback.format_exception(error))}".rstrip()
