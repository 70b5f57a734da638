"""A task's kernels, and the sizes of the buffers and halos that they need. Needs no MPI."""

import math
import sys

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.engine.contract import Task
from sifrk_mpi.engine.convolution.layout import BlockLayout, X
from sifrk_mpi.engine.convolution.weights import kernel, period
from sifrk_mpi.engine.memory import CACHE_LINE, padded
from sifrk_mpi.model.equations import Component


def kernels(task: Task, axis: int, span: float) -> list[Array]:
    """Each component's weights along an axis of the arrays."""
    grid, own = task.grid, X - axis
    repeat = period(grid.points[own], grid.walls[own])
    return [
        kernel(
            span * each.operator.diffusivity[own] / grid.spacing[own] ** 2,
            repeat,
            task.dtype,
            # The lift is harmonic for the whole kernel alone, and the bound rests on that.
            task.kernel_tail if mirrors_suffice(each) else None,
        )
        for each in task.components
    ]


def chebyshev(task: Task, x: float) -> Array:
    """c_0, …, c_K in exp(x (p - 1)) = Σ c_k T_k(p).

    With p = cos θ that is the symbol of the kernel of exp(x δ²/2) on an endless axis.
    """
    weights = kernel(x / 2, sys.maxsize, task.dtype, task.kernel_tail).astype(float)
    weights[1:] *= 2
    return weights


def mirrors_suffice(component: Component) -> bool:
    """Whether mirror images can carry the walls' values: no corner joins two different ones."""
    axes = {axis for axis, _, _ in component.grid.held_faces()}
    return len(axes) < 2 or len(component.wall_values) < 2


def buffer_pitch(layout: BlockLayout) -> int:
    """Of the rows of a panel."""
    return padded(min(layout.shape[X], layout.panel), layout.dtype)


def longest_radius(task: Task, axis: int) -> int:
    """That a run is expected to need. A fixed step may stretch; an adaptive one has no limit."""
    grid, own, stages = task.grid, X - axis, task.plan.stages
    if stages[-1].stores[0][0] == 1:  # It stores an error estimate.
        return period(grid.points[own], grid.walls[own]) // 2
    return max(len(weights) - 1 for weights in kernels(task, axis, 2 * task.plan.longest_span))


def halo_bytes(task: Task, axis: int, largest: BlockLayout) -> int:
    """The pool for the halos of a split axis: what the run's kernels need, up to half a block.

    A longer kernel goes through it in thinner chunks. The thinnest fits, with any kernel.
    """
    length, layer = task.grid.points[X - axis], largest.nbytes // largest.shape[axis]
    needed = most_layers(length, longest_radius(task, axis)) * layer
    line = task.dtype.itemsize if axis == X else CACHE_LINE
    thinnest = most_layers(length, math.inf) * largest.components * line
    return max(largest.halo_bytes(needed), thinnest)


def most_layers(length: int, radius: float) -> int:
    """That a rank receives and sends, however the axis is split."""
    return int(min(6 * radius, 3 * length))
