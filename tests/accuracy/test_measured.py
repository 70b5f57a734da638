"""The error that a run states is its true one, on the whole grid and on windows."""

import json
import re
import sys

import numpy as np
import pytest
from checks.silent_errors import faults, trial
from dense import laplacian
from launch import execute, mpirun
from mpi4py import MPI
from scipy.integrate import solve_ivp
from scipy.sparse import csr_array

from sifrk_mpi import Field, Grid, InputError, Problem, Random, Solver, SolverWarning, System, run
from sifrk_mpi.accuracy.words import measured
from sifrk_mpi.stepping.options import checked_options

OFF = {"check": "off"}
SMALL = Problem(Grid((12, 10), 0, (12, 10)), 1)
NOISE = np.random.default_rng(0).uniform(-0.9, 0.9, SMALL.grid.shape)


def finished(problem, initial, end, *arguments, every=10**6, **options):
    with Solver(problem, initial, *arguments, **options) as solver:
        list(solver.steps(end, every))
        return solver.gather(), solver.accuracy


def allen_cahn(grid, start, end):
    """The solution at the end, and its range on the way."""
    matrix = csr_array(laplacian(grid, 1)[0])
    u = solve_ivp(
        lambda t, u: matrix @ u + u - u**3, (0, end), start.ravel(), rtol=1e-9, atol=1e-11
    )
    return u.y[:, -1].reshape(grid.shape), np.ptp(u.y)


@pytest.mark.parametrize(
    "options",
    [
        {"scheme": "sifrk22", "step": 0.02},
        {"scheme": "strang", "step": 0.1, "ramp": True, "method": "convolution"},
        {"scheme": "etdrk2", "tolerance": 1e-3, "precision": "float32"},
        {"scheme": "etdrk4", "step": 0.2},
    ],
)
def test_the_stated_error_is_the_true_one_and_changes_nothing(options):
    (u, stated), (right, span) = (
        finished(SMALL, NOISE, 3, **options),
        allen_cahn(SMALL.grid, NOISE, 3),
    )
    assert stated["rms"] == pytest.approx(np.sqrt(np.mean((u - right) ** 2)) / span, rel=0.05)
    assert stated["max"] == pytest.approx(np.abs(u - right).max() / span, rel=0.05)
    assert (stated["until"], stated["where"], stated["followed"]) == (3, "whole", 1)
    unchecked, unknown = finished(SMALL, NOISE, 3, accuracy=OFF, **options)
    np.testing.assert_array_equal(u, unchecked)
    assert unknown["rms"] is unknown["until"] is None and "not measured" in measured(unknown, 3)


@pytest.mark.parametrize("check", ["auto", "whole"])
def test_a_run_with_noise_states_the_error_of_its_other_terms(check):
    given = NOISE, 3, "strang", 0.2
    _, noisy = finished(Problem(SMALL.grid, 1, noise=1e-3), *given, accuracy={"check": check})
    assert noisy["noise"] and noisy["until"] == 3
    assert noisy["rms"] == pytest.approx(finished(SMALL, *given)[1]["rms"], rel=0.1)


def test_a_window_finds_a_small_drop_and_knows_its_share_of_the_grid():
    grid, large = (Grid((n, n), 0, n, "neumann") for n in (40, 560))
    x, y = grid.coordinates()
    drop, start = np.tanh(7 - np.hypot(x - 20, y - 20)), np.full(large.shape, -1.0)
    start[100:140, 380:420] = drop
    right, span = allen_cahn(grid, drop, 4)
    u, stated = finished(Problem(large, 1), start, 4, "etdrk2", 0.2)
    gaps = np.abs(u[100:140, 380:420] - right) / span
    assert (stated["where"], stated["until"]) == ("windows", 4)
    assert stated["max"] == pytest.approx(gaps.max(), rel=0.1)
    assert stated["rms"] == pytest.approx(np.sqrt(np.sum(gaps**2) / u.size), rel=0.3)


@pytest.mark.slow
def test_a_window_follows_a_front_and_keeps_its_lag():
    """The front goes 170 cells. It leans a little, so that no axis is flat."""
    problem = Problem(Grid((640, 512), 0, (640, 512), "neumann"), 1, "2*u*(1 - u)*(u - 0.1)")
    given = problem, "1/(1 + exp(x - 60 - y/100))", 210
    right, _ = finished(*given, "etdrk4", 0.5, accuracy=OFF)
    with pytest.warns(SolverWarning, match="not accurate"):
        u, stated = finished(*given, "strang", 1)
    assert stated["where"] == "windows" and abs(u - right).max() > 0.1
    assert 0.5 < stated["rms"] / np.sqrt(np.mean((u - right) ** 2)) < 2


@pytest.mark.slow
@pytest.mark.parametrize(("points", "end"), [((560, 500), 400), ((128, 96, 96), 120)])
def test_a_round_front_that_outruns_its_window_keeps_its_lag(points, end):
    problem = Problem(Grid(points, 0, points, "neumann"), 1, "(u + 0.5)*(1 - u^2)")
    distance = "hypot(x - 30, y)" if len(points) == 2 else "hypot(x - 5, y, z)"
    given, fast = (problem, f"tanh((14 - {distance})/sqrt(2))", end), {"method": "convolution"}
    right, _ = finished(*given, "mclachlan", 0.2, accuracy=OFF, **fast)
    with pytest.warns(SolverWarning, match="not accurate"):
        u, stated = finished(*given, "strang", 0.3, **fast)
    assert stated["where"] == "windows" and abs(u - right).max() / 2 > 0.1
    assert 1 / 4 < stated["rms"] / np.sqrt(np.mean((u - right) ** 2) / 4) < 4


@pytest.mark.slow
def test_a_source_that_begins_late_and_elsewhere_gets_a_window():
    spot = "2*(t > 2)*exp(-((x - 450)^2 + (y - 80)^2)/4)"
    problem = Problem(Grid((560, 560), 0, 560), 4, "-u/10", source=spot)
    given = problem, "exp(-((x - 100)^2 + (y - 400)^2)/900)", 6
    right, _ = finished(*given, "etdrk4", 0.1, accuracy=OFF)
    with pytest.warns(SolverWarning, match="not accurate"):
        u, stated = finished(*given, "strang", 1)
    assert stated["max"] == pytest.approx(abs(u - right).max() / np.ptp(right), rel=0.3)


@pytest.mark.parametrize(
    ("n", "where"), [(24, "whole"), pytest.param(520, "windows", marks=pytest.mark.slow)]
)
def test_the_error_goes_on_across_a_resume(n, where, tmp_path):
    case = {"grid": {"points": [n, n], "upper": n}, "initial": {"random": [-0.9, 0.9]}}
    case["time"] = {"scheme": "strang", "step": 0.1, "end": 1}
    unbroken = run(case, tmp_path / "unbroken").summary["accuracy"]
    run(case, tmp_path / "parts", set={"time.end": 0.8})
    resumed = run(case, tmp_path / "parts", resume=True).summary["accuracy"]
    assert resumed["where"] == where
    assert (resumed["since"], resumed["until"]) == (0, 1)
    assert resumed["rms"] == pytest.approx(unbroken["rms"], rel=0.05)


def test_a_checkpoint_of_the_first_release_keeps_its_alarms():
    options = checked_options(SMALL, "sifrk22", 0.02)
    with Solver.for_run(SMALL, NOISE, options, MPI.COMM_SELF, 0.02, accuracy=OFF) as solver:
        solver.advance(0.02)
        restart, u = solver.restart_state(), solver.gather()
    restart["alarms"] = [
        {"text": "early", "since": 0.01, "voids_claim": False},
        {"text": "late", "since": 0.5, "voids_claim": True},
    ]
    for end, warnings in ((0.1, ["early"]), (0.6, ["early", "late"])):
        with Solver.for_run(SMALL, u, options, MPI.COMM_SELF, end, restart) as solver:
            list(solver.steps(end))
        assert solver.warnings == warnings and solver.bound_guaranteed == (end < 0.5)
        assert "from t = 0.02 up to" in measured(solver.accuracy, end)


RANKS = """
import json
from sifrk_mpi import Grid, Problem, Random, Solver
problem, found = Problem(Grid({points}, 0, {points}, "neumann"), 1), []
for check in ("auto", "whole"):
    options = dict(method="convolution", accuracy=dict(check=check))
    with Solver(problem, Random(-0.9, 0.9), "strang", 0.1, **options) as solver:
        list(solver.steps(0.4))
    assert len(set(solver.comm.allgather(str(solver.accuracy)))) == 1
    found.append(solver.accuracy)
if solver.comm.rank == 0:
    print(json.dumps(found))
"""


@pytest.mark.slow
@pytest.mark.parametrize("points", [(13, 11), (67, 65, 62)])
def test_the_ranks_make_no_difference(points):
    command = sys.executable, "-c", RANKS.format(points=points)
    results = [execute(mpirun(ranks, *command), timeout=240) for ranks in (1, 3)]
    assert [each.returncode for each in results] == [0, 0], results[1].stderr
    (auto, whole), on_three = (json.loads(each.stdout) for each in results)
    for one, three in zip((auto, whole), on_three, strict=True):
        assert three["where"] == one["where"] and three["rms"] == pytest.approx(
            one["rms"], rel=0.02
        )
    assert whole["where"] == "whole" and auto["where"] == (
        "whole" if len(points) == 2 else "windows"
    )
    assert auto["rms"] == pytest.approx(whole["rms"], rel=0.25)


def test_a_pinned_front_moves_on_the_grid_that_is_advised():
    """Its speed is √(D/2) (1 - 2a)."""

    def front(points):
        problem = Problem(Grid(points, 0, 200, "neumann"), 0.1, "u*(1 - u)*(u - 0.3)")
        u, stated = finished(problem, "x < 20", 200, "strang", 0.5)
        return 200 * u.mean(), stated["jump"]

    with pytest.warns(SolverWarning, match="the cells are too coarse") as caught:
        place, jump = front(100)
    assert place < 21 and jump > 0.8
    place, jump = front(int(re.search(r"grid.points=\[(\d+)\]", str(caught[0].message))[1]))
    assert place == pytest.approx(20 + 200 * np.sqrt(0.05) * 0.4, abs=1) and jump < 0.3


def test_rough_data_and_fields_without_diffusion_are_no_coarse_cells():
    a = Field(diffusivity=1, reaction="0", initial=Random(0, 1))
    b = Field(diffusivity=0, reaction="-b/100", initial="x < 8")
    system = System(Grid(16, 0, 16), {"a": a, "b": b})
    assert finished(system, None, 0.1)[1]["jump"] is None
    assert finished(system, None, 3, step=0.5, every=1)[1]["jump"] < 0.2


@pytest.mark.parametrize("accuracy", [{"check": "sometimes"}, {"chek": "off"}, "off"])
def test_bad_settings_are_refused(accuracy):
    with pytest.raises(InputError, match="accuracy"):
        Solver(SMALL, NOISE, accuracy=accuracy)


@pytest.mark.slow
def test_random_cases_are_right_or_warned_of():
    cases = range(40)
    found = [fault for number in cases for fault in faults(trial(0, number))]
    assert set(found) <= {"misstated"} and len(found) <= 0.05 * len(cases)
