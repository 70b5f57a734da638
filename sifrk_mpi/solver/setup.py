"""What can be said of a run before it starts, without MPI or the grid's memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from sifrk_mpi.engine.contract import Method, Reader
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.model.problem import on_arrays
from sifrk_mpi.model.stabilization import Extent, Range, Stabilization, stabilize
from sifrk_mpi.schemes.accuracy import bulk_warning
from sifrk_mpi.solver.claim import Claim, claim_bound, flow_substep
from sifrk_mpi.solver.options import Options
from sifrk_mpi.solver.pace import Pace, set_pace


@dataclass(frozen=True)
class Setup:
    stabilization: Stabilization
    claim: Claim
    pace: Pace
    warnings: list[str]

    def bounds_by_field(self, problem: Equations) -> dict[str, Range]:
        bounds = [limits.bounds for limits in self.stabilization.limits]
        return {
            name: (min(bounds[k][0] for k in places), max(bounds[k][1] for k in places))
            for name, places in problem.fields.items()
        }

    def kappa_by_field(self, problem: Equations) -> dict[str, float]:
        kappas = self.pace.kappas
        return {name: max(kappas[k] for k in places) for name, places in problem.fields.items()}


def prepare(
    problem: Equations,
    options: Options,
    method: Method,
    extent: Extent,
    readers: Sequence[Reader],
    span: tuple[float, float] = (0.0, math.inf),
    data_warnings: Sequence[str] = (),
) -> Setup:
    """Bounds, κ, the verdict on the bound and the step sizes.

    `readers` give the data at the start of the times `span`, and `extent` is that of time 0.
    """
    scheme, components = options.scheme, problem.components
    stabilization = stabilize(problem, extent, span[1])
    kappas = tuple(
        limits.kappa if scheme.stabilized or each.mobility else 0.0
        for each, limits in zip(components, stabilization.limits, strict=True)
    )
    claim = claim_bound(components, stabilization, options, kappas)
    substep = flow_substep(stabilization, options)
    pace = set_pace(components, stabilization, options, kappas, substep, claim.longest_step)
    warnings = list(dict.fromkeys([*problem.warnings, *data_warnings, *stabilization.warnings]))
    if options.tolerance is None and not problem.is_system:
        (limits,), f = stabilization.limits, on_arrays(components[0].reaction, "u", "")
        if warning := bulk_warning(scheme, pace.step, kappas[0], f, limits.bounds, limits.centre):
            warnings.append(warning)
    return Setup(stabilization, claim, pace, warnings)
