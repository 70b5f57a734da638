"""The Chebyshev series against SciPy's exponential of a sparse matrix that is built here.

The tests run on any number of ranks, and test_engines.py starts them on six.
"""

import itertools

import numpy as np
import pytest
from scipy.sparse import lil_matrix
from scipy.sparse.linalg import expm_multiply, spsolve

from sifrk_mpi import Grid, Problem, Solver

POINTS, SPACING = (9, 5, 7), (1.0, 0.5, 2.0)
WALLS, VALUES = {"x": "dirichlet", "z": "neumann"}, {"x": (1.0, 0.25)}
BODY = "sin(2.1*x + 5*y) + cos(1.3*z + x*y) > -0.3 and z < 11"  # The top layers are empty.
DIFFUSIVITY = "0.2 + x*z/40"
Z, Y, X = np.meshgrid(
    *((np.arange(n) + 0.5) * h for n, h in zip(POINTS[::-1], SPACING[::-1], strict=True)),
    indexing="ij",
)
INSIDE = (np.sin(2.1 * X + 5 * Y) + np.cos(1.3 * Z + X * Y) > -0.3) & (Z < 11)
START = np.random.default_rng(0).uniform(0, 1, INSIDE.shape)


def augmented_matrix(surface):
    """[[L, b], [0, 0]] on the cells inside, by finite volumes."""
    numbers, size = np.cumsum(INSIDE).reshape(INSIDE.shape) - 1, INSIDE.sum()
    matrix, d = lil_matrix((size + 1, size + 1)), 0.2 + X * Z / 40
    for cell, axis, side in itertools.product(map(tuple, np.argwhere(INSIDE)), range(3), (0, 1)):
        other, n, row = list(cell), POINTS[2 - axis], numbers[cell]
        other[axis] += 2 * side - 1
        beyond = not 0 <= other[axis] < n and axis != 1
        other[axis] %= n
        value = (VALUES["x"][side] if axis == 2 else None) if beyond else surface
        if not beyond and INSIDE[*other]:
            coupling, column, value = 2 / (1 / d[cell] + 1 / d[*other]), numbers[*other], 1.0
        elif value is None:
            continue
        else:
            coupling, column = 2 * d[cell], size
        matrix[row, row] -= coupling / SPACING[2 - axis] ** 2
        matrix[row, column] += value * coupling / SPACING[2 - axis] ** 2
    return matrix.tocsc()


def solved(step, steps, surface=None, walls=WALLS, **options):
    """The field on this rank, and its box."""
    upper = np.multiply(POINTS, SPACING)
    grid = Grid(POINTS, 0, upper, walls, VALUES if walls is WALLS else None, domain=BODY)
    problem = Problem(grid, DIFFUSIVITY, "0", surface_value=surface)
    options |= {"method": "convolution", "accuracy": {"check": "off"}}
    with Solver(problem, START, "strang", step, **options) as solver:
        list(solver.steps(steps * step))
        return solver.local(), solver.box


def on_grid(values):
    field = np.full(INSIDE.shape, np.nan)
    field[INSIDE] = values
    return field


@pytest.mark.parametrize(
    ("step", "surface", "tail", "error"),
    [
        (0.7, None, None, 1e-13),
        pytest.param(0.7, 0.6, None, 1e-13, marks=pytest.mark.slow),
        pytest.param(1e-19, None, None, 1e-15, marks=pytest.mark.slow),  # a single term
        pytest.param(3e-3, 0.6, None, 1e-14, marks=pytest.mark.slow),
        pytest.param(5.0, None, 1e-5, 1e-4, marks=pytest.mark.slow),
    ],
)
def test_against_the_sparse_exponential(step, surface, tail, error):
    exact = expm_multiply(2 * step * augmented_matrix(surface), np.append(START[INSIDE], 1))
    found, box = solved(step, 2, surface, kernel_tail=tail)
    np.testing.assert_allclose(found, on_grid(exact[:-1])[box], 0, error)


@pytest.mark.slow
def test_a_step_of_thousands_of_terms_reaches_the_steady_state():
    matrix = augmented_matrix(0.6)
    steady = spsolve(matrix[:-1, :-1], -matrix[:-1, -1].toarray())
    found, box = solved(2e4, 1, 0.6)
    np.testing.assert_allclose(found, on_grid(steady)[box], 0, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_mass_has_no_trend_even_under_a_short_series(precision):
    from mpi4py import MPI

    found, _ = solved(0.5, 300, walls="neumann", kernel_tail=1e-3, precision=precision)
    mass = MPI.COMM_WORLD.allreduce(np.nansum(found, dtype=float))
    assert mass == pytest.approx(START[INSIDE].sum(), rel=100 * float(np.finfo(precision).eps))
