"""Draws tiny problems from the real one: a coarse box, fine cells at a focus, and constants."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from sifrk_mpi.core.arrays import Array, Range, Reader
from sifrk_mpi.guard.foci import Focus, at_front, at_peak
from sifrk_mpi.guard.mesh import Axis, Mesh, cell_counts, even_axis, graded_axis, one_volume
from sifrk_mpi.guard.slopes import Slopes
from sifrk_mpi.model.equations import Component
from sifrk_mpi.model.grid import Grid

_BOX_CELLS, _LEAST_CELLS, _AXIS_CELLS, _LINE_CELLS = 512, 64, 128, 96
_CORE = 24  # fine cells on each side of a front, before they widen
_SCOUTED_TIMES = 5
_READ_CELLS = 2**12  # Up to here, one read of a box is cheaper than several of its parts.
_MOST_CONSTANTS = 2
_FEW = 0.01  # of a sample's cells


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
    counts = grid.points if fits else cell_counts(grid, cells, _AXIS_CELLS)
    mesh = Mesh(grid, [even_axis(grid, *each) for each in enumerate(counts)])
    box = _read(readers, [axis.cells for axis in mesh.axes])
    if mesh.is_whole:
        return [Sample(mesh, box)]

    def value(k: int, cell: Sequence[int]) -> float:
        return float(_read(readers[k : k + 1], [np.array([each]) for each in cell])[0, 0])

    slopes = Slopes(components, [each.reaction for each in components])
    times = time + np.arange(_SCOUTED_TIMES) ** 2 / (rate or 1)
    peak = at_peak(grid, slopes, box.mean(axis=1), [*times]) if slopes.varies_in_space else None
    focus = peak or at_front(mesh, box, value)
    rough = _is_rough(readers, grid, focus.axis, focus.cell)
    walled = sorted({axis for axis, *_ in grid.held_faces()} - {focus.axis})
    lines = [focus, *(Focus(axis, focus.cell) for axis in walled)]
    close = [
        _line(components, at, min(cells, _LINE_CELLS), None if rough else rate) for at in lines
    ]
    if focus.spot:
        parts = zip(cell_counts(grid, 2 * cells, _AXIS_CELLS), focus.cell, focus.spot, strict=True)
        close += [[graded_axis(grid, a, n, [at + 0.5], w) for a, (n, at, w) in enumerate(parts)]]
    samples = [Sample(mesh, box, rough)]
    for axes in close:
        samples.append(Sample(Mesh(grid, axes), _read(readers, [a.cells for a in axes]), rough))
    seen = np.hstack([sample.data for sample in samples])
    constants = _constants(components, seen, ranges, focus.cell)
    return [*samples, *islice(constants, _MOST_CONSTANTS * (time == 0))]


def _line(
    components: Sequence[Component], focus: Focus, count: int, rate: float | None
) -> list[Axis]:
    """Fine enough for the fronts of reactions at that `rate`; without one, for noise."""
    grid, axis = components[0].grid, focus.axis
    diffusivities = [d for each in components if (d := each.operator.diffusivity[axis])]
    front = math.sqrt(min(diffusivities, default=0) / rate) / grid.spacing[axis] if rate else 0
    walls = [side * grid.points[axis] for at, side, _ in grid.held_faces() if at == axis]
    core, bend = _CORE * max(front / 2, 1), focus.bend if rate else None
    axes = [one_volume(grid, *each) for each in enumerate(focus.cell)]
    axes[axis] = graded_axis(grid, axis, count, [focus.cell[axis], *walls], core, bend)
    return axes


def constant(grid: Grid, cell: Sequence[int], data: Array, lifetime: float) -> Sample:
    """One cell, cut off from the others and from the walls."""
    insulated = Grid(grid.points, grid.lower, grid.upper)
    mesh = Mesh(insulated, [one_volume(insulated, *each) for each in enumerate(cell)])
    return Sample(mesh, data, lifetime=lifetime)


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


def _is_rough(readers: Sequence[Reader], grid: Grid, axis: int, focus: Sequence[int]) -> bool:
    """Whether neighbours along the axis differ nearly as much as any two cells."""
    cells = [np.array([each]) for each in focus]
    cells[axis] = np.arange(max(focus[axis] - 16, 0), min(focus[axis] + 16, grid.points[axis]))
    row = _read(readers[:4], cells)
    return row.shape[1] > 1 and bool((np.median(np.abs(np.diff(row)), 1) > row.std(1) / 2).any())


def _constants(
    components: Sequence[Component], seen: Array, ranges: Sequence[Range], focus: Sequence[int]
) -> Iterator[Sample]:
    """The extremes that the other samples hardly meet, for as long as a small spot may last."""
    grid = components[0].grid
    spot = [np.array(min(np.pi, np.pi * 8 / points)) for points in grid.points]
    for k, (component, (low, high)) in enumerate(zip(components, ranges, strict=True)):
        for extreme in (low, high):
            gaps = np.abs(seen[k] - extreme)
            if np.quantile(gaps, _FEW) > (high - low) / 4 and not component.mobility:
                data = seen[:, [int(np.argmin(gaps))]]
                data[k] = extreme
                decay = -float(component.operator.symbol(spot))
                yield constant(grid, focus, data, 1 / decay if decay else math.inf)
