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
