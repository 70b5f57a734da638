"""The exchange of halos along one axis.

A rank copies what others need into its pool, so its own cells may change at once. To a rank on
another node it sends the copy. One on its own node is told where the copy lies, and reads it there.
"""

import math
from array import array
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from mpi4py import MPI

from sifrk_mpi.core.arrays import Array, Box
from sifrk_mpi.engine.convolution.halo_map import Reach
from sifrk_mpi.engine.convolution.layout import BlockLayout, X
from sifrk_mpi.engine.convolution.storage import Block
from sifrk_mpi.engine.exchange_check import take_pattern, write_pattern
from sifrk_mpi.engine.memory import CACHE_LINE, aligned, aligned_view
from sifrk_mpi.engine.sharing import allocate_shared, claim_pages

_DATA, _DONE = 1, 2  # tags; other messages along the axis have 0
_NOTHING = np.zeros(0)
Layers = tuple["array[int]", tuple[int, ...]]


@dataclass
class Halo:
    """One chunk's. Each layer is an array [component, outer, inner] of this `shape`."""

    start: int
    """Of its memory in the pool."""
    shape: tuple[int, ...]
    places: Array
    """[peer]: where that rank's layers lie, in its own pool if that is shared, or else in ours."""
    arrivals: list[MPI.Request] = field(default_factory=list)
    departures: list[MPI.Request] = field(default_factory=list)
    """Once these are done, nobody else needs its memory."""


class Halos:
    """Trades the halos of a list of chunks, as many at a time as `nbytes` hold."""

    def __init__(
        self, comm: MPI.Intracomm, axis: int, layout: BlockLayout, nbytes: int, share: bool
    ) -> None:
        self._comm, self._axis, self._layout = comm, axis, layout
        shape, node = (nbytes // layout.dtype.itemsize,), comm.Split_type(MPI.COMM_TYPE_SHARED)
        self._window = _window(nbytes + CACHE_LINE, node) if share and node.size > 1 else None
        self._pools: dict[int, Array] = {}
        if self._window:
            self._window.Lock_all(MPI.MODE_NOCHECK)
            for n, peer in enumerate(node.allgather(comm.rank)):
                memory = np.asarray(self._window.Shared_query(n)[0])
                self._pools[peer] = aligned_view(memory, shape, layout.dtype)
        node.Free()
        self._pool = self._pools[comm.rank] if self._window else aligned(shape, layout.dtype)
        self._addresses = [self._pools.get(n, self._pool).ctypes.data for n in range(comm.size)]
        self._coming: deque[Halo] = deque()
        self._used: deque[Halo] = deque()

    def start(self, source: Block, reach: Reach, chunks: Sequence[Box]) -> None:
        self._source, self._reach, self._waiting = source, reach, deque(chunks)
        self._sharers = reach.receives.keys() & self._pools
        size = reach.layers * self._layers(chunks[0])[0].size
        for start in range(0, size * min(len(self._pool) // size, len(chunks)), size):
            self._post(start)

    def progress(self) -> None:
        """Most MPI libraries move data only while they are called."""
        if len(self._sharers) < len(self._reach.receives) and self._coming:
            last = self._coming[-1]
            MPI.Request.Testall(last.arrivals + last.departures)

    def wait(self) -> Layers:
        """The address of each layer of the next chunk's halo, and their shape."""
        while self._waiting and self._used:
            if not self._coming:
                MPI.Request.Waitall(self._used[0].departures)
            elif not MPI.Request.Testall(self._used[0].departures):
                break
            self._post(self._used.popleft().start)
        halo, layers = self._coming[0], array("q")
        MPI.Request.Waitall(halo.arrivals)
        self._synchronise()
        step = math.prod(halo.shape) * self._pool.itemsize
        for (peer, count), place in zip(
            self._reach.receives.items(), halo.places.tolist(), strict=True
        ):
            first = self._addresses[peer] + place * self._pool.itemsize
            layers.extend(range(first, first + count * step, step))
        return layers, halo.shape

    def release(self) -> None:
        """That halo has served."""
        self._used.append(halo := self._coming.popleft())
        self._synchronise()
        halo.departures += [self._comm.Isend(_NOTHING, peer, _DONE) for peer in self._sharers]
        self.progress()
        while self._used and not (self._coming or self._waiting):
            MPI.Request.Waitall(self._used.popleft().departures)

    def delivers_pattern(
        self, source: Block, corner: Sequence[int], reach: Reach, chunks: Sequence[Box]
    ) -> bool:
        """Whether a known pattern arrives here. Collective; `source` must be zero, and stays so.

        `corner` is the index of the block's first cell in the whole grid.
        """
        axis, intact = self._axis, True
        sent = [run for runs in reach.sends.values() for run in runs]
        for run in sent:
            first = [0, *corner]
            first[axis + 1] += run.start
            write_pattern(source.rows[:, *[slice(None)] * axis, run], first)
        self.start(source, reach, chunks)
        for chunk in chunks:
            self.wait()
            first = [0, *(at + part.start for at, part in zip(corner, chunk, strict=True))]
            for first[axis + 1], layers in self._received():
                intact &= take_pattern(np.moveaxis(layers, 0, axis + 1), first)
            self.release()
        for run in sent:
            source.rows[:, *[slice(None)] * axis, run] = 0
        return intact

    def close(self) -> None:
        if self._window:
            self._window.Unlock_all()
            self._window.Free()

    def _received(self) -> Iterator[tuple[int, Array]]:
        """The halo in hand, as runs of layers, each with the index of its first along the axis."""
        halo, reach = self._coming[0], self._reach
        for (peer, runs), place in zip(
            reach.received_runs.items(), halo.places.tolist(), strict=True
        ):
            for run in runs:
                size = (run.stop - run.start) * math.prod(halo.shape)
                layers = self._pools.get(peer, self._pool)[place : (place := place + size)]
                yield run.start, layers.reshape(-1, *halo.shape)

    def _synchronise(self) -> None:
        if self._window:
            self._window.Sync()

    def _post(self, start: int) -> None:
        comm, reach, layers = self._comm, self._reach, self._layers(self._waiting.popleft())
        size, shape = layers[0].size, layers.shape[1:]
        halo = Halo(start, shape, np.zeros(len(reach.receives), np.int64))
        for n, (peer, count) in enumerate(reach.receives.items()):
            if peer in self._pools:
                halo.arrivals.append(comm.Irecv(halo.places[n : n + 1], peer, _DATA))
                halo.departures.append(comm.Irecv(_NOTHING, peer, _DONE))
            else:
                halo.places[n], start = start, start + count * size
                halo.arrivals.append(comm.Irecv(self._pool[halo.places[n] : start], peer, _DATA))
        for peer, runs in reach.sends.items():
            first = start
            for run in runs:
                copy = self._pool[start : (start := start + layers[run].size)]
                copy.reshape(-1, *shape)[...] = layers[run]
            self._synchronise()
            message = (
                np.array([first], np.int64) if peer in self._pools else self._pool[first:start]
            )
            halo.departures.append(comm.Isend(message, peer, _DATA))
        self._coming.append(halo)

    def _layers(self, chunk: Box) -> Array:
        """The source's cells in a chunk, with this axis first."""
        z, y, x = chunk
        x = x if self._axis == X else slice(x.start, self._layout.whole_lines(x.stop))
        order = (self._axis + 1, *(n for n in range(4) if n != self._axis + 1))
        return self._source.rows[:, z, y, x].transpose(order)


def _window(nbytes: int, node: MPI.Comm) -> MPI.Win | None:
    """None also if another job has taken the room meanwhile."""
    window = allocate_shared(nbytes, node)
    if window and not node.allreduce(claim_pages(np.asarray(window.tomemory())), MPI.LAND):
        window.Free()
        return None
    return window
