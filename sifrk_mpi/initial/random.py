"""Uniform noise that depends on the seed and the cell alone, not on who asks for it."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from sifrk_mpi.core.arrays import Box, box_shape
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief
from sifrk_mpi.initial.field import InitialField, Values, check_whole, interval


@dataclass(frozen=True)
class Random:
    """Independent values, uniform between `low` and `high`; the same on any number of ranks.

    Without a `seed`, a scalar equation takes 0, and each field of a system has noise of its own.
    """

    low: float
    high: float
    seed: int | None = None

    def __post_init__(self) -> None:
        low, high = interval((self.low, self.high), "initial.random")
        if low > high:
            raise InputError(f"the lower limit comes first: [{high}, {low}]", "initial.random")
        check_noise(0, self.seed)


def check_noise(noise: Any, seed: Any) -> None:
    if isinstance(noise, bool) or not isinstance(noise, Real) or not 0 <= float(noise) < 1e300:
        cause = f"needs an amplitude, 0 or more, such as 0.01, not {brief(noise)}"
        raise InputError(cause, "initial.noise")
    if seed is not None:
        check_whole(seed, 0, "initial.seed")


def stream(seed: int | None, field: str = "", member: int = 0) -> np.random.SeedSequence:
    """Each member (from 1) has its own stream. So has each field of a system, without a seed."""
    branch = (*field.encode(), 0) if field and seed is None else ()
    key = (*branch, member) if member else branch
    return np.random.SeedSequence(int(seed or 0), spawn_key=key)


class RandomField(InitialField):
    """Cell number n of the whole grid gets draw number n of one PCG64 stream.

    The stream jumps to any draw in O(log n), so a rank generates only its own cells.
    """

    def __init__(
        self, low: float, high: float, seeds: np.random.SeedSequence, shape: tuple[int, ...]
    ) -> None:
        self.known_range = self._low, self._high = float(low), float(high)
        self._seeds = seeds
        self._shape = shape

    def read(self, box: Box) -> Values:
        values = np.empty(box_shape(box))
        if values.size == 0:
            return values
        # Over the axes from `inner` on, the box's cells are consecutive in the whole grid.
        inner = len(box) - 1
        while inner > 0 and values.shape[inner] == self._shape[inner]:
            inner -= 1
        strides = [math.prod(self._shape[axis + 1 :]) for axis in range(len(box))]
        corner = sum(int(part.start) * stride for part, stride in zip(box, strides, strict=True))
        bits = np.random.PCG64(self._seeds)
        generator = np.random.Generator(bits)
        drawn = 0
        for index in np.ndindex(values.shape[:inner]):
            first = corner + sum(i * stride for i, stride in zip(index, strides, strict=False))
            bits.advance(first - drawn)
            drawn = first + generator.random(out=values[index]).size
        values *= self._high - self._low
        values += self._low
        return values
