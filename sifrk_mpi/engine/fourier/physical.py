"""The physical side: a few planes at a time, through y and x to the grid's points and back."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sifrk_mpi.engine.clock import Clock
from sifrk_mpi.engine.fourier.axis import Axis
from sifrk_mpi.engine.fourier.decomposition import planes_per_batch
from sifrk_mpi.engine.fourier.exchange import can_share_memory, fastest_exchange
from sifrk_mpi.engine.fourier.moves import copy_columns, copy_pairs, copy_rows
from sifrk_mpi.engine.fourier.pencils import Pencils, pieces
from sifrk_mpi.engine.fourier.sweep import Sweep
from sifrk_mpi.engine.memory import CACHE_LINE, LINES_AHEAD, row_addresses
from sifrk_mpi.engine.pointwise.operations import Lines, first_cells
from sifrk_mpi.jit import Callee, Code, Given, Pointer, Routine, Value, bind
from sifrk_mpi.model.grid import Box


class Rows:
    """A batch's points as a plain real `array` [plane × y, x], and the visits that copy them."""

    def __init__(self, pairs: NDArray[Any], n: int, dtype: np.dtype[Any]) -> None:
        self.array = np.empty((pairs.max() + 1, n), np.finfo(dtype).dtype)
        self._copy = partial(
            bind, copy_rows, line=Given(dtype), i=Given(), block=self.array, n=n, pairs=pairs
        )

    @cached_property
    def from_line(self) -> Routine:
        return self._copy(fetch=False)

    @cached_property
    def to_line(self) -> Routine:
        return self._copy(fetch=True)


class Batch:
    """Carries any `size` consecutive planes between the work array and the grid's points.

    On the way they lie in an exchange as [x mode, plane, y], split by x modes or by y. At the
    points, two rows along x form one complex line. Of an odd number of rows one appears twice,
    and counts by halves.
    """

    def __init__(
        self,
        y: Axis,
        x: Axis,
        pencils: Pencils,
        size: int,
        work: NDArray[Any],
        shared: bool,
        clock: Clock,
    ) -> None:
        dtype, modes = work.dtype, len(pencils.x_modes)
        shape = (x.length // 2 + 1, size, y.length)
        self.exchange = fastest_exchange(pencils.along_y, shape, dtype, shared)
        self._pitch = work[0].size
        self.charge = clock.charge
        self.plane = 0  # the first of those in hand
        lines = self.exchange.by_rows
        if y.length == 1:  # Nothing to transform: only turn [plane, mode] round.
            planes = row_addresses(work[:size])
            turn = partial(
                bind, copy_columns, first=Given(), count=modes, rows=planes, lines=lines, pitch=size
            )
            self._along_y = [turn(n=size, fetch=back) for back in (True, False)]
        else:
            real = x.has_walls or y.has_walls
            self._along_y = [
                bind(
                    _along_y,
                    start=Given(),
                    work=work,
                    pitch=self._pitch,
                    lines=lines,
                    modes=modes,
                    planes=size,
                    n=y.length,
                    transform=y.transform(dtype, forward, real, packed=True),
                    forward=forward,
                )
                for forward in (False, True)
            ]

        self._pairs = pairs = _pair_up(size * len(pencils.rows), CACHE_LINE // dtype.itemsize)
        self.values = Rows(pairs, x.length, dtype)
        weights = (1 / np.bincount(pairs.ravel())[pairs]).astype(np.finfo(dtype).dtype)
        self.lines = Lines(x.length, 0, np.zeros((*pairs.shape, 3), np.int64), weights)
        self._sweep = Sweep(x.length, dtype)
        fetch, put = self._sweep.copies(
            copy_pairs,
            rows=self.exchange.addresses,
            n=x.length,
            pairs=pairs,
            twiddles=x.twiddles().astype(dtype),
            walls=x.has_walls,
        )
        self._inward = fetch, x.transform(dtype, forward=False, real=False)
        self._outward = x.transform(dtype, forward=True, real=False), put
        self._along_x: dict[tuple[Any, ...], Routine] = {}

    def locate(self, box: Box) -> None:
        """Tells `lines` which cells are in hand."""
        self.lines.cells[...] = first_cells(box)[self._pairs]

    def along_y(self, forward: bool) -> None:
        self._along_y[forward](self.plane * self._pitch)
        self.charge("transforms")

    def along_x(self, *visits: Routine, inverse: bool, forward: bool) -> None:
        """Visits each line at the points."""
        key = (visits, inverse, forward)
        if key not in self._along_x:
            inward, outward = self._inward if inverse else None, self._outward if forward else None
            self._along_x[key] = self._sweep.over(len(self._pairs), inward, visits, outward)
        self._along_x[key]()
        self.charge("transforms", self._sweep.take_pointwise_share())


class PhysicalSide:
    """Sweeps over this rank's planes of `work`, an array [plane, x mode × y mode]."""

    def __init__(
        self, y: Axis, x: Axis, pencils: Pencils, work: NDArray[Any], clock: Clock
    ) -> None:
        self._first_plane, self._clock = pencils.planes.start, clock
        peers = pencils.along_y.size
        plane_bytes = y.length * (x.length // 2 + 1) * work.itemsize
        shared = can_share_memory(pencils.along_y, plane_bytes)
        groups = list(pieces(pencils.planes, 1 if shared else planes_per_batch(plane_bytes, peers)))
        sizes = dict.fromkeys(map(len, groups))
        self._batches = {n: Batch(y, x, pencils, n, work, shared, clock) for n in sizes}
        self._groups = [(planes, self._batches[len(planes)]) for planes in groups]

    def sweep(self, inverse: bool, forward: bool) -> Iterator[tuple[range, Batch]]:
        """Yields each batch while it lies ready for `along_x`."""
        charge = self._clock.charge
        for planes, batch in self._groups:
            batch.plane = planes.start - self._first_plane
            if inverse:
                batch.along_y(forward=False)
            batch.exchange.to_columns()
            charge("transposes")
            yield planes, batch
            batch.exchange.to_rows()
            charge("transposes")
            if forward:
                batch.along_y(forward=True)

    def close(self) -> None:
        for batch in self._batches.values():
            batch.exchange.close()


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
            values = lines + (mode * planes + plane) * n
            spectrum = work + (start + plane * pitch + mode * n)
            for j in code.range(0, n, CACHE_LINE // work.dtype.itemsize):
                spectrum.prefetch(LINES_AHEAD * n + j)
            transform(*((values, spectrum) if forward else (spectrum, values)))
