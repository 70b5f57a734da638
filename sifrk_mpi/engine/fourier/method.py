"""What the Fourier method needs, known without starting it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from sifrk_mpi.engine.contract import Engine, Task
from sifrk_mpi.engine.fourier.decomposition import (
    as_three_axes,
    choose_process_grid,
    ranks_along_z_and_y,
)
from sifrk_mpi.model.stabilization import Stabilization

if TYPE_CHECKING:
    from mpi4py import MPI


class Fourier:
    name = "fft"
    keeps_zeros = False

    def refusal(self, task: Task) -> str | None:
        return None

    def process_grid(self, task: Task, ranks: int, requested: Sequence[int] | None) -> list[int]:
        return choose_process_grid(task.grid.points, ranks, requested)

    def memory(self, task: Task, process_grid: Sequence[int], ranks_per_node: int) -> int:
        nz, ny, nx = as_three_axes(task.grid.points, 1)
        along_z, along_y = ranks_along_z_and_y(process_grid)
        plane = ny * math.ceil((nx // 2 + 1) / along_y) * 2 * task.dtype.itemsize
        # Between nodes the transpose needs a second array.
        received = 0 if ranks_per_node >= along_z * along_y else 1 - 1 / along_z
        planes = 0.0
        for component in task.components:
            tables = (component.wall_forcing is not None) + (not component.operator.additive)
            by_columns = task.plan.registers + tables + received
            planes += math.ceil(nz / along_z) + 1 + by_columns * nz / along_z
        return int(plane * planes)

    def start(
        self,
        task: Task,
        stabilization: Stabilization,
        comm: MPI.Intracomm,
        process_grid: Sequence[int],
    ) -> Engine:
        from sifrk_mpi.engine.fourier.engine import FourierEngine

        return FourierEngine(task, stabilization, comm, process_grid)
