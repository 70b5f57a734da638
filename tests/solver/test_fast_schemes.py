"""Splitting, step limits and the ramp: the bound, the order, and the work for a given error."""

from functools import cache

import numpy as np
import pytest
from dense import Reference, centres, laplacian, noise
from scipy.integrate import solve_ivp
from unchecked import Solver

from sifrk_mpi import Grid, Problem, Random

PLANE = Grid((13, 10), 0, 1, ("periodic", "neumann"))
FLORY_HUGGINS = "0.4 * ln((1 - u) / (1 + u)) + 1.6*u"


def solved(problem, initial, scheme, step, end, every=10**9, **options):
    with Solver(problem, initial, scheme, step, **options) as solver:
        states = list(solver.steps(end, every))
        return solver, solver.local(), states


@cache
def coarsening(scheme, step):
    """The paper's 3D problem on 32³ of its cells."""
    problem = Problem(Grid((32, 32, 32), 0, 32 / 256), 1e-4)
    return solved(problem, Random(-0.9, 0.9), scheme, step, 10, ramp=True)[:2]


@pytest.mark.parametrize(
    ("scheme", "step", "error", "most"),
    [
        ("strang", 0.5, 1e-2, 35),
        ("strang", 0.18, 1e-3, 85),
        ("ifrk44", 1 / 3, 1e-4, 210),
        ("mclachlan", 0.22, 1e-4, 130),
    ],
)
def test_the_work_for_an_error(scheme, step, error, most):
    (solver, u), (_, converged) = coarsening(scheme, step), coarsening("etdrk4", 0.08)
    assert np.sqrt(np.mean((u - converged) ** 2)) < error
    assert solver.stage_evaluations <= most and solver.bound_guaranteed


@pytest.mark.parametrize(
    ("scheme", "order"), [("strang", 2), ("mclachlan", 2), ("sifrk22", 2), ("ifrk44", 4)]
)
def test_a_ramp_keeps_the_order_on_rough_data(scheme, order):
    grid = Grid(24, 0, 1, "neumann")
    matrix, u = laplacian(grid, 0.1)[0], noise(grid)
    options = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-14}
    exact = solve_ivp(lambda t, u: matrix @ u + u - u**3, (0, 1), u, **options).y[:, -1]
    coarse, fine = (
        np.abs(solved(Problem(grid, 0.1), u, scheme, step, 1, ramp=True)[1] - exact).max()
        for step in (0.04, 0.02)
    )
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.25)


def test_a_ramp_grows_to_the_step_and_no_further():
    *_, states = solved(Problem(PLANE, 0.1), noise(PLANE), "strang", 0.1, 3, 1, ramp=True)
    steps = [state.dt for state in states[:-1]]
    assert steps == sorted(steps) and steps[0] < 0.01 and steps[-1] == 0.1


@pytest.mark.parametrize("reaction", ["0", "1e-9 * (u - u^3)"])
def test_a_ramp_ends_however_slow_the_reaction(reaction):
    problem = Problem(PLANE, 1, reaction, bounds=(-1, 1))
    assert solved(problem, noise(PLANE), "strang", 0.01, 1, ramp=True)[0].step_count < 200


@pytest.mark.parametrize("source", [None, "sin(3*t + x*y)"])
@pytest.mark.parametrize("values", [{"y": 0.2}, {"y": (1, -0.5)}])
def test_history_rows_and_reading_do_not_change_a_splitting(values, source):
    grid = Grid(PLANE.points, 0, 1, ("periodic", "dirichlet"), values)
    arguments = Problem(grid, 0.01, source=source), noise(grid), "strang", 0.1
    _, expected, (last,) = solved(*arguments, 1, ramp=True)
    with Solver(*arguments, ramp=True) as solver:
        for state in solver.steps(1, every=2):
            assert solver.local().max() == pytest.approx(state.max, abs=1e-14)
        np.testing.assert_allclose(solver.local(), expected, 0, 1e-14)
    assert state.energy == pytest.approx(last.energy, 1e-13)


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize(
    ("reaction", "walls"),
    [
        (FLORY_HUGGINS, {}),
        ("(u + 0.9) * (1.5 - u) * u", {}),
        ("1e7 * (u - u^3)", {}),
        ("sin(9*u) - abs(u)*u", {}),
        ("u - u^3", {"y": (1, -1)}),
    ],
    ids=str,
)
@pytest.mark.parametrize("scheme", ["strang", "mclachlan"])
@pytest.mark.filterwarnings("ignore:the reaction is so fast")
def test_a_splitting_keeps_the_bound_at_any_step(reaction, walls, precision, scheme):
    grid = Grid(PLANE.points, 0, 1, ("periodic", "dirichlet" if walls else "neumann"), walls)
    problem, rounding = Problem(grid, 1e-5, reaction), 50 * np.finfo(precision).eps
    for step in (0.1, 3, 1e4):
        arguments = problem, noise(grid), scheme, step, 4 * step, 1
        solver, _, states = solved(*arguments, precision=precision)
        assert solver.bound_guaranteed, solver.bound_reason
        assert solver.bounds[0] - rounding <= min(state.min for state in states)
        assert max(state.max for state in states) <= solver.bounds[1] + rounding


@pytest.mark.parametrize("step", [0.4, 3, 1e12])
@pytest.mark.filterwarnings("ignore:the reaction is so fast")
def test_the_flow_follows_the_exact_one(step):
    u = np.linspace(-1, 1, 41) ** 9
    _, found, _ = solved(Problem(Grid(41), 0), u, "strang", step, step)
    decay = np.exp(-2 * min(step, 300))
    moved = np.abs(u) > 1e-12  # Rounding decides where the others go.
    exact = u / np.sqrt(decay + (1 - decay) * u**2)
    np.testing.assert_allclose(found[moved], exact[moved], 0, 4e-3)


def test_a_source_is_followed_through_the_substeps():
    grid = Grid((5, 4), 0, 1)
    (x, y), problem = centres(grid), Problem(grid, 0, "-40*u", source="x*cos(3*t) + y*t")
    reference = Reference(np.zeros((20, 20)), lambda u, t: -40 * u + x * np.cos(3 * t) + y * t, 0)
    expected = reference.run("strang", np.zeros(grid.shape), 1 / 40, 40)
    np.testing.assert_allclose(solved(problem, 0, "strang", 0.5, 1)[1], expected, 0, 1e-15)


@pytest.mark.parametrize("walls", [{}, {"y": (1, -1)}], ids=str)
@pytest.mark.parametrize(
    ("scheme", "kappa", "limit"), [("ifrk44", None, 1 / 3), ("ssp22", 0, 1 / 2), ("ssp33", 0, 0.65)]
)
def test_the_bound_is_claimed_just_up_to_the_limit(scheme, kappa, limit, walls):
    grid = Grid(PLANE.points, 0, 1, ("periodic", "dirichlet" if walls else "neumann"), walls)
    problem, initial = Problem(grid, 1e-3, kappa=kappa), np.sign(noise(grid))
    solver, _, states = solved(problem, initial, scheme, limit, 20 * limit, 1)
    assert solver.bound_guaranteed and solver.step_limit == pytest.approx(limit)
    assert max(state.max_norm for state in states) <= 1 + 1e-14
    beyond = Solver(problem, initial, scheme, 1.001 * limit)
    assert not beyond.bound_guaranteed and f"{limit:.6g}" in beyond.bound_reason


def test_the_limit_caps_adaptive_steps():
    solver, _, states = solved(Problem(PLANE, 1e-3), 0.9, "ifrk44", None, 30, 1, tolerance=1e-2)
    assert solver.bound_guaranteed
    assert max(state.dt for state in states) == pytest.approx(1 / 3, 1e-9)


def test_the_classical_tableau_claims_nothing_where_a_backward_step_leaves_the_bounds():
    solver = Solver(Problem(PLANE, bounds=(-2, 2)), noise(PLANE), "ifrk44", 1e-3)
    assert not solver.bound_guaranteed and "strang" in solver.bound_reason


@pytest.mark.parametrize("diffusivity", [0, 1e-14, 1e-8, 1e-3])
def test_etdrk4_tends_to_the_classical_tableau(diffusivity):
    fields = [
        solved(Problem(PLANE, diffusivity), noise(PLANE), scheme, 0.1, 1)[1]
        for scheme in ("etdrk4", "ifrk44")
    ]
    np.testing.assert_allclose(*fields, 0, 1e-14 + 1e-2 * diffusivity)
