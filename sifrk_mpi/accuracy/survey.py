"""Reads the run's state: the values in some boxes, and a survey of the whole grid.

A survey has the extremes, the largest jumps between neighbours, and the values at a fixed set of
random cells, the probes. The probes tell where a window should lie, and what it stands for.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Any, Self, TypeVar

import numpy as np

from sifrk_mpi.accuracy.window import MOST_VALUES, Window
from sifrk_mpi.core.arrays import Array, Box, Reader, among, box_shape, corner, overlap
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.model.reactions import Reactions
from sifrk_mpi.stepping.setup import Setup

T = TypeVar("T")
Piece = tuple[Box, Array]

_PROBES = 2**14  # of a single field
_LEVELS, _ROUGHNESSES = 5, 12  # Cells are classed by their value, and by log₄ of their roughness.
_PIECE_VALUES, _MOST_PIECES = 2**17, 32


@dataclass
class Survey:
    """Roughness is a cell's largest jump to a next one, as a share of its field's range.

    Cells outside the domain hold NaN.
    """

    low: Array  # [component]
    high: Array
    jumps: Array  # [component, axis], with the axes as in an array
    roughest: tuple[float, tuple[int, ...]]  # and its cell
    cells: Array  # [axis, probe]
    values: Array  # [component, probe]
    roughness: Array  # [probe]

    @classmethod
    def of(cls, box: Box, u: Array, scales: Array, probes: Array | None = None) -> Self:
        """Of the piece u[component, *box], and those of the grid's `probes` that lie in it."""
        start, axes = corner(box), tuple(range(1, u.ndim))
        steps = (np.abs(each, out=each) for each in (np.diff(u, axis=axis) for axis in axes))
        jumps = np.transpose([np.fmax.reduce(each, axes, initial=0) for each in steps])
        k, axis = np.unravel_index(np.argmax(jumps.T / scales), jumps.T.shape)[::-1]
        at = np.argwhere(np.abs(np.diff(u[k], axis=axis)) == jumps[k, axis])[:1].sum(axis=0)
        roughest = jumps[k, axis] / scales[k], tuple((start + at).tolist())
        cells = np.zeros((len(box), 0), int) if probes is None else probes[:, among(probes, box)]
        own = list((cells.T - start).T)
        probed = cells, u[:, *own], _roughness(u, own, scales)
        return cls(np.fmin.reduce(u, axes), np.fmax.reduce(u, axes), jumps, roughest, *probed)

    @classmethod
    def joined(cls, parts: Sequence["Survey"]) -> Self:
        """Its probes are in the order of the grid, however that was split."""
        low, high, jumps, roughest, *probed = zip(*(vars(p).values() for p in parts), strict=True)
        cells, values, roughness = map(np.hstack, probed)
        order = np.lexsort(cells)
        order = order[np.diff(cells[:, order], prepend=-1).any(axis=0)]
        extremes = reduce(np.fmin, low), reduce(np.fmax, high), reduce(np.maximum, jumps)
        return cls(*extremes, max(roughest), cells[:, order], values[:, order], roughness[order])

    def busiest_cell(self, setup: Setup, time: float, scales: Array) -> Array:
        """Where a step will change most, as far as one state tells: by its roughness and by f."""
        components, grid = setup.problem.components, setup.problem.grid
        at = list(((self.cells[::-1].T + 0.5) * grid.spacing + grid.lower).T)
        f = Reactions(components, setup.stabilization.reactions)(self.values, at, time)
        f[[each.mobility is not None for each in components]] = 0  # That is no rate.
        change = np.nan_to_num(np.abs(f.T) / scales).max(axis=1) * setup.control.step
        activity = np.append(
            np.where(np.isnan(self.values[0]), -1, change + self.roughness), self.roughest[0]
        )
        # Of many cells that are nearly as busy, one in their middle is the most typical.
        busy = np.vstack([self.cells.T, self.roughest[1]])[activity >= activity.max() / 2]
        return np.asarray(busy[np.argmin(np.square(busy - busy.mean(axis=0)).sum(axis=1))])

    def most_changed(
        self, before: Self, windows: Sequence[Window], scales: Array
    ) -> tuple[Array, float]:
        """Outside the windows: a cell where a change is under way, and the largest change."""
        # A small spot may fall between the probes, but then its edge gets rougher.
        changes = np.nan_to_num(np.abs((self.values - before.values).T / scales).max(axis=1))
        changes = np.append(changes, max(self.roughest[0] - before.roughest[0], 1e-9))
        cells = np.column_stack([self.cells, self.roughest[1]])
        changes[np.any([window.holds(cells) for window in windows], axis=0)] = 0
        in_fronts = changes * (np.append(self.roughness, self.roughest[0]) + 1e-9)
        return cells[:, np.argmax(in_fronts)], float(changes.max())

    def weights(self, window: Window, u: Array, trusted: Array, scales: Array) -> Array:
        """The share of the grid that each cell of the window stands for, if it holds `u`.

        This is post-stratification: the trusted cells of a class share the weight that the class
        has among the probes outside. A class that the window lacks goes to those nearest to it.
        """
        roughness = _roughness(u, np.ix_(*map(np.arange, window.shape)), scales)
        inside, count = self._classes(u, roughness, scales), _LEVELS * _ROUGHNESSES
        beyond = ~(window.holds(self.cells) | np.isnan(self.values[0]))
        trusted = trusted & ~np.isnan(u[0])
        outside = self._classes(self.values, self.roughness, scales)[beyond]
        have = np.bincount(inside[trusted], minlength=count)
        need = np.bincount(outside, minlength=count) / max(len(outside), 1)
        places = np.transpose(np.divmod(np.arange(count), _LEVELS))
        nearness = 1e-3 ** np.abs(places[:, np.newaxis] - places).sum(axis=2)
        others = math.prod(window.problem.grid.shape) * beyond.mean()
        weights = trusted * (1 + others * ((need / (nearness @ have)) @ nearness)[inside])
        return np.asarray(weights / weights.sum())

    def _classes(self, u: Array, roughness: Array, scales: Array) -> Array:
        level = sum((u[k] - self.low[k]) / scales[k] for k in range(len(u))) * _LEVELS / len(u)
        smoothness = np.clip(-np.log2(roughness + 1e-30) / 2, 0, _ROUGHNESSES - 1).astype(int)
        return np.asarray(
            smoothness * _LEVELS + np.fmin(np.fmax(level, 0), _LEVELS - 1).astype(int)
        )


def _roughness(u: Any, cells: Sequence[Array], scales: Array) -> Array:
    """At these cells of u[component, ...]. The last along an axis looks back."""
    here, roughness = u[:, *cells], 0.0
    for axis, at in enumerate(cells):
        beside = list(cells)
        beside[axis] = np.where(at + 1 < u.shape[axis + 1], at + 1, np.maximum(at - 1, 0))
        roughness = np.fmax(roughness, np.fmax.reduce((np.abs(u[:, *beside] - here).T / scales).T))
    return np.asarray(roughness)


def _probes(problem: Equations, box: Box, share: int = 1) -> Array:
    count = _PROBES // min(len(problem.components), 4) // share
    random = np.random.RandomState(0)  # a stream that never changes
    return np.array([random.randint(part.start, part.stop, count) for part in box])


@dataclass
class StoredState:
    """One that `readers` give, such as the initial data. Of a huge grid it surveys some blocks."""

    problem: Equations
    readers: Sequence[Reader]

    def read(self, boxes: Sequence[Box], scales: Array | None = None) -> tuple[list[Array], Any]:
        """u[component, *box] for each box; and, given the fields' `scales`, a `Survey`."""
        if scales is None:
            return list(map(self._values, boxes)), None
        shape, cuts = self.problem.grid.shape, []
        side = max(round((_PIECE_VALUES / len(scales)) ** (1 / len(shape))), 8)
        if Window.whole(self.problem).values <= MOST_VALUES:  # Its probes are then a run's.
            side = max(shape)
        for n in shape:
            count = min(math.ceil(n / side), round(_MOST_PIECES ** (1 / len(shape))))
            starts = np.linspace(0, max(n - side, 0), count).astype(int).tolist()
            cuts.append([slice(start, min(start + side, n)) for start in starts])
        blocks, parts = list(product(*cuts)), []
        for box in blocks:
            probes = _probes(self.problem, box, len(blocks))
            parts.append(Survey.of(box, self._values(box), scales, probes))
        return self.read(boxes)[0], Survey.joined(parts)

    def _values(self, box: Box) -> Array:
        shape = box_shape(box)
        return np.array([np.broadcast_to(read(box), shape) for read in self.readers], float)


@dataclass
class RunningState:
    """The state that the ranks hold. It is read within `led`, as a `StoredState` is."""

    problem: Equations
    chunks: Callable[[], Iterator[Piece]]
    comm: Any
    all_lead: bool = False

    def led(self, work: Callable[[], T]) -> T:
        """Rank 0's result of `work`. Unless `all_lead`, the other ranks only serve its reads."""
        if self.comm.rank == 0 or self.all_lead:
            message = self.comm.bcast((True, work()))
        else:
            while not (message := self.comm.bcast(None))[0]:
                self.collect([], message[1])
        result: T = message[1]
        return result

    def read(self, boxes: Sequence[Box], scales: Array | None = None) -> tuple[list[Array], Any]:
        return self.collect(boxes, self.comm.bcast((False, scales))[1])

    def collect(self, boxes: Sequence[Box], scales: Array | None = None) -> tuple[list[Array], Any]:
        """Each rank asks for boxes of its own. Collective."""
        comm, wanted, parts = self.comm, self.comm.allgather(boxes), []
        arrays = [np.empty((len(self.problem.components), *box_shape(box))) for box in boxes]
        probes = None if scales is None else _probes(self.problem, Window.whole(self.problem).box)
        before = None
        for box, u in self.chunks():
            for overlaps in comm.alltoall([_overlaps(box, u, each) for each in wanted]):
                for n, place, values in overlaps:
                    arrays[n][:, *place] = values
            if scales is not None and u.size:
                parts += [Survey.of(*piece, scales, probes) for piece in _pieces(box, u, before)]
                before = u[:, -1:].copy()
        if scales is None:
            return arrays, None
        parts = (comm.allreduce if self.all_lead else comm.reduce)(parts and [Survey.joined(parts)])
        return arrays, parts and Survey.joined(parts)


State = StoredState | RunningState


def _overlaps(box: Box, u: Array, wanted: Sequence[Box]) -> list[tuple[int, Box, Array]]:
    """For each wanted box that meets u[component, *box]: its number, where, and the values."""
    places = enumerate(overlap(other, box) for other in wanted)
    return [(n, both[0], u[:, *both[1]]) for n, both in places if both]


def _pieces(box: Box, u: Array, before: Array | None) -> Iterator[Piece]:
    """A slab in pieces that fit the cache. Each shares a plane with the one `before`."""
    first, depth = box[0].start, max(_PIECE_VALUES * u.shape[1] // u.size, 4)
    if before is not None:
        yield (slice(first - 1, first + 1), *box[1:]), np.concatenate([before, u[:, :1]], axis=1)
    for start in range(0, max(u.shape[1] - 1, 1), depth):
        part = u[:, start : start + depth + 1]
        yield (slice(first + start, first + start + part.shape[1]), *box[1:]), part
