"""Where labelled grains lie and which touch, counted box by box.

Every sum is of whole numbers, so the result does not depend on how the grid is shared out.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sifrk_mpi.core.arrays import Box
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.initial.field import Gather, Values, first_cell
from sifrk_mpi.model.grid import Grid

_TICKS = 2**14  # to which sines and cosines are rounded


@dataclass(frozen=True)
class Census:
    labels: Values
    """Rising."""
    centres: Values
    """[grain, axis], from the box's lower corner, in x, y, z order."""
    radii: Values
    """Half the side of a cube of the grain's volume."""
    contacts: NDArray[np.intp]
    """[pair, 2]: the grains that share a cell's face."""

    def only(self, kept: NDArray[np.bool_]) -> "Census":
        contacts = (np.cumsum(kept) - 1)[self.contacts[kept[self.contacts].all(axis=1)]]
        return Census(self.labels[kept], self.centres[kept], self.radii[kept], contacts)


class _Tally(NamedTuple):
    labels: Values
    sums: NDArray[np.int64]
    """[label, column]: the cells, then a cosine and a sine of the position for each axis."""
    pairs: NDArray[np.complex128]
    """Two labels as one number, which sorts quickly."""


def take_census(
    read: Callable[[Box], Values], grid: Grid, boxes: Sequence[Box], gather: Gather, most: int
) -> Census:
    """Collective. A fault that one rank meets is raised by all."""
    nothing = _Tally(np.empty(0), np.empty((0, 1 + 2 * grid.ndim), np.int64), np.empty(0, complex))
    mine: _Tally | Exception
    try:
        mine = nothing
        for box in boxes:
            mine = _merged([mine, _tally(read, grid, box)], most)
    except Exception as fault:
        mine = fault
    tallies = gather(mine)
    for tally in tallies:
        if isinstance(tally, Exception):
            raise tally
    labels, sums, pairs = _merged(tallies, most)
    turns = np.arctan2(sums[:, 2::2], sums[:, 1::2]) / _full_angles(grid)
    centres = np.minimum(turns % 1, 1 - 1e-9) * np.subtract(grid.upper, grid.lower)
    radii = (sums[:, 0] * grid.cell_volume) ** (1 / grid.ndim) / 2
    ends = np.stack([pairs.real, pairs.imag], axis=1)
    ends = ends[np.isin(ends, labels).all(axis=1)]  # a sample of the grid may lack a neighbour
    return Census(labels, centres, radii, np.searchsorted(labels, ends))


def _full_angles(grid: Grid) -> Values:
    """A mean of angles finds the centre of a grain that crosses a periodic wall."""
    return np.array([2 * np.pi if kind == "periodic" else 1.0 for kind in grid.boundary])


def _tally(read: Callable[[Box], Values], grid: Grid, box: Box) -> _Tally:
    found = read(box)
    if (broken := found != np.rint(found)).any():
        cause = f"needs whole numbers as labels, but {first_cell(broken, box)} holds"
        raise InputError(f"{cause} {found[broken][0]:g}", "initial.grains")
    # Runs of one label along x are far fewer than cells.
    starts = np.ones(found.shape, bool)
    starts[..., 1:] = found[..., 1:] != found[..., :-1]
    flat = np.flatnonzero(starts)
    lengths = np.diff(flat, append=found.size)
    labels, which = np.unique(found.ravel()[flat], return_inverse=True)
    columns = [lengths]
    for axis, index in enumerate(np.unravel_index(flat, found.shape)[::-1]):
        part = box[-1 - axis]
        angles = np.arange(part.start + 0.5, part.stop) / grid.points[axis]
        for wave in (np.cos, np.sin):
            ticks = np.rint(wave(angles * _full_angles(grid)[axis]) * _TICKS).astype(np.int64)
            running = np.append(0, ticks.cumsum())
            columns.append(
                ticks[index] * lengths if axis else running[index + lengths] - running[index]
            )
    sums = np.zeros((len(labels), len(columns)), np.int64)
    np.add.at(sums, which, np.stack(columns, axis=1))
    pairs = [_unlike(*sides) for sides in _faces(found, read, grid, box)]
    return _Tally(labels, sums, np.concatenate(pairs))


def _faces(
    found: Values, read: Callable[[Box], Values], grid: Grid, box: Box
) -> Iterator[tuple[Values, Values]]:
    """The labels on both sides of every cell's upper faces."""
    for axis, (part, length) in enumerate(zip(box, grid.shape, strict=True)):
        inside = np.moveaxis(found, axis, 0)
        yield inside[:-1], inside[1:]
        if part.stop < length or grid.boundary[-1 - axis] == "periodic":
            at = part.stop % length
            beyond = read((*box[:axis], slice(at, at + 1), *box[axis + 1 :]))
            yield inside[-1:], np.moveaxis(beyond, axis, 0)


def _unlike(first: Values, second: Values) -> NDArray[Any]:
    differ = first != second
    first, second = first[differ], second[differ]
    pairs = np.minimum(first, second) + 1j * np.maximum(first, second)
    return np.compress(np.diff(pairs, prepend=np.inf) != 0, pairs)


def _merged(tallies: Sequence[_Tally], most: int) -> _Tally:
    labels, sums, pairs = map(np.concatenate, zip(*tallies, strict=True))
    labels, which = np.unique(labels, return_inverse=True)
    if len(labels) > most:
        raise InputError(f"found more grains than the limit of {most:,}", "initial.grains")
    totals = np.zeros((len(labels), sums.shape[1]), np.int64)
    np.add.at(totals, which, sums)
    return _Tally(labels, totals, np.unique(pairs))
