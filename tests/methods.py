"""The convolution on all ranks, beside the FFT on each rank alone. They share no linear part."""

import numpy as np
from dense import noise
from mpi4py import MPI

from sifrk_mpi import Solver


def assert_methods_agree(problem, scheme, energy=True, process_grid=None, **options):
    """In some history rows, in the count of steps, and in a state that no row has formed."""
    initial = None if problem.is_system else noise(problem.grid)
    single = options.get("precision") == "float32"
    close = {"rtol": 0, "atol": 3e-6 if single else 1e-12}
    fft = Solver(problem, initial, scheme, 0.1, comm=MPI.COMM_SELF, **options)
    options |= {"method": "convolution", "process_grid": process_grid}
    with fft, Solver(problem, initial, scheme, 0.1, **options) as convolution:
        for a, b in zip(fft.steps(0.45, every=2), convolution.steps(0.45, every=2), strict=True):
            np.testing.assert_allclose([b.min, b.max, b.mean], [a.min, a.max, a.mean], **close)
            if energy and a.energy is not None:
                np.testing.assert_allclose(b.energy, a.energy, rtol=1e-4 if single else 1e-10)
        for solver in (fft, convolution):
            solver.advance(0.5, measure=False)
        assert fft.step_count == convolution.step_count
        expected, found = (
            solver.local() if problem.is_system else {"u": solver.local()}
            for solver in (fft, convolution)
        )
        for name, values in found.items():
            np.testing.assert_allclose(values, expected[name][..., *convolution.box], **close)
