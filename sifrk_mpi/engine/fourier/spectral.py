"""The spectral side: a few columns at a time, through z to a stage's sums and back."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sifrk_mpi.engine.clock import Clock
from sifrk_mpi.engine.fourier.axis import Axis
from sifrk_mpi.engine.fourier.combine import combine, split
from sifrk_mpi.engine.fourier.exchange import Exchange
from sifrk_mpi.engine.fourier.moves import copy_columns
from sifrk_mpi.engine.fourier.pencils import Pencils, pieces
from sifrk_mpi.engine.fourier.sweep import Sweep
from sifrk_mpi.engine.memory import CACHE_LINE, aligned
from sifrk_mpi.jit import Code, Given, Pointer, Reduction, Routine, Value, bind, minimum
from sifrk_mpi.schemes.plan import NONLINEAR, Stage

Symbol = Callable[[Sequence[NDArray[Any]]], NDArray[Any]]
_PANEL_LINES = 8  # cache lines of each row that are prefetched together


class SpectralSide:
    """Holds the registers, arrays [column, z mode], and sweeps over this rank's columns.

    A column is one x mode and one y mode. Real and imaginary parts each have their own eigenvalue:
    between x walls they are different modes. So tables are stored as complex pairs too.
    """

    def __init__(
        self,
        axes: tuple[Axis, Axis, Axis],
        pencils: Pencils,
        work: Exchange,
        dtype: np.dtype[Any],
        clock: Clock,
        symbol: Symbol,
        additive: bool,
    ) -> None:
        z, y, x = axes
        self._work, self._clock, self._dtype = work, clock, dtype
        self._real = np.finfo(dtype).dtype
        self._shape = (len(work.columns), z.length)
        # The inverse of what a forward transform multiplies by.
        self._scale = 0.5 / (z.length * y.length * x.length)
        self.registers: list[NDArray[Any]] = []
        self.holds_mean = pencils.x_modes.start == work.columns.start == 0

        self._sweep = sweep = Sweep(z.length, dtype)
        fetch, put = sweep.copies(copy_columns, rows=work.addresses, n=z.length)
        real = x.has_walls or z.has_walls
        self._inward = fetch, z.transform(dtype, forward=True, real=real)
        self._outward = z.transform(dtype, forward=False, real=real), put
        self._prefetch = bind(
            _prefetch_panel, count=Given(), rows=work.addresses, like=sweep.lines, n=z.length
        )

        # Columns past the last are padding: they hold zeros, and borrow the last one's modes.
        columns = np.minimum(work.columns, len(pencils.x_modes) * y.length - 1)
        kx, ky = pencils.x_modes.start + columns // y.length, columns % y.length
        self._x_angles = x.angles(np.stack([kx, -kx % x.length], axis=1))
        self._y_angles = y.angles(np.stack([ky, ky], axis=1))
        self._z_angles = z.angles(np.arange(z.length))[:, np.newaxis]
        self._symbol, self._ndim = symbol, pencils.ndim
        self._parseval = self._table(np.where(2 * kx % x.length == 0, 1, 2).repeat(2))
        self._parts: list[NDArray[Any]] = []
        if additive:
            zero = np.zeros(1)
            along = self._evaluate(zero, zero, self._z_angles).repeat(2)
            self._parts = [along, self._evaluate(self._x_angles, self._y_angles, zero[:, None])[0]]
            self._eigenvalues = [self._table(part) for part in self._parts]
        else:
            self._eigenvalues = [aligned(self._shape, self._dtype)]
            self.apply(self._eigenvalues[0], lambda _, eigenvalues: eigenvalues)
        self._energy = np.zeros(Reduction.LANES)
        self._bound: dict[tuple[Stage, float, bool, float | None], Routine] = {}

    def add_registers(self, count: int) -> None:
        self.registers += [aligned(self._shape, self._dtype) for _ in range(count)]

    def apply(
        self, array: NDArray[Any], update: Callable[[NDArray[Any], NDArray[Any]], NDArray[Any]]
    ) -> None:
        """Sets each real number of a register to update(number, its eigenvalue). For set-up."""
        for columns in pieces(range(len(array)), max(2**17 // self._shape[1], 1)):
            part = slice(columns.start, columns.stop)
            table = self._evaluate(self._x_angles[part], self._y_angles[part], self._z_angles)
            numbers = array[part].view(self._real).reshape(len(columns), -1, 2)
            numbers[...] = update(numbers, table.reshape(-1, len(columns), 2).swapaxes(0, 1))

    def sweep(self, stage: Stage, shift: float, measure: bool, mean: float | None = None) -> float:
        """Carries out a stage, and leaves its value in the work array, with the given `mean`.

        Returns this rank's part of the sum of u Lu over the grid, if that is to be measured.
        """
        key = (stage, shift, measure, mean)
        if key not in self._bound:
            self._bound[key] = self._bind(*key)
        charge = self._clock.charge
        self._energy.fill(0)
        charge("pointwise")
        self._work.to_columns()
        charge("transposes")
        self._bound[key]()
        charge("transforms", self._sweep.take_pointwise_share())
        self._work.to_rows()
        charge("transposes")
        return float(self._energy.sum()) * 0.5 / self._scale

    def forget_stages(self) -> None:
        """Drops the tables of a step size that is no longer in use."""
        self._bound.clear()

    def _bind(self, stage: Stage, shift: float, measure: bool, mean: float | None) -> Routine:
        recipe, terms, spans = split(stage, measure)
        weights = [t.weight * (self._scale if t.source == NONLINEAR else 1) for t in terms]
        numbers = np.array([shift, *spans, *weights], self._real)
        along, across = [], []
        if self._parts:
            with np.errstate(over="ignore"):  # Falling abscissas may; the run then stops.
                along = [self._table(np.exp(span * self._parts[0])) for span in spans]
                across = [self._table(np.exp(span * (self._parts[1] - shift))) for span in spans]
        line, (columns, n) = Given(self._dtype), self._shape
        visits = [
            bind(
                combine,
                line=line,
                column=Given(),
                length=n,
                registers=self.registers,
                numbers=numbers,
                eigenvalues=self._eigenvalues,
                along=along,
                across=across,
                parseval=self._parseval,
                totals=self._energy,
                recipe=recipe,
            )
        ]
        if mean is not None:
            visits.append(
                bind(_pin_mean, line=line, column=Given(), mean=np.array([mean], self._real))
            )
        inward = self._inward if any(term.source == NONLINEAR for term in terms) else None
        return self._sweep.over(columns, inward, visits, self._outward, self._prefetch)

    def _evaluate(self, x: NDArray[Any], y: NDArray[Any], z: NDArray[Any]) -> NDArray[Any]:
        """The eigenvalues [z, column] for these angles."""
        x, y = x.ravel(), y.ravel()
        angles = ([x], [x, z], [x, y, z])[self._ndim - 1]
        return np.broadcast_to(self._symbol(angles), (len(z), len(x)))

    def _table(self, pairs: NDArray[Any]) -> NDArray[Any]:
        table = aligned((len(pairs) // 2,), self._dtype)
        table.view(self._real)[...] = pairs
        return table


def _pin_mean(code: Code, line: Pointer, column: Value, mean: Pointer) -> None:
    with code.when(column < 1):
        line.store(0, mean[0])


def _prefetch_panel(code: Code, count: Value, rows: Pointer, like: Pointer, n: Value) -> None:
    """Some rows of the next panel of columns. Memory is slow to give one cache line of each row."""
    unit = CACHE_LINE // like.dtype.itemsize
    calls = 2 * _PANEL_LINES * unit
    panel, share = count // calls, (n + (calls - 1)) // calls
    first = (count - panel * calls) * share
    for row in code.range(first, minimum(first + share, n)):
        for line in range(_PANEL_LINES):
            like.moved_to(rows[row]).prefetch(((panel + 1) * _PANEL_LINES + line) * unit)
