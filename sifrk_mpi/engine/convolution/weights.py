"""The kernel of exp(θL) along one axis, and the mirror images for its boundary conditions."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from sifrk_mpi.core.arrays import Array

Walls = tuple[str, str]


def period(length: int, walls: Walls) -> int:
    """After how many cells an axis and its images repeat."""
    return length * (1 if walls[0] == "periodic" else 2 if walls[0] == walls[1] else 4)


def images(places: Array, length: int, walls: Walls) -> tuple[Array, Array]:
    """The cell whose value each place of the infinite, mirrored axis has, and its sign."""
    numbers, cells = np.divmod(places, length)
    if walls[0] == "periodic":
        return cells, np.ones_like(cells)
    lower, upper = (int(wall == "dirichlet") for wall in walls)
    flips = lower * (numbers // 2) + upper * ((numbers + 1) // 2)
    return np.where(numbers % 2, length - 1 - cells, cells), 1 - 2 * (flips % 2)


def image_offset(number: int, walls: Walls, values: Sequence[float]) -> float:
    """What is added to the image so many lengths away. A Dirichlet value b mirrors v to 2b - v."""
    if number == 0 or walls[0] == "periodic":
        return 0.0
    side = int(number > 0)
    mirrored = image_offset(2 * side - 1 - number, walls, values)
    return 2 * values[side] - mirrored if walls[side] == "dirichlet" else mirrored


@lru_cache(maxsize=16)
def kernel(a: float, repeat: int, dtype: np.dtype[Any], tail: float | None = None) -> Array:
    """w_0, …, w_R of exp(a δ²), on an axis that repeats after `repeat` cells: R ≤ repeat / 2.

    None is negative or above the one before, so the bound holds beside Dirichlet walls too.
    w_0 + 2 Σ w_m is 1 far beyond the precision, so the mean has no trend.
    """
    if a == 0 or repeat == 1:
        return np.ones(1, dtype)
    # By then the longest wave has decayed to exp(-48).
    weights = _bessel(min(a, 12 / math.sin(math.pi / repeat) ** 2))
    beyond = 2 * np.cumsum(weights[::-1])[::-1]
    tail = max(tail or 0, float(np.finfo(dtype).eps) / 2)
    radius = max(int(np.count_nonzero(beyond[1:] > tail)), 1)
    weights = _cut(weights, radius) if 2 * radius < repeat else _wrapped(weights, repeat)
    return _rounded(weights, dtype)


def _bessel(a: float) -> Array:
    """exp(-2a) I_m(2a), from the ratios of neighbours. Their recurrence is stable downwards."""
    ratios = [0.0]
    for m in range(int(17 * math.sqrt(a)) + 24, 0, -1):
        ratios.append(a / (m + a * ratios[-1]))
    weights = np.cumprod([1.0, *ratios[:0:-1]])
    return np.asarray(weights / (2 * weights.sum() - 1))


def _cut(weights: Array, radius: int) -> Array:
    """The last few weights grow alike, so that the sum and the diffusivity stay the same."""
    squares, sides = np.arange(len(weights)) ** 2.0, _sides(len(weights))
    first, end = radius, radius + 1
    while True:
        mean_square = np.average(squares[first:end], weights=sides[first:end])
        moments = sides * weights * (squares - mean_square)
        share = moments[end:].sum() / -moments[:end].sum()
        kept = weights[:end] * (1 - share)
        kept[first:] += (share + (1 - share) * 2 * weights[end:].sum()) / sides[first:end].sum()
        if first == 0 or kept[first] <= kept[first - 1]:
            return np.asarray(kept)
        first = max(2 * first - end, 0)


def _sides(count: int) -> Array:
    return np.append(1.0, np.full(count - 1, 2.0))


def _wrapped(weights: Array, repeat: int) -> Array:
    offsets = np.arange(1 - len(weights), len(weights))
    wrapped = np.bincount(offsets % repeat, weights[abs(offsets)])[: repeat // 2 + 1]
    wrapped[-1] /= 2 - repeat % 2  # Half a period away, both sides see the same cell.
    return wrapped


def _rounded(weights: Array, dtype: np.dtype[Any]) -> Array:
    """What rounding leaves of the sum goes to ever smaller weights, which hold finer digits."""
    rounded, counts = weights.astype(dtype), _sides(len(weights))
    for m in range(0, len(weights), len(weights) // 16 + 1):
        missing = -math.fsum([-1, *(counts * rounded).tolist()]) / counts[m]
        if abs(missing) < rounded[m] / 16:
            rounded[m] += missing
    return rounded
