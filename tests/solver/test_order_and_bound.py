"""What the registry claims of each scheme, observed in the solver."""

from functools import cache

import numpy as np
import pytest
from dense import centres, laplacian, noise
from scipy.integrate import solve_ivp
from unchecked import Solver

from sifrk_mpi import Grid, Problem
from sifrk_mpi.schemes.registry import SCHEMES

LINE = Grid(24, 0, 1, "neumann")
PLANE = Grid((13, 10), 0, 1, ("periodic", "neumann"))
SMOOTH = 0.2 + 0.6 * np.cos(2 * np.pi * centres(LINE)[0])
PROVED = [name for name in SCHEMES if SCHEMES[name].verdict.proved]
FLORY_HUGGINS = "0.4 * ln((1 - u) / (1 + u)) + 1.6*u"
STEPS = 10.0 ** np.arange(-3, 4)
ROUNDING = 1e-14


@cache
def smooth_solution():
    matrix, _ = laplacian(LINE, 0.003)
    options = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-14}
    return solve_ivp(lambda t, u: matrix @ u + u - u**3, (0, 1), SMOOTH, **options).y[:, -1]


def final_field(problem, initial, scheme, step, end):
    with Solver(problem, initial, scheme, step) as solver:
        list(solver.steps(end, every=1000))
        return solver.gather()


def extremes(problem, initial, scheme, step):
    with Solver(problem, initial, scheme, step) as solver:
        states = list(solver.steps(8 * step))
        return solver, min(state.min for state in states), max(state.max for state in states)


@pytest.mark.parametrize("name", SCHEMES)
def test_the_observed_order(name):
    fields = (final_field(Problem(LINE, 0.003), SMOOTH, name, 1 / n, 1) for n in (32, 64))
    coarse, fine = (np.abs(field - smooth_solution()).max() for field in fields)
    assert np.log2(coarse / fine) == pytest.approx(SCHEMES[name].order, abs=0.2)


@pytest.mark.parametrize("name", PROVED)
def test_the_bound_holds_at_any_step(name):
    # Plateaus on the bound itself, and jumps between them, are the hardest data.
    initial = np.sign(noise(PLANE))
    initial[:5] = 1
    for step in STEPS:
        solver, low, high = extremes(Problem(PLANE, 1e-4), initial, name, step)
        assert solver.bound_guaranteed
        assert max(-low, high) <= 1 + ROUNDING, step


@pytest.mark.parametrize(
    ("name", "equation", "walls"),
    [
        ("sifrk64", {"reaction": FLORY_HUGGINS}, {}),
        ("heun33", {"reaction": "(u + 0.9) * (1.5 - u) * u"}, {}),
        ("sifrk22", {"operator": "fractional", "power": 0.4}, {}),
        ("pifrk44", {"operator": "nonlocal", "horizon": 0.25}, {}),
        ("pifrk44", {"conserve_mass": True}, {}),
        ("sifrk32", {}, {"y": 0}),
        ("etdrk2", {}, {"y": (1, -1)}),
    ],
    ids=str,
)
def test_the_bound_holds_in_other_equations(name, equation, walls):
    grid = Grid(PLANE.points, 0, 1, ("periodic", "dirichlet" if walls else "neumann"), walls)
    for step in STEPS[2::2]:
        solver, low, high = extremes(Problem(grid, 1e-3, **equation), noise(grid), name, step)
        assert solver.bound_guaranteed, solver.bound_reason
        assert solver.bounds[0] - ROUNDING <= low and high <= solver.bounds[1] + ROUNDING, step


@pytest.mark.parametrize(("name", "kappa"), [("ssp22", None), ("sifrk22", 0.1)])
def test_the_bound_can_break_where_it_is_not_claimed(name, kappa):
    step = 0.1 if name == "ssp22" else 1
    solver, _, high = extremes(Problem(LINE, 1e-4, kappa=kappa), "0.999 * tanh(1/x)", name, step)
    assert not solver.bound_guaranteed and high > 1 + 1e-4
