"""Predictions of what the convolution's fullest rank holds, sends and computes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sifrk_mpi.core import features
from sifrk_mpi.engine.contract import Task, Traffic
from sifrk_mpi.engine.convolution.layout import BlockLayout, X, Y, splits
from sifrk_mpi.engine.convolution.program import AddRates, Program, from_state, program
from sifrk_mpi.engine.convolution.sizes import (
    buffer_pitch,
    chebyshev,
    halo_bytes,
    kernels,
    longest_radius,
    mirrors_suffice,
)
from sifrk_mpi.engine.convolution.weights import period
from sifrk_mpi.engine.stencil.cost import StencilCost, joined
from sifrk_mpi.formula.tree import evaluate
from sifrk_mpi.model.grid import AXES
from sifrk_mpi.schemes.plan import merged

# Nanoseconds on one core of an AMD EPYC Zen 3: for a float64 cell along an axis, and for each of
# its pairs of taps; for a cell in a pointwise operation; and for a row in any of those.
_AXIS_NS, _TAP_NS, _OPERATION_NS, _ROW_NS = 0.45, 0.085, 0.35, 15
# Python's part, however small the grid is: of a convolution, of each component along an axis, and
# of writing an operation anew for an adaptive step.
_CONVOLUTION_SECONDS, _CALL_SECONDS, _WRITING_SECONDS = 7e-5, 1e-5, 3e-5
_TABLE_BYTES = 150  # for each tap and component; the tables that all share take six times that
_SCRATCH_BYTES = 12 * 2**20  # chunks for NumPy, and the lift's quadrature
_SAMPLES = 16  # of a diffusivity, along each axis
_LONGEST_SERIES = 1e4  # Beyond this θρ/2, the number of terms goes as its square root.


def memory(task: Task, process_grid: Sequence[int], ranks_per_node: int) -> int:
    grid, (layout, split, stencils) = task.grid, _block(task, process_grid)
    total = _SCRATCH_BYTES + stencils.memory([split[axis] > 1 for axis in _axes(task)])
    if not _convolves(task, stencils):
        return total + _program(task, stencils).arrays * layout.nbytes
    # With one value on all walls, a stabilized scheme is centred there and needs no lift.
    cornered = not all(map(mirrors_suffice, task.components))
    unequal = any(len(each.wall_values) > 1 for each in task.components)
    lifted = cornered or (unequal and not task.plan.splits)
    arrays = max(_program(task, stencils, each).arrays for each in (False, lifted))
    total += (arrays + lifted + cornered) * layout.nbytes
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
    layout, split, stencils = _block(task, process_grid)
    steps, far_sides = _program(task, stencils), [0] * 3
    spans = steps.spans if _convolves(task, stencils) else []
    messages = cells = 0.0
    for axis in _axes(task):
        length, ranks, apart = layout.shape[axis], split[axis], math.prod(split[axis + 1 :])
        if math.prod(split) <= ranks_per_node or ranks_per_node % (ranks * apart) == 0:
            continue
        # With two ranks of this axis on a node, each has a neighbour at home.
        far_sides[axis] = 1 if ranks_per_node >= 2 * apart else 2
        radius = sum(max(_radii(task, axis, span)) for span in spans) / max(len(spans), 1)
        sides = far_sides[axis] if radius <= length else 2
        layers = min(sides * radius, length * (ranks - 1))
        peers = min(sides * math.ceil(radius / length), ranks - 1)
        messages += peers * math.ceil(math.prod(layout.shape) / layout.chunk_cells)
        cells += layers * layout.components * math.prod(layout.shape) / length
    halos = Traffic(int(messages), int(cells * task.dtype.itemsize), len(spans) * bool(cells))
    terms = _series_terms(task, stencils, steps)
    return joined(halos, stencils.traffic(far_sides[-task.grid.ndim :], terms))


def compute_seconds(task: Task, process_grid: Sequence[int]) -> float:
    layout, _, stencils = _block(task, process_grid)
    steps = _program(task, stencils)
    spans = steps.spans if _convolves(task, stencils) else []
    sums = [each for each in steps.operations if isinstance(each, AddRates)]
    radii = [r for span in spans for axis in _axes(task) for r in _radii(task, axis, span)]
    radii = [radius for radius in radii if radius]
    others = (len(steps.operations) - len(steps.spans) - len(sums) + 1) * layout.components
    cell = sum(_AXIS_NS + _TAP_NS * radius for radius in radii) + _OPERATION_NS * others
    # Along x, a block of vectors is computed even if a row is shorter.
    cells = max(layout.strides[Y] * task.dtype.itemsize / 8, 16)
    row = cells * cell + _ROW_NS * (len(spans) * layout.components + others)
    python = _CONVOLUTION_SECONDS * len(spans) + _CALL_SECONDS * len(radii)
    python += _WRITING_SECONDS * len(steps.operations) * _adapts(task)
    arrays = 1 + max((len(each.sources) for each in sums), default=2)
    sweeps = stencils.rates_seconds(arrays)
    sweeps += stencils.series_seconds(_series_terms(task, stencils, steps))
    return math.prod(layout.shape[:X]) * row * 1e-9 + python + sweeps


def _axes(task: Task) -> range:
    return range(3 - task.grid.ndim, 3)


def _block(
    task: Task, process_grid: Sequence[int]
) -> tuple[BlockLayout, tuple[int, ...], StencilCost]:
    split = splits(process_grid, task.grid.ndim)
    layout = BlockLayout.largest(task, split, 0)
    stencils = StencilCost(task, layout.shape[-layout.axes :])
    return replace(layout, ghosts=stencils.formulas.depth), split, stencils


def _convolves(task: Task, stencils: StencilCost) -> bool:
    return not (task.plan.explicit or stencils.formulas.stencils.operators)


def _series_terms(task: Task, stencils: StencilCost, steps: Program) -> int:
    """Of all components, in a step. A map of materials is not read for this, and counts as 1."""
    formulas, grid, terms = stencils.formulas.stencils, task.grid, 0
    axes = zip(grid.lower, grid.upper, strict=True)
    places = np.ix_(*(np.linspace(*ends, 2 * _SAMPLES + 1)[1::2] for ends in axes))
    known = dict(zip(AXES, places, strict=False)) | {each.name: 1.0 for each in task.components}
    statics = {name: evaluate(tree, known) for name, tree in formulas.statics.items()}
    for operator, tree in zip(formulas.operators, formulas.radii, strict=True):
        radii = evaluate(tree, known | statics)
        radius = float(radii.max(initial=0, where=np.isfinite(radii)))
        for span in steps.spans if operator and radius else ():
            x = min(span * radius / 2, _LONGEST_SERIES)
            count = len(chebyshev(task, x)) - 1
            terms += round(count * math.sqrt(span * radius / 2 / x))
    return terms


def _radii(task: Task, axis: int, span: float) -> list[int]:
    return [len(weights) - 1 for weights in kernels(task, axis, span)]


def _adapts(task: Task) -> bool:
    return task.plan.stages[-1].stores[0][0] == 1


def _program(task: Task, stencils: StencilCost, lifted: bool = False) -> Program:
    """Of the usual step. For a `lifted` one, a κ stands in for the one that is not known yet."""
    plan, adapts = task.plan, _adapts(task)
    if plan.splits and not adapts and features.TIME_VALUES not in task.features:
        first, *inner, last = plan.stages
        plan = replace(plan, stages=(merged(from_state(last), first), *inner))
    has_rates = bool(stencils.formulas.stencils.rates)
    return program([replace(plan, kappa=math.pi)], lifted, adapts, has_rates)
