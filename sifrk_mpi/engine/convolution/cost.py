"""Predictions of what the convolution's fullest rank holds, sends and computes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from sifrk_mpi.engine.contract import Task, Traffic
from sifrk_mpi.engine.convolution.layout import BlockLayout, X, Y, splits
from sifrk_mpi.engine.convolution.program import Program, from_state, program
from sifrk_mpi.engine.convolution.sizes import (
    buffer_pitch,
    halo_bytes,
    kernels,
    longest_radius,
    mirrors_suffice,
)
from sifrk_mpi.engine.convolution.weights import period
from sifrk_mpi.schemes.plan import merged

# Nanoseconds on one core of an AMD EPYC Zen 3: for a float64 cell along an axis, and for each of
# its pairs of taps; for a cell in a pointwise operation; and for a row in any of those.
_AXIS_NS, _TAP_NS, _OPERATION_NS, _ROW_NS = 0.45, 0.085, 0.35, 15
# Python's part, however small the grid is: of a convolution, of each component along an axis, and
# of writing an operation anew for an adaptive step.
_CONVOLUTION_SECONDS, _CALL_SECONDS, _WRITING_SECONDS = 7e-5, 1e-5, 8e-5
_TABLE_BYTES = 150  # for each tap and component; the tables that all share take six times that
_SCRATCH_BYTES = 12 * 2**20  # chunks for NumPy, and the lift's quadrature


def memory(task: Task, process_grid: Sequence[int], ranks_per_node: int) -> int:
    grid, (layout, split) = task.grid, _block(task, process_grid)
    # With one value on all walls, a stabilized scheme is centred there and needs no lift.
    cornered = not all(map(mirrors_suffice, task.components))
    unequal = any(len(each.wall_values) > 1 for each in task.components)
    lifted = cornered or (unequal and not task.plan.splits)
    arrays = max(_program(task, each).arrays for each in (False, lifted)) + lifted + cornered
    total = arrays * layout.nbytes + _SCRATCH_BYTES
    for axis in _axes(task):
        repeat = period(grid.points[X - axis], grid.walls[X - axis])
        radius = longest_radius(task, axis)
        line = (2 if axis == X else buffer_pitch(layout)) * task.dtype.itemsize
        total += (layout.shape[axis] + 2 * radius) * line + radius * _TABLE_BYTES * (
            layout.components + 6
        )
        total += lifted * repeat * 80
        # The energy takes a few copies of the block's faces.
        total += 5 * layout.nbytes // layout.shape[axis]
        if split[axis] > 1:
            total += halo_bytes(task, axis, layout)
    return int(total)


def traffic(task: Task, process_grid: Sequence[int], ranks_per_node: int) -> Traffic:
    """Ranks are numbered along x, then y, then z, and a node holds consecutive ones."""
    (layout, split), spans = _block(task, process_grid), _program(task).spans
    messages = cells = 0.0
    for axis in _axes(task):
        length, ranks, apart = layout.shape[axis], split[axis], math.prod(split[axis + 1 :])
        if math.prod(split) <= ranks_per_node or ranks_per_node % (ranks * apart) == 0:
            continue
        radius = sum(max(_radii(task, axis, span)) for span in spans) / len(spans)
        # With two ranks of this axis on a node, each has a neighbour at home.
        sides = 1 if ranks_per_node >= 2 * apart and radius <= length else 2
        layers = min(sides * radius, length * (ranks - 1))
        peers = min(sides * math.ceil(radius / length), ranks - 1)
        messages += peers * math.ceil(math.prod(layout.shape) / layout.chunk_cells)
        cells += layers * layout.components * math.prod(layout.shape) / length
    return Traffic(int(messages), int(cells * task.dtype.itemsize), len(spans) * bool(cells))


def compute_seconds(task: Task, process_grid: Sequence[int]) -> float:
    (layout, _), steps = _block(task, process_grid), _program(task)
    radii = [r for span in steps.spans for axis in _axes(task) for r in _radii(task, axis, span)]
    radii = [radius for radius in radii if radius]
    others = (len(steps.operations) - len(steps.spans) + 1) * layout.components
    cell = sum(_AXIS_NS + _TAP_NS * radius for radius in radii) + _OPERATION_NS * others
    # Along x, a block of vectors is computed even if a row is shorter.
    cells = max(layout.strides[Y] * task.dtype.itemsize / 8, 16)
    row = cells * cell + _ROW_NS * (len(steps.spans) * layout.components + others)
    python = _CONVOLUTION_SECONDS * len(steps.spans) + _CALL_SECONDS * len(radii)
    python += _WRITING_SECONDS * len(steps.operations) * _adapts(task)
    return math.prod(layout.shape[:X]) * row * 1e-9 + python


def _axes(task: Task) -> range:
    return range(3 - task.grid.ndim, 3)


def _block(task: Task, process_grid: Sequence[int]) -> tuple[BlockLayout, tuple[int, ...]]:
    split = splits(process_grid, task.grid.ndim)
    return BlockLayout.largest(len(task.components), task.grid.points, split, task.dtype), split


def _radii(task: Task, axis: int, span: float) -> list[int]:
    return [len(weights) - 1 for weights in kernels(task, axis, span)]


def _adapts(task: Task) -> bool:
    return task.plan.stages[-1].stores[0][0] == 1


def _program(task: Task, lifted: bool = False) -> Program:
    """Of the usual step. For a `lifted` one, a κ stands in for the one that is not known yet."""
    plan, adapts = task.plan, _adapts(task)
    if plan.splits and not adapts:
        first, last = plan.stages
        plan = replace(plan, stages=(merged(from_state(last), first),))
    return program([replace(plan, kappa=math.pi)], lifted, adapts)
