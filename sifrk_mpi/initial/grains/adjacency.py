"""Where labelled grains lie and which touch, counted box by box.

Every sum is of whole numbers, so the result does not depend on how the grid is shared out.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sifrk_mpi.core.arrays import Array, Box
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.initial.field import Gather, first_cell
from sifrk_mpi.model.grid import Grid

_TICKS = 2**14  # to which sines and cosines are rounded


@dataclass(frozen=True)
class Adjacency:
    """The graph of grains that touch, with each grain's place and size."""

    labels: Array
    """In ascending order."""
    centres: Array
    """[grain, axis], from the box's lower corner, in x, y, z order."""
    volumes: Array
    contacts: Array
    """[pair, 2]: the grains that share a cell's face."""

    def only(self, kept: Array) -> "Adjacency":
        contacts = (np.cumsum(kept) - 1)[self.contacts[kept[self.contacts].all(axis=1)]]
        return Adjacency(self.labels[kept], self.centres[kept], self.volumes[kept], contacts)


class Runs(NamedTuple):
    """Runs of equal cells along x. They are far fewer than the cells."""

    firsts: Array
    """[axis, run]: the first cell's index along z, y and x."""
    lengths: Array
    parts: Array
    """What each run belongs to, from 0."""


class _Sums(NamedTuple):
    labels: Array
    sums: Array
    """As `position_sums` gives them."""
    pairs: Array
    """Two labels as one number, which sorts quickly."""


def grain_adjacency(
    read: Callable[[Box], Array], grid: Grid, boxes: Sequence[Box], gather: Gather, most: int
) -> Adjacency:
    """Collective. A fault that one rank meets is raised by all."""
    nothing = _Sums(np.empty(0), np.empty((0, 1 + 2 * grid.ndim), np.int64), np.empty(0, complex))
    mine: _Sums | Exception
    try:
        mine = nothing
        for box in boxes:
            mine = _merged([mine, _box_sums(read, grid, box)], most)
    except Exception as fault:
        mine = fault
    shares = gather(mine)
    for share in shares:
        if isinstance(share, Exception):
            raise share
    labels, sums, pairs = _merged(shares, most)
    centres = mean_positions(sums, grid)[:, ::-1] * np.subtract(grid.upper, grid.lower)
    ends = np.stack([pairs.real, pairs.imag], axis=1)
    ends = ends[np.isin(ends, labels).all(axis=1)]  # a sample of the grid may lack a neighbour
    return Adjacency(labels, centres, sums[:, 0] * grid.cell_volume, np.searchsorted(labels, ends))


def run_starts(values: Array) -> Array:
    """Whether each cell is the first of a run of equal ones along x."""
    starts = np.ones(values.shape, bool)
    starts[..., 1:] = values[..., 1:] != values[..., :-1]
    return starts


def label_runs(values: Array, box: Box) -> tuple[Array, Runs]:
    """The sorted labels in a box, and its runs, whose `parts` are places among those."""
    flat = np.flatnonzero(run_starts(values))
    labels, parts = np.unique(values.ravel()[flat], return_inverse=True)
    firsts = np.array(np.unravel_index(flat, values.shape)) + [[part.start] for part in box]
    return labels, Runs(firsts, np.diff(flat, append=values.size), parts)


def position_sums(runs: Runs, count: int, grid: Grid) -> Array:
    """[part, column]: the cells, then a cosine and a sine of their position along z, y and x."""
    columns = [runs.lengths]
    for axis, (index, angle) in enumerate(zip(runs.firsts, _full_angles(grid), strict=True)):
        angles = np.arange(0.5, grid.shape[axis]) / grid.shape[axis] * angle
        for wave in (np.cos, np.sin):
            ticks = np.rint(wave(angles) * _TICKS)
            if axis < grid.ndim - 1:
                columns.append(ticks[index] * runs.lengths)
            else:
                running = np.append(0, ticks.cumsum())
                columns.append(running[index + runs.lengths] - running[index])
    return np.stack([np.bincount(runs.parts, each, count) for each in columns], 1).astype(np.int64)


def mean_positions(sums: Array, grid: Grid) -> Array:
    """[part, axis], from 0 to 1 along z, y and x. Circular means cross periodic faces."""
    turns = np.arctan2(sums[:, 2::2], sums[:, 1::2]) / _full_angles(grid)
    return np.asarray(np.minimum(turns % 1, 1 - 1e-9))


def _full_angles(grid: Grid) -> Array:
    return np.array([2 * np.pi if kind == "periodic" else 1.0 for kind in grid.boundary[::-1]])


def _box_sums(read: Callable[[Box], Array], grid: Grid, box: Box) -> _Sums:
    found = read(box)
    if (broken := found != np.rint(found)).any():
        cause = f"needs whole numbers as labels, but {first_cell(broken, box)} holds"
        raise InputError(f"{cause} {found[broken][0]:g}", "initial.grains")
    labels, runs = label_runs(found, box)
    sums = position_sums(runs, len(labels), grid)
    pairs = [_touching(*sides) for sides in _faces(found, read, grid, box)]
    return _Sums(labels, sums, np.concatenate(pairs))


def _faces(
    found: Array, read: Callable[[Box], Array], grid: Grid, box: Box
) -> Iterator[tuple[Array, Array]]:
    """The labels on both sides of every cell's upper faces."""
    for axis, (part, length) in enumerate(zip(box, grid.shape, strict=True)):
        inside = np.moveaxis(found, axis, 0)
        yield inside[:-1], inside[1:]
        if part.stop < length or grid.boundary[-1 - axis] == "periodic":
            at = part.stop % length
            beyond = read((*box[:axis], slice(at, at + 1), *box[axis + 1 :]))
            yield inside[-1:], np.moveaxis(beyond, axis, 0)


def _touching(first: Array, second: Array) -> Array:
    differ = first != second
    first, second = first[differ], second[differ]
    pairs = np.minimum(first, second) + 1j * np.maximum(first, second)
    return np.compress(np.diff(pairs, prepend=np.inf) != 0, pairs)


def _merged(shares: Sequence[_Sums], most: int) -> _Sums:
    labels, sums, pairs = map(np.concatenate, zip(*shares, strict=True))
    labels, which = np.unique(labels, return_inverse=True)
    if len(labels) > most:
        raise InputError(f"found more grains than the limit of {most:,}", "initial.grains")
    totals = np.zeros((len(labels), sums.shape[1]), np.int64)
    np.add.at(totals, which, sums)
    return _Sums(labels, totals, np.unique(pairs))
