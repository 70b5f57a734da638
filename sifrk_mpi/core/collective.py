"""Ranks fail together: one that left alone would keep the others waiting for ever."""

import sys
from functools import cache
from typing import Any

from mpi4py import MPI
from mpi4py.run import set_abort_status

from sifrk_mpi.core.errors import InputError


def raise_together(fault: Exception | None, comm: MPI.Intracomm) -> None:
    """If any rank has a fault, all raise: bad input as the lowest such rank found it."""
    first = comm.allreduce(comm.rank if fault else comm.size, MPI.MIN)
    if first == comm.size:
        return
    shared = fault if isinstance(fault, InputError) else RuntimeError(f"rank {first}: {fault!r}")
    shared = comm.bcast(shared, first)
    raise fault if fault and not isinstance(shared, InputError) else shared


def ranks_per_node(comm: MPI.Intracomm) -> int:
    """On the fullest node. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    size = node.size
    node.Free()
    return int(comm.allreduce(size, MPI.MAX))


@cache
def abort_after_uncaught_exceptions() -> None:
    """Makes a user's program end as it would under `python -m mpi4py`."""
    report = sys.excepthook

    def report_and_abort(*exception: Any) -> None:
        set_abort_status(1)
        report(*exception)

    sys.excepthook = report_and_abort
