"""The physical sweep: a few planes at a time, through y and x to the grid's points and back."""

from collections.abc import Iterator
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sifrk_mpi.core.arrays import Box, box_shape
from sifrk_mpi.engine.clock import Clock
from sifrk_mpi.engine.fourier.copy_kernels import copy_columns, copy_pairs, copy_rows
from sifrk_mpi.engine.fourier.decomposition import (
    as_three_axes,
    components_per_group,
    planes_per_batch,
)
from sifrk_mpi.engine.fourier.line_loop import LineLoop
from sifrk_mpi.engine.fourier.pencils import Pencils, subranges
from sifrk_mpi.engine.fourier.transforms import AxisTransform
from sifrk_mpi.engine.fourier.transpose.base import Transpose
from sifrk_mpi.engine.fourier.transpose.messages import by_messages
from sifrk_mpi.engine.fourier.transpose.shared_memory import Node
from sifrk_mpi.engine.memory import CACHE_LINE, LINES_AHEAD, row_addresses
from sifrk_mpi.engine.pointwise.operations import Lines, first_cells
from sifrk_mpi.jit import Callee, Code, Given, Pointer, Routine, Value, bind


class Batch:
    """Carries any `size` consecutive planes between the work array and the grid's points.

    On the way they lie in a transpose as [component, x mode, plane, y], split by x modes or by y.
    At the points, two rows along x form one complex line. If the number of rows is odd, one
    appears twice, with the weight ½ in sums.

    If the transpose is too small for all components, they go through it in groups. Earlier groups
    are stored at the points. Each line of the last is worked on as soon as it is transformed.
    """

    def __init__(
        self,
        y: AxisTransform,
        x: AxisTransform,
        pencils: Pencils,
        transpose: Transpose,
        work: NDArray[Any],
        clock: Clock,
    ) -> None:
        self.transpose, dtype = transpose, work.dtype
        together, modes, size, _ = transpose.by_rows.shape
        *self._earlier, self._last = subranges(range(len(work)), together)
        self._pitch = work.strides[1] // dtype.itemsize
        apart = transpose.by_rows.strides[1] // dtype.itemsize
        self.charge = clock.charge
        self.planes, self._first_plane = range(size), np.zeros(1, np.int64)
        self._rows, self._copies = len(pencils.rows), dict[tuple[int, bool], Routine]()

        def along_y(forward: bool) -> list[Routine]:
            places = zip(work, cycle(transpose.by_rows))
            if y.length == 1:  # Nothing to transform: only transpose [plane, mode].
                shape = {"count": modes, "pitch": apart, "n": size, "fetch": not forward}
                copy = partial(bind, copy_columns, first=Given(), **shape)
                return [copy(rows=row_addresses(each[:size]), lines=to) for each, to in places]
            transform = y.transform(dtype, forward, x.has_walls or y.has_walls, packed=True)
            shape = {"pitch": self._pitch, "modes": modes, "planes": size, "n": y.length}
            kernel = partial(bind, _along_y, start=Given(), transform=transform, forward=forward)
            return [kernel(work=each, lines=to, apart=apart, **shape) for each, to in places]

        self._y_routines = along_y(forward=False), along_y(forward=True)
        self._pairs = pairs = _pair_up(size * len(pencils.rows), CACHE_LINE // dtype.itemsize)
        self._loop = loop = LineLoop(x.length, dtype, together)
        self._points = points = loop.buffer(len(pairs) if self._earlier else 1, len(work))
        shape = box_shape(pencils.box(range(size)))
        self._values = np.empty((len(work), *shape), np.finfo(dtype).dtype)
        weights = (1 / np.bincount(pairs.ravel())[pairs]).astype(np.finfo(dtype).dtype)
        cells = np.zeros((*pairs.shape, 3), np.int64)
        self.lines = Lines(x.length, 2 * points[0].size, cells, weights)
        fetch, put = loop.copies(
            copy_pairs,
            rows=transpose.addresses,
            n=x.length,
            pairs=pairs,
            twiddles=x.twiddles().astype(dtype),
            walls=x.has_walls,
            quarter_wave=x.quarter_wave,
        )
        self._there = fetch, x.transform(dtype, forward=False, real=False)
        self._back = x.transform(dtype, forward=True, real=False), put
        self._x_routines: dict[tuple[Any, ...], Routine] = {}

    def locate(self, box: Box) -> None:
        """Tells `lines` which cells it holds now."""
        self.lines.cells[...] = first_cells(box)[self._pairs]

    def fetch(self) -> None:
        """From the work array, as far as `apply` needs."""
        for group in self._earlier:
            self._along_y(group, forward=False)
            self._along_x(group, (), inverse=True, forward=False)
        self._along_y(self._last, forward=False)

    def apply(self, *operations: Routine, inverse: bool, forward: bool) -> None:
        """Applies the operations to each line at the points, between the transforms asked for."""
        self._along_x(self._last, operations, inverse, forward)

    def values(self, read: bool = True) -> NDArray[Any]:
        """The points as a real array [component, *cells]. Without `read`, only its memory."""
        if read:
            self.apply(self.copy(self._values, fetch=False), inverse=True, forward=False)
        return self._values

    def write_values(self) -> None:
        """Transforms what that array holds now, for `put`."""
        self.apply(self.copy(self._values, fetch=True), inverse=False, forward=True)

    def put(self) -> None:
        """Back into the work array, after an `apply` that went forward."""
        self._along_y(self._last, forward=True)
        for group in reversed(self._earlier):
            self._along_x(group, (), inverse=False, forward=True)
            self._along_y(group, forward=True)

    def copy(self, cells: NDArray[Any], fetch: bool) -> Routine:
        """An operation that copies a line to the `values`, or to its place in an array of this
        rank's whole block; or with `fetch`, from there.
        """
        if (key := (id(cells), fetch)) not in self._copies:
            points, is_whole = self._points, cells is not self._values
            component, *strides = (stride // cells.itemsize for stride in cells.strides)
            plane, row, _ = as_three_axes(strides[::-1], 0)
            planes, rows = np.divmod(self._pairs, self._rows)
            self._copies[key] = bind(
                copy_rows,
                line=Given(points.dtype),
                i=Given(),
                block=cells,
                n=self.lines.length,
                places=planes * plane + rows * row,
                plane=self._first_plane,
                strides=[component, plane if is_whole else 0],
                components=len(points),
                pitch=points[0].size,
                fetch=fetch,
            )
        return self._copies[key]

    def move_to(self, planes: range) -> None:
        """Counted from this rank's first."""
        self.planes, self._first_plane[0] = planes, planes.start

    def _along_y(self, group: range, forward: bool) -> None:
        for component in group:
            self._y_routines[forward][component](self.planes.start * self._pitch)
        self.charge("transforms")

    def _along_x(
        self, group: range, operations: tuple[Routine, ...], inverse: bool, forward: bool
    ) -> None:
        key = (group, operations, inverse, forward)
        if key not in self._x_routines:
            there, back = self._there if inverse else None, self._back if forward else None
            self._x_routines[key] = self._loop.over(self._points, group, there, operations, back)
        self._x_routines[key](0, len(self._pairs))
        self.charge("transforms", self._loop.take_pointwise_share())


class PhysicalSweep:
    """Goes over this rank's planes of `work`, an array [component, plane, x mode × y mode]."""

    def __init__(
        self,
        y: AxisTransform,
        x: AxisTransform,
        pencils: Pencils,
        work: Transpose,
        node: Node,
        clock: Clock,
    ) -> None:
        self._work, self._first_plane, self._clock = work, pencils.planes.start, clock
        comm, array = pencils.along_y, work.by_rows
        plane = (len(array), x.length // 2 + 1, 1, y.length)
        window = node.shared_window(comm, plane, array.dtype)
        size = (
            1 if window else planes_per_batch(pencils.shape, pencils.ranks, len(array), array.dtype)
        )
        groups = list(subranges(pencils.planes, size))
        together = components_per_group(size * array[0, 0].nbytes, comm.size, len(array))
        self._batches = {}
        for n in dict.fromkeys(map(len, groups)):
            transpose = window or by_messages(comm, (together, plane[1], n, y.length), array.dtype)
            self._batches[n] = Batch(y, x, pencils, transpose, array, clock)
        self._groups = [(each, pencils.box(each), self._batches[len(each)]) for each in groups]

    def batches(self, inverse: bool, forward: bool) -> Iterator[tuple[Box, Batch]]:
        """Yields each batch, with its cells, while it lies ready for `apply`."""
        charge, work = self._clock.charge, self._work
        for planes, box, batch in self._groups:
            batch.move_to(range(planes.start - self._first_plane, planes.stop - self._first_plane))
            work.wait_for_rows(batch.planes.stop, send=forward)
            charge("transposes")
            if inverse:
                batch.fetch()
            batch.transpose.to_columns()
            work.poll()
            charge("transposes")
            yield box, batch
            batch.transpose.to_rows()
            work.poll()
            charge("transposes")
            if forward:
                batch.put()
                work.send_rows(batch.planes.stop)
        work.finish()
        charge("transposes")

    @property
    def transposes(self) -> list[Transpose]:
        return [batch.transpose for batch in self._batches.values()]


def _pair_up(rows: int, width: int) -> NDArray[Any]:
    """[line, 2]: each run of 2 × `width` rows pairs its first half with its last."""
    runs = subranges(range(rows), 2 * width)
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
