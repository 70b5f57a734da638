"""The physical side: a few planes at a time, through y and x to the grid's points and back."""

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import cycle
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sifrk_mpi.core.arrays import Box
from sifrk_mpi.engine.clock import Clock
from sifrk_mpi.engine.fourier.axis import Axis
from sifrk_mpi.engine.fourier.copy_kernels import copy_columns, copy_pairs, copy_rows
from sifrk_mpi.engine.fourier.decomposition import components_per_turn, planes_per_batch
from sifrk_mpi.engine.fourier.pencils import Pencils, pieces
from sifrk_mpi.engine.fourier.sweep import Sweep
from sifrk_mpi.engine.fourier.transpose.exchange import Exchange
from sifrk_mpi.engine.fourier.transpose.messages import by_messages
from sifrk_mpi.engine.fourier.transpose.shared_memory import Node
from sifrk_mpi.engine.memory import CACHE_LINE, LINES_AHEAD, row_addresses
from sifrk_mpi.engine.pointwise.operations import Lines, first_cells
from sifrk_mpi.jit import Callee, Code, Given, Pointer, Routine, Value, bind


class Rows:
    """A batch's points as a real `array` [component, plane × y, x], and visits that copy them."""

    def __init__(self, pairs: NDArray[Any], n: int, points: NDArray[Any]) -> None:
        dtype, components = points.dtype, len(points)
        self.array = np.empty((components, pairs.max() + 1, n), np.finfo(dtype).dtype)
        self._copy = partial(
            bind,
            copy_rows,
            line=Given(dtype),
            i=Given(),
            block=self.array,
            n=n,
            pairs=pairs,
            components=components,
            pitch=points[0].size,
            size=self.array[0].size,
        )

    @cached_property
    def from_line(self) -> Routine:
        return self._copy(fetch=False)

    @cached_property
    def to_line(self) -> Routine:
        return self._copy(fetch=True)


class Batch:
    """Carries any `size` consecutive planes between the work array and the grid's points.

    On the way they lie in an exchange as [component, x mode, plane, y], split by x modes or by y.
    At the points, two rows along x form one complex line. Of an odd number of rows one appears
    twice, and counts by halves.

    Components take turns in an exchange that is too small for all. Those of the last turn are
    visited line by line as they arrive; the others wait at the points.
    """

    def __init__(
        self,
        y: Axis,
        x: Axis,
        pencils: Pencils,
        exchange: Exchange,
        work: NDArray[Any],
        clock: Clock,
    ) -> None:
        self.exchange, dtype = exchange, work.dtype
        together, modes, size, _ = exchange.by_rows.shape
        *self._waiting, self._last = pieces(range(len(work)), together)
        self._pitch = work.strides[1] // dtype.itemsize
        apart = exchange.by_rows.strides[1] // dtype.itemsize
        self.charge = clock.charge
        self.plane = 0  # the first of those in hand

        def along_y(forward: bool) -> list[Routine]:
            places = zip(work, cycle(exchange.by_rows))
            if y.length == 1:  # Nothing to transform: only turn [plane, mode] round.
                shape = {"count": modes, "pitch": apart, "n": size, "fetch": not forward}
                turn = partial(bind, copy_columns, first=Given(), **shape)
                return [turn(rows=row_addresses(each[:size]), lines=to) for each, to in places]
            transform = y.transform(dtype, forward, x.has_walls or y.has_walls, packed=True)
            shape = {"pitch": self._pitch, "modes": modes, "planes": size, "n": y.length}
            kernel = partial(bind, _along_y, start=Given(), transform=transform, forward=forward)
            return [kernel(work=each, lines=to, apart=apart, **shape) for each, to in places]

        self._y_routines = along_y(forward=False), along_y(forward=True)
        self._pairs = pairs = _pair_up(size * len(pencils.rows), CACHE_LINE // dtype.itemsize)
        self._sweep = sweep = Sweep(x.length, dtype, together)
        self._points = points = sweep.room(len(pairs) if self._waiting else 1, len(work))
        self.values = Rows(pairs, x.length, points)
        weights = (1 / np.bincount(pairs.ravel())[pairs]).astype(np.finfo(dtype).dtype)
        cells = np.zeros((*pairs.shape, 3), np.int64)
        self.lines = Lines(x.length, 2 * points[0].size, cells, weights)
        fetch, put = sweep.copies(
            copy_pairs,
            rows=exchange.addresses,
            n=x.length,
            pairs=pairs,
            twiddles=x.twiddles().astype(dtype),
            walls=x.has_walls,
            quarter_wave=x.quarter_wave,
        )
        self._inward = fetch, x.transform(dtype, forward=False, real=False)
        self._outward = x.transform(dtype, forward=True, real=False), put
        self._x_routines: dict[tuple[Any, ...], Routine] = {}

    def locate(self, box: Box) -> None:
        """Tells `lines` which cells are in hand."""
        self.lines.cells[...] = first_cells(box)[self._pairs]

    def fetch(self) -> None:
        """From the work array, as far as `visit` needs."""
        for turn in self._waiting:
            self._along_y(turn, forward=False)
            self._along_x(turn, (), inverse=True, forward=False)
        self._along_y(self._last, forward=False)

    def visit(self, *visits: Routine, inverse: bool, forward: bool) -> None:
        """Visits each line at the points."""
        self._along_x(self._last, visits, inverse, forward)

    def put(self) -> None:
        """Back into the work array, after a `visit` that went forward."""
        self._along_y(self._last, forward=True)
        for turn in reversed(self._waiting):
            self._along_x(turn, (), inverse=False, forward=True)
            self._along_y(turn, forward=True)

    def _along_y(self, turn: range, forward: bool) -> None:
        for component in turn:
            self._y_routines[forward][component](self.plane * self._pitch)
        self.charge("transforms")

    def _along_x(
        self, turn: range, visits: tuple[Routine, ...], inverse: bool, forward: bool
    ) -> None:
        key = (turn, visits, inverse, forward)
        if key not in self._x_routines:
            inward, outward = self._inward if inverse else None, self._outward if forward else None
            self._x_routines[key] = self._sweep.over(self._points, turn, inward, visits, outward)
        self._x_routines[key](0, len(self._pairs))
        self.charge("transforms", self._sweep.take_pointwise_share())


class PhysicalSide:
    """Sweeps over this rank's planes of `work`, an array [component, plane, x mode × y mode]."""

    def __init__(
        self, y: Axis, x: Axis, pencils: Pencils, work: Exchange, node: Node, clock: Clock
    ) -> None:
        self._work, self._first_plane, self._clock = work, pencils.planes.start, clock
        comm, array = pencils.along_y, work.by_rows
        plane = (len(array), x.length // 2 + 1, 1, y.length)
        window = node.shared_window(comm, plane, array.dtype)
        size = (
            1 if window else planes_per_batch(pencils.shape, pencils.ranks, len(array), array.dtype)
        )
        groups = list(pieces(pencils.planes, size))
        together = components_per_turn(size * array[0, 0].nbytes, comm.size, len(array))
        self._batches = {}
        for n in dict.fromkeys(map(len, groups)):
            exchange = window or by_messages(comm, (together, plane[1], n, y.length), array.dtype)
            self._batches[n] = Batch(y, x, pencils, exchange, array, clock)
        self._groups = [(planes, self._batches[len(planes)]) for planes in groups]

    def sweep(self, inverse: bool, forward: bool) -> Iterator[tuple[range, Batch]]:
        """Yields each batch while it lies ready for `visit`."""
        charge, work = self._clock.charge, self._work
        for planes, batch in self._groups:
            batch.plane = planes.start - self._first_plane
            work.need_rows(batch.plane + len(planes), send=forward)
            charge("transposes")
            if inverse:
                batch.fetch()
            batch.exchange.to_columns()
            work.poll()
            charge("transposes")
            yield planes, batch
            batch.exchange.to_rows()
            work.poll()
            charge("transposes")
            if forward:
                batch.put()
                work.send_rows(batch.plane + len(planes))
        work.finish()
        charge("transposes")

    @property
    def exchanges(self) -> list[Exchange]:
        return [batch.exchange for batch in self._batches.values()]


def _pair_up(rows: int, width: int) -> NDArray[Any]:
    """[line, 2]: each run of 2 × `width` rows pairs its first half with its last."""
    runs = pieces(range(rows), 2 * width)
    return np.array([pair for run in runs for pair in zip(run, run[len(run) // 2 :], strict=False)])


def _along_y(
    code: Code,
    start: Value,
    work: Pointer,
    pitch: Value,
    lines: Pointer,
    apart: Value,
    modes: Value,
    planes: Value,
    n: Value,
    transform: Callee,
    *,
    forward: bool,
) -> None:
    """Between lines[mode, plane] and the same line of the planes of `work` from `start` on."""
    for plane in code.range(0, planes):
        for mode in code.range(0, modes):
            values = lines + (mode * apart + plane * n)
            spectrum = work + (start + plane * pitch + mode * n)
            for j in code.range(0, n, CACHE_LINE // work.dtype.itemsize):
                spectrum.prefetch(LINES_AHEAD * n + j)
            transform(*((values, spectrum) if forward else (spectrum, values)))
