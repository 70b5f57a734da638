"""The convolution on all ranks, beside the FFT on one. They share no linear part."""

import numpy as np
from dense import noise
from mpi4py import MPI
from unchecked import Solver

from sifrk_mpi import Problem


def assert_methods_agree(problem, scheme, energy=True, process_grid=None, **options):
    """In some history rows, in the count of steps, and in a state that no row has formed."""
    world, expected = MPI.COMM_WORLD, None
    if world.rank == 0:
        expected = _run(problem, scheme, comm=MPI.COMM_SELF, **options)
    rows, count, _, fields = world.bcast(expected)
    options |= {"method": "convolution", "process_grid": process_grid}
    own_rows, own_count, box, own_fields = _run(problem, scheme, **options)

    single = options.get("precision") == "float32"
    close = {"rtol": 0, "atol": 3e-6 if single else 1e-12}
    assert own_count == count
    np.testing.assert_allclose(own_rows[:, :3], rows[:, :3], **close)
    if energy:
        np.testing.assert_allclose(own_rows[:, 3], rows[:, 3], rtol=1e-4 if single else 1e-10)
    for name, values in own_fields.items():
        np.testing.assert_allclose(values, fields[name][..., *box], **close)


def _run(problem, scheme, **options):
    initial = noise(problem.grid) if isinstance(problem, Problem) else None
    with Solver(problem, initial, scheme, 0.1, **options) as solver:
        rows = [(s.min, s.max, s.mean, s.energy or 0) for s in solver.steps(0.45, every=2)]
        solver.advance(0.5, measure=False)
        fields = problem.view.by_field(solver.local())
        return np.array(rows), solver.step_count, solver.box, fields
