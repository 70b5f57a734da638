"""Functions of an L with constant coefficients, by a dense transform along each axis."""

import math
from collections.abc import Sequence

import numpy as np

from sifrk_mpi.core.arrays import Array

_SERIES_TERMS = 16  # of φ_k(z) = Σ zⁿ/(n + k)! for |z| < ½


def phi(order: int, z: Array) -> Array:
    """φ_0 = exp z, and φ_(k+1) = (φ_k - 1/k!)/z."""
    with np.errstate(all="ignore"):
        values = np.exp(z)
        for k in range(order):
            values = (values - 1 / math.factorial(k)) / z
    if order and (near := np.abs(z) < 0.5).any():
        series = [1 / math.factorial(n + order) for n in reversed(range(_SERIES_TERMS))]
        values[near] = np.polyval(series, z[near])
    return np.asarray(values)


def axis_modes(n: int, walls: tuple[str, str]) -> tuple[Array, Array]:
    """Each mode's phase advance per cell, and the orthonormal modes as [mode, cell]."""
    k, x = np.arange(n), np.arange(n) + 0.5
    if walls[0] == "periodic":  # the Hartley transform, which is real
        phases = 2 * np.pi / n * (np.outer(k, k) % n)
        angles, modes = 2 * np.pi / n * np.minimum(k, n - k), np.cos(phases) + np.sin(phases)
    else:
        angles = np.pi / n * (k + walls.count("dirichlet") / 2)
        modes = (np.sin if walls[0] == "dirichlet" else np.cos)(np.outer(angles, x))
    return angles, modes / np.linalg.norm(modes, axis=1, keepdims=True)


def along_axes(matrices: Sequence[Array], values: Array) -> Array:
    """Applies a matrix along each of x, y and z."""
    shape, inner = values.shape, len(matrices[0])
    values = values.reshape(-1, inner) @ matrices[0].T
    for matrix in matrices[1:]:
        values = matrix @ values.reshape(-1, len(matrix), inner)
        inner *= len(matrix)
    return values.reshape(shape)
