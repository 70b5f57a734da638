"""The convolution engine on one rank: every scheme, and what it keeps exactly."""

import numpy as np
import pytest
from dense import Reference, assert_agrees, double_well, laplacian, noise
from methods import assert_methods_agree
from mpi4py import MPI
from unchecked import Solver

from sifrk_mpi import Grid, Problem, SolverError
from sifrk_mpi.case import load_case
from sifrk_mpi.jit import compiler

WALLS = ("dirichlet", "periodic", "dirichlet")
SCHEMES = ["strang", "ifrk44", "sifrk11", "sifrk22", "sifrk42", "heun33", "ssp33", "sifrk64"]


@pytest.mark.parametrize("scheme", [*SCHEMES, "pifrk44", "mclachlan"])
def test_schemes_against_dense_exponentials(scheme):
    grid = Grid((4, 3, 5), 0, 1, WALLS, {"x": (1, -0.5), "z": (0.2, 0)})
    matrix, walls = laplacian(grid, (0.02, 0.5, 0.1))
    lift = np.linalg.solve(matrix, -walls)
    reference = Reference(matrix, double_well, 2, lift)
    assert_agrees(Problem(grid, (0.02, 0.5, 0.1)), reference, scheme, method="convolution")


@pytest.mark.parametrize("scheme", ["strang", "ifrk44", "pifrk44"])
def test_adaptive_steps_are_those_of_the_fft(scheme):
    grid = Grid((9, 7), 0, 1, "dirichlet", {"x": (1, -0.5)})
    assert_methods_agree(Problem(grid, 0.02, source="0.1*x*y*t"), scheme, tolerance=1e-3)


@pytest.mark.parametrize("lower", ["dirichlet", "neumann"])
@pytest.mark.parametrize("upper", ["dirichlet", "neumann"])
@pytest.mark.parametrize("diffusivity", [0.01, 3, 1e9])
@pytest.mark.filterwarnings("ignore:grid.boundary_values. .* is ignored")
def test_walls_under_kernels_of_any_length(lower, upper, diffusivity):
    values = {"y": (0.7, -0.2)} if "dirichlet" in (lower, upper) else None
    grid = Grid((9, 6), 0, 1, {"x": "neumann", "y": [lower, upper]}, values)
    for scheme in ("strang", "sifrk22"):
        assert_methods_agree(Problem(grid, (0.01, diffusivity)), scheme, energy=diffusivity < 1e9)


def test_python_functions():
    grid = Grid((9, 7), 0, 1, "neumann")
    problem = Problem(
        grid, 0.02, lambda u: u - u**3, source=lambda x, y, t: x * y * t / 9, bounds=(-2, 2)
    )
    for scheme in ("strang", "sifrk22"):
        assert_methods_agree(problem, scheme)


def test_vectors_of_512_bits(monkeypatch):
    monkeypatch.setattr(compiler, "VECTOR_BYTES", 64)
    grid = Grid((71, 3), 0, 1, ("neumann", "periodic"))
    reference = Reference(laplacian(grid, 0.003)[0], double_well, 2)
    assert_agrees(Problem(grid, 0.003), reference, "sifrk11", method="convolution")


def test_float32():
    problem = Problem(Grid((141, 11), 0, 1, ("neumann", "periodic")), 0.003)
    assert_methods_agree(problem, "strang", precision="float32")


def final(problem, initial, scheme, step, end, **options):
    with Solver(problem, initial, scheme, step, method="convolution", **options) as solver:
        list(solver.steps(end, every=10**9))
        return solver.local()


def test_a_wider_tail_errs_by_about_that_tail():
    problem = Problem(Grid(200), 1e-3, "0")
    exact, cut = (
        final(problem, noise(problem.grid), "strang", 0.1, 0.1, kernel_tail=tail)
        for tail in (None, 1e-6)
    )
    assert 1e-9 < abs(cut - exact).max() < 4e-6


@pytest.mark.parametrize("tail", [1e-2, 1e-5])
@pytest.mark.parametrize("upper", ["dirichlet", "neumann"])
def test_a_wide_tail_keeps_the_bound_beside_a_wall(upper, tail):
    """Each row of the identity diffuses on its own, under ever longer kernels."""
    problem = Problem(
        Grid((24, 24), 0, 24, {"x": ["dirichlet", upper]}), (1, 0), "0", bounds=(0, 1)
    )
    for step in (0.1, 4, 25, 60, 150):
        assert final(problem, np.eye(24), "sifrk11", step, step, kernel_tail=tail).min() > -1e-15


@pytest.mark.parametrize("step", [1e-3, 0.3])
@pytest.mark.filterwarnings("ignore:in float32, the rounding")
def test_float32_does_not_drift(step):
    """Each row is a constant of its own. A bias of a tenth of a unit would move it by 200."""
    problem = Problem(Grid((64, 40), 0, 1, "neumann"), (0.01, 0), "0", bounds=(-1, 1))
    initial = np.repeat(np.linspace(0.51, 0.99, 40, dtype="f4")[:, None], 64, axis=1)
    found = final(problem, initial, "strang", step, 2000 * step, precision="float32")
    assert abs(found - initial).max() <= 20 * 2**-24


@pytest.mark.parametrize("scheme", ["strang", "ifrk44"])
@pytest.mark.parametrize("sides", ["neumann", "dirichlet"])
def test_zero_stays_zero_beyond_the_reach_of_a_wall_that_holds_one(scheme, sides):
    grid = Grid((200, 5), 0, (200, 20), ("dirichlet", sides), {"x": (1, 0)})
    u = final(Problem(grid, 1, "u*(1 - u)", bounds=(0, 1)), 0.0, scheme, 0.2, 1)
    assert u[:, 0].min() > 0.5
    assert not u[:, 120:].any()


def test_tails_hold_no_subnormal_numbers_and_numpy_still_does():
    problem = Problem(Grid(600, 0, 600), 1, "u*(1 - u)", bounds=(0, 1))
    u = final(problem, "where(abs(x - 300) < 5, 1, 0)", "strang", 0.1, 3, precision="float32")
    assert np.finfo("f4").tiny <= u[u != 0].min() < 1e-35
    assert np.float64(1e-300) * 1e-10 > 0


def test_one_bad_cell_is_found_without_a_history_row():
    problem = Problem(Grid((70, 9)), 1e-9, source="where(x > 0.99 and y > 0.9, 1/(t - 1), 0)")
    with Solver(problem, 0.0, "strang", 0.25, method="convolution") as solver:
        for _ in range(3):
            solver.advance(2, measure=False)
        with pytest.raises(SolverError, match="finite"):
            solver.advance(2, measure=False)


def test_the_fisher_front_moves_at_the_right_speed():
    case = load_case("fisher")
    given = case.problem, case.initial, case.options
    with Solver.for_run(*given, MPI.COMM_SELF, case.end) as solver:
        u = solver.local()
        first, last = (400 * list(solver.steps(t, 10**9))[-1].mean for t in (100, 150))
        assert solver.bound_guaranteed
        assert not solver.warnings

    def bramson(t):
        """With the h²/12 that the grid adds to the speed."""
        return (2 + 0.1**2 / 12) * t - 1.5 * np.log(t)

    assert last - first == pytest.approx(bramson(150) - bramson(100), rel=1e-3)

    def slope(u):
        return np.convolve(np.r_[u[0], u, u[-1]], [100, -199, 100], "valid") - u * u

    for _ in range(150 * 250):  # The midpoint rule on the stencil keeps zeros too.
        u = u + slope(u + slope(u) / 500) / 250
    assert last == pytest.approx(400 * u.mean(), abs=0.005)
