"""The functions of exponential integrators: φ_0 = exp z, and φ_(k+1) = (φ_k - 1/k!) / z."""

import itertools
import math

import numpy as np

from sifrk_mpi.jit import Value, where
from sifrk_mpi.jit.functions import polynomial


def phis(highest: int, z: Value, exp_z: Value) -> list[Value]:
    """φ_0 to φ_highest. Near 0, where the recurrence cancels, it runs down from one series."""
    if not highest:
        return [exp_z]
    upwards, reciprocal = [exp_z], 1 / z
    for k in range(highest):
        upwards.append((upwards[k] - 1 / math.factorial(k)) * reciprocal)
    radius = 2.0 ** (highest - 3)  # Each order loses a factor 1/|z| of accuracy outside it.
    downwards = {highest: _series(highest, z, radius)}
    for k in range(highest - 1, 0, -1):
        downwards[k] = downwards[k + 1] * z + 1 / math.factorial(k)
    near = abs(z) < radius
    return [exp_z, *(where(near, downwards[k], upwards[k]) for k in range(1, highest + 1))]


def _series(order: int, z: Value, radius: float) -> Value:
    """Σ zⁿ/(n + order)!, as its even and odd halves, which the processor works on side by side."""
    least = float(np.finfo(f"f{z.itemsize}").eps) / math.factorial(order)
    count = next(n for n in itertools.count() if radius**n / math.factorial(n + order) < least)
    coefficients, square = [1 / math.factorial(n + order) for n in range(count)], z * z
    return polynomial(square, coefficients[1::2]) * z + polynomial(square, coefficients[::2])
