"""Step limits without stabilization, against published coefficients and linear programs."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linprog

from sifrk_mpi.schemes.limits import step_limits
from sifrk_mpi.schemes.plan import Flow
from sifrk_mpi.schemes.registry import SCHEMES, find_scheme
from sifrk_mpi.schemes.tableau import Tableau, rows

WITH_LIMITS = [name for name in SCHEMES if SCHEMES[name].step_limits]


@pytest.mark.parametrize(
    ("name", "coefficient"),
    [("sifrk11", 1), ("ssp22", 1), ("ssp52", 4), ("ssp33", Fraction(3, 4)), ("ifrk44", 0)],
)
def test_published_ssp_coefficients(name, coefficient):
    """Isherwood, Grant and Gottlieb, arXiv:1708.02595."""
    assert find_scheme(name).step_limits.forward == coefficient


def test_the_classical_tableau_needs_euler_steps_both_ways():
    limits = SCHEMES["ifrk44"].step_limits
    assert limits.both_ways == Fraction(2, 3)
    assert (limits.longest(1 / 2, 4), limits.longest(1 / 2, 0)) == (1 / 3, 0)


def test_a_falling_abscissa_has_no_limit():
    assert step_limits(Flow.TABLEAU) is None
    assert step_limits(Tableau(rows("2", "3/4 1/4"))) is None


@pytest.mark.parametrize("name", WITH_LIMITS)
def test_a_linear_program_finds_each_stage_convex_at_the_limit(name):
    scheme = SCHEMES[name]
    r, s = float(scheme.step_limits.both_ways), scheme.stages
    a = np.array([[*row, *[0] * (s - len(row))] for row in ((), *scheme.tableau.a)], float)
    for i in range(1, s + 1):
        # Stage i as a mean of u_j + f_j/r, u_j - f_j/r and u_j, each a row of slopes' weights.
        pieces = np.vstack([a[:i] + sign * np.eye(i, s) / r for sign in (1, -1, 0)])
        equations = np.vstack([pieces.T, np.ones(3 * i)])
        assert linprog(np.zeros(3 * i), A_eq=equations, b_eq=[*a[i], 1]).success, i
