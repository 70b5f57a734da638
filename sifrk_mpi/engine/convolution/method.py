"""What the convolution method serves and needs, known without starting it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from sifrk_mpi.core import features
from sifrk_mpi.engine.contract import Engine, Task
from sifrk_mpi.engine.convolution import cost
from sifrk_mpi.engine.convolution.layout import choose_process_grid
from sifrk_mpi.model.bounds.stabilization import Stabilization

if TYPE_CHECKING:
    from mpi4py import MPI


_SERVES = features.BOX | features.POINTWISE | features.STENCILS | features.VARYING
_SERVES |= {features.LAPLACE, features.SERIES}
# With no integrating factor, the whole rate is a stencil.
_SERVES_EXPLICITLY = _SERVES | {features.EXPLICIT, features.POLYNOMIAL, features.CONSERVED}
_SERVES_EXPLICITLY |= {features.TIME_VALUES, features.NONLINEAR_FLUX}
_FFT = 'use solver.method = "fft"'
_RKL2_OR_FFT = f"use rkl2, or {_FFT}"
_SCHEMES_OR_FFT = f"use strang, ifrk44 or sifrk22, or {_FFT}"
_REASONS = {
    **dict.fromkeys(
        features.OPERATORS,
        f"only the central-difference Laplacian has short kernels along each axis; {_FFT}",
    ),
    features.CONSERVED: "a conserved field's exponential does not factor into kernels by axis; "
    + _RKL2_OR_FFT,
    features.POLYNOMIAL: "linear terms of higher order have no short kernels along each axis; "
    + _RKL2_OR_FFT,
    features.TIME_VALUES: "this scheme needs boundary values that are constant in time; "
    f"use strang or rkl2, or etdrk4 and {_FFT.removeprefix('use ')}",
    features.NONLINEAR_FLUX: "an integrating factor needs a flux that is linear in its own field; "
    "use rkl2",
    features.CONSERVE_MASS: "conserve_mass joins all cells at each stage, which no halo can do; "
    + _FFT,
    features.PHI_FUNCTIONS: "the weights of an ETD scheme do not factor into kernels by axis; "
    + _SCHEMES_OR_FFT,
    features.FALLING_ABSCISSAS: "this scheme's abscissas fall, and diffusing backwards takes "
    f"negative weights; {_SCHEMES_OR_FFT}",
}


class Convolution:
    name = "convolution"
    keeps_zeros = True
    memory = staticmethod(cost.memory)
    traffic = staticmethod(cost.traffic)
    compute_seconds = staticmethod(cost.compute_seconds)

    def refusal(self, task: Task) -> str | None:
        served = _SERVES | {features.TIME_VALUES} if task.plan.splits else _SERVES
        if task.plan.explicit:
            served = _SERVES_EXPLICITLY
        feature = features.unserved(task.features, served)
        return feature and _REASONS.get(feature, f"the convolution method cannot serve {feature}")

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
