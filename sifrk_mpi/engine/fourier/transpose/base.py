"""What all transposes share: a distributed matrix, seen by rows or by columns."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py_fft.pencil import Pencil
from numpy.typing import NDArray

from sifrk_mpi.engine.exchange_check import add_pattern, take_pattern, write_pattern
from sifrk_mpi.engine.fourier.pencils import owned
from sifrk_mpi.engine.memory import aligned, padded, row_addresses

Shape = tuple[int, int, int, int]
Sides = tuple[NDArray[Any], list[NDArray[Any]]]
"""This rank's rows; and its columns, as arrays [component, row, number] of consecutive rows."""
_SHORTEST_PADDED_ROW = 128


class Transpose:
    """A complex array [component, row, batch, column], split by rows or by columns.

    `by_rows` is this rank's rows, whole. `addresses[component, row]` is where its `columns` of any
    row start, as one run of batch × columns numbers. Columns are distributed in runs of `unit`.

    Its caller goes either the whole way at once, by `to_columns` and `to_rows`, or in pieces, so
    that data can move meanwhile: through `column_pieces`, and then row after row up to `finish`.

    This class serves one rank, where both sides are the same array and nothing moves.
    """

    def __init__(
        self, comm: MPI.Intracomm, shape: Shape, dtype: np.dtype[Any], unit: int = 1
    ) -> None:
        self._comm, self._shape, self._dtype, self._unit = comm, shape, dtype, unit
        comms = [MPI.COMM_SELF, comm, *[MPI.COMM_SELF] * 3]
        pencil = Pencil(comms, (*shape[:3], shape[3] // unit, unit), axis=3)
        self._pencils = pencil, pencil.pencil(1)
        self._rows, self.columns = owned(pencil, 1), owned(self._pencils[1], 3, unit)
        self.by_rows, self._by_columns = self._allocate()
        rows = [[row_addresses(component) for component in part] for part in self._by_columns]
        self.addresses = np.ascontiguousarray(np.hstack(rows))

    def _allocate(self) -> Sides:
        whole = aligned(with_padding(self._shape, self._dtype), self._dtype)
        return without_padding(whole, self._shape), [whole]

    def delivers_pattern(self) -> bool:
        """Whether a known pattern comes back from the columns. Collective; leaves all zero.

        There the pattern is added once more, so an error on the way back cannot undo one on the
        way out: each number must have been in its right place.
        """
        if self._comm.size == 1:
            return True
        real, first_row = np.finfo(self._dtype).dtype, 0
        rows, corner = self.by_rows.view(real), (0, self._rows.start, 0, 0)
        write_pattern(rows, corner)
        self.to_columns()
        for part in self._by_columns:
            shape = *part.shape[:2], self._shape[2], 2 * len(self.columns)
            add_pattern(part.view(real).reshape(shape), (0, first_row, 0, 2 * self.columns.start))
            first_row += shape[1]
        self.to_rows()
        intact = take_pattern(rows, corner, times=2)
        self._clear_columns()
        return intact

    def _clear_columns(self) -> None:
        for part in self._by_columns:
            part.fill(0)

    def to_columns(self) -> None:
        pass

    def to_rows(self) -> None:
        pass

    def column_pieces(self, send: bool) -> Iterator[range]:
        """This rank's columns, counted from 0. With `send`, they then go to the rows."""
        self.to_columns()
        yield range(len(self.columns))
        self.to_rows()

    def wait_for_rows(self, stop: int, send: bool) -> None:
        """Waits for this rank's first rows. With `send`, they will go back to the columns."""

    def send_rows(self, stop: int) -> None:
        """This rank's first rows may go to the columns."""

    def poll(self) -> None:
        """Lets messages advance."""

    def finish(self) -> None:
        """Waits for all that is on its way."""

    def close(self) -> None:
        pass


def with_padding(shape: Shape, dtype: np.dtype[Any]) -> tuple[int, int, int]:
    """[component, row, number], with rows that do not compete for the same places in the cache."""
    length = shape[2] * shape[3]
    return *shape[:2], padded(length, dtype) if length >= _SHORTEST_PADDED_ROW else length


def without_padding(array: NDArray[Any], shape: Shape) -> NDArray[Any]:
    return array[..., : shape[2] * shape[3]].reshape(shape)
