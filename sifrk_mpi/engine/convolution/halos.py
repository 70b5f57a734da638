"""The layers of cells that a rank needs from the others along an axis, and their exchange."""

from collections import deque
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from mpi4py import MPI

from sifrk_mpi.engine.convolution.layout import Layout, X
from sifrk_mpi.engine.convolution.storage import Block
from sifrk_mpi.engine.convolution.weights import Walls, images
from sifrk_mpi.engine.memory import aligned
from sifrk_mpi.formula.tree import Array
from sifrk_mpi.model.grid import Box


class Reach:
    """What a kernel of `radius` sees beyond the ends of one rank's part of an axis.

    The halo holds each cell of another rank once, however many images of it are seen.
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
        self.turns = places(rank) // edges[-1]
        own = (start <= cells) & (cells < stop)
        foreign = np.unique(cells[~own])
        self.radius, self.layers = radius, len(foreign)
        self.margins = np.where(own, cells - start, stop - start + foreign.searchsorted(cells))
        self.signs = signs.astype(dtype)
        ends = foreign.searchsorted(edges).tolist()
        self.receives = {
            peer: slice(*ends[peer : peer + 2])
            for peer in range(len(edges) - 1)
            if ends[peer] < ends[peer + 1]
        }
        # Whoever is seen from here sees this rank too.
        self.sends = {peer: _runs(seen(peer)[0] - start, stop - start) for peer in self.receives}
        self.sent = sum(run.stop - run.start for runs in self.sends.values() for run in runs)


reach = lru_cache(maxsize=16)(Reach)


def _runs(cells: Array, length: int) -> list[slice]:
    wanted = np.zeros(length + 2, bool)
    wanted[1 + cells[(cells >= 0) & (cells < length)]] = True
    return [slice(*run) for run in np.flatnonzero(np.diff(wanted)).reshape(-1, 2).tolist()]


class Halos:
    """Trades the halos of a list of chunks, as many at a time as its memory holds.

    What is sent is a copy, so a chunk may change as soon as its own halo has come.
    """

    def __init__(self, comm: MPI.Intracomm, axis: int, layout: Layout, nbytes: int) -> None:
        self._comm, self._axis, self._layout = comm, axis, layout
        self._pool = aligned((nbytes // layout.dtype.itemsize,), layout.dtype)
        self._under_way: deque[tuple[Array, list[MPI.Request], list[MPI.Request], Array]] = deque()

    def start(self, source: Block, needs: Reach, chunks: Sequence[Box]) -> None:
        self._source, self._needs, self._waiting = source, needs, deque(chunks)
        size = (needs.layers + needs.sent) * self._layer(chunks[0])[0].size
        for at in range(0, size * min(len(self._pool) // size, len(chunks)), size):
            self._post(self._pool[at : at + size])

    def progress(self) -> None:
        """Most MPI libraries move data only while they are called."""
        for _, receives, sends, _ in self._under_way:
            if not MPI.Request.Testall(receives + sends):
                return

    def wait(self) -> Array:
        """The next chunk's halo, as [layer, component, outer, inner]."""
        halo, receives, _, _ = self._under_way[0]
        MPI.Request.Waitall(receives)
        return halo

    def release(self) -> None:
        """That halo has served."""
        _, _, sends, memory = self._under_way.popleft()
        MPI.Request.Waitall(sends)
        if self._waiting:
            self._post(memory)

    def _post(self, memory: Array) -> None:
        needs, layers = self._needs, self._layer(self._waiting.popleft())
        shape = (needs.layers + needs.sent, *layers.shape[1:])
        halo = memory[: shape[0] * layers[0].size].reshape(shape)
        receives = [self._comm.Irecv(halo[part], peer) for peer, part in needs.receives.items()]
        sends, filled = [], needs.layers
        for peer, runs in needs.sends.items():
            first = filled
            for run in runs:
                halo[filled : (filled := filled + run.stop - run.start)] = layers[run]
            sends.append(self._comm.Isend(halo[first:filled], peer))
        self._under_way.append((halo, receives, sends, memory))

    def _layer(self, chunk: Box) -> Array:
        """The source's cells in a chunk, with this axis first."""
        z, y, x = chunk
        x = x if self._axis == X else slice(x.start, self._layout.whole_lines(x.stop))
        order = (self._axis + 1, *(n for n in range(4) if n != self._axis + 1))
        return self._source.rows[:, z, y, x].transpose(order)
