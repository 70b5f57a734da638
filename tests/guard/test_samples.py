"""The tiny problems, their engine and their reference, against dense matrices and SciPy."""

import numpy as np
import pytest
from dense import laplacian

from sifrk_mpi import Field, Grid, Problem, Solver, System
from sifrk_mpi.guard.mesh import Mesh, graded_axis
from sifrk_mpi.guard.miniature import Budget, Miniature, TinyEngine
from sifrk_mpi.guard.samples import draw_samples
from sifrk_mpi.guard.slopes import Slopes

WALLED = Grid((5, 4, 3), 0, 1, ("dirichlet", "neumann", "periodic"), {"x": (0.5, -0.2)})
PLANE = Grid((6, 5), 0, 3, ("periodic", "neumann"))
DRIVEN = Problem(WALLED, 0.05, source="t*x - y")
SPINODAL = System(PLANE, {"c": Field(conserved=True, gradient=0.1)}, "(1 - c^2)^2/4")


def samples_of(problem, u):
    return draw_samples(problem.components, [u.__getitem__], [(u.min(), u.max())], 2.0, 0.0)


@pytest.mark.parametrize(
    ("problem", "scheme"),
    [
        (DRIVEN, "heun33"),
        (DRIVEN, "strang"),
        (Problem(PLANE, 0.1, operator="fractional", power=0.6, conserve_mass=True), "pifrk44"),
        (SPINODAL, "etdrk4"),
    ],
)
def test_the_tiny_engine_takes_the_solvers_steps(problem, scheme):
    u = np.random.default_rng(0).uniform(-0.9, 0.9, problem.grid.shape)
    with Solver(problem, {"c": u} if problem.is_system else u, scheme, 0.25) as solver:
        list(solver.steps(0.5))
        ((_, expected),), setup = list(solver.chunks()), solver.setup
    slopes = Slopes(problem.components, setup.stabilization.reactions)
    known = problem.components, setup.stabilization.limits, slopes, Budget(1e6)
    miniature = Miniature(*samples_of(problem, u), *known)
    engine = TinyEngine(miniature)
    for time in (0, 0.25):
        engine.step(setup.control.plans(0.25), time, 0.25, False)
    np.testing.assert_allclose(miniature.values(engine.state).ravel(), expected.ravel(), 0, 1e-9)


@pytest.mark.parametrize("wall", ["periodic", "neumann", "dirichlet"])
def test_a_graded_line_keeps_the_slowest_and_the_fastest_decay(wall):
    grid = Grid(600, boundary=wall)
    mesh = Mesh(grid, [graded_axis(grid, 0, 96, [200], 24)])
    rates = np.sort(-mesh.eigenvalues(Problem(grid).components[0].operator))
    exact = np.linalg.eigvalsh(-laplacian(grid, 1.0)[0])
    np.testing.assert_allclose(rates[:3], exact[:3], rtol=0.02, atol=1e-8)
    assert rates[-1] > exact[-1] / 2


def test_the_line_crosses_a_front_and_a_missed_spot_becomes_a_constant():
    grid = Grid((300, 500))
    u = np.where(np.arange(500)[:, np.newaxis] < 333, 0.0, 1.0) + np.zeros(300)
    u[0, 0] = 5
    _, line, spot = samples_of(Problem(grid, 1e-6), u)
    cells = line.mesh.axes[1].cells
    jump = np.argmax(np.diff(line.data[0]))
    assert cells[jump] < 333 <= cells[jump + 1] <= cells[jump] + 2
    assert spot.data.tolist() == [[5]]
