"""Whether the ranks of a node can transpose through shared memory. Needs no MPI."""

import ctypes
import errno
import mmap
import os
import shutil
import sys
from typing import Any

from numpy.typing import NDArray

from sifrk_mpi.engine.fourier import decomposition

FOLDER = "/dev/shm"
_POPULATE_WRITE = 23  # for madvise, from Linux 5.14 on


def worth_sharing(nbytes: int, ranks: int) -> bool:
    """Small planes go faster in batches than with a wait for each."""
    long = nbytes >= decomposition.LONG_MESSAGE_BYTES * ranks
    return ranks > 1 and long and decomposition.sharing_allowed()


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
