"""Memory that the ranks of a node share. Importing it starts no MPI."""

from __future__ import annotations

import ctypes
import errno
import mmap
import os
import shutil
import sys
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

if TYPE_CHECKING:
    from mpi4py import MPI

FOLDER = "/dev/shm"
_POPULATE_WRITE = 23  # for madvise, from Linux 5.14 on


def sharing_allowed() -> bool:
    """Whether the user lets the ranks of a node read each other's memory."""
    return os.environ.get("SIFRK_MPI_TRANSPOSE") != "messages"


def has_room(nbytes: int) -> bool:
    """Containers often keep the folder tiny, and running out shows only as a bus error."""
    return not os.path.isdir(FOLDER) or shutil.disk_usage(FOLDER).free > 1.25 * nbytes


def claim_pages(rows: NDArray[Any]) -> bool:
    """Takes the rows' memory now, near this rank. False where writing would be a bus error."""
    if sys.platform != "linux":
        return True
    start = rows.ctypes.data // mmap.PAGESIZE * mmap.PAGESIZE
    length = rows.ctypes.data + len(rows) * rows.strides[0] - start
    madvise = ctypes.CDLL(None, use_errno=True).madvise
    failed = madvise(ctypes.c_void_p(start), ctypes.c_size_t(length), _POPULATE_WRITE)
    return not failed or ctypes.get_errno() not in (errno.EFAULT, errno.ENOMEM)


def sharing_expected(nbytes: int) -> bool:
    """On a node like this one. Of Open MPI's one-sided components, only sm has shared windows."""
    chosen = os.environ.get("OMPI_MCA_osc", "") or "sm"  # noqa: SIM112
    listed = "sm" in chosen.removeprefix("^").split(",")
    return listed != chosen.startswith("^") and has_room(nbytes)


def allocate_shared(nbytes: int, comm: MPI.Comm) -> MPI.Win | None:
    """Collective. Some components of MPI have no shared windows, such as Open MPI's osc=ucx."""
    from mpi4py import MPI

    window: MPI.Win | None = None
    try:
        window = MPI.Win.Allocate_shared(nbytes, comm=MPI.Intracomm(comm))
        usable = len(window.Shared_query(0)[0]) > 0
    except MPI.Exception:
        usable = False
    if comm.allreduce(usable, MPI.LAND):
        return window
    if comm.allreduce(window is not None, MPI.LAND) and window is not None:
        window.Free()
    return None
