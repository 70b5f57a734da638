"""A solver starts anew once it has chosen, and its ranks' blocks may then be others."""

import numpy as np
import pytest
from mpi4py import MPI

from sifrk_mpi import Grid, Problem, Random, Solver

pytestmark = [pytest.mark.mpi, pytest.mark.slow]


def test_a_block_that_one_rank_has_seen_stays():
    problem = Problem(Grid((13, 7), 0, (13, 7)), 3)
    with Solver(problem, Random(-0.9, 0.9), "strang", accuracy={"target": 1e-3}) as solver:
        box = solver.box if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1 else None
        list(solver.steps(1))
        assert box in (None, solver.box)
        assert all(each == solver.chosen for each in MPI.COMM_WORLD.allgather(solver.chosen))
        assert np.isclose(solver.accuracy["rms"], 6e-4, atol=4e-4, rtol=0)
