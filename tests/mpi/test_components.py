"""The Fourier engine on components that differ in all they can, against dense exponentials."""

from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
from dense import Reference, centres, fractional_laplacian
from mpi4py import MPI
from scipy.linalg import block_diag
from transform_reference import dense_laplacian

from sifrk_mpi import Grid
from sifrk_mpi.engine.contract import Task
from sifrk_mpi.engine.fourier import decomposition
from sifrk_mpi.engine.fourier.method import Fourier
from sifrk_mpi.formula.expression import parse
from sifrk_mpi.model.bounds.stabilization import Limits
from sifrk_mpi.model.equations import Component
from sifrk_mpi.model.operators import Fractional, Laplace
from sifrk_mpi.schemes.registry import find_scheme

WORLD = MPI.COMM_WORLD
pytestmark = [pytest.mark.mpi, *[pytest.mark.slow] * (WORLD.size != 2)]
PENCILS = [2, WORLD.size // 2] if WORLD.size % 2 == 0 else [1, WORLD.size]
STEP, STEPS = 0.125, 3


@pytest.fixture(autouse=True)
def small_pieces(transpose, monkeypatch):
    monkeypatch.setenv("SIFRK_MPI_TRANSPOSE", transpose)
    monkeypatch.setattr(decomposition, "LONG_MESSAGE_BYTES", 0)
    monkeypatch.setattr(decomposition, "_PIPELINED_BYTES", 1)


def formula(text):
    return parse(text, ("a", "b", "c", "x", "t"), {}, "")


def laplace(grid, diffusivity):
    return Laplace((diffusivity,) * grid.ndim, grid.spacing)


def solve(components, kappas, middles, scheme, initial, process_grid):
    """This rank's box, its values after the steps, and the energy without any density."""
    plans = [find_scheme(scheme).plan(STEP, kappa) for kappa in kappas]
    stabilization = SimpleNamespace(
        limits=[Limits((-1, 1), *each) for each in zip(kappas, middles, strict=True)],
        reactions=[component.reaction for component in components],
        potential=None,
    )
    task = Task(components, find_scheme(scheme).plan(STEP, 0), np.dtype(float))
    with closing(Fourier().start(task, stabilization, WORLD, process_grid)) as engine:
        engine.load([each.__getitem__ for each in initial])
        engine.measure(0)  # before the engine has seen any κ
        for n in range(STEPS):
            sums = engine.step(plans, n * STEP, STEP, measure=n == STEPS - 1)
        values = np.concatenate([block.copy() for block in engine.blocks()], axis=1)
    return engine.box, values, WORLD.allreduce(sums.energy)


@pytest.mark.parametrize(("scheme", "transpose"), [("sifrk22", "messages"), ("strang", "shared")])
def test_each_has_its_own_operator_walls_kappa_and_centre(scheme):
    walls = (("dirichlet", "neumann"), "periodic", "dirichlet")
    values = [{"x": 0.5, "z": (1, -0.5)}, {"x": 0.25, "z": 0.25}, {"x": -1, "z": (0, 0.3)}]
    grids = [Grid((4, 3, 5), 0, (1, 0.8, 1.3), walls, each) for each in values]
    diffusivities, weights, middles = (0.05, 0.02, 0.1), (1, 2, 0.5), (0, 0.25, 0)
    kappas = (2, 0.5, 1) if scheme == "sifrk22" else (0, 0, 0)
    reactions = map(formula, ("a - a^3 + b*x", "a*c - b", "t - c*b"))
    operators = map(laplace, grids, diffusivities)
    parts = zip("abc", grids, operators, reactions, weights, strict=True)
    components = tuple(Component(*each, energy_weight=weight) for *each, weight in parts)
    initial = np.random.default_rng(1).uniform(-0.9, 0.9, (3, *grids[0].shape))
    box, found, energy = solve(components, kappas, middles, scheme, initial, PENCILS)

    matrices, forcings, constants = zip(*map(dense_laplacian, grids, diffusivities), strict=True)
    matrix, kappa = block_diag(*matrices), np.repeat(kappas, initial[0].size)
    steady = np.linalg.solve(matrix, -np.concatenate(forcings))

    def f(u, t):
        a, b, c = u.reshape(3, -1)
        slopes = a - a**3 + b * centres(grids[0])[0], a * c - b, t - c * b
        return np.concatenate(slopes) + kappa * (u - steady)

    u = Reference(matrix - np.diag(kappa), f, 0, steady).run(scheme, initial, STEP, STEPS)
    np.testing.assert_allclose(found, u[:, *box], 0, 1e-12)
    parts = zip(u.reshape(3, -1), matrices, forcings, constants, strict=True)
    energies = [constant - v @ matrix @ v / 2 - v @ b for v, matrix, b, constant in parts]
    assert energy == pytest.approx(np.dot(energies, weights) * grids[0].cell_volume, rel=1e-12)


@pytest.mark.parametrize(("walls", "transpose"), [("periodic", "shared"), ("neumann", "messages")])
def test_conserved_fields_beside_others(walls):
    grid, kappas, middles = Grid((10, 9), 0, (5, 4), walls), (1.5, 0, 0.5), (0.2, 0, -0.1)
    fractional = Fractional((0.1, 0.1), grid.spacing, 0.6)
    components = (
        Component("a", grid, laplace(grid, 0.3), formula("a - a^3 + b"), None, laplace(grid, 0.7)),
        Component("b", grid, fractional, formula("a - b*c")),
        Component("c", grid, laplace(grid, 0.2), formula("c - c^3 + a"), conserve_mass=True),
    )
    initial = np.random.default_rng(1).uniform(-0.9, 0.9, (3, *grid.shape))
    box, found, _ = solve(components, kappas, middles, "etdrk4", initial, [WORLD.size])

    laplacian, one = dense_laplacian(grid, 1.0)[0], np.eye(initial[0].size)
    g, off_mean = -0.7 * laplacian, one - 1 / len(one)
    matrix = block_diag(
        g @ (0.3 * laplacian - 1.5 * one),
        fractional_laplacian(grid, 0.1, 0.6),
        0.2 * laplacian - 0.5 * off_mean,
    )

    def f(u, t):
        a, b, c = u.reshape(3, -1)
        return np.r_[g @ (2.5 * a - a**3 + b), a - b * c, off_mean @ (1.5 * c - c**3 + a)]

    u = Reference(matrix, f, 0).run("etdrk4", initial, STEP, STEPS)
    np.testing.assert_allclose(found, u[:, *box], 0, 1e-12)
    for k in (0, 2):
        assert WORLD.allreduce(found[k].sum()) == pytest.approx(initial[k].sum(), abs=1e-13)
