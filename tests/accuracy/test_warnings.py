"""Wrong answers are warned of once, sound ones never, and the advice gives the right value."""

import math
import re
import sys
import warnings

import numpy as np
import pytest
from checks.silent_errors import advised
from dense import centres, laplacian
from launch import execute, mpirun
from scipy.integrate import solve_ivp

from sifrk_mpi import Field, Grid, Problem, Random, Solver, SolverWarning, System
from sifrk_mpi.accuracy import check
from sifrk_mpi.case import load_case
from sifrk_mpi.case.library import builtin_cases
from sifrk_mpi.engine.methods import choose_method
from sifrk_mpi.job.estimate import dry_setup

pytestmark = pytest.mark.filterwarnings("ignore::sifrk_mpi.SolverWarning")  # Each test reads them.


def of_the_steps(warnings):
    return [text for text in warnings if not text.startswith("the cells are too coarse")]


def solved(problem, initial, end, **options):
    with Solver(problem, initial, **options) as solver:
        list(solver.steps(end, every=10**6))
        return solver.gather(), of_the_steps(solver.warnings)


def foreseen(problem, initial, end, **options):
    """The warnings, for the price of one step."""
    with Solver(problem, initial, **options) as solver:
        solver.advance(end)
        return of_the_steps(solver.warnings)


def checked(case, *settings):
    case = load_case(case, list(settings))
    method = choose_method(case.options.method, case.options.task(case.problem), 1, 1)
    return dry_setup(case, method)[0].warnings


def constant(f, start, end):
    return solve_ivp(lambda t, u: f(u), (0, end), [start], "LSODA", rtol=1e-10, atol=1e-14).y[0, -1]


def wire(points):
    grid = Grid(points, 0, 1e-3, "dirichlet", {"x": 300})
    return Problem(grid, 1e-4, "0", source="8e4")


COLD = Problem(Grid(16, boundary="neumann"), 1e-4, "1e4*(1200-u)*exp(-8000/u)")
WELLS = Problem(Grid(32), 1e-3, "-(log(u/(1-u))+10*(1-2*u))")
PULSE = Problem(Grid(8), reaction="0", source="where(3.1 < t < 3.2, 10, 0)")
FAULTS = {
    "logistic": (Problem(Grid(8), 1, "u*(1-u)"), 1e-4, math.log(9999), {"step": 0.05}, 0.5, 1e-4),
    "logistic, adaptive": (
        *(Problem(Grid(8), 1, "u*(1-u)"), 1e-8, math.log(1e8 - 1)),
        *({"tolerance": 1e-3}, 0.5, 5e-3),
    ),
    "cold": (
        COLD,
        300,
        10,
        {},
        constant(lambda u: 1e4 * (1200 - u) * np.exp(-8e3 / u), 300, 10),
        1e-6,
    ),
    "frozen": (
        *(WELLS, 0.6, 1, {"scheme": "etdrk2"}),
        *(constant(lambda u: -np.log(abs(u / (1 - u))) - 10 * (1 - 2 * u), 0.6, 1), 1e-6),
    ),
    "steady state": (wire(64), 300, 1, {}, 400, 0.01),
    "steady state, sampled": (wire(1000), 300, 1, {"scheme": "pifrk44"}, 400, 0.01),
    "steady state, crawling": (wire(64), 300, 1, {"tolerance": 1e-3}, 400, 0.01),
    "pulse": (PULSE, 0, 10, {"scheme": "etdrk2", "step": 0.5}, 1, 5e-3),
    "bulk loss": (
        Problem(Grid(4), bounds=(-1, 1)),
        1,
        100,
        {"scheme": "heun33", "step": 1},
        1,
        1e-12,
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_the_advice_gives_the_right_value(name):
    problem, initial, end, options, right, error = FAULTS[name]
    (warning,) = foreseen(problem, initial, end, **options)
    u, remaining = solved(problem, initial, end, **options | advised(warning))
    assert u.max() == pytest.approx(right, abs=error) and not remaining


def test_the_warning_predicts_the_wrong_value():
    problem, initial, end, options, right, _ = FAULTS["logistic"]
    u, (warning,) = solved(problem, initial, end, **options)
    predicted, accurate = re.search(r"u = ([\d.]+) .* gives ([\d.]+),", warning).groups()
    assert float(predicted) == pytest.approx(u.mean(), abs=0.01) and u.mean() > 0.8
    assert float(accurate) == pytest.approx(right, abs=0.002)


def test_walls_that_would_erase_a_phase():
    grid = Grid((10, 64), 0, (10 / 64, 1), ("periodic", "dirichlet"), {"y": 1})
    u = np.random.default_rng(0).uniform(-1e-4, 1e-4, grid.shape)
    matrix, walls = laplacian(grid, 1e-4)
    right = solve_ivp(
        lambda t, u: matrix @ u + walls + u - u**3, (0, 15), u.ravel(), rtol=1e-7, atol=1e-10
    ).y[:, -1]
    (warning,) = foreseen(Problem(grid, 1e-4), u, 15)
    cured, _ = solved(Problem(grid, 1e-4), u, 15, **advised(warning))
    assert cured.mean() == pytest.approx(right.mean(), abs=2e-3) and cured.min() < -0.5


@pytest.mark.slow
def test_a_front_that_only_a_fine_line_resolves():
    """Constant states and a coarse box are exact under this splitting, at any step."""
    grid = Grid((2000, 4), 0, (1000, 2), "neumann")
    problem, front = Problem(grid, 1, "u*(1 - u)*(u - 0.2)"), "1/(1 + exp((x - 400)/sqrt(2)))"
    (warning,) = foreseen(problem, front, 80, scheme="strang", step=40)
    u, _ = solved(problem, front, 80, **advised(warning))
    assert u.mean() * 1000 - 400 == pytest.approx(80 * 0.6 / math.sqrt(2), rel=0.02)


def test_a_drop_that_shrinks_too_slowly():
    """Only curvature moves it: a coarse box pins the front, and a straight line has none."""
    problem = Problem(Grid((64, 64)), 4e-4)
    drop = "tanh((0.3 - hypot(x - 0.5, y - 0.5))/0.03)"
    (warning,) = foreseen(problem, drop, 100, scheme="etdrk2", step=0.5)
    u, _ = solved(problem, drop, 100, **advised(warning))
    assert (1 + u.mean()) / 2 == pytest.approx(math.pi * (0.3**2 - 2 * 4e-4 * 100), abs=0.01)


@pytest.mark.slow
def test_a_small_source_in_three_dimensions():
    spot = "1e3*exp(-((x - 0.31)^2 + (y - 0.62)^2 + (z - 0.43)^2)/0.002)"
    problem = Problem(Grid((24, 24, 24), boundary="neumann"), 1, "-u", source=spot)
    (warning,) = foreseen(problem, 0, 0.5, scheme="strang")
    assert advised(warning)["scheme"] == "etdrk4"


def test_a_small_spot_in_the_data():
    spot = "where(x < 0.3, 0.5, 0.2) - 0.1999*(hypot(x - 0.71, y - 0.63) < 0.03)"
    assert foreseen(Problem(Grid((64, 64)), 1e-6, "u*(1 - u)"), spot, 9, step=0.05)


@pytest.mark.slow
def test_a_lag_in_a_run_that_is_too_long_to_follow_throughout(monkeypatch):
    """Heun's phase error is τ²t/6 = 0.42 at the end, where the range is 2."""
    monkeypatch.setattr(check, "allowed_seconds", lambda _: 1.5)
    fields = {"a": Field(reaction="b", initial=1), "b": Field(reaction="-a", initial=0)}
    with Solver(System(Grid(4), fields), None, "etdrk2", 0.05) as solver:
        list(solver.steps(1000, every=10**6))
    assert solver.accuracy["until"] == 1000 and solver.accuracy["followed"] < 0.5
    assert 0.5 < solver.accuracy["rms"] / (0.42 / 2) < 2 and "not accurate" in solver.warnings[0]


def test_steps_that_pass_over_a_blow_up():
    assert foreseen(Problem(Grid(4), 1, "u^2", bounds=(0, 2)), 1, 1.2, scheme="etd1", step=0.1)


def test_a_step_that_moves_the_phases_is_warned_of_before_any_is_taken():
    with pytest.warns(SolverWarning, match="bounded is not accurate"):
        solver = Solver(Problem(Grid((64, 64)), 1e-4), Random(-0.9, 0.9), "sifrk22", 0.5)
    list(solver.steps(50, every=100))
    assert len(of_the_steps(solver.warnings)) == 1


def test_a_slow_drift_beside_a_stiff_region():
    problem = Problem(Grid(32, boundary="neumann"), 1e-9, "1e4*(1200-u)*exp(-8000/u)")
    _, (warning,) = solved(problem, "where(x < 0.2, 1200, 300)", 40, step=0.01)
    assert re.search(r"where the equation gives 300\b", warning)


def test_a_system():
    grid = Grid(12, boundary="neumann")
    a, b = Field(diffusivity=0.01, reaction="b", initial="cos(pi*x)"), {"diffusivity": 0}
    system = System(grid, {"a": a, "b": b | {"reaction": "-a", "initial": 0}})
    matrix, _ = laplacian(grid, 0.01)
    start = np.append(np.cos(np.pi * centres(grid)[0]), np.zeros(12))
    right = solve_ivp(
        lambda t, u: np.append(matrix @ u[:12] + u[12:], -u[:12]), (0, 20), start, rtol=1e-8
    ).y[:12, -1]
    (warning,) = foreseen(system, None, 20, scheme="etd1", step=0.1)
    u, _ = solved(system, None, 20, **advised(warning))
    np.testing.assert_allclose(u["a"], right, atol=0.01)


SPINODAL = {
    "grid": {"points": [200, 200], "upper": 200},
    "energy": {"density": "5*(c - 0.3)^2*(0.7 - c)^2"},
    "fields": {
        "c": {"conserved": True, "gradient": 2, "mobility": 5, "initial": {"random": [0.45, 0.55]}}
    },
    "time": {"scheme": "etd1", "step": 0.01, "end": 20},
}


@pytest.mark.slow
def test_a_conserved_field():
    assert not checked(SPINODAL)
    (warning,) = checked(SPINODAL, "time.step=10")
    assert not checked(SPINODAL, *re.findall(r"--set (\S+)", warning))


@pytest.mark.parametrize("top", [255, 65535])
@pytest.mark.parametrize("scheme", ["sifrk22", "strang"])
def test_grey_values_are_to_be_rescaled(top, scheme):
    case = {"grid": {"points": 8}, "initial": {"expression": f"{top}*(x < 0.5)"}}
    case["time"] = {"scheme": scheme, "end": 5}
    (warning,) = checked(case)
    assert "initial.map" in warning and "initial.rescale=[-1, 1]" in warning


def test_a_flow_of_very_many_substeps():
    (warning,) = checked(
        {
            "grid": {"points": 8},
            "equation": {"reaction": "1e8*(u - u^3)"},
            "initial": {"expression": "0.5"},
            "time": {"scheme": "strang", "end": 1},
        }
    )
    assert "2e+06 substeps" in warning


def test_a_late_pulse_between_fixed_steps():
    source = "sin(40*t) + where(abs(t - 500.004) < 1e-4, 1e4, 0)"
    problem = Problem(Grid(4), reaction="0", source=source)
    (warning,) = foreseen(problem, 0, 1000, scheme="etdrk4")
    assert "pulse" in warning and "t = 500" in warning


@pytest.mark.slow
@pytest.mark.parametrize("name", builtin_cases())
def test_check_warns_only_of_the_built_in_case_that_is_meant_to_fail(name):
    assert bool(checked(name)) == (name == "ssp-overshoot")


def test_a_stored_time_counts_as_much_as_the_end():
    case = {
        "grid": {"points": 4},
        "equation": {"reaction": "u*(1 - u)"},
        "initial": {"expression": "1e-4"},
        "time": {"step": 0.05, "end": 40},
    }
    assert not checked(case)
    assert "not accurate" in checked(case, "output.snapshots=[9]")[0]


def test_python_warns_once_when_the_run_gets_there():
    calls = []

    def source(x, t):
        calls.append(t)
        return 8e4 * (t > 0.5)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solver = Solver(Problem(wire(8).grid, 1e-4, "0", source=source), 300)
        for until in np.arange(1, 100) / 100:
            list(solver.steps(until))
            assert (solver.time > 0.5) >= len(caught) >= (solver.time > 0.6)
    (warning,) = caught
    assert warning.category is SolverWarning and warning.filename == __file__
    assert solver.warnings == [str(warning.message)]
    assert len(calls) < 10_000  # An early look at each call would make over 20,000.


def test_all_ranks_know_the_warning_and_one_gives_it():
    code = """
from sifrk_mpi import Grid, Problem, Solver
with Solver(Problem(Grid((7, 5)), 1, "u*(1 - u)"), 1e-4, step=0.05) as solver:
    list(solver.steps(9))
    assert len(solver.warnings) == 1 == len(set(solver.comm.allgather(solver.warnings[0])))
"""
    result = execute(mpirun(3, sys.executable, "-c", code), timeout=120)
    assert result.returncode == 0 and result.stderr.count("SolverWarning") == 1, result.stderr


@pytest.mark.slow
def test_coarsening_from_noise_is_sensitive_but_sound():
    for points in (2000, (64, 64), (16, 16)):
        grid = Grid(points, 0, np.divide(points, 128))
        assert not foreseen(Problem(grid, 1e-4), Random(-0.9, 0.9), 100, step=0.02)


def test_cures_is_said_only_of_the_whole_run_on_the_whole_grid():
    small, large = (Problem(Grid(points), 1e-4, "u*(1 - u)") for points in (8, (600, 600)))
    (whole,), (window,) = (foreseen(each, 1e-4, 9, step=0.05) for each in (small, large))
    assert "cure it" in whole and "cure" not in window and advised(window)


@pytest.mark.slow
def test_advice_for_a_mixture_gives_the_right_pattern():
    c = Field(conserved=True, gradient=4e-4, initial=Random(-0.05, 0.05))
    mixture = System(Grid((32, 32), 0, 0.5), {"c": c}, "(c^2 - 1)^2/4")
    start, _ = solved(mixture, None, 0)
    laplace, _ = laplacian(mixture.grid, 1)
    right = solve_ivp(
        lambda t, c: laplace @ (c**3 - c - 4e-4 * (laplace @ c)),
        *((0, 0.03), start["c"].ravel()),
        rtol=1e-6,
    ).y[:, -1]
    (warning,) = foreseen(mixture, None, 0.03, step=0.01)
    cured, remaining = solved(mixture, None, 0.03, **advised(warning))
    assert "cure it" in warning and not remaining
    np.testing.assert_allclose(cured["c"].ravel(), right, atol=0.02)


@pytest.mark.slow
def test_a_second_solution_that_cannot_keep_up_is_no_silence():
    problem = Problem(Grid(4), 1, "1e9*(sin(t) - u)")
    with Solver(problem, 0.5, "etd1", 1) as solver:
        list(solver.steps(2))
    assert solver.accuracy["rms"] is None and "was not measured" in solver.warnings[0]
