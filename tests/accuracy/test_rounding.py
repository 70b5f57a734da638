"""A guarantee is never followed by a failure."""

import numpy as np
import pytest
from checks.silent_errors import advised

from sifrk_mpi import Field, Grid, InputError, Problem, Random, Solver, System

pytestmark = pytest.mark.filterwarnings("ignore::sifrk_mpi.SolverWarning")  # Each test reads them.
LINE = Grid(64, boundary="neumann")


@pytest.mark.parametrize(
    ("reaction", "initial", "scheme", "precision"),
    [
        ("-u^1.5", "where(x < 0.3, 1, 0)", "sifrk22", "float64"),
        ("(1 - u)^1.5", "where(x < 0.3, 1, 0)", "strang", "float32"),
        ("-u*(1 - u^2)^1.5", "where(x < 0.3, 1, -1)", "etdrk2", "float64"),
    ],
)
def test_a_reaction_that_is_undefined_beyond_a_bound(reaction, initial, scheme, precision):
    with Solver(Problem(LINE, 1e-5, reaction), initial, scheme, precision=precision) as solver:
        *_, state = solver.steps(2)
        assert solver.bound_guaranteed and np.isfinite(state.energy) and state.max_norm < 1 + 1e-4
        if reaction == "-u^1.5":
            assert solver.gather()[0] == pytest.approx(1 / (1 + 2 / 2) ** 2, abs=1e-4)


def test_a_field_that_another_fields_reaction_needs_within_its_bounds():
    a = Field(diffusivity=1e-5, reaction="-a", initial="where(x < 0.3, 1, 0)")
    b = Field(diffusivity=0, reaction="a^1.5 - b", initial=0)
    with Solver(System(LINE, {"a": a, "b": b})) as solver:
        list(solver.steps(1))
        assert solver.bound_guaranteed
        assert solver.gather()["b"][0] == pytest.approx(2 * (np.exp(-1) - np.exp(-1.5)), abs=1e-5)


@pytest.mark.parametrize("walls", ["neumann", "dirichlet"])
def test_a_front_into_an_unstable_state(walls):
    grid = Grid(512, 0, 256, walls, {"x": (1, 0)} if walls == "dirichlet" else None)
    problem, start = Problem(grid, 1, "u*(1 - u)"), "where(x < 10, 1, 0)"
    with Solver(problem, start, "etdrk2", 0.1) as solver:
        assert min(state.min for state in solver.steps(60, every=10)) > -1e-12
        (warning,) = solver.warnings
        assert "unstable state u = 0" in warning
        assert not solver.bound_guaranteed and "convolution" in solver.bound_reason
    with Solver(problem, start, **advised(warning)) as solver:
        *_, state = solver.steps(60, every=1000)
        # Bramson's front is at 2t - 1.5 ln t, give or take a constant.
        assert state.mean * 256 - 10 == pytest.approx(120 - 1.5 * np.log(60), abs=3)
        assert state.min < 1e-30 and not solver.warnings


def test_a_front_that_outruns_rounding_is_not_warned_of():
    problem = Problem(Grid(64, 0, 32, "neumann"), 1, "u*(1 - u)")
    with Solver(problem, "where(x < 10, 1, 0)", "strang", 0.2) as solver:
        *_, state = solver.steps(100, every=1000)
        assert state.min == pytest.approx(1) and not solver.warnings


@pytest.mark.parametrize(
    ("reaction", "top"), [("1e22 - 1e-22*u^2", 1e22), ("-u", 1e38), ("u - 1e25*u^2", 1e-25)]
)
def test_float32_refuses_what_it_cannot_hold(reaction, top):
    with pytest.raises(InputError, match=r"solver.precision: .*float32's range"):
        Solver(Problem(LINE, 1e-3, reaction), Random(0, top), precision="float32")


@pytest.mark.parametrize(("precision", "claimed"), [("float32", False), ("float64", True)])
def test_drift_withdraws_the_claim(precision, claimed):
    start = "where(x < 0.5, 1, -1)"
    with Solver(Problem(LINE, 1e-4), start, step=1e-5, precision=precision) as solver:
        list(solver.steps(1e-3, every=100))
        assert solver.bound_guaranteed
        solver.advance(0.3)
        assert solver.bound_guaranteed == claimed == (not solver.warnings)
        assert claimed or advised(solver.warnings[0]) == {"precision": "float64"}


@pytest.mark.parametrize(("end", "is_swamped"), [(100, False), (200, True)])
def test_rounding_on_an_unstable_mixture(end, is_swamped):
    """Its fastest wave grows at f″²/4 = 0.235, ahead of a front of speed 1.6."""
    c = Field(conserved=True, gradient=1, initial="0.1 + 0.5*(x < 5)")
    mixture = System(Grid(512, 0, 512, "neumann"), {"c": c}, "(c^2 - 1)^2/4")
    with Solver(mixture, step=0.25) as solver:
        list(solver.steps(end, every=1000))
        assert (np.ptp(solver.gather()["c"][450:]) > 0.01) == is_swamped
    assert any("unstable state c = 0.1," in text for text in solver.warnings) == is_swamped
