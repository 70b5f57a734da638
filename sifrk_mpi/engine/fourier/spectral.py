"""The spectral side: a few columns at a time, through z to a stage's sums and back."""

from collections.abc import Callable, Sequence
from typing import Any

from numpy.typing import NDArray

from sifrk_mpi.engine.clock import Clock
from sifrk_mpi.engine.contract import Task
from sifrk_mpi.engine.fourier.axis import Axis
from sifrk_mpi.engine.fourier.copy_kernels import copy_columns
from sifrk_mpi.engine.fourier.modes import Modes
from sifrk_mpi.engine.fourier.pencils import Pencils
from sifrk_mpi.engine.fourier.spectrum import Order, Spectrum, needs_points
from sifrk_mpi.engine.fourier.sweep import Sweep
from sifrk_mpi.engine.fourier.transpose.exchange import Exchange
from sifrk_mpi.engine.memory import CACHE_LINE
from sifrk_mpi.jit import Code, Given, Pointer, Routine, Value, bind, minimum

_PANEL_LINES = 8  # cache lines of each row that are prefetched together


class SpectralSide:
    """Holds each component's spectrum, and sweeps over this rank's columns of `work`."""

    def __init__(
        self,
        task: Task,
        axes: tuple[Axis, Axis, Axis],
        pencils: Pencils,
        work: Exchange,
        clock: Clock,
    ) -> None:
        (z, _, x), dtype = axes, work.by_rows.dtype
        self._work, self._clock = work, clock
        self._sweep = sweep = Sweep(z.length, dtype)
        room = sweep.room()
        real = x.has_walls or z.has_walls
        inward, outward = (z.transform(dtype, forward, real) for forward in (True, False))

        def sweep_over(rows: NDArray[Any]) -> Callable[[Sequence[Routine], bool, bool], Routine]:
            fetch, put = sweep.copies(copy_columns, rows[None], n=z.length)
            prefetch = bind(_prefetch_panel, count=Given(), rows=rows, like=sweep.lines, n=z.length)
            return lambda visits, reads, writes: sweep.over(
                room,
                range(1),
                (fetch, inward) if reads else None,
                visits,
                (outward, put) if writes else None,
                prefetch,
            )

        modes = Modes(axes, pencils, work.columns, dtype)
        self.spectra = [
            Spectrum(component, modes, task.plan.registers, sweep_over(rows))
            for component, rows in zip(task.components, work.addresses, strict=True)
        ]

    def sweep(self, orders: Sequence[Order]) -> None:
        """Carries out a stage. A value that the points need is then on its way to them."""
        routines = [each.routine(order) for each, order in zip(self.spectra, orders, strict=True)]
        charge = self._clock.charge
        charge("pointwise")
        for columns in self._work.columns_in_turn(send=needs_points(orders[0].role)):
            charge("transposes")
            for routine in routines:
                routine(columns.start, columns.stop)
            charge("transforms", self._sweep.take_pointwise_share())
        charge("transposes")


def _prefetch_panel(code: Code, count: Value, rows: Pointer, like: Pointer, n: Value) -> None:
    """Some rows of the next panel of columns. Memory is slow to give one cache line of each row."""
    unit = CACHE_LINE // like.dtype.itemsize
    calls = 2 * _PANEL_LINES * unit
    panel, share = count // calls, (n + (calls - 1)) // calls
    first = (count - panel * calls) * share
    for row in code.range(first, minimum(first + share, n)):
        for line in range(_PANEL_LINES):
            like.moved_to(rows[row]).prefetch(((panel + 1) * _PANEL_LINES + line) * unit)
