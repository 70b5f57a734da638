"""One time step as an engine sees it: sums of arrays, each times a function of L, stage by stage.

An engine keeps registers, and register 0 holds vⁿ = uⁿ - centre. A stage forms all its sums from
their old contents and from NONLINEAR: what the pointwise operation made of the previous stage's
value (for the first stage, of vⁿ). That operation is N = κv + f, or else the stage's `flow`.

The last stage's value is vⁿ⁺¹, which it also stores in register 0. A plan with an error estimate
never writes register 0: its last stage stores vⁿ⁺¹ in register 1, and its value is the estimate.

Only numbers depend on the step and on κ: weights, spans, substeps, the shift and κ itself.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import reduce
from operator import add
from typing import Any, ClassVar

from sifrk_mpi.core import features
from sifrk_mpi.schemes.tableau import Tableau, rows

NONLINEAR = -1


@dataclass(frozen=True)
class Term:
    """weight × φ_phi(span × (λ - shift)) × source, with φ_0 = exp and λ the symbol of L.

    For a conserved field the argument of φ, and NONLINEAR, are multiplied by the symbol of G.
    """

    source: int  # a register, or NONLINEAR
    weight: float
    span: float  # a time
    phi: int = 0


@dataclass(frozen=True)
class Flow:
    """Follows u_t = f for the time `span`, in equal steps of Shu and Osher's three-stage method."""

    span: float
    substeps: int

    TABLEAU: ClassVar = Tableau(rows("1", "1/4 1/4", "1/6 1/6 2/3"))

    @classmethod
    def substep(
        cls, f: Callable[[list[Any], Fraction], list[Any]], u: list[Any], h: Any
    ) -> list[Any]:
        """u_i = u + h Σ_j a_ij f(u_j, c_j), for arrays or a kernel's vectors of all components.

        In this form, u does not move at all where f is 0.
        """
        slopes, stage = [], u
        for row, abscissa in zip(cls.TABLEAU.a, cls.TABLEAU.c, strict=False):
            slopes.append(f(stage, abscissa))
            least = min(row)  # Taking it out of the sum saves multiplications.
            sums = [
                reduce(
                    add,
                    (
                        k if a == least else float(a / least) * k
                        for a, k in zip(row, own, strict=True)
                    ),
                )
                for own in zip(*slopes, strict=True)
            ]
            stage = [each + h * float(least) * total for each, total in zip(u, sums, strict=True)]
        return stage


@dataclass(frozen=True)
class Stage:
    """The stage's value, and the sums it leaves in registers for later stages."""

    value: tuple[Term, ...]
    stores: tuple[tuple[int, tuple[Term, ...]], ...]
    abscissa: float  # f is taken, or the flow begins, at the time tⁿ + abscissa × step
    flow: Flow | None = None


@dataclass(frozen=True)
class StepPlan:
    stages: tuple[Stage, ...]
    shift: float
    registers: int
    kappa: float
    damping: tuple[float, ...] = ()
    """κ_j in S = Σ κ_j (-Δ)^j, from j = 1. S is taken off L, and S v is added to N."""
    explicit: bool = False
    """Whether L counts as 0, and N is the whole rate. Then the stages depend on the step too."""

    @property
    def splits(self) -> bool:
        """Whether the pointwise operation is the flow. Then the first stage needs no N of vⁿ."""
        return self.stages[0].flow is not None

    @property
    def features(self) -> list[str]:
        """What a method must serve to carry it out."""
        has = {
            features.PHI_FUNCTIONS: any(term.phi for term in self._terms),
            features.FALLING_ABSCISSAS: any(term.span < 0 for term in self._terms),
            features.DAMPING: bool(self.damping),
            features.EXPLICIT: self.explicit,
        }
        return [feature for feature in has if has[feature]]

    @property
    def applications(self) -> int:
        """Of the integrating factor. A splitting's last stage merges with the next step's first."""
        return len(self.stages) - self.splits

    @property
    def longest_span(self) -> float:
        """Of the integrating factor, also where it is merged."""
        ends = sum(self.stages[n].value[0].span for n in (0, -1)) if self.splits else 0.0
        return max(ends, *(term.span for term in self._terms))

    @property
    def _terms(self) -> list[Term]:
        sums = (terms for stage in self.stages for _, terms in ((0, stage.value), *stage.stores))
        return [term for terms in sums for term in terms]


def merged(last: Stage, first: Stage) -> Stage:
    """Fuses the half steps of neighbouring steps: exp(aL) exp(bL) = exp((a + b)L)."""
    (before,), (after,) = last.value, first.value
    return replace(first, value=(replace(before, span=before.span + after.span),))
