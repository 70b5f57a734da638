"""Bounds, κ and the potential of a run, and whether they meet the bound's hypotheses."""

import math

from sifrk_mpi.model.bounds.coupled import stabilize_coupled
from sifrk_mpi.model.bounds.limits import Extent, Limits, Stabilization
from sifrk_mpi.model.bounds.scalar import stabilize_scalar
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.model.pointwise import require_pointwise_source
from sifrk_mpi.model.problem import Problem

__all__ = ["Extent", "Limits", "Stabilization", "stabilize"]


def stabilize(problem: Equations, extent: Extent, end: float = math.inf) -> Stabilization:
    """Derive what the problem leaves open.

    The time `end` matters only to a formula with a part that grows without limit in t.
    """
    for k, component in enumerate(problem.components):
        if callable(component.source):
            require_pointwise_source(component.source, problem.grid, problem.key(k, "source"))
    if isinstance(problem, Problem) and problem.is_autonomous:
        return stabilize_scalar(problem, extent)
    return stabilize_coupled(problem, extent, end)
