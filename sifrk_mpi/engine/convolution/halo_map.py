"""The layers of cells that a rank needs from the others along an axis, and they from it."""

from functools import cached_property
from typing import Any

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.engine.convolution.weights import Walls, images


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
        self.radius = radius
        self.margins = np.where(own, cells - start, stop - start + foreign.searchsorted(cells))
        self.signs = signs.astype(dtype)
        self._foreign, self._edges = foreign, edges
        counts = np.diff(foreign.searchsorted(edges)).tolist()
        self.receives = {peer: count for peer, count in enumerate(counts) if count}
        # Whoever is seen from here sees this rank too.
        self.sends = {peer: _runs(seen(peer)[0] - start, stop - start) for peer in self.receives}
        sent = sum(run.stop - run.start for runs in self.sends.values() for run in runs)
        self.layers = len(foreign) + sent

    @cached_property
    def received_runs(self) -> dict[int, list[slice]]:
        """The cells that each peer sends here, counted along the whole axis."""
        by_rank = np.split(self._foreign, self._foreign.searchsorted(self._edges[1:]))
        return {peer: _runs(by_rank[peer], self._edges[-1]) for peer in self.receives}


def _runs(cells: Array, length: int) -> list[slice]:
    wanted = np.zeros(length + 2, bool)
    wanted[1 + cells[(cells >= 0) & (cells < length)]] = True
    return [slice(*run) for run in np.flatnonzero(np.diff(wanted)).reshape(-1, 2).tolist()]
