"""The fast engines against the reference engine, and that against a dense exponential."""

from dataclasses import replace

import numpy as np
import pytest
from dense import laplacian, noise
from mpi4py import MPI
from scipy.linalg import expm

from sifrk_mpi import Field, Grid, Problem, System
from sifrk_mpi.engine.contract import Task
from sifrk_mpi.engine.methods import METHODS
from sifrk_mpi.engine.reference.engine import ReferenceEngine
from sifrk_mpi.model.bounds.stabilization import Extent, stabilize
from sifrk_mpi.model.operators import Laplace, Operator
from sifrk_mpi.schemes.registry import find_scheme

WALLS = {"x": ("dirichlet", "neumann"), "z": "dirichlet"}
WALLED = Grid((5, 4, 3), 0, 1, WALLS, {"x": 0.5, "z": (1, -0.3)})
PLANE = Grid((6, 5), 0, 6, ("neumann", "periodic"))
SPINODAL = System(PLANE, {"c": Field(conserved=True, gradient=1)}, "(c^2 - 1)^2/4")


def advanced(problem, scheme, method, step=0.2, adaptive=False):
    """The fields and the energy after two steps from noise."""
    found, u = stabilize(problem, Extent(((-0.9, 0.9),))), noise(problem.grid)
    scheme = find_scheme(scheme)
    plan = scheme.plan(step, found.limits[0].kappa * scheme.stabilized, adaptive)
    task = Task(problem.components, plan, np.dtype(float))
    if method == "reference":
        engine = ReferenceEngine(task, found)
    else:
        split = METHODS[method].process_grid(task, 1, None)
        engine = METHODS[method].start(task, found, MPI.COMM_SELF, split)
    engine.load([u.__getitem__])
    for time in (0, step):
        if adaptive:
            errors = engine.attempt([plan], time, step)
            sums = engine.accept(time + step, True)
        else:
            errors, sums = [], engine.step([plan], time, step, True)
    values = np.concatenate([block.copy() for block in engine.blocks()], axis=1)
    engine.close()
    return np.concatenate([values.ravel(), errors, [sums.energy, *sums.min, *sums.mean]])


def test_it_applies_the_matrix_exponential():
    matrix, walls = laplacian(WALLED, 0.1)
    steady = np.linalg.solve(matrix, -walls)
    exact = steady + expm(0.4 * matrix) @ (noise(WALLED).ravel() - steady)
    found = advanced(Problem(WALLED, 0.1, "0"), "strang", "reference")
    np.testing.assert_allclose(found[:-3], exact, 0, 1e-13)


@pytest.mark.parametrize(
    ("problem", "scheme", "method", "adaptive"),
    [
        (Problem(WALLED, 0.1, source="x*t"), "heun33", "convolution", False),
        (Problem(WALLED, 0.1, "u - u^3 + sin(t + y)"), "strang", "fft", True),
        (
            Problem(PLANE, operator="fractional", power=0.6, conserve_mass=True),
            "pifrk44",
            "fft",
            False,
        ),
        (SPINODAL, "etdrk4", "fft", True),
    ],
)
def test_the_fast_engines_take_the_same_steps(problem, scheme, method, adaptive):
    expected = advanced(problem, scheme, "reference", adaptive=adaptive)
    found = advanced(problem, scheme, method, adaptive=adaptive)
    np.testing.assert_allclose(found, expected, 1e-12, 1e-12)


class SwiftHohenberg(Operator):
    def symbol(self, angles):
        return -((1 + Laplace(self.diffusivity, self.spacing).symbol(angles)) ** 2)


@pytest.mark.parametrize("method", ["reference", "fft"])
@pytest.mark.parametrize("value", [None, 0.5])
def test_an_operator_need_not_take_constants_to_zero(method, value):
    grid = Grid(8, 0, 12, *(("dirichlet", {"x": value}) if value else ()))
    problem = Problem(grid, reaction="0", bounds=(-1, 3))
    operator = SwiftHohenberg((1.0,), grid.spacing)
    problem.components = (replace(problem.components[0], operator=operator),)
    # With u = b on the walls, L u = L₀ (u - b) - b, where L₀ has 0 on them.
    square, b = np.linalg.matrix_power(np.eye(8) + laplacian(grid, 1.0)[0], 2), value or 0
    steady = b - np.linalg.solve(square, np.full(8, b))
    exact = steady + expm(-0.4 * square) @ (noise(grid) - steady)
    np.testing.assert_allclose(advanced(problem, "etdrk4", method)[:-3], exact, 0, 1e-11)
