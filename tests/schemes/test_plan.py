"""Plans, carried out on a diagonal operator, against the schemes' published formulas."""

import math

import numpy as np
import pytest
from dense import CLASSICAL, SIFRK64, Exponentials, Reference, butcher, etd1, parametric, substep
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import hyp1f1
from sympy import Matrix

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.schemes.plan import NONLINEAR
from sifrk_mpi.schemes.registry import SCHEMES, find_scheme
from sifrk_mpi.schemes.scheme import Scheme
from sifrk_mpi.schemes.tableau import Tableau, rows

SYMBOL = np.array([0.0, -0.7, -3.0])
START = np.array([0.9, -0.5, 0.3])
STEP, KAPPA = 0.4, 2.0
ADAPTIVE = [name for name in SCHEMES if SCHEMES[name].order > 1]


def f(u, t):
    return np.roll(u, 1) - u**3 + np.sin(t)


def carry_out(plan, step=STEP):
    """The last stage's value, and the registers."""

    def factor(term):
        z = term.span * (SYMBOL - plan.shift)
        return hyp1f1(1, term.phi + 1, z) / math.factorial(term.phi)

    def total(terms):
        return sum(
            term.weight
            * (factor(term) if term.phi else np.exp(term.span * (SYMBOL - plan.shift)))
            * sources[term.source]
            for term in terms
        )

    def pointwise(u, time, flow):
        if not flow:
            return (SYMBOL if plan.explicit else plan.kappa) * u + f(u, time)
        h = flow.span / flow.substeps
        for n in range(flow.substeps):
            u = substep(f, u, time + n * h, h)
        return u

    sources, value, time, flow = {0: START}, START, 0.0, None
    for stage in plan.stages:
        sources[NONLINEAR] = pointwise(value, time, flow)
        value, time, flow = total(stage.value), stage.abscissa * step, stage.flow
        sources |= {register: total(terms) for register, terms in stage.stores}
    assert max(sources) < plan.registers
    return value, sources


def expected(scheme):
    return Reference(np.diag(SYMBOL), f, KAPPA).run(scheme, START, STEP, 1)


def assert_plans_give(scheme, new):
    kappa = KAPPA * scheme.stabilized
    value, registers = carry_out(scheme.plan(STEP, kappa))
    np.testing.assert_allclose([value, registers[0]], [new, new], rtol=1e-12, atol=1e-13)
    if scheme.splits:  # With an estimate it goes on from two half steps.
        new = Reference(np.diag(SYMBOL), f, 0).run(scheme.name, START, STEP / 2, 2)
    if scheme.estimate_order:
        _, registers = carry_out(scheme.plan(STEP, kappa, estimate=True))
        assert registers[0] is START
        np.testing.assert_allclose(registers[1], new, rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("name", [*SCHEMES, "sifrk92", "ssp32", "ssp72"])
def test_plans_follow_the_formulas(name):
    assert_plans_give(find_scheme(name), expected(name))


@given(st.data())
def test_any_tableau_gets_a_right_plan_with_as_many_registers_as_its_rank(data):
    entries = st.sampled_from(rows("0 0 0 1/8 1/8 1/4 1/3 -1/6 0.12500000000001")[0])
    lengths = range(1, data.draw(st.integers(1, 7)) + 1)
    a = [data.draw(st.lists(entries, min_size=i, max_size=i)) for i in lengths]
    a[-1][-1] += 1 - sum(a[-1])
    scheme = Scheme("any", Tableau(tuple(map(tuple, a))))
    assert_plans_give(scheme, expected(a))
    known = ([[1, *row[:done]] for row in a[done:]] for done in range(len(a)))
    assert scheme.plan(STEP, KAPPA).registers == max(Matrix(each).rank() for each in known)


def test_nearly_parallel_rows_cost_no_digits():
    a = rows("1/8", "1/2 1/8", "0.25000000000001 1/4 1/4", "1/4 1/4 1/4 1/4")
    assert_plans_give(Scheme("near", Tableau(a)), expected(a))


def test_registers_and_stores():
    counts = {"sifrk11": 1, "sifrk22": 1, "sifrk402": 2, "heun33": 2, "sifrk64": 3, "etdrk2": 1}
    assert {name: find_scheme(name).plan(1, 1).registers for name in counts} == counts
    assert SCHEMES["sifrk22"].plan(1, 1).stages[0].stores == ()
    assert SCHEMES["heun33"].plan(1, 1).stages[1].stores == ()


@pytest.mark.parametrize("name", SCHEMES)
def test_the_structure_is_the_same_at_any_step_and_kappa(name):
    def structure(plan):
        sums = [each for stage in plan.stages for each in ((None, stage.value), *stage.stores)]
        return [(to, [(t.source, t.phi, np.sign(t.span)) for t in terms]) for to, terms in sums]

    for estimate in {False, name in ADAPTIVE}:
        small, large = (SCHEMES[name].plan(*each, estimate) for each in ((1e-9, 0), (1e9, 50)))
        assert structure(small) == structure(large)
        assert all(term.span >= 0 for stage in large.stages for term in stage.value)


@pytest.mark.parametrize("name", ADAPTIVE)
def test_the_estimate_falls_at_its_stated_order(name):
    scheme = SCHEMES[name]
    coarse, fine = (carry_out(scheme.plan(step, KAPPA, True), step)[0] for step in (4e-3, 2e-3))
    observed = np.log2(np.abs(coarse).max() / np.abs(fine).max())
    assert observed == pytest.approx(scheme.estimate_order, abs=0.1)


def test_estimates_are_the_distance_to_the_embedded_step():
    def estimate(name):
        return carry_out(SCHEMES[name].plan(STEP, KAPPA, estimate=True))[0]

    def N(v, c):
        return STEP * (KAPPA * v + f(v, c * STEP))

    E = Exponentials(np.diag(SYMBOL), KAPPA, STEP)
    weights = np.zeros(6)
    weights[::2] = np.linalg.solve(np.vander([0, 2 / 9, 5 / 9]).T, [1 / 3, 1 / 2, 1])
    quadrature = butcher([*SIFRK64[:-1], weights], E, N, START)
    np.testing.assert_allclose(estimate("sifrk64"), expected("sifrk64") - quadrature, atol=1e-14)
    np.testing.assert_allclose(estimate("etdrk2"), expected("etdrk2") - etd1(E, N, START))
    # pifrk44 divides the difference by its own ψ, not by the embedded step's.
    midpoint = parametric([*CLASSICAL[:-1], [0, 1, 0, 0]], E, N, START)
    ratio = np.polyval([1 / 2, 1, 1], E.x) / np.polyval([1 / 24, 1 / 6, 1 / 2, 1, 1], E.x)
    np.testing.assert_allclose(estimate("pifrk44"), ratio * (expected("pifrk44") - midpoint))


def test_a_first_order_scheme_cannot_adapt():
    with pytest.raises(InputError, match=r"time\.tolerance: etd1 .* no error estimate"):
        SCHEMES["etd1"].plan(STEP, KAPPA, estimate=True)
