"""This rank's modes, and what operators are on them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sifrk_mpi.engine.fourier.axis import Axis
from sifrk_mpi.engine.fourier.decomposition import same_operator
from sifrk_mpi.engine.fourier.pencils import Pencils, pieces
from sifrk_mpi.engine.memory import aligned
from sifrk_mpi.model.operators import Operator

_MODES_AT_ONCE = 2**15


class Modes:
    """Arrays are [column, z mode], where a column is one x mode and one y mode.

    Real and imaginary parts each have their own eigenvalue: between x walls they are different
    modes. So tables are stored as complex pairs too.
    """

    def __init__(
        self, axes: tuple[Axis, Axis, Axis], pencils: Pencils, columns: range, dtype: np.dtype[Any]
    ) -> None:
        self._axes, self._pencils, self._columns, self.dtype = axes, pencils, columns, dtype
        z, y, x = axes
        self.shape, self.real = (len(columns), z.length), np.finfo(dtype).dtype
        self.twins = not x.has_walls
        self.holds_mean = pencils.x_modes.start == columns.start == 0
        # The inverse of what a forward transform multiplies by.
        self.scale = 0.5 / (z.length * y.length * x.length)
        self._z_angles = z.angles(np.arange(z.length))[:, np.newaxis]
        self._tables: list[tuple[Operator, list[NDArray[Any]]]] = []
        self.parseval = aligned(self.shape[:1], dtype)
        for part, kx, _ in self._pieces(1):
            self.parseval[part] = np.where(x.mirror(kx) == kx, 1, 2) * (1 + 1j)

    def zeros(self) -> NDArray[Any]:
        return aligned(self.shape, self.dtype)

    def tables(self, operator: Operator) -> list[NDArray[Any]]:
        """The eigenvalues in one table; or, if they are a sum, along a line and across lines."""
        for known, tables in self._tables:
            if same_operator(known, operator):
                return tables
        if operator.additive:
            tables = [aligned(self.shape[1:], self.dtype), aligned(self.shape[:1], self.dtype)]
            tables[0].view(self.real)[...] = self.along_z(operator)
            for part, kx, ky in self._pieces(1):
                across = self._symbol(operator, kx, ky, np.zeros((1, 1)))
                tables[1][part].view(self.real)[...] = across[0]
        else:
            tables = [self.zeros()]
            for numbers, eigenvalues in self.beside_eigenvalues(tables[0], operator):
                numbers[...] = eigenvalues
        self._tables.append((operator, tables))
        return tables

    def along_z(self, operator: Operator) -> NDArray[Any]:
        """An additive operator's part along a line, each number twice, in float64."""
        return self._evaluate(operator, np.zeros(1), np.zeros(1), self._z_angles).repeat(2)

    def beside_eigenvalues(
        self, array: NDArray[Any], operator: Operator
    ) -> Iterator[tuple[NDArray[Any], NDArray[Any]]]:
        """A view of the array's real numbers and their eigenvalues, a piece at a time."""
        for part, kx, ky in self._pieces(self.shape[1]):
            table = self._symbol(operator, kx, ky, self._z_angles)
            numbers = array[part].view(self.real).reshape(len(kx), -1, 2)
            yield numbers, table.reshape(-1, len(kx), 2).swapaxes(0, 1)

    def _pieces(self, depth: int) -> Iterator[tuple[slice, NDArray[Any], NDArray[Any]]]:
        """Some columns with their x and y modes."""
        x_modes, ny = self._pencils.x_modes, self._axes[1].length
        for part in pieces(range(self.shape[0]), max(_MODES_AT_ONCE // depth, 1)):
            # Columns past the last are padding: they hold zeros, and borrow the last one's modes.
            columns = np.arange(part.start, part.stop) + self._columns.start
            kx, ky = np.divmod(np.minimum(columns, len(x_modes) * ny - 1), ny)
            yield slice(part.start, part.stop), x_modes.start + kx, ky

    def _symbol(
        self, operator: Operator, kx: NDArray[Any], ky: NDArray[Any], z_angles: NDArray[Any]
    ) -> NDArray[Any]:
        _, y, x = self._axes
        x_angles = x.angles(np.stack([kx, x.mirror(kx)], axis=1).ravel())
        return self._evaluate(operator, x_angles, y.angles(ky.repeat(2)), z_angles)

    def _evaluate(
        self, operator: Operator, x: NDArray[Any], y: NDArray[Any], z: NDArray[Any]
    ) -> NDArray[Any]:
        """The eigenvalues [z, x and y] for these angles."""
        angles = ([x], [x, z], [x, y, z])[self._pencils.ndim - 1]
        return np.broadcast_to(operator.symbol(angles), (len(z), len(x)))
