"""Without stabilization a tableau keeps the bound up to a step limit, proved here exactly.

Write each stage as u_i = Σ_j exp((c_i - c_j) τL) (α_ij u_j + τ β_ij f(u_j)), with Σ_j α_ij = 1. If
no abscissa falls and α_ij ≥ r |β_ij|, it is a convex sum of Euler steps no longer than τ/r,
forwards or, where β_ij < 0, backwards. See Isherwood, Grant and Gottlieb, arXiv:1708.02595.
"""

from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise

from sifrk_mpi.schemes.tableau import Tableau

_LARGEST_DENOMINATOR = 12  # A limit that can be read is worth a few percent of it.


@dataclass(frozen=True)
class StepLimits:
    """Steps, in units of the longest Euler step that keeps the bounds."""

    forward: Fraction
    """If only u + ω f(u) is known to: the SSP coefficient."""
    both_ways: Fraction
    """If u - ω f(u) keeps them too."""

    def longest(self, forward_step: float, backward_step: float) -> float:
        pairs = (self.forward, forward_step), (self.both_ways, min(forward_step, backward_step))
        return max(float(ratio) * step if ratio else 0.0 for ratio, step in pairs)


def step_limits(tableau: Tableau) -> StepLimits | None:
    if any(later < earlier for earlier, later in pairwise(tableau.c)):
        return None
    limits = StepLimits(euler_ratio(tableau, False), euler_ratio(tableau, True))
    return limits if limits.both_ways else None


def euler_ratio(tableau: Tableau, backwards: bool) -> Fraction:
    """A simple r, as large as was found, for which the stages are convex sums; 0 if none is."""
    for scale in (1, 100, 10_000):
        denominators = range(1, _LARGEST_DENOMINATOR + 1)
        candidates = sorted(
            {Fraction(n, d * scale) for d in denominators for n in range(1, d * tableau.stages + 1)}
        )
        passed, failed = -1, len(candidates)
        while failed - passed > 1:
            middle = (passed + failed) // 2
            holds = is_convex(tableau, candidates[middle], backwards)
            passed, failed = (middle, failed) if holds else (passed, middle)
        if passed >= 0:
            return candidates[passed]
    return Fraction(0)


def is_convex(tableau: Tableau, r: Fraction, backwards: bool) -> bool:
    """Gives each stage, from the latest back, the least α that its β needs; u_0 takes the rest."""
    for row in tableau.a:
        beta, spent = list(row), Fraction(0)
        for j in reversed(range(len(row))):
            if beta[j] < 0 and not backwards:
                return False
            spent += (alpha := r * abs(beta[j]))
            for k, entry in enumerate(tableau.a[j - 1] if j and alpha else ()):
                beta[k] -= alpha * entry
        if spent > 1:
            return False
    return True
