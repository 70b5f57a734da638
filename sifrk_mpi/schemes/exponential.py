"""Exponential time differencing. Each tableau is what its scheme becomes where L_κ = 0."""

from functools import cached_property

from sifrk_mpi.core import features
from sifrk_mpi.schemes.plan import NONLINEAR, Stage, Term
from sifrk_mpi.schemes.proof import Verdict
from sifrk_mpi.schemes.scheme import Scheme
from sifrk_mpi.schemes.tableau import Tableau, rows


class ExponentialScheme(Scheme):
    """ETD1 or ETDRK2."""

    serves = Scheme.serves | {features.CONSERVE_MASS, features.CONSERVED, features.TIME_VALUES}
    covers = Scheme.covers - features.VARYING  # It leaves those terms to N.
    keeps_steady_states = exact_for_constants = True
    form = "etd"
    step_limits = None

    EULER = Tableau(rows("1"))
    TRAPEZOID = Tableau(rows("1", "1/2 1/2"))

    @cached_property
    def theorems(self) -> dict[str, Verdict]:
        reason = "it integrates a convex interpolant of N exactly (Du, Ju, Li and Qiao)"
        return {"convexity": Verdict("proved", reason)}

    def _stages(self, step: float, kappa: float, estimate: bool) -> tuple[Stage, ...]:
        def integral(source: int, phi: int, sign: float = 1.0) -> Term:
            return Term(source, sign * step, step, phi)

        def first_share(source: int) -> tuple[Term, ...]:
            return Term(0, 1.0, step), integral(source, 1), integral(source, 2, -1.0)

        # ũ = exp(τL_κ) uⁿ + τ φ_1 N(uⁿ), then uⁿ⁺¹ = ũ + τ φ_2 (N(ũ) - N(uⁿ)).
        euler = first_share(NONLINEAR)[:2]
        second_share = integral(NONLINEAR, 2)
        if self.tableau == self.EULER:
            return (Stage(euler, ((0, euler),), 1.0),)
        if estimate:
            new = (*first_share(1), second_share)
            return (
                Stage(euler, ((1, (Term(NONLINEAR, 1.0, 0.0),)),), 1.0),
                Stage((second_share, integral(1, 2, -1.0)), ((1, new),), 1.0),
            )
        new = (Term(0, 1.0, 0.0), second_share)
        return Stage(euler, ((0, first_share(NONLINEAR)),), 1.0), Stage(new, ((0, new),), 1.0)


class CoxMatthewsScheme(ExponentialScheme):
    """ETDRK4 (Cox and Matthews, 2002). No κ would give it a bound, so it takes none."""

    stabilized = False

    @cached_property
    def theorems(self) -> dict[str, Verdict]:
        return {"convexity": Verdict("violated", "some of its weights are negative")}

    def _stages(self, step: float, kappa: float, estimate: bool) -> tuple[Stage, ...]:
        # With E and φ of τL, and E′ and φ′ of τL/2:
        #   a = E′u + τ/2 φ′_1 N(u),  b = E′u + τ/2 φ′_1 N(a),
        #   c = E u + τ (φ_1 - φ′_1) N(u) + τ φ′_1 N(b),
        #   uⁿ⁺¹ = E u + τ ((φ_1 - 3φ_2 + 4φ_3) N(u) + (2φ_2 - 4φ_3)(N(a) + N(b))
        #                   + (4φ_3 - φ_2) N(c))
        def whole(source: int, *weights: float) -> tuple[Term, ...]:
            return tuple(Term(source, w * step, step, k) for k, w in enumerate(weights, 1) if w)

        def half(source: int, weight: float) -> Term:
            return Term(source, weight * step, step / 2, 1)

        def plain(source: int, weight: float = 1.0) -> Term:
            return Term(source, weight, 0.0)

        n, aged = NONLINEAR, Term(0, 1.0, step)
        midpoint = Term(0, 1.0, step / 2), half(n, 1 / 2)
        end = (aged, *whole(1, 1), half(1, -1), half(n, 1))
        known = (aged, *whole(1, 1, -3, 4), *whole(2, 0, 2, -4), *whole(n, 0, 2, -4))
        target = int(estimate)
        new = (plain(target), *whole(n, 0, -1, 4))
        # The estimate is the distance from ETDRK2's formula on N(u) and N(c).
        bend = ((2, (plain(1), plain(2, -1), plain(n, -1))),) if estimate else ()
        error = (*whole(2, 0, -2, 4), *whole(n, 0, -2, 4))
        return (
            Stage(midpoint, ((1, (plain(n),)),), 0.5),
            Stage(midpoint, ((2, (plain(n),)),), 0.5),
            Stage(end, ((target, known), *bend), 1.0),
            Stage(error if estimate else new, ((target, new),), 1.0),
        )
