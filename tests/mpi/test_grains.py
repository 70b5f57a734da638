"""Grains are coloured, numbered and moved alike on any number of ranks."""

import numpy as np
import pytest
from mpi4py import MPI
from unchecked import Solver

from sifrk_mpi.analysis import connected
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.initial import InitialField
from sifrk_mpi.initial.grains.members import Grains
from sifrk_mpi.model.grid import Grid
from sifrk_mpi.problem.system import System
from sifrk_mpi.solver import start

pytestmark = pytest.mark.mpi
GRID = Grid((13, 11, 5), boundary=("periodic", "neumann", "periodic"))
EVERYWHERE = tuple(slice(0, n) for n in GRID.shape)
PROBLEM = System(GRID, {"eta": {"count": 6, "initial": {"voronoi": 25}}})


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(start, "_PIECE_CELLS", 150)


def test_the_colouring_equals_that_of_one_rank():
    found = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        with start.initial_data(None, PROBLEM, comm) as data:
            found.append(([read(EVERYWHERE) for read in data.readers], data.warnings))
    np.testing.assert_array_equal(found[0][0], found[1][0])
    assert found[0][1] == found[1][1] != []


def test_a_fault_in_one_ranks_labels_reaches_all():
    class Labels(InitialField):
        def read(self, box):
            return (np.arange(13 * 11 * 5).reshape(GRID.shape) == 400)[box] / 2

    fields = Grains(Labels(), GRID, 6).fields()
    with (
        pytest.raises(InputError, match="whole numbers"),
        start.initial_data(fields, PROBLEM, MPI.COMM_WORLD),
    ):
        pass


def test_moves_and_numbers_equal_those_of_one_rank(monkeypatch):
    monkeypatch.setattr(connected, "TILE_CELLS", 300)
    grid = Grid((47, 37), upper=(70, 56), boundary=("periodic", "neumann"))
    density = "sum(eta^4/4 - eta^2/2) + 0.75*(sum(eta^2)^2 - sum(eta^4))"
    eta = {"count": 6, "gradient": 2, "initial": {"voronoi": 13, "seed": 2}}
    problem, found = System(grid, {"eta": eta}, density), []
    for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
        with Solver(
            problem,
            None,
            "strang",
            1,
            ramp=True,
            method="convolution",
            comm=comm,
        ) as solver:
            first = solver.grain_numbers("eta"), solver.local()["eta"]
            list(solver.steps(40, every=100))
            found.append((first, (solver.grain_numbers("eta"), solver.local()["eta"])))
    for alone, shared in zip(*found, strict=True):
        np.testing.assert_array_equal(shared[0], alone[0][solver.box])
        np.testing.assert_allclose(shared[1], alone[1][:, *solver.box], atol=1e-12)
    (numbers, eta), (later_numbers, later) = found[0]
    assert (eta.argmax(0) != later.argmax(0))[numbers == later_numbers].any(), "none has moved"
