"""This rank's modes, and the eigenvalues of operators on them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sifrk_mpi.engine.fourier.decomposition import same_operator
from sifrk_mpi.engine.fourier.pencils import Pencils, subranges
from sifrk_mpi.engine.fourier.transforms import AxisTransform
from sifrk_mpi.engine.memory import aligned
from sifrk_mpi.model.equations import Component
from sifrk_mpi.model.operators import Operator, Polynomial

_MODES_AT_ONCE = 2**15


class Modes:
    """Arrays are [column, z mode], where a column is one x mode and one y mode.

    Real and imaginary parts each have their own eigenvalue: between x walls they are different
    modes. So tables are stored as complex pairs too.
    """

    def __init__(
        self,
        axes: tuple[AxisTransform, AxisTransform, AxisTransform],
        pencils: Pencils,
        columns: range,
        dtype: np.dtype[Any],
    ) -> None:
        z, y, x = axes
        self._ndim, self.dtype, self.real = pencils.ndim, dtype, np.finfo(dtype).dtype
        self.shape, self.one_eigenvalue = (len(columns), z.length), not x.has_walls
        self.holds_mean = pencils.x_modes.start == columns.start == 0
        # The inverse of what a forward transform multiplies by.
        self.scale = 0.5 / (z.length * y.length * x.length)
        # Columns past the last are padding: they hold zeros, and borrow the last one's modes.
        self.layout = [columns.start, len(pencils.x_modes) * y.length - 1, y.length]
        kx = np.arange(pencils.x_modes.start, pencils.x_modes.stop)
        self._x_angles = x.angles(np.stack([kx, x.mirror(kx)], axis=1))
        self._y_angles, self._z_angles = (axis.angles(np.arange(axis.length)) for axis in (y, z))
        self.parseval = (np.where(x.mirror(kx) == kx, 1, 2) * (1 + 1j)).astype(dtype)
        every = np.arange(x.length)
        self._redundant_angles = x.angles(every[x.mirror(every) == every])
        self._tables: list[tuple[Operator, list[NDArray[Any]]]] = []

    def zeros(self) -> NDArray[Any]:
        return aligned(self.shape, self.dtype)

    def tables(self, operator: Operator) -> list[NDArray[Any]]:
        """The eigenvalues in one table; or, if they are a sum, in one for each of z, y and x."""
        for known, tables in self._tables:
            if same_operator(known, operator):
                return tables
        if operator.additive:
            tables = self.by_axis(self.parts(operator).astype(self.real))
        else:
            tables = [self.zeros()]
            for numbers, eigenvalues, _ in self.with_eigenvalues(tables[0], operator):
                numbers[...] = eigenvalues
        self._tables.append((operator, tables))
        return tables

    def parts(self, operator: Operator) -> NDArray[Any]:
        """An additive operator's terms along z, y and x, one after the other, in float64."""
        zero = np.zeros(1)
        z = self._evaluate(operator, zero, zero, self._z_angles).repeat(2)
        y = self._evaluate(operator, zero, self._y_angles, zero).repeat(2)
        return np.concatenate([z, y, self._evaluate(operator, self._x_angles.ravel(), zero, zero)])

    def by_axis(self, parts: NDArray[Any]) -> list[NDArray[Any]]:
        """Views of a row like that of `parts`, as tables."""
        return np.split(parts.view(self.dtype), np.cumsum([self.shape[1], len(self._y_angles)]))

    def with_eigenvalues(
        self, array: NDArray[Any], operator: Operator
    ) -> Iterator[tuple[NDArray[Any], NDArray[Any], NDArray[Any]]]:
        """A piece at a time: a view of the array's reals, their eigenvalues, and their weights in
        Parseval's sum.
        """
        first, last, ny = self.layout
        for part in subranges(range(len(array)), max(_MODES_AT_ONCE // self.shape[1], 1)):
            kx, ky = np.divmod(np.minimum(first + np.arange(part.start, part.stop), last), ny)
            x, y = self._x_angles[kx, np.newaxis], self._y_angles[ky].reshape(-1, 1, 1)
            eigenvalues = self._evaluate(operator, x, y, self._z_angles[:, np.newaxis])
            numbers = array[part.start : part.stop].view(self.real).reshape(len(part), -1, 2)
            yield numbers, eigenvalues, self.parseval[kx].real.reshape(-1, 1, 1)

    def redundant_growth(self, component: Component) -> float:
        """The fastest, under L, of the numbers that no real field has. The same on every rank.

        Where an x mode is its own mirror image, half of the numbers hold only rounding errors.
        """
        if not isinstance(component.operator, Polynomial):  # No other lets a mode grow.
            return 0.0
        angles = np.ix_(self._redundant_angles, self._y_angles, self._z_angles)
        rates = self._evaluate(component.operator, *angles)
        if component.mobility:
            rates = -rates * self._evaluate(component.mobility, *angles)
        return float(rates.max(initial=0))

    def _evaluate(
        self, operator: Operator, x: NDArray[Any], y: NDArray[Any], z: NDArray[Any]
    ) -> NDArray[Any]:
        angles = ([x], [x, z], [x, y, z])[self._ndim - 1]
        return np.broadcast_to(operator.symbol(angles), np.broadcast(x, y, z).shape)
