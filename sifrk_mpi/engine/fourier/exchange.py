"""The transposes: a distributed matrix, seen by rows or by columns."""

import math
import os
import shutil
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py_fft.pencil import Pencil
from numpy.typing import NDArray

from sifrk_mpi.engine.fourier.decomposition import LONG_MESSAGE_BYTES, sharing_allowed
from sifrk_mpi.engine.fourier.pencils import owned
from sifrk_mpi.engine.memory import CACHE_LINE, aligned, aligned_view, padded, row_addresses


class Exchange:
    """A complex array [row, batch, column], split by rows on one side and by columns on the other.

    `by_rows` is this rank's rows, whole. `addresses[row]` is where its `columns` of any row start,
    as one run of batch × columns numbers. Columns are dealt out in runs of `unit`.

    This class serves one rank, where both sides are the same array and nothing moves.
    """

    def __init__(
        self, comm: MPI.Intracomm, shape: tuple[int, int, int], dtype: np.dtype[Any], unit: int
    ) -> None:
        rows, batch, columns = shape
        self._comm, self._shape, self._dtype = comm, shape, dtype
        pencil = Pencil([comm, *[MPI.COMM_SELF] * 3], (rows, batch, columns // unit, unit), axis=2)
        self._pencils = pencil, pencil.pencil(0)
        self._rows, self.columns = owned(pencil, 0), owned(self._pencils[1], 2, unit)
        self.by_rows, self.addresses = self._allocate()

    def _allocate(self) -> tuple[NDArray[Any], NDArray[Any]]:
        whole = aligned(self._shape, self._dtype)
        return whole, row_addresses(whole)

    def to_columns(self) -> None:
        pass

    def to_rows(self) -> None:
        pass

    def close(self) -> None:
        pass


class SharedWindow(Exchange):
    """Ranks on one node hold one array, and only wait for each other. Needs a batch of one."""

    def _allocate(self) -> tuple[NDArray[Any], NDArray[Any]]:
        nbytes = math.prod(self._shape) * self._dtype.itemsize + CACHE_LINE
        self._window = MPI.Win.Allocate_shared(nbytes * (self._comm.rank == 0), comm=self._comm)
        self._window.Lock_all(MPI.MODE_NOCHECK)
        whole = aligned_view(np.asarray(self._window.Shared_query(0)[0]), self._shape, self._dtype)
        mine = whole[self._rows.start : self._rows.stop]
        mine.fill(0)  # The first touch places the pages near this rank.
        return mine, row_addresses(whole[..., self.columns.start :])

    def to_columns(self) -> None:
        self._window.Sync()
        self._comm.Barrier()
        self._window.Sync()

    to_rows = to_columns

    def close(self) -> None:
        self._window.Unlock_all()
        self._window.Free()


class RowMessages(Exchange):
    """Each part of a row is one message, so nothing is packed, and a rank's own part stays put.

    Needs a batch of one.
    """

    def _allocate(self) -> tuple[NDArray[Any], NDArray[Any]]:
        comm, (rows, _, columns), width = self._comm, self._shape, len(self.columns)
        mine = aligned((len(self._rows), 1, columns), self._dtype)
        theirs = iter(aligned((rows - len(mine), padded(width, self._dtype)), self._dtype))
        addresses = np.empty(rows, np.int64)
        addresses[self._rows] = row_addresses(mine[..., self.columns.start :])
        shares = comm.allgather((self._rows, self.columns))
        near, far = [], []
        # Each rank begins with its next neighbour, so that not all turn to the same one.
        for peer in (*range(comm.rank + 1, comm.size), *range(comm.rank)):
            its_rows, part = shares[peer]
            near += [(row[0, part.start : part.stop], peer, tag) for tag, row in enumerate(mine)]
            for tag, (row, buffer) in enumerate(zip(its_rows, theirs, strict=False)):
                addresses[row] = buffer.ctypes.data
                far.append((buffer[:width], peer, tag))
        self._out, self._back = (
            [comm.Recv_init(*each) for each in target] + [comm.Send_init(*each) for each in source]
            for source, target in ((near, far), (far, near))
        )
        return mine, addresses

    def to_columns(self) -> None:
        MPI.Prequest.Startall(self._out)
        MPI.Prequest.Waitall(self._out)

    def to_rows(self) -> None:
        MPI.Prequest.Startall(self._back)
        MPI.Prequest.Waitall(self._back)

    def close(self) -> None:
        for request in (*self._out, *self._back):
            request.Free()


class AllToAll(Exchange):
    """mpi4py-fft's transfer: one message for each peer, which MPI packs."""

    def _allocate(self) -> tuple[NDArray[Any], NDArray[Any]]:
        first, second = self._pencils
        self._transfer = first.transfer(second, self._dtype)
        self._sides = aligned(first.subshape, self._dtype), aligned(second.subshape, self._dtype)
        return self._sides[0].reshape(-1, *self._shape[1:]), row_addresses(self._sides[1])

    def to_columns(self) -> None:
        self._transfer.forward(*self._sides)

    def to_rows(self) -> None:
        self._transfer.backward(*self._sides[::-1])

    def close(self) -> None:
        self._transfer.destroy()


def fastest_exchange(
    comm: MPI.Intracomm,
    shape: tuple[int, int, int],
    dtype: np.dtype[Any],
    shared: bool,
    unit: int = 1,
) -> Exchange:
    """The order of preference is measured: see scripts/benchmarks/transposes.py."""
    _, batch, columns = shape
    long_rows = batch == 1 and columns * dtype.itemsize >= LONG_MESSAGE_BYTES * comm.size
    kind = SharedWindow if shared else RowMessages if long_rows else AllToAll
    return (Exchange if comm.size == 1 else kind)(comm, shape, dtype, unit)


def can_share_memory(comm: MPI.Intracomm, nbytes: int) -> bool:
    """Whether these ranks are on one node that has room for a shared array. Collective."""
    if comm.size == 1 or nbytes < LONG_MESSAGE_BYTES * comm.size:
        return False  # Small planes go faster in batches than with a wait for each.
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    possible = node.size == comm.size and sharing_allowed()
    node.Free()
    if possible and comm.rank == 0 and os.path.isdir("/dev/shm"):
        # Containers often keep it tiny, and running out shows only as a bus error.
        possible = shutil.disk_usage("/dev/shm").free > 1.25 * nbytes
    return bool(comm.allreduce(possible, MPI.LAND))
