"""The exchange of halos along one axis.

A rank copies what others need into its pool, so its own cells may change at once. To a rank on
another node it sends the copy. One on its own node is told where the copy lies, and reads it there.
"""

import math
from array import array
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from mpi4py import MPI

from sifrk_mpi.core.arrays import Array, Box
from sifrk_mpi.engine.convolution.layout import Block, BlockLayout, X
from sifrk_mpi.engine.convolution.weights import Walls, images
from sifrk_mpi.engine.exchange_check import take_pattern, write_pattern
from sifrk_mpi.engine.memory import CACHE_LINE, aligned, aligned_view
from sifrk_mpi.engine.sharing import allocate_shared, claim_pages

_DATA, _DONE = 1, 2  # tags; other messages along the axis have 0
_EMPTY = np.zeros(0)
Layers = tuple["array[int]", tuple[int, ...]]


class HaloMap:
    """Where the `radius` values beyond each end of one rank's part of an axis come from.

    For each of those places, `margins` is a cell of this rank, or its length plus a layer of the
    halo. The halo holds each cell of another rank once, however many of its images are needed.
    `receives` has the number of layers from each peer, and `sends` the layers that go to it.
    """

    def __init__(
        self, radius: int, edges: tuple[int, ...], rank: int, walls: Walls, dtype: np.dtype[Any]
    ) -> None:
        def places(of: int) -> Array:
            offsets = np.arange(radius)
            return np.append(edges[of] - radius + offsets, edges[of + 1] + offsets)

        def seen(by: int) -> tuple[Array, Array]:
            return images(places(by), edges[-1], walls)

        start, stop = edges[rank : rank + 2]
        cells, signs = seen(rank)
        self.image_numbers = places(rank) // edges[-1]
        own = (start <= cells) & (cells < stop)
        foreign = np.unique(cells[~own])
        self.radius = radius
        self.margins = np.where(own, cells - start, stop - start + foreign.searchsorted(cells))
        self.signs = signs.astype(dtype)
        self._foreign, self._edges = foreign, edges
        counts = np.diff(foreign.searchsorted(edges)).tolist()
        self.receives = {peer: count for peer, count in enumerate(counts) if count}
        # The kernel is symmetric, so the peers that send are those that receive.
        self.sends = {peer: _runs(seen(peer)[0] - start, stop - start) for peer in self.receives}
        sent = sum(run.stop - run.start for runs in self.sends.values() for run in runs)
        self.layers = len(foreign) + sent

    def received_from(self, peer: int) -> list[slice]:
        """The cells that it sends here, counted along the whole axis."""
        first, stop = self._foreign.searchsorted(self._edges[peer : peer + 2])
        return _runs(self._foreign[first:stop], self._edges[-1])


def _runs(cells: Array, length: int) -> list[slice]:
    wanted = np.zeros(length + 2, bool)
    wanted[1 + cells[(cells >= 0) & (cells < length)]] = True
    return [slice(*run) for run in np.flatnonzero(np.diff(wanted)).reshape(-1, 2).tolist()]


@dataclass
class Halo:
    """The halo of one chunk. Each layer is an array [component, outer, inner] of this `shape`."""

    start: int
    """Where its memory begins in the pool."""
    shape: tuple[int, ...]
    places: Array
    """[peer]: where that rank's layers lie, in its own pool if that is shared, or else in ours."""
    receives: list[MPI.Request] = field(default_factory=list)
    until_free: list[MPI.Request] = field(default_factory=list)
    """Once these are done, nobody else needs its memory."""


class Halos:
    """Exchanges the halos of a list of chunks, as many at a time as `nbytes` hold."""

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
        self._in_flight: deque[Halo] = deque()
        self._released: deque[Halo] = deque()

    def start(self, source: Block, halo_map: HaloMap, chunks: Sequence[Box]) -> None:
        self._source, self._map, self._unsent = source, halo_map, deque(chunks)
        self._sharers = halo_map.receives.keys() & self._pools
        size = halo_map.layers * self._layers(chunks[0])[0].size
        for start in range(0, size * min(len(self._pool) // size, len(chunks)), size):
            self._post(start)

    def progress(self) -> None:
        """Most MPI libraries move data only while they are called."""
        if len(self._sharers) < len(self._map.receives) and self._in_flight:
            last = self._in_flight[-1]
            MPI.Request.Testall(last.receives + last.until_free)

    def wait(self) -> Layers:
        """The address of each layer of the next chunk's halo, and their shape."""
        while self._unsent and self._released:
            if not self._in_flight:
                MPI.Request.Waitall(self._released[0].until_free)
            elif not MPI.Request.Testall(self._released[0].until_free):
                break
            self._post(self._released.popleft().start)
        halo, layers = self._in_flight[0], array("q")
        MPI.Request.Waitall(halo.receives)
        self._synchronise()
        step = math.prod(halo.shape) * self._pool.itemsize
        counts = self._map.receives.items()
        for (peer, count), place in zip(counts, halo.places.tolist(), strict=True):
            first = self._addresses[peer] + place * self._pool.itemsize
            layers.extend(range(first, first + count * step, step))
        return layers, halo.shape

    def release(self) -> None:
        """Lets the memory of the halo from `wait` be used again."""
        self._released.append(halo := self._in_flight.popleft())
        self._synchronise()
        halo.until_free += [self._comm.Isend(_EMPTY, peer, _DONE) for peer in self._sharers]
        self.progress()
        while self._released and not (self._in_flight or self._unsent):
            MPI.Request.Waitall(self._released.popleft().until_free)

    def delivers_pattern(
        self, source: Block, corner: Sequence[int], halo_map: HaloMap, chunks: Sequence[Box]
    ) -> bool:
        """Whether a known pattern arrives here. Collective; `source` must be zero, and stays so.

        `corner` is the index of the block's first cell in the whole grid.
        """
        axis, intact = self._axis, True
        sent = [run for runs in halo_map.sends.values() for run in runs]
        for run in sent:
            first = [0, *corner]
            first[axis + 1] += run.start
            write_pattern(source.rows[:, *[slice(None)] * axis, run], first)
        self.start(source, halo_map, chunks)
        for chunk in chunks:
            self.wait()
            first = [0, *(at + part.start for at, part in zip(corner, chunk, strict=True))]
            for start, layers in self._received():
                first[axis + 1] = start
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
        """The halo from `wait`, as runs of layers, each with its first index along the axis."""
        halo = self._in_flight[0]
        for peer, place in zip(self._map.receives, halo.places.tolist(), strict=True):
            for run in self._map.received_from(peer):
                size = (run.stop - run.start) * math.prod(halo.shape)
                layers = self._pools.get(peer, self._pool)[place : (place := place + size)]
                yield run.start, layers.reshape(-1, *halo.shape)

    def _synchronise(self) -> None:
        if self._window:
            self._window.Sync()

    def _post(self, start: int) -> None:
        comm, halo_map, layers = self._comm, self._map, self._layers(self._unsent.popleft())
        size, shape = layers[0].size, layers.shape[1:]
        halo = Halo(start, shape, np.zeros(len(halo_map.receives), np.int64))
        for n, (peer, count) in enumerate(halo_map.receives.items()):
            if peer in self._pools:
                halo.receives.append(comm.Irecv(halo.places[n : n + 1], peer, _DATA))
                halo.until_free.append(comm.Irecv(_EMPTY, peer, _DONE))
            else:
                halo.places[n], start = start, start + count * size
                halo.receives.append(comm.Irecv(self._pool[halo.places[n] : start], peer, _DATA))
        for peer, runs in halo_map.sends.items():
            first = start
            for run in runs:
                copy = self._pool[start : (start := start + layers[run].size)]
                copy.reshape(-1, *shape)[...] = layers[run]
            self._synchronise()
            message = (
                np.array([first], np.int64) if peer in self._pools else self._pool[first:start]
            )
            halo.until_free.append(comm.Isend(message, peer, _DATA))
        self._in_flight.append(halo)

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
