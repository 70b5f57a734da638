"""Ranks fail together: one that left alone would keep the others waiting for ever.

A failure that can be foreseen is shared, so that every rank raises it (`on_root`, `on_each`,
`raise_together`). Any other ends the whole job (`meet_or_abort`). Importing this starts no MPI.
"""

from __future__ import annotations

import socket
import sys
import time
import traceback
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any, TypeVar

from sifrk_mpi.core.errors import InputError, SolverError

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")


class OutputError(OSError):
    """Results cannot be written. Every rank raises it."""


class WriteError(OSError):
    """A write broke off on this rank. The others may be waiting inside it."""


_RAISED_BY_ALL = (InputError, SolverError, OutputError, Warning)  # a filter can raise a warning
_PATIENCE_SECONDS = 30.0


def raise_together(fault: Exception | None, comm: MPI.Intracomm) -> None:
    """If any rank has a fault, all raise that of the lowest such rank. Collective."""
    first = comm.allreduce(fault and _portable(fault, comm), lambda one, later: one or later)
    if first:
        raise fault if fault and not isinstance(first, _RAISED_BY_ALL) else first


def on_each(comm: MPI.Intracomm, work: Callable[[], T]) -> T:
    """The result of this rank's own `work`. If that fails on any rank, all raise."""
    own = _attempt(work)
    raise_together(own if isinstance(own, Exception) else None, comm)
    assert not isinstance(own, Exception)
    return own


def on_root(comm: MPI.Intracomm, work: Callable[[], T]) -> T:
    """The result of `work` on rank 0. If that fails, all raise."""
    own = _attempt(work) if comm.rank == 0 else None
    shared: T | Exception = comm.bcast(_portable(own, comm) if isinstance(own, Exception) else own)
    if isinstance(shared, Exception):
        raise own if isinstance(own, Exception) else shared
    return shared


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
        time.sleep(1.5 + spare.rank.bit_length() / 2 if spare.rank else 0)
        report(f"on rank {spare.rank}: {describe_error(error)}")
    finally:
        spare.Abort(1)


def describe_error(error: BaseException) -> str:
    """One plain message, or a traceback if the error was not foreseen."""
    if isinstance(error, (*_RAISED_BY_ALL, WriteError)):
        return str(error)
    if isinstance(error, MemoryError):
        return f"out of memory; `sifrk-mpi check` tells what the case needs. {error}"
    return f"{error!r}\n{''.join(traceback.format_exception(error))}".rstrip()


@cache
def abort_after_uncaught_exceptions() -> None:
    """Makes a user's program end as it would under `python -m mpi4py`."""
    from mpi4py.run import set_abort_status

    report = sys.excepthook

    def report_and_abort(*exception: Any) -> None:
        set_abort_status(1)
        report(*exception)

    sys.excepthook = report_and_abort


def on_this_host(comm: MPI.Intracomm) -> str:
    """For a message about something that other hosts may see differently."""
    return f" on {socket.gethostname()} (rank {comm.rank})" if comm.size > 1 else ""


def ranks_per_node(comm: MPI.Intracomm) -> int:
    """On the fullest node. Collective."""
    from mpi4py import MPI

    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    size = node.size
    node.Free()
    return int(comm.allreduce(size, MPI.MAX))


def _attempt(work: Callable[[], T]) -> T | Exception:
    try:
        return work()
    except OutputError as error:
        return error
    except OSError as error:
        return OutputError(f"{error.filename or 'the output folder'}: {error.strerror or error}")
    except Exception as error:
        return error


def _portable(error: Exception, comm: MPI.Intracomm) -> Exception:
    """An unforeseen error may not survive pickling, so only its text travels."""
    foreseen = isinstance(error, _RAISED_BY_ALL)
    return error if foreseen else RuntimeError(f"on rank {comm.rank}: {error!r}")


def _all_arrive(comm: MPI.Intracomm, seconds: float) -> bool:
    arrival, deadline = comm.Ibarrier(), time.monotonic() + seconds
    while not arrival.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True
