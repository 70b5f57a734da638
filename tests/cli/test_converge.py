"""What `converge` estimates, against the errors that an ODE solver shows."""

import re

import numpy as np
import pytest
from launch import cli
from runs import ended, here, sets
from scipy.integrate import solve_ivp

from sifrk_mpi import Solver
from sifrk_mpi.case import load_case
from sifrk_mpi.job.converge import Differences

GRID = "[grid]\npoints = [10, 7]\n[time]\nstep = 0.1\nend = 2\n"
START = "0.1 + 0.5*sin(2*pi*x)*cos(2*pi*y)"
SCALAR = f'{GRID}[equation]\ndiffusivity = 0.005\n[initial]\nexpression = "{START}"\n'
SYSTEM = f"""{GRID}
[fields.map]
diffusivity = 0
initial = "1"
[fields.u]
diffusivity = 0.005
reaction = "map*u - u^3"
initial = "{START}"
"""


@pytest.fixture
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "system.toml").write_text(SYSTEM)
    (tmp_path / "case.toml").write_text(SCALAR)
    return "case.toml"


@pytest.fixture(scope="module")
def exact():
    def slope(_, u):
        u = u.reshape(7, 10)
        bends = (
            n**2 * (np.roll(u, 1, k) - 2 * u + np.roll(u, -1, k)) for k, n in enumerate((7, 10))
        )
        return (0.005 * sum(bends) + u - u**3).ravel()

    x, y = (np.arange(10) + 0.5) / 10, (np.arange(7)[:, None] + 0.5) / 7
    start = 0.1 + 0.5 * np.sin(2 * np.pi * x) * np.cos(2 * np.pi * y)
    return solve_ivp(slope, (0, 2), start.ravel(), "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]


def true_errors(exact, file, changes):
    """In the rms and the max norm."""
    case = load_case(file, changes)
    keys = ("scheme", "step", "tolerance", "ramp", "max_step", "method")
    options = {key: getattr(case.options, key) for key in keys}
    with Solver(case.problem, case.initial, **options) as solver:
        list(solver.steps(case.end, 1000))
        u = solver.gather()
    gaps = case.problem.view.by_field(u)["u"].ravel() - exact
    return np.sqrt(np.mean(gaps**2)), np.abs(gaps).max()


def table(said):
    return [
        [float(word.replace(",", "")) for word in row.split()]
        for row in re.findall(r"(?m)^\d.*", said)
    ]


@pytest.mark.parametrize(
    ("file", "changes", "order"),
    [
        ("case.toml", ["time.scheme=sifrk11", "time.step=0.008"], 1),
        ("case.toml", ["time.step=0.05"], 2),
        ("case.toml", ["time.scheme=strang", "time.ramp=true"], 2),
        ("case.toml", ["time.scheme=etdrk4", "time.step=0.07"], 4),
        ("case.toml", ["time.scheme=strang", "time.tolerance=1e-5"], 2),
        ("system.toml", ["solver.method=convolution"], 2),
    ],
)
def test_order_errors_and_step_are_the_true_ones(case, exact, tmp_path, file, changes, order):
    errors = true_errors(exact, file, changes)
    wanted = errors[0] / 7
    result = here("converge", file, *(f"--set={each}" for each in changes), "--error", wanted)
    ended(result, 0)
    assert "asymptotic" not in result.stderr and len(list(tmp_path.iterdir())) == 2
    assert float(re.search(r"(\S+) observed", result.stdout)[1]) == pytest.approx(order, abs=0.25)
    first, _, last = table(result.stdout)
    assert first[-2:] == pytest.approx(errors, rel=0.05)
    assert last[-2] == pytest.approx(errors[0] / 4**order, rel=0.35)
    advice = re.findall(r"time\.\w+=[-+.\de]+", re.search("rms error .*: time.*", result.stdout)[0])
    assert true_errors(exact, file, changes + advice)[0] == pytest.approx(wanted, rel=0.15)


def test_several_ranks_say_the_same_once(case):
    alone, shared = here("converge", case), cli("converge", case, ranks=3)
    ended(shared, 0, "observed")
    assert [row[-2:] for row in table(shared.stdout)] == [row[-2:] for row in table(alone.stdout)]


@pytest.mark.parametrize(
    ("settings", "phrases"),
    [
        (sets(equation_reaction=0), ["differ by rounding only", "not observed"]),
        (sets(time_scheme="etdrk4", time_step=0.02, solver_precision="float32"), ["rounding only"]),
        (sets(equation_kappa=2000), ["not yet in the asymptotic range", "the error is unknown"]),
        (sets(time_scheme="strang", time_step=2, equation_diffusivity=0), ["the flow's error"]),
        (sets(time_stop_when="mean > 0"), ["stop_when is ignored"]),
    ],
)
def test_says_when_its_estimates_cannot_be_trusted(case, settings, phrases):
    ended(here("converge", case, *settings, "--error", "1e-3"), 0, *phrases)


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["--error", "0"], 2, "--error: must be greater than 0"),
        (sets(grid_points=10**6), 2, "of memory"),
        (
            sets(time_scheme="ifrk44", time_step=1, equation_reaction="50*(u - u^3)"),
            1,
            "the run with step 1,",
        ),
    ],
)
def test_failures_get_one_message(case, words, status, message):
    ended(here("converge", case, *words), status, message)


@pytest.mark.parametrize("factor", [0.01, 0.25, 0.3, 0.7, 1, 3])
def test_a_power_law_is_recovered_exactly(factor):
    errors = [5 * step**2 for step in (1, 0.5, 0.25)]
    differences = Differences(*-np.diff(errors), rounding=1e-15, nominal_order=2)
    assert differences.errors == pytest.approx(errors)
    assert differences.refinement_for(5 * factor**2) == pytest.approx(factor)


HEAT = """
grid = { points = [12, 7], upper = [2, 1], boundary = ["periodic", "dirichlet"] }
time = { scheme = "strang", step = 0.05, end = 0.1 }
equation = { diffusivity = 0.3, reaction = "0" }
initial = { expression = "cos(pi*x)*sin(pi*y)" }
"""
FRONT = """
grid = { points = [20], upper = 40, boundary = "neumann" }
time = { scheme = "strang", step = 0.1, end = 40 }
equation = { diffusivity = 0.1, reaction = "u*(1 - u)*(u - 0.3)" }
initial = { expression = "1/(1 + exp((x - 20)/sqrt(0.2)))" }
"""


def on_grids(tmp_path, text, *words, run=here, **keys):
    (file := tmp_path / "grid.toml").write_text(text)
    ended(result := run("converge", file, "--grid", *words, **keys), 0)
    rows = [row.split()[-2:] for row in re.findall(r"(?m)^\d.*", result.stdout)]
    return result, rows


def error_from(exact, file, *changes):
    case = load_case(file, changes)
    with Solver(case.problem, case.initial, "strang", case.options.step) as solver:
        list(solver.steps(case.end, 1000))
        gaps = solver.gather() - exact(*solver.coordinates)
    return np.sqrt(np.mean(gaps**2)), np.abs(gaps).max()


def test_the_grids_error_is_the_true_one_on_any_ranks(tmp_path):
    def exact(x, y):
        return np.cos(np.pi * x) * np.sin(np.pi * y) * np.exp(-0.06 * np.pi**2)

    result, rows = on_grids(tmp_path, HEAT, "--error=4e-4")
    file = tmp_path / "grid.toml"
    assert list(map(float, rows[0])) == pytest.approx(error_from(exact, file), rel=0.02)
    advice = re.search(r"rms error 0.0004: (\S+\])", result.stdout)[1]
    assert 3e-4 < error_from(exact, file, advice)[0] < 4.1e-4
    assert not result.stderr and "cannot be refined" not in result.stdout
    assert on_grids(tmp_path, HEAT, run=cli, ranks=3)[1] == rows


@pytest.mark.filterwarnings("ignore:the cells are too coarse")
@pytest.mark.filterwarnings("ignore:the cells are too coarse")
def test_a_pinned_front_is_far_off_and_the_grid_named_frees_it(tmp_path):
    def exact(x):
        return 1 / (1 + np.exp((x - 20 - 40 * 0.2 * np.sqrt(0.2)) / np.sqrt(0.2)))

    result, rows = on_grids(tmp_path, FRONT)
    true = error_from(exact, file := tmp_path / "grid.toml")
    assert true[1] > 0.8 and list(map(float, rows[0])) == pytest.approx(true, rel=0.1)
    assert error_from(exact, file, re.search(r"1%: (\S+\])", result.stdout)[1])[0] < 0.015


def test_a_front_pinned_to_every_grid_does_not_pass_as_converged(tmp_path, monkeypatch):
    monkeypatch.setattr("sifrk_mpi.job.converge_grid._MOST_GRIDS", 3)
    sharp = "--set=equation.diffusivity=1e-4", "--set=initial.expression=x<20"
    result, rows = on_grids(tmp_path, FRONT, *sharp)
    assert rows[0] == ["unknown"] * 2 and "may be pinned" in result.stderr


@pytest.mark.parametrize("initial", ["{ file = 'u.npy' }", "{ random = [-1, 1] }"])
def test_data_given_by_cell_are_copied_to_the_finer_cells(tmp_path, initial):
    """Their limit is the heat equation from a staircase, which Fourier's series solves."""
    np.save(tmp_path / "u.npy", np.random.default_rng(0).uniform(size=8))
    text = f"""
        grid = {{ points = [8] }}
        time = {{ scheme = "strang", step = 0.01, end = 0.02 }}
        equation = {{ diffusivity = 1, reaction = "0" }}
        initial = {initial}
    """
    result, rows = on_grids(tmp_path, text)
    case = load_case(file := tmp_path / "grid.toml")
    with Solver(case.problem, case.initial) as solver:
        data, k = solver.gather(), np.arange(-3, 4)[:, None, None]

    def exact(x):
        waves = np.cos(2 * np.pi * k * (x - x[:, None])) * np.sinc(k / 8)
        return (waves * np.exp(-0.08 * (np.pi * k) ** 2)).sum(axis=0) @ data / 8

    assert list(map(float, rows[0])) == pytest.approx(error_from(exact, file), rel=0.05)
    assert "cannot be refined" in result.stdout
