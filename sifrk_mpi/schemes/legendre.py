"""RKL2: explicit steps whose stages follow the Legendre polynomials.

See Meyer, Balsara and Aslam, J. Comput. Phys. 257 (2014). With s stages a step is stable up to
(s² + s - 2)/4 steps of forward Euler.
"""

import math
from functools import cached_property

from sifrk_mpi.core import features
from sifrk_mpi.core.errors import SolverError
from sifrk_mpi.schemes.plan import NONLINEAR, Stage, StepPlan, Term
from sifrk_mpi.schemes.proof import Verdict
from sifrk_mpi.schemes.scheme import Scheme

LEAST_STAGES, MOST_STAGES = 3, 10_000


class LegendreScheme(Scheme):
    """The tableau is that of two stages: Heun's method."""

    serves = (
        features.BOX | features.STENCILS | features.VARYING
        | {features.LAPLACE, features.POLYNOMIAL, features.SOURCE, features.CONSERVED}
        | {features.TIME_VALUES, features.NONLINEAR_FLUX}
    )  # fmt: skip
    keeps_steady_states = True
    form = "explicit"
    stabilized = False
    stages, order, estimate_order, step_limits = LEAST_STAGES, 2, 3, None

    @cached_property
    def theorems(self) -> dict[str, Verdict]:
        return {"convexity": Verdict("violated", "some of its weights are negative")}

    def plan(
        self, step: float, kappa: float, estimate: bool = False, substep: float = math.inf
    ) -> StepPlan:
        """`substep` is the longest stable step of forward Euler."""
        needed = (math.sqrt(9 + 16 * step / substep) - 1) / 2
        if not needed <= MOST_STAGES:
            cause = f"a step of {step:g} would take rkl2 more than {MOST_STAGES:,} stages"
            raise SolverError(f"{cause}: the solution blows up, or the step is far too long")
        s = max(math.ceil(needed), LEAST_STAGES)
        w = 4 / (s * s + s - 2)
        b = [(j * j + j - 2) / (2 * j * (j + 1)) if j > 2 else 1 / 3 for j in range(s + 1)]

        def sum_of(*pairs: tuple[int, float]) -> tuple[Term, ...]:
            return tuple(Term(source, weight, 0.0) for source, weight in pairs)

        # Y_j = μ Y_(j-1) + ν Y_(j-2) + (1 - μ - ν) Y_0 + μwτ (N(Y_(j-1)) - (1 - b_(j-1)) N(Y_0)).
        # Register 0 holds Y_0, register 1 N(Y_0), and 2 and 3 take turns with the Y_j.
        value = sum_of((0, 1.0), (NONLINEAR, w * step / 3))
        stages = [Stage(value, ((1, sum_of((NONLINEAR, 1.0))), (3, value)), w / 3)]
        for j in range(2, s + 1):
            mu, nu = (2 * j - 1) / j * b[j] / b[j - 1], -(j - 1) / j * b[j] / b[j - 2]
            older = ((0, 1 - mu),) if j == 2 else ((2 + j % 2, nu), (0, 1 - mu - nu))
            slopes = (NONLINEAR, mu * w * step), (1, -(1 - b[j - 1]) * mu * w * step)
            value = sum_of((3 - j % 2, mu), *older, *slopes)
            register = 0 if j == s and not estimate else 2 + j % 2
            stages.append(Stage(value, ((register, value),), (j * j + j - 2) * w / 4))
        if estimate:  # as for RKC, by Sommeijer, Shampine and Verwer (1997)
            new = 2 + s % 2
            error = sum_of((0, 0.8), (new, -0.8), (1, 0.4 * step), (NONLINEAR, 0.4 * step))
            stages.append(Stage(error, ((1, sum_of((new, 1.0))),), 1.0))
        return StepPlan(tuple(stages), 0.0, 4, 0.0, explicit=True)
