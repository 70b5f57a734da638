"""The κ of a conserved field, and steps near the edge of a logarithm's domain."""

import re

import numpy as np
import pytest
from dense import laplacian
from scipy.integrate import solve_ivp
from unchecked import Solver

from sifrk_mpi import Field, Grid, Problem, SolverError, System

LINE = Grid(24, 0, 24)
NOISE = np.random.default_rng(0).uniform(-1, 1, 24)
MIXTURE = "c/n*log(c) + (1 - c)*log(1 - c) + chi*c*(1 - c)"


def mixture(initial, chi, n=1, gradient=2.0, density=MIXTURE, **keys):
    field = Field(initial=initial, conserved=True, gradient=gradient, **keys)
    return System(LINE, {"c": field}, density, parameters={"chi": chi, "n": n})


def exact(initial, end, chi, n=1, gradient=2.0):
    lap, _ = laplacian(LINE, 1.0)

    def rate(_, c):
        slope = (np.log(c) + 1) / n - np.log(1 - c) - 1 + chi * (1 - 2 * c)
        return lap @ (slope - gradient * (lap @ c))

    with np.errstate(invalid="ignore"):
        return solve_ivp(rate, (0, end), initial, "BDF", rtol=1e-8, atol=1e-10).y[:, -1]


def solved(problem, end, every=10**6, **options):
    with Solver(problem, **options) as solver:
        steps = [state.dt for state in solver.steps(end, every)]
        return solver.gather(), steps, solver.kappa


@pytest.mark.parametrize("options", [{}, {"tolerance": 1e-6}])
def test_a_wave_grows_in_a_solution_of_long_chains(options):
    initial = 0.3 + 0.001 * np.cos(np.pi * np.arange(24) / 4)
    fields, *_ = solved(mixture(initial, 1.5, 100, 1.0), 5, **options)
    assert fields["c"] == pytest.approx(exact(initial, 5, 1.5, 100, 1.0), abs=2e-5)
    assert np.ptp(fields["c"]) > 0.03


def test_kappa_follows_a_blend_into_its_phases_however_often_it_is_measured():
    initial = 0.5 + 0.05 * NOISE
    fields, _, kappa = solved(mixture(initial, 5.5), 3, step=0.005)
    assert fields["c"] == pytest.approx(exact(initial, 3, 5.5), abs=0.01)
    curvature = np.max(1 / fields["c"] + 1 / (1 - fields["c"]) - 11)
    assert curvature > 100 and curvature / 4 < kappa["c"] < curvature
    assert np.array_equal(solved(mixture(initial, 5.5), 3, 1, step=0.005)[0]["c"], fields["c"])


def test_a_given_kappa_stays():
    assert solved(mixture(0.5 + 0.05 * NOISE, 5, kappa=7), 0.1)[2] == {"c": 7}


def test_three_components_whose_ranges_overlap_the_edge_of_the_logarithm():
    s = "(1 - a - b)"
    density = f"a*log(a) + b*log(b) + {s}*log({s}) + 4*(a*b + (a + b)*{s})"
    start = np.array([1 / 3 + 0.05 * NOISE, 1 / 3 + 0.05 * NOISE[::-1]])
    fields = {
        n: Field(initial=u, conserved=True, gradient=1) for n, u in zip("ab", start, strict=True)
    }
    lap, _ = laplacian(LINE, 1.0)

    def rate(_, u):
        u = u.reshape(2, -1).T
        rest = 1 - u.sum(axis=1, keepdims=True)
        return (lap @ (np.log(u / rest) + 4 * (rest - u) - lap @ u)).T.ravel()

    with np.errstate(invalid="ignore"):
        true = solve_ivp(rate, (0, 30), start.ravel(), "BDF", rtol=1e-7, atol=1e-9).y[:, -1]
    found, *_ = solved(System(LINE, fields, density), 30, step=0.04)
    assert found["a"].max() + found["b"].max() > 1.2
    assert np.r_[found["a"], found["b"]] == pytest.approx(true, abs=0.02)


@pytest.mark.parametrize("scheme", ["etdrk4", "etdrk2"])
def test_adaptive_steps_do_not_depend_on_units(scheme):
    def steps(energy, cell, mobility):
        field = Field(
            initial=0.45 + 0.01 * NOISE,
            conserved=True,
            gradient=energy * cell**2,
            mobility=mobility,
        )
        problem = System(Grid(24, 0, 24 * cell), {"c": field}, f"{energy}*c^2*(1 - c)^2")
        unit = cell**2 / (energy * mobility)
        return np.divide(solved(problem, 300 * unit, 1, scheme=scheme, tolerance=1e-3)[1], unit)

    scaled = steps(1, 1, 1)
    assert len(scaled) < 300
    assert steps(4e9, 1e-9, 1e-31) == pytest.approx(scaled, rel=1e-4)


def test_the_cure_for_a_step_beyond_the_logarithm_works():
    initial = 0.5 + 0.05 * NOISE
    with pytest.raises(SolverError, match="has left the domain of a logarithm") as failure:
        solved(mixture(initial, 6, gradient=1), 1, step=0.1)
    tolerance = re.search(r"--set time.tolerance=(\S+)\.", str(failure.value))[1]
    fields, *_ = solved(mixture(initial, 6, gradient=1), 1, step=0.1, tolerance=float(tolerance))
    assert fields["c"] == pytest.approx(exact(initial, 1, 6, gradient=1), abs=3e-3)


@pytest.mark.slow
def test_a_solution_that_reaches_the_edge_stops_with_a_cure_that_works():
    initial = 0.3 + 0.05 * NOISE
    with pytest.raises(SolverError, match="edge of the domain of a logarithm") as failure:
        solved(mixture(initial, 1.5, 100, 1.0), 20, tolerance=1e-3)
    tangent = re.search(r"write (.*), with d", str(failure.value))[1].replace("d", "1e-3")
    density = MIXTURE.replace("log(c)", re.sub(r"\ba\b", "c", tangent))
    fields, *_ = solved(mixture(initial, 1.5, 100, 1.0, density), 20, tolerance=1e-3)
    assert abs(fields["c"].min()) < 0.03 and fields["c"].max() > 0.6


@pytest.mark.parametrize("method", ["fft", "convolution"])
def test_a_step_that_ends_outside_the_domain_is_taken_again(method):
    """u is far below the tolerance, so steps whose stages all stay above 0 may end below it."""
    problem = Problem(Grid(4), reaction="-20*u*sin(t)^4 + 1e-30*log(u)", kappa=0)
    with Solver(problem, 1.0, "sifrk22", tolerance=0.04, method=method) as solver:
        assert min(state.min for state in solver.steps(6)) > 0
        assert solver.rejected_steps
