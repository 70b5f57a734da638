"""File work on one rank or on each, so that all learn the result or the failure."""

from __future__ import annotations

import socket
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from sifrk_mpi.core.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")


class OutputError(OSError):
    """Results cannot be written. Every rank raises it."""


def on_root(comm: MPI.Intracomm, work: Callable[[], T]) -> T:
    """The result of `work` on rank 0. If that fails, every rank raises."""
    own = _attempt(work) if comm.rank == 0 else None
    shared: T | Exception = comm.bcast(_for_all(own, comm) if isinstance(own, Exception) else own)
    if isinstance(shared, Exception):
        raise own if isinstance(own, Exception) else shared
    return shared


def on_each(comm: MPI.Intracomm, work: Callable[[], T]) -> T:
    """The result of this rank's own `work`. If it fails anywhere, all raise the first error."""
    own = _attempt(work)
    if fault := comm.allreduce(_for_all(own, comm) if isinstance(own, Exception) else None, _first):
        raise fault
    assert not isinstance(own, Exception)
    return own


def on_this_host(comm: MPI.Intracomm) -> str:
    """For a message about something that other hosts may see differently."""
    return f" on {socket.gethostname()} (rank {comm.rank})" * (comm.size > 1)


def _attempt(work: Callable[[], T]) -> T | Exception:
    try:
        return work()
    except OutputError as error:
        return error
    except OSError as error:
        return OutputError(f"{error.filename or 'the output folder'}: {error.strerror or error}")
    except Exception as error:
        return error


def _for_all(error: Exception, comm: MPI.Intracomm) -> Exception:
    """An unforeseen error may not survive the journey. A user's filter can raise a warning."""
    foreseen = isinstance(error, InputError | OutputError | Warning)
    return error if foreseen else RuntimeError(f"on rank {comm.rank}: {error!r}")


def _first(fault: Exception | None, later: Exception | None) -> Exception | None:
    return fault or later
