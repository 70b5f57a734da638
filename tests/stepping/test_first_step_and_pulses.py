"""No first step, scale of units, end time or pulse defeats the error estimate."""

import math

import numpy as np
import pytest
from unchecked import Solver

from sifrk_mpi import Grid, Problem, Random

SCHEMES = ["sifrk22", "sifrk64", "pifrk44", "etdrk2", "etdrk4", "ifrk44", "strang"]


def solved(problem, initial, end, scheme, **options):
    with Solver(problem, initial, scheme, **options) as solver:
        *_, state = solver.steps(end, every=10**6)
        assert not solver.warnings
        return state


@pytest.mark.parametrize("scheme", SCHEMES)
def test_si_units_and_a_first_step_beyond_the_end(scheme):
    problem = Problem(Grid(4, 0, 1e-6), 1e-9, "1e6*(u - u^3)")
    state = solved(problem, 0.1, 3e-6, scheme, step=1.0, tolerance=1e-4)
    assert state.mean == pytest.approx((1 + 99 * math.exp(-6)) ** -0.5, abs=3e-3)


def test_a_field_far_smaller_than_the_tolerance():
    problem = Problem(Grid(4), 1, "u*(1 - 1e9*u)")
    state = solved(problem, 1e-10, math.log(9), "sifrk64", tolerance=1e-4)
    assert state.mean == pytest.approx(5e-10, rel=2e-3)


def test_a_far_end():
    problem = Problem(Grid(16, 0, 1e-6), 1e-14, "1e6*(u - u^3)")
    state = solved(problem, Random(0.1, 0.9), 1e7, "etdrk2", step=1e-9, tolerance=1e-4)
    assert state.min == pytest.approx(1) and state.step < 1000


@pytest.mark.filterwarnings("ignore:bounded is not accurate")
def test_a_large_kappa_does_not_freeze_the_run():
    problem = Problem(Grid(4), 1, "u - u^3", kappa=1e3)
    with Solver(problem, 0.5, "etdrk2", step=1.0, tolerance=1e-3, accuracy={}) as solver:
        u = 0.5
        for state in solver.steps(1):
            exact = (1 + (u**-2 - 1) * math.exp(-2 * state.dt)) ** -0.5
            u = state.mean
            assert u == pytest.approx(exact, abs=4e-3)
        assert "not accurate" in solver.warnings[0]  # for those errors add up


def test_a_stiff_steady_state():
    wire = Problem(Grid(16, 0, 1e-3, "dirichlet", {"x": 300}), 1e-4, "0", source="8e4")
    state = solved(wire, 300, 0.01, "sifrk64", step=0.1, tolerance=1e-2)
    assert state.max == pytest.approx(400, abs=0.5)


@pytest.mark.parametrize(
    ("scheme", "key", "formula"),
    [
        ("sifrk64", "source", "where(3 < t < 3.5, 2, 0)"),
        ("sifrk22", "source", "where(7 < t < 7 + 1e-5, 1e5, 0)"),
        ("strang", "source", "exp(-((t - 6)/0.01)^2 - x*0)/0.01/sqrt(pi)"),
        ("etdrk4", "source", "5*sin(pi*t/5) + where(abs(t - 4) < 0.05 and x < 0.5, 20, 0)"),
        ("ifrk44", "reaction", "where(8 < t < 8.01, 100*log(2), 0)*(2 - u)"),
    ],
)
def test_a_pulse_is_found(scheme, key, formula):
    problem = Problem(Grid(4), **{"reaction": "0", key: formula})
    state = solved(problem, 0, 10, scheme, tolerance=1e-4)
    assert state.mean == pytest.approx(1, abs=2e-3) and state.step < 500


@pytest.mark.parametrize("scheme", ["etdrk4", "rkl2"])
def test_a_pulse_through_the_boundary_is_found(scheme):
    grid = Grid(4, 0, 2, "flux", {"x": ("50*(7 < t < 7.01)", 0)})
    state = solved(Problem(grid, 0.1, "0"), 0, 10, scheme, tolerance=1e-5)
    assert state.mean == pytest.approx(0.25, abs=1e-3)


@pytest.mark.filterwarnings("ignore:adaptive steps may miss")
def test_a_python_source_needs_a_longest_step():
    problem = Problem(Grid(4), reaction="0", source=lambda x, t: 2.0 * (3 < t < 3.5))
    with Solver(problem, 0, "etdrk2", tolerance=1e-4) as solver:
        solver.advance(10)
        assert "time.max_step" in solver.warnings[0]
    with Solver(problem, 0, "etdrk2", tolerance=1e-4, max_step=0.2) as solver:
        assert max(state.dt for state in solver.steps(10)) <= 0.2
        assert solver.state.mean == pytest.approx(1, abs=1e-3) and not solver.warnings


@pytest.mark.filterwarnings("ignore:adaptive steps may miss")
def test_a_smooth_source_costs_no_steps():
    def steps(source):
        with Solver(Problem(Grid(4), 0.1, source=source), 0.5, "sifrk64", tolerance=1e-5) as solver:
            return [state.dt for state in solver.steps(5)]

    typed = steps("cos(3*t)*x")
    assert typed[0] == 0.01 and typed == pytest.approx(steps(lambda x, t: np.cos(3 * t) * x), 1e-4)
