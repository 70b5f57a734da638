"""What the convolution method serves and needs, known without starting it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from sifrk_mpi.engine.contract import Engine, Task
from sifrk_mpi.engine.convolution import cost
from sifrk_mpi.engine.convolution.layout import choose_process_grid
from sifrk_mpi.model.bounds.stabilization import Stabilization
from sifrk_mpi.model.operators import Laplace

if TYPE_CHECKING:
    from mpi4py import MPI


class Convolution:
    name = "convolution"
    keeps_zeros = True
    memory = staticmethod(cost.memory)
    traffic = staticmethod(cost.traffic)
    compute_seconds = staticmethod(cost.compute_seconds)

    def refusal(self, task: Task) -> str | None:
        stages, fft = task.plan.stages, 'use solver.method = "fft"'
        sums = (terms for stage in stages for _, terms in ((0, stage.value), *stage.stores))
        terms = [term for each in sums for term in each]
        if any(each.mobility for each in task.components):
            return f"a conserved field's exponential does not factor into kernels by axis; {fft}"
        if not all(isinstance(each.operator, Laplace) for each in task.components):
            return f"only the central-difference Laplacian has short kernels along each axis; {fft}"
        if any(each.conserve_mass for each in task.components):
            return f"conserve_mass joins all cells at each stage, which no halo can do; {fft}"
        if any(term.phi for term in terms):
            return (
                "the weights of an ETD scheme do not factor into kernels by axis; "
                f"use strang, ifrk44 or sifrk22, or {fft}"
            )
        if any(term.span < 0 for term in terms):
            return (
                "this scheme's abscissas fall, and diffusing backwards takes negative weights; "
                f"use strang, ifrk44 or sifrk22, or {fft}"
            )
        return None

    def process_grid(self, task: Task, ranks: int, requested: Sequence[int] | None) -> list[int]:
        return choose_process_grid(task.grid.points, ranks, requested)

    def start(
        self,
        task: Task,
        stabilization: Stabilization,
        comm: MPI.Intracomm,
        process_grid: Sequence[int],
    ) -> Engine:
        from sifrk_mpi.engine.convolution.engine import ConvolutionEngine

        return ConvolutionEngine(task, stabilization, comm, process_grid)
