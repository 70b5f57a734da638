"""Stencil formulas, compiled into one sweep over the planes of a block."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sifrk_mpi.core.arrays import Array, Box, box_shape
from sifrk_mpi.engine.memory import CACHE_LINE, aligned, padded
from sifrk_mpi.engine.stencil import kernels
from sifrk_mpi.engine.stencil.formulas import NEUTRAL, Fold, Work
from sifrk_mpi.engine.stencil.kernels import Access, PassEntry, PointerEntry
from sifrk_mpi.engine.stencil.passes import HERE, Pass, as_planes, cut_into_passes
from sifrk_mpi.engine.stencil.storage import SLACK
from sifrk_mpi.engine.stencil.tables import Tables
from sifrk_mpi.formula.tree import variable
from sifrk_mpi.jit import Given, Reduction, Routine, bind
from sifrk_mpi.jit.compiler import vector_lanes
from sifrk_mpi.model.grid import Grid


class _Place(NamedTuple):
    """Of a variable's cells. Strides are of (plane, row, x), in numbers."""

    address: int
    strides: tuple[int, int, int]
    dtype: np.dtype[Any]
    period: int = 0
    """As in `PointerEntry`."""


class _Bound(NamedTuple):
    """A sweep over certain arrays. It begins before plane 0 to fill the rings, and may end late."""

    routine: Routine
    early: int
    late: int


class Sweep:
    """Carries out the work's assignments in each cell of `box`, as if all reading came first.

    An array that is read needs the ghosts and the slack of `zeros_with_ghosts`. It may be a target
    too. Before a call, the caller writes the `weights`, and sets the numbers of the `tables`.
    """

    def __init__(self, grid: Grid, box: Box, depth: int, dtype: np.dtype[Any], work: Work) -> None:
        self._shape, self._dtype = as_planes(box_shape(box)[::-1], 1), dtype
        self._groups, self._folds = work.arrays, work.folds
        assignments, weights = work.assignments, work.weights
        self.tables, self.weights = Tables(grid, box, depth, dtype), np.zeros(len(weights), dtype)
        trees = iter(self.tables.taken_from([t for each in assignments for t in each.values()]))
        self._passes = cut_into_passes([{n: next(trees) for n in each} for each in assignments])
        self._starts = np.array([[NEUTRAL[fold]] for fold in self._folds.values()]).reshape(-1, 1)
        self._totals = np.repeat(self._starts, Reduction.LANES, axis=1)

        self._places = {name: self._place(array) for name, array in self.tables.arrays.items()}
        for names, rows in ((weights, self.weights[:, np.newaxis]), (self._folds, self._totals)):
            for name, row in zip(names, rows, strict=True):
                self._places[name] = _Place(row.ctypes.data, (0, 0, 0), row.dtype)
        self._rings: dict[object, Array] = {}
        for each in self._passes:
            if each.ring:
                self._places[each.targets[0]] = self._ring(each.targets[0], each, each.ring)
        self._bound: dict[tuple[int, ...], _Bound] = {}

    def __call__(self, *arrays: Array, planes: range | None = None) -> None:
        """The whole block; or its `planes`, in calls that follow each other from plane 0 on.

        A target with fewer planes than the block begins at the first of those.
        """
        if (key := tuple(map(id, arrays))) not in self._bound:
            self._bound[key] = self._bind(arrays)
        routine, early, late = self._bound[key]
        start, stop = (planes.start, planes.stop) if planes else (0, self._shape[0])
        routine(start or -early, stop + late if stop == self._shape[0] else stop)

    def take_totals(self) -> dict[str, float]:
        """Of the work's `folds`, since the last call."""
        rows = zip(self._folds.items(), self._totals, strict=True)
        totals = {name: float(getattr(row, fold)()) for (name, fold), row in rows}
        self._totals[...] = self._starts
        return totals

    def _bind(self, arrays: Sequence[Array]) -> _Bound:
        places = dict(self._places)
        for names, array in zip(self._groups, arrays, strict=True):
            places |= {name: self._place(cells) for name, cells in zip(names, array, strict=False)}
        # Each pass, where it writes, and how many planes ahead it runs.
        steps = [(each, [places[n] for n in each.targets], each.upper[0]) for each in self._passes]
        for each, targets, _ in [step for step in steps if not step[0].ring]:
            for n, target in enumerate(targets):
                if (lag := self._lag(each, target, places)) is not None:
                    name = f"{each.targets[n]}, waiting"
                    targets[n] = places[name] = self._ring(name, each, lag + 1, target.strides[1])
                    steps.append((Pass((name,), (variable("0"),), ((name, HERE),)), [target], -lag))

        entries: list[PointerEntry] = []
        table, routines = [], []
        for each, targets, lead in steps:
            first = len(entries)
            routines.append(routine := self._routine(each, targets, places, entries))
            planes = each.lower[0], self._shape[0] + each.upper[0]
            words = routine.function, routine.operands, lead, *planes, first, len(entries)
            table.append(PassEntry(*words))
        routine = bind(
            kernels.sweep_planes,
            start=Given(),
            stop=Given(),
            passes=np.array(table, np.int64),
            count=len(table),
            entries=np.array(entries, np.int64),
            pointers=np.zeros(len(entries), np.int64),
        )
        routine.keep((routines, arrays))
        early = max(each.lead - each.first_plane for each in table)
        return _Bound(routine, early, max(-each.lead for each in table))

    def _lag(self, writer: Pass, target: _Place, places: Mapping[str, _Place]) -> int | None:
        """How many planes later the target's old values are last read; None if not after this."""
        lags, earlier = [], True
        for each in self._passes:
            earlier &= each is not writer
            for name, at in each.reads:
                lag = -each.upper[0] - at[0]
                in_time = lag < 0 or (not lag and earlier) or (each is writer and at == HERE)
                if places[name].address == target.address and not in_time:
                    lags.append(lag)
        return max(lags, default=None)

    def _routine(
        self,
        each: Pass,
        targets: Sequence[_Place],
        places: Mapping[str, _Place],
        entries: list[PointerEntry],
    ) -> Routine:
        """A pass over one plane. Adds the pointers that it needs to the `entries`."""
        pointers: dict[object, int] = {}

        def access(key: object, place: _Place, at: Sequence[int], fold: Fold | None) -> Access:
            (plane, row, x), size = place.strides, place.dtype.itemsize
            shift = at[0] if plane else 0
            if (key, shift) not in pointers:
                pointers[key, shift] = len(pointers)
                turns = max(place.period, 0) * abs(each.lower[0] + shift)  # so none is negative
                entries.append(
                    PointerEntry(place.address, plane * size, shift + turns, place.period)
                )
            offset = at[1] * row + at[2] * x
            return Access(pointers[key, shift], offset, row, bool(x), place.dtype, fold)

        reads = tuple(access(name, places[name], at, None) for name, at in each.reads)
        folds = map(self._folds.get, each.targets)
        writes = tuple(map(access, range(len(targets)), targets, [HERE] * len(targets), folds))
        lanes, (_, rows, length) = vector_lanes(self._dtype), self._shape
        return bind(
            kernels.pass_over_plane,
            pointers=Given(np.dtype(np.int64)),
            rows=[each.lower[1], rows + each.upper[1]],
            cells=[each.lower[2] // lanes * lanes, length + each.upper[2]],
            formulas=each.formulas,
            reads=reads,
            writes=writes,
            dtype=self._dtype,
            vectors=4 if each.has_series else 2,  # More vectors at once fill the gaps in a chain.
        )

    def _place(self, cells: Array) -> _Place:
        strides = as_planes([stride // cells.itemsize for stride in cells.strides[::-1]], 0)
        is_part = as_planes(cells.shape[::-1], 1)[0] < self._shape[0]
        return _Place(cells.ctypes.data, strides, cells.dtype, -1 if is_part else 0)

    def _ring(self, name: str, filler: Pass, planes: int, row: int | None = None) -> _Place:
        """A given stride of the rows lets the same machine code fill it or the target."""
        dtype, (_, rows, length) = self._dtype, self._shape
        line, slack = CACHE_LINE // dtype.itemsize, SLACK // dtype.itemsize
        left = math.floor(filler.lower[2] / line) * line
        width = length + filler.upper[2] - left
        row = padded(width, dtype) if row is None else row
        plane = padded((rows + filler.upper[1] - filler.lower[1] - 1) * row + width, dtype)
        if (key := (name, planes, row)) not in self._rings:
            self._rings[key] = aligned((planes * plane + 2 * slack,), dtype)
        first = slack - filler.lower[1] * row - left
        address = self._rings[key].ctypes.data + first * dtype.itemsize
        return _Place(address, (plane, row, 1), dtype, planes)
