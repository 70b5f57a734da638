"""The integrating-factor schemes. Each joins a tableau to its proof and to the plan of a step."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from operator import mul, sub
from typing import ClassVar, Literal

from sifrk_mpi.core import features
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.schemes.elimination import Vector
from sifrk_mpi.schemes.limits import StepLimits, step_limits
from sifrk_mpi.schemes.order import embedded_weights, order_of
from sifrk_mpi.schemes.plan import NONLINEAR, Stage, StepPlan, Term
from sifrk_mpi.schemes.proof import Verdict, butcher_verdict, shu_osher_verdict, sign_fault
from sifrk_mpi.schemes.registers import StageSums, stage_sums
from sifrk_mpi.schemes.tableau import Tableau

_ON_A_BOX = features.BOX | features.POINTWISE | {*features.OPERATORS, features.POLYNOMIAL}


@dataclass(frozen=True)
class Scheme:
    """The paper's stabilized integrating-factor Runge-Kutta (sIFRK) scheme on a tableau."""

    name: str
    tableau: Tableau
    summary: str = ""
    embedded: Vector | None = None  # weights of a lower order; default: from the order conditions

    serves: ClassVar[frozenset[str]] = _ON_A_BOX | features.VARYING | features.STENCILS
    covers: ClassVar[frozenset[str]] = _ON_A_BOX | features.VARYING | {features.CONSERVE_MASS}
    """What its proof allows for, if the equation has a bound at all."""
    keeps_steady_states: ClassVar[bool] = False  # the constant ones
    exact_for_constants: ClassVar[bool] = False  # for a constant N
    stabilized: ClassVar[bool] = True
    splits: ClassVar[bool] = False
    form: ClassVar[Literal["factor", "etd", "explicit"]] = "factor"
    """What it leaves to N: see `model/discretization.py`."""

    @property
    def damps(self) -> bool:
        """Whether stiff terms of N need a damping in the factor, rather than more stages."""
        return not self.splits and self.form != "explicit"

    @property
    def conserves_mean(self) -> bool:
        return features.CONSERVE_MASS in self.serves

    @property
    def stages(self) -> int:
        return self.tableau.stages

    @cached_property
    def order(self) -> int:
        return order_of(self.tableau, self.tableau.a[-1])

    @cached_property
    def estimate_order(self) -> int | None:
        """The power of the step in the error estimate; None if the scheme has no estimate."""
        return order_of(self.tableau, self._embedded) + 1 if self._embedded else None

    @cached_property
    def theorems(self) -> dict[str, Verdict]:
        """The verdict of each theorem that applies to this kind of scheme."""
        return {
            "butcher": butcher_verdict(self.tableau),
            "shu_osher": shu_osher_verdict(self.tableau),
        }

    @property
    def verdict(self) -> Verdict:
        """Whether the scheme keeps the bound at any step. One proof is enough."""
        return max(self.theorems.values(), key=lambda verdict: verdict.proved)

    @cached_property
    def step_limits(self) -> StepLimits | None:
        """Up to which step it keeps the bound with κ = 0."""
        return step_limits(self.tableau)

    def plan(
        self, step: float, kappa: float, estimate: bool = False, substep: float = math.inf
    ) -> StepPlan:
        """The sums that make one step, with an error estimate if asked for.

        `substep` is the longest step within a flow.
        """
        if estimate and self.estimate_order is None:
            raise InputError(
                f"{self.name} is of first order and has no error estimate; "
                "use a scheme such as sifrk64, or a fixed step",
                "time.tolerance",
            )
        stages = self._stages(step, kappa, estimate)
        registers = 1 + max(register for stage in stages for register, _ in stage.stores)
        return StepPlan(stages, self._shift(kappa), registers, kappa)

    def _shift(self, kappa: float) -> float:
        return kappa

    def _growth(self, x: float) -> list[float]:
        """The ψ_i that stage i is divided by, at x = κτ."""
        return [1.0] * (self.stages + 1)

    def _error_growth(self, x: float) -> float:
        """The relative difference between ψ_s and the embedded step's ψ."""
        return 0.0

    def _stages(self, step: float, kappa: float, estimate: bool) -> tuple[Stage, ...]:
        # ψ_i u_i = exp(c_i τL) uⁿ + τ Σ_j a_ij ψ_j exp((c_i - c_j) τL) N(u_j), with L shifted.
        # A sum that stage i stores carries that stage's factors, and is aged when it is read.
        c, psi = self.tableau.c, self._growth(kappa * step)
        written = {0: 0}

        def terms(weights: Mapping[int, Fraction | float], i: int) -> tuple[Term, ...]:
            found = []
            for source, weight in sorted(weights.items()):
                j, scale = (i - 1, step) if source == NONLINEAR else (written[source], 1.0)
                span = float(c[i] - c[j]) * step
                found.append(Term(source, float(weight) * scale * (psi[j] / psi[i]), span))
            return tuple(found)

        stages = []
        for i, sums in enumerate(self._adaptive_sums if estimate else self._fixed_sums, 1):
            stores = tuple((register, terms(each, i)) for register, each in sums.stores.items())
            value = terms(self._error(sums, kappa * step) if sums.error else sums.value, i)
            stages.append(Stage(value, stores, float(c[i])))
            written |= dict.fromkeys(sums.stores, i)
        return tuple(stages)

    def _error(self, sums: StageSums, x: float) -> dict[int, float]:
        error = {source: float(weight) for source, weight in sums.error.items()}
        if self.conserves_mean:
            growth = self._error_growth(x)
            for source, weight in sums.value.items():
                error[source] = error.get(source, 0.0) - growth * weight
        return error

    @cached_property
    def _embedded(self) -> Vector | None:
        return self.embedded or embedded_weights(self.tableau)

    @cached_property
    def _error_row(self) -> Vector:
        return tuple(map(sub, self.tableau.a[-1], self._embedded or ()))

    @cached_property
    def _fixed_sums(self) -> tuple[StageSums, ...]:
        return stage_sums(self.tableau)

    @cached_property
    def _adaptive_sums(self) -> tuple[StageSums, ...]:
        return stage_sums(self.tableau, self._error_row)


class ParametricScheme(Scheme):
    """The parametric IFRK scheme: exp(κτ c_i) is replaced by the tableau's own value ψ_i of it."""

    serves = Scheme.serves | {features.CONSERVE_MASS}
    keeps_steady_states = True

    @cached_property
    def theorems(self) -> dict[str, Verdict]:
        reason = "no coefficient is negative and no abscissa falls, so each stage is a convex sum"
        return {"convexity": sign_fault(self.tableau) or Verdict("proved", reason)}

    def _shift(self, kappa: float) -> float:
        return 0.0

    def _growth(self, x: float) -> list[float]:
        psi = [1.0]
        for row in self.tableau.a:
            psi.append(1 + x * sum(map(mul, row, psi)))
        return psi

    def _error_growth(self, x: float) -> float:
        psi = self._growth(x)
        return x * float(sum(map(mul, self._error_row, psi))) / psi[-1]


class PlainScheme(Scheme):
    """The integrating factor without stabilization: more accurate, and bounded up to a limit."""

    stabilized = False
    keeps_steady_states = True

    @cached_property
    def theorems(self) -> dict[str, Verdict]:
        return {"convexity": Verdict("violated", "it takes no κ, so its proof has a step limit")}
