"""Finds where most happens in a problem: at the peak of what drives it, or at a front."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.guard.mesh import Bend, Mesh, cell_counts
from sifrk_mpi.guard.slopes import Slopes
from sifrk_mpi.model.grid import Grid

_SCOUTED_CELLS, _SCOUTED_AXIS = 5000, 1001
_STEEP = 0.8  # of the largest jump


@dataclass(frozen=True)
class Focus:
    axis: int
    cell: list[int]
    spot: list[float] | None = None
    """A peak's half-width in cells along each axis, if it is narrow along more than one."""
    bend: Bend | None = None
    """Of a front."""


def at_peak(grid: Grid, slopes: Slopes, state: Array, times: Sequence[float]) -> Focus | None:
    """Where the slopes of one uniform `state` stand out most, if they vary from place to place."""

    def on(cells: Sequence[Array]) -> Array:
        """[component, time, z, y, x]"""
        parts = zip(grid.lower, cells, grid.spacing, strict=True)
        at = np.ix_(*[lower + (each + 0.5) * h for lower, each, h in parts][::-1])[::-1]
        u = np.multiply.outer(state, np.ones([len(each) for each in cells[::-1]]))
        return np.stack([np.nan_to_num(slopes(u, at, time)) for time in times], axis=1)

    counts = cell_counts(grid, _SCOUTED_CELLS, _SCOUTED_AXIS)
    cells = [_spread(n - (n + 1) % 2, p) for n, p in zip(counts, grid.points, strict=True)]
    scouted = on(cells)
    usual = np.median(scouted, axis=range(2, scouted.ndim), keepdims=True)
    strength = np.abs(scouted - usual).sum(axis=1)
    if not strength.any():
        return None
    place = np.unravel_index(np.argmax(strength), strength.shape)[:0:-1]
    cell, spot = [int(each[i]) for each, i in zip(cells, place, strict=True)], []
    for axis, points in enumerate(grid.points):  # The peak may lie between the scouted cells.
        row = _spread(min(points, _SCOUTED_CELLS), points)
        through = [row if other == axis else np.array([i]) for other, i in enumerate(cell)]
        profile = np.abs(on(through) - usual).sum(axis=(0, 1)).ravel()
        tops = np.flatnonzero(profile == profile.max())
        cell[axis] = int(row[tops[len(tops) // 2]])
        spot.append(float(np.mean(profile >= profile.max() / 2)) * points / 2)
    narrow = sum(width < points / 8 for width, points in zip(spot, grid.points, strict=True))
    return Focus(_steepest(strength)[0], cell, spot if narrow > 1 else None)


def at_front(mesh: Mesh, box: Array, value: Callable[[int, Sequence[int]], float]) -> Focus:
    """At the steepest part of the data, or else facing a wall. `value` reads one cell."""
    grid, widths = mesh.grid, np.ptp(box, axis=1, keepdims=True)
    if not widths.any():
        axis = next((axis for axis, *_ in grid.held_faces()), int(np.argmax(grid.points)))
        return Focus(axis, [points // 2 for points in grid.points])
    shares = (box - box.min(axis=1, keepdims=True)) / np.where(widths, widths, 1)
    shares = shares.reshape(-1, *mesh.shape)
    axis, (k, *place) = _steepest(shares)
    cell = [int(each.cells[i]) for each, i in zip(mesh.axes, place[::-1], strict=True)]

    def along(index: int) -> float:
        return value(k, [*cell[:axis], index, *cell[axis + 1 :]])

    low, high = cell[axis], int(mesh.axes[axis].cells[place[-1 - axis] + 1])
    first, last = along(low), along(high)
    while (middle := (low + high) // 2) > low:
        here = along(middle)
        low, high = (middle, high) if abs(here - first) < abs(here - last) else (low, middle)
    cell[axis] = high
    return Focus(axis, cell, bend=_bend(mesh, shares[k] > 0.5, axis, place[::-1]))


def _bend(mesh: Mesh, above: Array, axis: int, place: Sequence[int]) -> Bend | None:
    """The smaller phase is taken for a drop, of which the line through `place` is a diameter."""
    inside = (above if above.mean() <= 0.5 else ~above).T
    curved = sum(np.diff(inside, axis=other).any() for other in range(inside.ndim) if other != axis)
    row = np.moveaxis(inside, axis, -1)[*place[:axis], *place[axis + 1 :]]
    if not (curved and row.any()):
        return None
    runs = np.flatnonzero(np.diff(row, prepend=False, append=False)).reshape(-1, 2)
    first, stop = runs[np.argmin(np.abs(runs - place[axis] - 1).min(axis=1))]
    edges = np.cumsum([0, *mesh.axes[axis].widths])
    ends = [edges[i] for i in (first, stop) if i in (0, len(row))]  # A wall cuts a drop in half.
    return Bend(float(np.mean(ends or edges[[first, stop]])), int(curved))


def _spread(count: int, points: int) -> Array:
    return (np.arange(count) * 2 + 1) * points // (2 * count)


def _steepest(values: Array) -> tuple[int, list[int]]:
    """The axis of the largest jumps in values[component, z, y, x], and the index of one of them.

    The middle one: on a drop, it faces the centre.
    """
    jumps = [np.abs(np.diff(values, axis=-1 - axis)) for axis in range(values.ndim - 1)]
    heights = [each.max(initial=-math.inf) for each in jumps]
    axis = next(axis for axis, height in enumerate(heights) if height >= _STEEP * max(heights))
    steep = np.argwhere(jumps[axis] >= _STEEP * heights[axis])
    steep = steep[steep[:, 0] == steep[0, 0]]
    return axis, steep[len(steep) // 2].tolist()
