"""What the reference engine serves and needs, known without starting it."""

import math
from collections.abc import Sequence

from sifrk_mpi.core import features
from sifrk_mpi.engine.contract import Engine, Task, Traffic
from sifrk_mpi.engine.reference.engine import ReferenceEngine
from sifrk_mpi.formula.tree import Node, together
from sifrk_mpi.model.bounds.stabilization import Stabilization

_SERVES = (
    features.BOX
    | features.POINTWISE
    | features.SPECTRAL_SPACE
    | features.STENCILS
    | features.VARYING
    | {features.TIME_VALUES, features.NONLINEAR_FLUX, features.EXPLICIT, features.SERIES}
)
# A rough cost: NumPy's calls in a stage, and for each cell its sums and its share of a transform.
_STAGE_CALLS, _CALL_SECONDS, _STAGE_NS, _MODE_NS, _ARRAYS = 60, 1.5e-6, 30, 0.15, 28


class Reference:
    """Its method. A case cannot ask for it. It starts no MPI, and ignores the communicator."""

    name = "reference"
    keeps_zeros = False

    def refusal(self, task: Task) -> str | None:
        feature = features.unserved(task.features, _SERVES)
        return feature and f"the reference method cannot serve {feature}"

    def process_grid(self, task: Task, ranks: int, requested: Sequence[int] | None) -> list[int]:
        return [1]

    def memory(self, task: Task, process_grid: Sequence[int], ranks_per_node: int) -> int:
        points = task.grid.points
        return 8 * (_ARRAYS * len(task.components) * math.prod(points) + 4 * max(points) ** 2)

    def traffic(self, task: Task, process_grid: Sequence[int], ranks_per_node: int) -> Traffic:
        return Traffic(0, 0, 0)

    def compute_seconds(self, task: Task, process_grid: Sequence[int]) -> float:
        stencils = task.stencils()
        typed = [each.reaction for each in task.components if isinstance(each.reaction, Node)]
        trees = together(stencils.rates or typed)
        operations = len(trees.steps) * (3 if task.plan.splits else 1)
        cells, count = math.prod(task.grid.points), len(task.components)
        stage = (_STAGE_CALLS + operations) * _CALL_SECONDS
        stage += (
            cells * 1e-9 * (operations + count * (_STAGE_NS + _MODE_NS * sum(task.grid.points)))
        )
        if stencils.operators:  # A series has some tens of terms.
            stage += (
                30
                * len(together(filter(None, stencils.operators)).steps)
                * (4 * _CALL_SECONDS + cells * 1e-9)
            )
        return len(task.plan.stages) * stage

    def start(
        self, task: Task, stabilization: Stabilization, comm: object, process_grid: Sequence[int]
    ) -> Engine:
        return ReferenceEngine(task, stabilization)
