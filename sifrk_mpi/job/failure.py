"""After an exception: all ranks leave together, or else one says why and ends the others."""

import time
import traceback
from collections.abc import Callable

from mpi4py import MPI

from sifrk_mpi.core.errors import InputError, SolverError
from sifrk_mpi.job.request import BAD_INPUT, FAILED
from sifrk_mpi.output.collective import OutputError
from sifrk_mpi.output.fields import WriteError

_RAISED_BY_ALL = (InputError, SolverError, OutputError, Warning)
_PATIENCE_SECONDS = 30.0


def end_after(error: Exception, comm: MPI.Intracomm, report: Callable[[str], None]) -> int:
    """Have one rank `report` the error, then return the exit status or abort the job."""
    meet_or_abort(error, comm, report)
    if comm.rank == 0:
        report(describe_error(error))
    comm.Barrier()  # a launcher kills the rest as soon as one rank has left
    return BAD_INPUT if isinstance(error, InputError) else FAILED


def meet_or_abort(
    error: BaseException, spare: MPI.Intracomm, report: Callable[[str], None]
) -> None:
    """Return if every rank has failed. Else some wait for ever, so `report` and abort the job.

    `spare` is a communicator on which no other rank can be in the middle of something.
    """
    patience = _PATIENCE_SECONDS if isinstance(error, _RAISED_BY_ALL) else 2.0
    # A file that MPI-IO has failed to write stays open, and HDF5 would crash over it at the end.
    if spare.size == 1 or (not isinstance(error, WriteError) and _all_arrive(spare, patience)):
        return
    try:
        # If many ranks have failed alike, the first speaks and ends the others before they do.
        time.sleep(spare.rank and 1.5 + spare.rank.bit_length() / 2)
        report(f"on rank {spare.rank}: {describe_error(error)}")
    finally:
        spare.Abort(FAILED)


def describe_error(error: BaseException) -> str:
    if isinstance(error, (*_RAISED_BY_ALL, WriteError)):
        return str(error)
    if isinstance(error, MemoryError):
        return f"out of memory; `sifrk-mpi check` tells what the case needs. {error}"
    return f"{error!r}\n{''.join(traceback.format_exception(error))}".rstrip()


def _all_arrive(comm: MPI.Intracomm, seconds: float) -> bool:
    arrival, deadline = comm.Ibarrier(), time.monotonic() + seconds
    while not arrival.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True
