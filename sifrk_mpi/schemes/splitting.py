"""Splittings: exp(θL) and the reaction's flow take turns, each for a share of the step."""

import math
from dataclasses import replace
from functools import cached_property
from itertools import accumulate
from typing import ClassVar

from sifrk_mpi.core import features
from sifrk_mpi.schemes.limits import euler_ratio
from sifrk_mpi.schemes.plan import NONLINEAR, Flow, Stage, StepPlan, Term
from sifrk_mpi.schemes.proof import Verdict
from sifrk_mpi.schemes.scheme import Scheme

_MOST_SUBSTEPS = 2**60  # A kernel counts them in 64 bits, and stops once its line has settled.


class StrangScheme(Scheme):
    """exp(τL/2), the flow over τ, and exp(τL/2). The tableau is that of the flow's substeps."""

    diffusions: ClassVar[tuple[float, ...]] = (1 / 2, 1 / 2)
    flows: ClassVar[tuple[float, ...]] = (1,)
    """Shares of the step. A flow lies between each two diffusions."""
    refinement: ClassVar[int] = 1
    """Times as many substeps as the proof needs."""

    serves = Scheme.serves | {features.TIME_VALUES}
    covers = Scheme.covers | {features.VELOCITY, features.DIFFUSIVITY, features.TIME_VALUES}
    splits = keeps_steady_states = True
    stabilized = False
    order, estimate_order, step_limits = 2, 3, None

    @property
    def stages(self) -> int:
        return len(self.flows)

    @cached_property
    def theorems(self) -> dict[str, Verdict]:
        convex = euler_ratio(Flow.TABLEAU, backwards=False) >= 1
        forward = min(self.diffusions + self.flows) >= 0
        reason = "exp(τL) keeps it, and each substep of the flow is a convex sum of Euler steps"
        return {"convexity": Verdict("proved" if convex and forward else "violated", reason)}

    def plan(
        self, step: float, kappa: float, estimate: bool = False, substep: float = math.inf
    ) -> StepPlan:
        whole, new = self._parts(step, 1, substep)
        if not estimate:
            return StepPlan((*whole, Stage(new, ((0, new),), 1.0)), 0.0, 1, 0.0)
        # Two half steps go on. Where L is stiff their error is as large as their distance from
        # the whole step, not the third of it that the order promises.
        (first, *halves), finer = self._parts(step, 2, substep)
        difference = Stage((*finer, Term(1, -1.0, 0.0)), ((1, finer),), 1.0)
        stages = (*whole, replace(first, stores=((1, new),)), *halves, difference)
        return StepPlan(stages, 0.0, 2, 0.0)

    def _parts(
        self, step: float, count: int, substep: float
    ) -> tuple[list[Stage], tuple[Term, ...]]:
        """Of `count` equal steps from register 0: the stages with flows, and the last diffusion."""
        first, *inner, last = (share * step / count for share in self.diffusions)
        spans = [first, *inner, *[last + first, *inner] * (count - 1)]
        shares, stages = [share / count for share in self.flows] * count, list[Stage]()
        for span, share, start in zip(spans, shares, accumulate([0.0, *shares]), strict=False):
            needed = max(math.ceil(min(share * step / substep, _MOST_SUBSTEPS)), 1)
            value = (Term(NONLINEAR if stages else 0, 1.0, span),)
            stages.append(Stage(value, (), start, Flow(share * step, self.refinement * needed)))
        return stages, (Term(NONLINEAR, 1.0, last),)


class McLachlanScheme(StrangScheme):
    """The splitting with two flows whose error terms are least.

    McLachlan, SIAM J. Sci. Comput. 16 (1995). With the share 1/4 it would be two steps of Strang's.
    """

    _OUTER = 0.1931833275037836
    diffusions, flows = (_OUTER, 1 - 2 * _OUTER, _OUTER), (1 / 2, 1 / 2)
    refinement = 2  # Else the flow's error would be the larger one.
