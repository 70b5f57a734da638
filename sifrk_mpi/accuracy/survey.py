"""Reads the run's state: the values in some boxes, and a survey of the whole grid.

A survey has the extremes, the largest jumps between neighbours, and the values at a fixed set of
random cells, the probes. The probes tell where a window should lie, and what it stands for.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeVar

import numpy as np

from sifrk_mpi.accuracy.window import Window, shifted
from sifrk_mpi.core.arrays import Array, Box, Reader, box_shape
from sifrk_mpi.model.equations import Equations

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")
Piece = tuple[Box, Array]

_PROBE_VALUES, _LEAST_PROBES = 2**15, 2**12
_LEVELS, _ROUGHNESSES = 5, 12  # Cells are classed by their value, and by log₄ of their roughness.
_PIECE_VALUES, _MOST_PIECES = 2**17, 32


@dataclass
class Survey:
    low: Array
    high: Array
    """[component]"""
    jumps: Array
    """[component, axis], with the axes as in an array."""
    roughest: tuple[float, tuple[int, ...]]
    """The largest jump as a share of its field's range, and its cell."""
    cells: Array
    """[axis, probe]"""
    values: Array
    """[component, probe]"""
    roughness: Array
    """[probe]: the largest jump to a next cell, as such a share."""

    @classmethod
    def of(cls, box: Box, u: Array, scales: Array, probes: Array | None = None) -> Self:
        """Of the piece u[component, *box], and those of the grid's `probes` that lie in it."""
        corner = np.array([part.start for part in box])
        jumps, roughest = np.zeros((len(u), len(box))), (0.0, tuple(corner.tolist()))
        for k, axis in np.ndindex(jumps.shape):
            if u.shape[axis + 1] > 1:
                steps = np.diff(u[k], axis=axis)
                at = np.unravel_index(np.argmax(np.abs(steps, out=steps)), steps.shape)
                jumps[k, axis] = steps[at]
                roughest = max(roughest, (steps[at] / scales[k], tuple((corner + at).tolist())))
        cells = np.zeros((len(box), 0), int) if probes is None else probes
        cells = cells[:, ((corner <= cells.T) & (corner + u.shape[1:] > cells.T)).all(axis=1)]
        at, axes = tuple(cells - corner[:, np.newaxis]), tuple(range(1, u.ndim))
        extremes = u.min(axis=axes).astype(float), u.max(axis=axes).astype(float)
        return cls(*extremes, jumps, roughest, cells, u[:, *at], _roughness(u, at, scales))

    @classmethod
    def joined(cls, parts: Sequence[Survey]) -> Self:
        """Its probes are in the order of the grid, however that was split."""
        low, high, jumps, roughest, *probed = zip(*(vars(p).values() for p in parts), strict=True)
        cells, values, roughness = map(np.hstack, probed)
        _, order = np.unique(cells, return_index=True, axis=1)
        extremes = reduce(np.minimum, low), reduce(np.maximum, high), reduce(np.maximum, jumps)
        return cls(*extremes, max(roughest), cells[:, order], values[:, order], roughness[order])

    def weights(self, window: Window, u: Array, trusted: Array, scales: Array) -> Array:
        """The share of the grid that each cell of the window stands for, if it holds `u`.

        This is post-stratification: the trusted cells of a class share the weight that the class
        has among the probes outside. A class that the window lacks goes to those nearest to it.
        """
        every = np.ix_(*map(np.arange, window.shape))
        inside = self._classes(u, _roughness(u, every, scales), scales)
        outside = self._classes(self.values, self.roughness, scales)[~window.holds(self.cells)]
        count = _LEVELS * _ROUGHNESSES
        have = np.bincount(inside[trusted], minlength=count)
        need = np.bincount(outside, minlength=count) / max(len(outside), 1)
        places = np.transpose(np.divmod(np.arange(count), _LEVELS))
        nearness = 1e-3 ** np.abs(places[:, np.newaxis] - places).sum(axis=2)
        per_cell = (need / (nearness @ have)) @ nearness
        own = 1 / math.prod(window.problem.grid.shape)
        weights = trusted * (own + (1 - own * trusted.sum()) * per_cell[inside])
        return np.asarray(weights / weights.sum())

    def _classes(self, u: Array, roughness: Array, scales: Array) -> Array:
        level = sum((u[k] - self.low[k]) / scales[k] for k in range(len(u))) * _LEVELS / len(u)
        smoothness = -np.log2(roughness + 1e-30) / 2
        ranks = np.clip(smoothness, 0, _ROUGHNESSES - 1), np.clip(level, 0, _LEVELS - 1)
        return np.asarray(ranks[0].astype(int) * _LEVELS + ranks[1].astype(int))


def _roughness(u: Array, cells: Sequence[Array], scales: Array) -> Array:
    """At these cells of u[component, ...]. The last along an axis looks back."""
    roughness = np.zeros(np.broadcast_shapes(*(each.shape for each in cells)))
    for k, axis in np.ndindex(len(u), len(cells)):
        at, beside = cells[axis], list(cells)
        beside[axis] = np.where(at + 1 < u.shape[axis + 1], at + 1, np.maximum(at - 1, 0))
        np.maximum(roughness, np.abs(u[k, *beside] - u[k, *cells]) / scales[k], out=roughness)
    return roughness


def _random_cells(problem: Equations, box: Box, share: int = 1) -> Array:
    count = max(_PROBE_VALUES // len(problem.components), _LEAST_PROBES) // share
    return _drawn(tuple((part.start, part.stop) for part in box), count)


@lru_cache(maxsize=1)
def _drawn(spans: tuple[tuple[int, int], ...], count: int) -> Array:
    random = np.random.RandomState(0)  # a stream that never changes
    return np.array([random.randint(*span, count) for span in spans])


class State(Protocol):
    def read(self, boxes: Sequence[Box], scales: Array | None = None) -> tuple[list[Array], Any]:
        """u[component, *box] for each box; and with the fields' `scales`, a `Survey`."""


class InitialState:
    """The data that a run would start from. Of a huge grid it surveys some blocks. No MPI."""

    def __init__(self, problem: Equations, readers: Sequence[Reader]) -> None:
        self._problem, self._readers = problem, readers

    def read(self, boxes: Sequence[Box], scales: Array | None = None) -> tuple[list[Array], Any]:
        if scales is None:
            return list(map(self._values, boxes)), None
        problem, blocks = self._problem, self._blocks()
        parts = [
            Survey.of(box, self._values(box), scales, _random_cells(problem, box, len(blocks)))
            for box in blocks
        ]
        return list(map(self._values, boxes)), Survey.joined(parts)

    def _values(self, box: Box) -> Array:
        return np.array([np.broadcast_to(read(box), box_shape(box)) for read in self._readers])

    def _blocks(self) -> list[Box]:
        """Up to four along each axis. If they cover the grid, they overlap by a cell."""
        shape, count = self._problem.grid.shape, len(self._readers)
        side = max(round((_PIECE_VALUES / count) ** (1 / len(shape))), 8)
        most = round(_MOST_PIECES ** (1 / len(shape)))
        starts = [
            np.linspace(0, max(n - side, 0), min(math.ceil((n - 1) / (side - 1)), most) or 1)
            for n in shape
        ]
        return [
            tuple(slice(a, min(a + side, n)) for a, n in zip(map(round, at), shape, strict=True))
            for at in np.stack(np.meshgrid(*starts), -1).reshape(-1, len(shape)).tolist()
        ]


class RunningState:
    """The state that the ranks hold. Rank 0 reads it within `on_root`, and the others serve."""

    def __init__(
        self, problem: Equations, chunks: Callable[[], Iterator[Piece]], comm: MPI.Intracomm
    ) -> None:
        self._problem, self._chunks, self.comm = problem, chunks, comm

    def on_root(self, work: Callable[[], T]) -> T:
        """The result of `work` on rank 0. Collective."""
        if self.comm.rank == 0:
            result: T = self.comm.bcast((True, work()))[1]
            return result
        while not (message := self.comm.bcast(None))[0]:
            self.collect([], message[1])
        result = message[1]
        return result

    def read(self, boxes: Sequence[Box], scales: Array | None = None) -> tuple[list[Array], Any]:
        self.comm.bcast((False, scales))
        return self.collect(boxes, scales)

    def collect(self, boxes: Sequence[Box], scales: Array | None = None) -> tuple[list[Array], Any]:
        """As `read`, but each rank asks for boxes of its own. Collective."""
        problem, comm, parts = self._problem, self.comm, []
        wanted = comm.allgather(boxes)
        arrays = [np.empty((len(problem.components), *box_shape(box))) for box in boxes]
        before: Piece | None = None
        for box, u in self._chunks():
            for overlaps in comm.alltoall([_overlaps(box, u, each) for each in wanted]):
                for n, place, values in overlaps:
                    arrays[n][:, *place] = values
            if scales is None or not u.size:
                continue
            probes = _random_cells(problem, Window.whole(problem).box)
            for piece in _overlapping(box, u, before):
                parts.append(Survey.of(*piece, scales, probes))
            before = (slice(box[0].stop - 1, box[0].stop), *box[1:]), u[:, -1:].copy()
        if scales is None:
            return arrays, None
        gathered = comm.gather([Survey.joined(parts)] if parts else [])
        return arrays, gathered and Survey.joined([part for own in gathered for part in own])


def _overlaps(box: Box, u: Array, wanted: Iterable[Box]) -> list[tuple[int, Box, Array]]:
    """For each wanted box that meets u[component, *box]: its number, where, and the values."""
    found = []
    for n, other in enumerate(wanted):
        both = tuple(
            slice(max(a.start, b.start), min(a.stop, b.stop))
            for a, b in zip(box, other, strict=True)
        )
        if all(part.start < part.stop for part in both):
            here, there = (shifted(both, -np.array([p.start for p in b])) for b in (box, other))
            found.append((n, there, u[:, *here]))
    return found


def _overlapping(box: Box, u: Array, before: Piece | None) -> Iterator[Piece]:
    """The slab in pieces that fit the cache, each with the plane that precedes it."""
    if before:
        planes = slice(box[0].start - 1, box[0].start + 1)
        yield (planes, *box[1:]), np.concatenate([before[1], u[:, :1]], axis=1)
    depth = max(_PIECE_VALUES * u.shape[1] // u.size, 4)
    for start in range(0, max(u.shape[1] - 1, 1), depth):
        part = u[:, start : start + depth + 1]
        first = box[0].start + start
        yield (slice(first, first + part.shape[1]), *box[1:]), part
