"""Memory that the ranks of a node share. Importing it starts no MPI."""

from __future__ import annotations

import os
import shutil
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mpi4py import MPI

FOLDER = "/dev/shm"


def sharing_allowed() -> bool:
    """Whether the user lets the ranks of a node read each other's memory."""
    return os.environ.get("SIFRK_MPI_TRANSPOSE") != "messages"


def has_room(nbytes: int) -> bool:
    """Containers often keep the folder tiny, and running out shows only as a bus error."""
    return not os.path.isdir(FOLDER) or shutil.disk_usage(FOLDER).free > 1.25 * nbytes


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
