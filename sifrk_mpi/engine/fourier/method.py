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


_SERVES = features.BOX | features.POINTWISE | features.SPECTRAL_SPACE | features.STENCILS
# An ETD scheme leaves these to N. An integrating factor would have to take them in.
_WITH_ETD = frozenset(
    {features.MATERIAL, features.PLACE_VALUES, features.FLUX, features.TIME_VALUES}
)
_CONVOLUTION = 'solver.method = "convolution"'
_ADVICE = {
    **dict.fromkeys(
        (features.DOMAIN, features.ROBIN, features.OWN_BOUNDARIES, features.EXPLICIT),
        f"; use {_CONVOLUTION}",
    ),
    **dict.fromkeys(_WITH_ETD, f" by this scheme; use etdrk4, or {_CONVOLUTION}"),
    features.TIME_VALUES: f" by this scheme; use etdrk4, or strang and {_CONVOLUTION}",
    features.NONLINEAR_FLUX: f"; use rkl2 and {_CONVOLUTION}",
}


class Fourier:
    name = "fft"
    keeps_zeros = False

    def refusal(self, task: Task) -> str | None:
        # What no other scheme would cure is named first.
        wanted = [*task.plan.features, *task.features]
        feature = features.unserved(wanted, _SERVES | _WITH_ETD | {features.SERIES})
        if task.form != "etd":
            feature = feature or features.unserved(wanted, _SERVES)
        return feature and f"the fft method cannot serve {feature}{_ADVICE.get(feature, '')}"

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
