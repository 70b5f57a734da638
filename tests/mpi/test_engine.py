"""Every process grid and every transpose, with uneven splits."""

import numpy as np
import pytest
from mpi4py import MPI
from transform_reference import assert_solver_agrees
from unchecked import Solver

from sifrk_mpi import Grid, InputError, Problem, Random, SolverError
from sifrk_mpi.engine.fourier import decomposition
from sifrk_mpi.solver import readout

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD
WALLS = (("neumann", "dirichlet"), "dirichlet", "neumann")
SPLITS = [[y, WORLD.size // y] for y in range(1, WORLD.size + 1) if WORLD.size % y == 0]


@pytest.fixture(params=["shared", "in pieces", "whole"])
def transpose(request, monkeypatch):
    if request.param != "shared":
        monkeypatch.setenv("SIFRK_MPI_TRANSPOSE", "messages")
    monkeypatch.setattr(decomposition, "LONG_MESSAGE_BYTES", 0)
    if request.param == "in pieces":
        for name in ("_BATCH_BYTES", "_PIPELINED_BYTES"):
            monkeypatch.setattr(decomposition, name, 1)


@pytest.mark.parametrize("split", SPLITS, ids=str)
@pytest.mark.parametrize("walls", ["periodic", WALLS], ids=str)
def test_every_process_grid(transpose, split, walls):
    assert_solver_agrees(Grid((38, 29, 13), boundary=walls), process_grid=split)


@pytest.mark.parametrize("points", [(31, 23), (12, 7, 1), (1, 7, 11), (2, 3, 7)], ids=str)
def test_flat_grids(transpose, points):
    assert_solver_agrees(Grid(points, boundary="neumann"))


@pytest.mark.parametrize("split", SPLITS, ids=str)
def test_chunks_come_in_step_and_tile_the_field(split, monkeypatch):
    monkeypatch.setattr(readout, "CHUNK_BYTES", 1)
    grid = Grid((11, 7, 13))
    with Solver(Problem(grid), "(x + 10*y + 100*z)/111", process_grid=split) as solver:
        counts = WORLD.allgather(sum(1 for _ in solver.chunks()))
        whole = solver.gather(root=WORLD.size - 1)
    assert counts == [-(-13 // split[1])] * WORLD.size
    if WORLD.rank == WORLD.size - 1:
        x, y, z = grid.coordinates()
        np.testing.assert_allclose(whole, (x + 10 * y + 100 * z) / 111, 0, 1e-15)
    else:
        assert whole is None


def test_any_communicator():
    half = WORLD.Split(WORLD.rank % 2)
    assert_solver_agrees(Grid((9, 8, 7 + WORLD.rank % 2)), comm=half)
    half.Free()


def test_bad_data_on_one_rank_is_raised_on_all():
    u = np.zeros((7, 6, 12))
    u[-1, -1, -1] = np.nan
    with pytest.raises(InputError, match="NaN"):
        Solver(Problem(Grid((12, 6, 7))), u)


@pytest.mark.parametrize("every", [1, 100])
def test_a_value_that_is_not_finite_stops_all_ranks_at_its_step(every):
    def source(x, y, z, t):
        return np.where((t > 0.22) & (z > 0.9), np.nan, 0)

    problem = Problem(Grid((12, 6, 7)), source=source)
    with Solver(problem, Random(-1, 1), step=0.1) as solver:
        with pytest.raises(SolverError, match=r"step 3, t = 0\.3"):
            list(solver.steps(1, every))
        assert solver.step_count == 3


quick_on_two_ranks = pytest.mark.mpi if WORLD.size == 2 else pytest.mark.slow
UNEQUAL = {"boundary": {"x": "dirichlet", "z": "dirichlet"}, "boundary_values": {"z": (1, -0.5)}}
ONE_VALUE = {"boundary": {"y": "dirichlet"}, "boundary_values": {"y": 0.5}}


@pytest.mark.parametrize(
    ("method", "scheme", "walls", "conserve_mass", "precision"),
    [
        ("fft", "strang", UNEQUAL, False, "float64"),
        ("fft", "pifrk44", {}, True, "float64"),
        ("fft", "sifrk22", UNEQUAL, False, "float32"),
        ("convolution", "strang", UNEQUAL, False, "float32"),
        ("convolution", "mclachlan", UNEQUAL, False, "float64"),
        (
            "convolution",
            "sifrk22",
            ONE_VALUE,
            False,
            "float64",
        ),
    ],
)
@quick_on_two_ranks
def test_an_edited_state_goes_on_like_new_initial_data(
    method, scheme, walls, conserve_mass, precision
):
    grid = Grid((9, 7, 11), **walls)
    problem = Problem(grid, 0.02, conserve_mass=conserve_mass)
    options = {"method": method, "precision": precision}

    def change(box, u):
        x, y, z = grid.coordinates(box)
        u[...] = u / 2 + (x + 2 * y - z) / 8

    def step_on_one_rank(initial):
        with Solver(problem, initial, scheme, 0.1, comm=MPI.COMM_SELF, **options) as solver:
            solver.advance(0.1)
            return solver.local()

    start = np.random.default_rng(1).uniform(-0.9, 0.9, grid.shape)
    change(tuple(slice(0, n) for n in grid.shape), edited := step_on_one_rank(start))
    expected = step_on_one_rank(edited)
    with Solver(
        problem, start, scheme, 0.1, process_grid=SPLITS[len(SPLITS) // 2], **options
    ) as solver:
        solver.advance(0.1, measure=False)
        solver._run.engine.edit(change)
        solver.advance(0.2)
        tolerance = 2e-6 if precision == "float32" else 1e-13
        np.testing.assert_allclose(solver.local(), expected[solver.box], 0, tolerance)
