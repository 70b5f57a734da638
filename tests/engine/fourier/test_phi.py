"""The φ functions against their series in exact arithmetic, above all where they would cancel."""

import math
from fractions import Fraction

import numpy as np
import pytest

from sifrk_mpi.engine.fourier.stage_kernel import phis
from sifrk_mpi.jit import bind
from sifrk_mpi.jit.functions import exp


def tabulate(code, z, n, table, *, highest):
    for j, width in code.vectors(0, n, z.width):
        for k, phi in enumerate(phis(highest, z.load(j, width), exp(z.load(j, width)))):
            table.store(k * n + j, phi)


def exact(order, z):
    if z < -60:
        return -sum(z ** (k - order) / math.factorial(k) for k in range(order))
    terms = range(25 + 4 * int(abs(z)))
    return float(sum(Fraction(z) ** n / math.factorial(n + order) for n in terms))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("highest", [1, 2, 3])
def test_each_is_right_to_a_few_roundings(highest, dtype):
    sizes = np.r_[0, 1e-30, np.geomspace(1e-9, 0.1, 9), np.linspace(0.125, 2, 31)]
    z = np.r_[sizes, -sizes, -5, -20, -100, -1e6, -1e30].astype(dtype)
    table = np.zeros((highest + 1, len(z)), dtype)
    bind(tabulate, z=z, n=len(z), table=table, highest=highest)()
    for order in range(1, highest + 1):
        expected = [exact(order, each) for each in z.tolist()]
        np.testing.assert_allclose(table[order], expected, 12 * np.finfo(dtype).eps)
