"""What the Fourier method needs, known without starting it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from sifrk_mpi.core import features
from sifrk_mpi.engine.contract import Engine, Task, Traffic
from sifrk_mpi.engine.fourier.cost import Cost
from sifrk_mpi.engine.fourier.decomposition import choose_process_grid
from sifrk_mpi.model.bounds.stabilization import Stabilization

if TYPE_CHECKING:
    from mpi4py import MPI


_SERVES = features.BOX | features.POINTWISE | features.SPECTRAL_SPACE


class Fourier:
    name = "fft"
    keeps_zeros = False

    def refusal(self, task: Task) -> str | None:
        feature = features.unserved(task.features, _SERVES)
        return feature and f"the fft method cannot serve {feature}"

    def process_grid(self, task: Task, ranks: int, requested: Sequence[int] | None) -> list[int]:
        return choose_process_grid(task.grid.points, ranks, requested)

    def memory(self, task: Task, process_grid: Sequence[int], ranks_per_node: int) -> int:
        return Cost(task, process_grid).memory(ranks_per_node)

    def traffic(self, task: Task, process_grid: Sequence[int], ranks_per_node: int) -> Traffic:
        return Cost(task, process_grid).traffic(ranks_per_node)

    def compute_seconds(self, task: Task, process_grid: Sequence[int]) -> float:
        return Cost(task, process_grid).compute_seconds()

    def start(
        self,
        task: Task,
        stabilization: Stabilization,
        comm: MPI.Intracomm,
        process_grid: Sequence[int],
    ) -> Engine:
        from sifrk_mpi.engine.fourier.engine import FourierEngine

        return FourierEngine(task, stabilization, comm, process_grid)
