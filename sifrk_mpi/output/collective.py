"""File work on one rank or on each, so that all learn the result or the failure."""

from __future__ import annotations

import socket
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from sifrk_mpi.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")


class OutputError(OSError):
    """Results cannot be written. Every rank raises it."""


def on_root(comm: MPI.Intracomm, work: Callable[[], T]) -> T:
    """The result of `work` on rank 0. If that fails, every rank raises the same error."""
    shared: T | Exception = comm.bcast(_attempt(work) if comm.rank == 0 else None)
    if isinstance(shared, Exception):
        raise shared
    return shared


def on_each(comm: MPI.Intracomm, work: Callable[[], T]) -> T:
    """The result of `work` on this rank. If it fails anywhere, all raise the first rank's error."""
    own = _attempt(work)
    if fault := comm.allreduce(own if isinstance(own, Exception) else None, _first):
        raise fault
    assert not isinstance(own, Exception)
    return own


def on_this_host(comm: MPI.Intracomm) -> str:
    """For a message about something that other hosts may see differently."""
    return f" on {socket.gethostname()} (rank {comm.rank})" * (comm.size > 1)


def _attempt(work: Callable[[], T]) -> T | Exception:
    try:
        return work()
    except (InputError, OutputError, Warning) as error:  # a user's filter can raise a warning
        return error
    except OSError as error:
        return OutputError(f"{error.filename or 'the output folder'}: {error.strerror or error}")


def _first(fault: Exception | None, later: Exception | None) -> Exception | None:
    return fault or later
