"""The kernels of a task, and the memory that they need beside the arrays. Needs no MPI."""

import math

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


def mirrors_suffice(component: Component) -> bool:
    """Whether mirror images can carry the walls' values: no corner joins two different ones."""
    axes = {axis for axis, _, _ in component.grid.held_faces()}
    return len(axes) < 2 or len(component.wall_values) < 2


def buffer_pitch(layout: BlockLayout) -> int:
    """Of the rows of a panel."""
    return padded(min(layout.shape[X], layout.panel), layout.dtype)


def halo_bytes(task: Task, axis: int, largest: BlockLayout) -> int:
    """The memory for the halos of a split axis. The thinnest chunk fits, with any kernel."""
    line = task.dtype.itemsize if axis == X else CACHE_LINE
    layers = most_layers(task.grid.points[X - axis], math.inf)
    return max(largest.halo_bytes, layers * largest.components * line)


def most_layers(length: int, radius: float) -> int:
    """That a rank receives and sends, however the axis is split."""
    return int(min(6 * radius, 3 * length))
