"""The transpose among ranks of one node: they hold one array, and only wait for each other."""

import math
from typing import Any

import numpy as np
from mpi4py import MPI

from sifrk_mpi.engine.fourier.decomposition import worth_sharing
from sifrk_mpi.engine.fourier.transpose.base import (
    Shape,
    Sides,
    Transpose,
    with_padding,
    without_padding,
)
from sifrk_mpi.engine.memory import CACHE_LINE, aligned_view
from sifrk_mpi.engine.sharing import allocate_shared, claim_pages, has_room


class SharedWindow(Transpose):
    """Needs a batch of one."""

    def __init__(
        self, window: MPI.Win, comm: MPI.Intracomm, shape: Shape, dtype: np.dtype[Any], unit: int
    ) -> None:
        self._window = window
        super().__init__(comm, shape, dtype, unit)

    def _allocate(self) -> Sides:
        self._window.Lock_all(MPI.MODE_NOCHECK)
        raw = np.asarray(self._window.Shared_query(0)[0])
        whole = aligned_view(raw, with_padding(self._shape, self._dtype), self._dtype)
        whole = without_padding(whole, self._shape)
        mine = whole[:, self._rows.start : self._rows.stop]
        self.is_backed = all(map(claim_pages, mine))
        return mine, [whole[:, :, 0, self.columns.start : self.columns.stop]]

    def _clear_columns(self) -> None:
        """They lie in the ranks' rows, which each rank clears for itself."""

    def to_columns(self) -> None:
        self._window.Sync()
        self._comm.Barrier()
        self._window.Sync()

    to_rows = to_columns

    def close(self) -> None:
        self._window.Unlock_all()
        self._window.Free()


class Node:
    """The ranks of `comm` that share memory with this one. Every call is collective over `comm`."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._node = comm.Split_type(MPI.COMM_TYPE_SHARED)

    def shared_window(
        self, group: MPI.Intracomm, shape: Shape, dtype: np.dtype[Any], unit: int = 1
    ) -> SharedWindow | None:
        """A transpose for each group of ranks that is on one node, if that has room for all."""
        nbytes = math.prod(with_padding(shape, dtype)) * dtype.itemsize + CACHE_LINE
        neighbours = group.Split_type(MPI.COMM_TYPE_SHARED)
        wanted = group.size == neighbours.size and worth_sharing(nbytes, group.size)
        neighbours.Free()
        wanted = group.allreduce(wanted, MPI.LAND)
        own = nbytes if wanted and group.rank == 0 else 0
        # Once this sum is known, all have touched their earlier windows; once the verdict is,
        # all have looked at the room.
        total = self._node.allreduce(own)
        if not (self._node.allreduce(has_room(total), MPI.LAND) and wanted):
            return None
        if (window := allocate_shared(own, group)) is None:
            return None
        transpose = SharedWindow(window, group, shape, dtype, unit)
        # Another job may have taken the room meanwhile.
        if not group.allreduce(transpose.is_backed, MPI.LAND):
            transpose.close()
            return None
        return transpose

    def close(self) -> None:
        self._node.Free()
