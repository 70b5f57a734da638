"""The old name of `stepping.setup`, until its callers have moved."""

from collections.abc import Sequence

from sifrk_mpi.accuracy.verdict import early_look
from sifrk_mpi.core.arrays import Reader
from sifrk_mpi.engine.contract import Method
from sifrk_mpi.model.bounds.stabilization import Extent
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.stepping import setup
from sifrk_mpi.stepping.options import Options
from sifrk_mpi.stepping.setup import Setup

__all__ = ["Setup", "prepare"]


def prepare(
    problem: Equations,
    options: Options,
    method: Method,
    extent: Extent,
    readers: Sequence[Reader],
    span: tuple[float, float],
    warnings: Sequence[str] = (),
    looks: Sequence[float] = (),
) -> Setup:
    found = setup.prepare(problem, options, method, extent, span[1], warnings)
    landings = sorted({span[1], *(time for time in looks if 0 < time < span[1])})
    return early_look(found, readers, landings, None)[0]
