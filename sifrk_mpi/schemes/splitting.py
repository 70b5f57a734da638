"""Strang splitting: exp(τL/2), the reaction's flow over τ, and exp(τL/2) again."""

import math
from functools import cached_property

from sifrk_mpi.core import features
from sifrk_mpi.schemes.limits import euler_ratio
from sifrk_mpi.schemes.plan import NONLINEAR, Flow, Stage, StepPlan, Term
from sifrk_mpi.schemes.proof import Verdict
from sifrk_mpi.schemes.scheme import Scheme

_MOST_SUBSTEPS = 2**60  # A kernel counts them in 64 bits, and stops once its line has settled.


class StrangScheme(Scheme):
    """The tableau is that of the flow's substeps."""

    serves = Scheme.serves | {features.TIME_VALUES}
    covers = Scheme.covers | {features.VELOCITY, features.DIFFUSIVITY, features.TIME_VALUES}
    splits = keeps_steady_states = True
    stabilized = False
    stages, order, estimate_order, step_limits = 1, 2, 3, None

    @cached_property
    def theorems(self) -> dict[str, Verdict]:
        convex = euler_ratio(Flow.TABLEAU, backwards=False) >= 1
        reason = "exp(τL) keeps it, and each substep of the flow is a convex sum of Euler steps"
        return {"convexity": Verdict("proved" if convex else "violated", reason)}

    def plan(
        self, step: float, kappa: float, estimate: bool = False, substep: float = math.inf
    ) -> StepPlan:
        def diffused(source: int, share: float, weight: float = 1.0) -> tuple[Term, ...]:
            return (Term(source, weight, share * step),)

        def flow(share: float) -> Flow:
            span = share * step
            return Flow(span, max(math.ceil(min(span / substep, _MOST_SUBSTEPS)), 1))

        whole, new = Stage(diffused(0, 1 / 2), (), 0.0, flow(1)), diffused(NONLINEAR, 1 / 2)
        if not estimate:
            return StepPlan((whole, Stage(new, ((0, new),), 1.0)), 0.0, 1, 0.0)
        # Two half steps go on. Where L is stiff their error is as large as their distance from
        # the whole step, not the third of it that the order promises.
        halves = (
            Stage(diffused(0, 1 / 4), ((1, new),), 0.0, flow(1 / 2)),
            Stage(diffused(NONLINEAR, 1 / 2), (), 0.5, flow(1 / 2)),
        )
        finer = diffused(NONLINEAR, 1 / 4)
        difference = Stage((*finer, *diffused(1, 0, -1.0)), ((1, finer),), 1.0)
        return StepPlan((whole, *halves, difference), 0.0, 2, 0.0)
