"""Draws tiny problems from the real one: a coarse box, a line of fine cells, and constants."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sifrk_mpi.engine.contract import Reader
from sifrk_mpi.formula.tree import Array
from sifrk_mpi.guard.mesh import Mesh, even_axis, graded_axis, one_volume
from sifrk_mpi.guard.slopes import Slopes
from sifrk_mpi.model.equations import Component
from sifrk_mpi.model.grid import Grid
from sifrk_mpi.model.stabilization import Range

_BOX_CELLS, _LEAST_CELLS, _AXIS_CELLS, _LINE_CELLS = 512, 64, 128, 96
_SCOUTED_CELLS, _SCOUTED_TIMES = 5000, 5
_READ_CELLS = 2**12  # Up to here, one read of a box is cheaper than several of its parts.
_MOST_CONSTANTS = 2


@dataclass(frozen=True)
class Sample:
    mesh: Mesh
    data: Array
    """[component, volume]"""
    rough: bool = False
    """Noise, of which a few cells can only predict how the values will be distributed."""
    lifetime: float = math.inf
    """After this long it stands for no part of the real problem."""


def draw_samples(
    components: Sequence[Component],
    readers: Sequence[Reader],
    ranges: Sequence[Range],
    rate: float,
    time: float,
) -> list[Sample]:
    """The box comes first, and alone if it is the whole grid. `rate` is the reactions'."""
    grid = components[0].grid
    cells = max(_BOX_CELLS // math.isqrt(len(components)), _LEAST_CELLS)
    fits = math.prod(grid.points) <= 2 * cells and max(grid.points) <= 2 * _AXIS_CELLS
    counts = grid.points if fits else _counts(grid, cells)
    mesh = Mesh(grid, [even_axis(grid, *each) for each in enumerate(counts)])
    box = _read(readers, [axis.cells for axis in mesh.axes])
    if mesh.is_whole:
        return [Sample(mesh, box)]
    axis, focus = _focus(components, readers, mesh, box, rate, time)
    rough = _is_rough(readers, grid, axis, focus)
    diffusivities = [d for each in components if (d := each.operator.diffusivity[axis])]
    front = math.sqrt(min(diffusivities, default=0) / rate) / grid.spacing[axis] if rate else 0
    walls = [side * grid.points[axis] for at, side, _ in grid.held_faces() if at == axis]
    axes = [one_volume(grid, *each) for each in enumerate(focus)]
    fine = 1 if rough else max(front / 2, 1)
    axes[axis] = graded_axis(grid, axis, min(cells, _LINE_CELLS), [focus[axis], *walls], fine)
    line = _read(readers, [each.cells for each in axes])
    samples = [Sample(mesh, box, rough), Sample(Mesh(grid, axes), line, rough)]
    constants = _constants(components, np.hstack([box, line]), ranges, focus)
    return [*samples, *constants][: 2 + _MOST_CONSTANTS * (time == 0)]


def constant(grid: Grid, cell: Sequence[int], data: Array, lifetime: float) -> Sample:
    """One cell, cut off from the others and from the walls."""
    insulated = Grid(grid.points, grid.lower, grid.upper)
    mesh = Mesh(insulated, [one_volume(insulated, *each) for each in enumerate(cell)])
    return Sample(mesh, data, lifetime=lifetime)


def _counts(grid: Grid, cells: int, longest: int = _AXIS_CELLS) -> list[int]:
    counts = [min(points, longest) for points in grid.points]
    while math.prod(counts) > cells:
        counts[int(np.argmax(counts))] -= 1
    return counts


def _read(readers: Sequence[Reader], cells: Sequence[Array]) -> Array:
    """[component, volume] on the product of these rising cells, given in x, y, z order."""
    box = tuple(slice(int(each[0]), int(each[-1]) + 1) for each in cells[::-1])
    shape = [part.stop - part.start for part in box]
    if math.prod(shape) <= _READ_CELLS:
        picks = np.ix_(*(each - each[0] for each in cells[::-1]))
        return np.array([np.broadcast_to(read(box), shape)[picks].ravel() for read in readers])
    outer = max(axis for axis, each in enumerate(cells) if len(each) > 1)
    halves = np.array_split(cells[outer], 2)
    return np.hstack([_read(readers, [*cells[:outer], h, *cells[outer + 1 :]]) for h in halves])


def _focus(
    components: Sequence[Component],
    readers: Sequence[Reader],
    mesh: Mesh,
    box: Array,
    rate: float,
    time: float,
) -> tuple[int, list[int]]:
    """Where most happens, as an axis and a cell: at a source's peak, a front, or else a wall."""
    grid = mesh.grid
    sources = Slopes(components, [None] * len(components))
    if sources.varies_in_space:
        counts = [n - (n + 1) % 2 for n in _counts(grid, _SCOUTED_CELLS, 1001)]
        cells = [
            (np.arange(n) * 2 + 1) * p // (2 * n) for n, p in zip(counts, grid.points, strict=True)
        ]
        parts = zip(grid.lower, cells, grid.spacing, strict=True)
        at = np.ix_(*[lower + (each + 0.5) * h for lower, each, h in parts][::-1])[::-1]
        nothing = np.zeros((len(components), *counts[::-1]))
        times = time + np.arange(_SCOUTED_TIMES) ** 2 / (rate or 1)
        strength = np.nan_to_num(sum(np.abs(sources(nothing, at, t)) for t in times))
        if np.ptp(strength):
            peak = np.unravel_index(np.argmax(strength), strength.shape)[:0:-1]
            return _steepest(strength)[0], [int(c[i]) for c, i in zip(cells, peak, strict=True)]
    widths = np.ptp(box, axis=1, keepdims=True)
    if not widths.any():
        axis = next((axis for axis, *_ in grid.held_faces()), int(np.argmax(grid.points)))
        return axis, [points // 2 for points in grid.points]
    axis, (k, *place) = _steepest((box / np.where(widths, widths, 1)).reshape(-1, *mesh.shape))
    cell = [int(each.cells[i]) for each, i in zip(mesh.axes, place[::-1], strict=True)]

    def value(index: int) -> float:
        moved = [*cell[:axis], index, *cell[axis + 1 :]]
        return float(_read(readers[k : k + 1], [np.array([each]) for each in moved])[0, 0])

    low, high = cell[axis], int(mesh.axes[axis].cells[place[-1 - axis] + 1])
    first, last = value(low), value(high)
    while (middle := (low + high) // 2) > low:
        here = value(middle)
        low, high = (middle, high) if abs(here - first) < abs(here - last) else (low, middle)
    cell[axis] = high
    return axis, cell


def _steepest(values: Array) -> tuple[int, list[int]]:
    """The axis and the index of the largest jump in values[component, z, y, x]."""
    jumps = [np.abs(np.diff(values, axis=-1 - axis)) for axis in range(values.ndim - 1)]
    heights = [each.max(initial=0) for each in jumps]
    axis = next(axis for axis, height in enumerate(heights) if height >= 0.8 * max(heights))
    return axis, [int(i) for i in np.unravel_index(np.argmax(jumps[axis]), jumps[axis].shape)]


def _is_rough(readers: Sequence[Reader], grid: Grid, axis: int, focus: Sequence[int]) -> bool:
    """Whether neighbours along the axis differ nearly as much as any two cells."""
    cells = [np.array([each]) for each in focus]
    cells[axis] = np.arange(max(focus[axis] - 16, 0), min(focus[axis] + 16, grid.points[axis]))
    row = _read(readers[:4], cells)
    return row.shape[1] > 1 and bool((np.median(np.abs(np.diff(row)), 1) > row.std(1) / 2).any())


def _constants(
    components: Sequence[Component], seen: Array, ranges: Sequence[Range], focus: Sequence[int]
) -> Iterator[Sample]:
    """The extremes that the other samples miss, for as long as a small spot may last."""
    grid = components[0].grid
    spot = [np.array(min(np.pi, np.pi * 8 / points)) for points in grid.points]
    for k, (component, (low, high)) in enumerate(zip(components, ranges, strict=True)):
        for extreme in (low, high):
            nearest = int(np.argmin(np.abs(seen[k] - extreme)))
            if abs(seen[k, nearest] - extreme) > (high - low) / 4 and not component.mobility:
                data = seen[:, [nearest]]
                data[k] = extreme
                decay = -float(component.operator.symbol(spot))
                yield constant(grid, focus, data, 1 / decay if decay else math.inf)
