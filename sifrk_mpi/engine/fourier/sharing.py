"""Whether the ranks of a node can transpose through shared memory. Needs no MPI."""

import os
import shutil

from sifrk_mpi.engine.fourier import decomposition

FOLDER = "/dev/shm"


def worth_sharing(nbytes: int, ranks: int) -> bool:
    """Small planes go faster in batches than with a wait for each."""
    long = nbytes >= decomposition.LONG_MESSAGE_BYTES * ranks
    return ranks > 1 and long and decomposition.sharing_allowed()


def has_room(nbytes: int) -> bool:
    """Containers often keep the folder tiny, and running out shows only as a bus error."""
    return not os.path.isdir(FOLDER) or shutil.disk_usage(FOLDER).free > 1.25 * nbytes


def sharing_expected(nbytes: int) -> bool:
    """On a node like this one. Of Open MPI's one-sided components, only sm has shared windows."""
    chosen = os.environ.get("OMPI_MCA_osc", "") or "sm"  # noqa: SIM112
    listed = "sm" in chosen.removeprefix("^").split(",")
    return listed != chosen.startswith("^") and has_room(nbytes)
