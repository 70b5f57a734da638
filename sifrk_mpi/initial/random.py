"""Uniform noise that depends on the seed and the cell alone, not on who asks for it."""

import math
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from sifrk_mpi.errors import InputError
from sifrk_mpi.initial.field import InitialField, Values, box_shape, interval
from sifrk_mpi.model.grid import Box
from sifrk_mpi.text import brief


@dataclass(frozen=True)
class Random:
    """Independent values, uniform between `low` and `high`; the same on any number of ranks."""

    low: float
    high: float
    seed: int = 0

    def __post_init__(self) -> None:
        low, high = interval((self.low, self.high), "initial.random")
        if low > high:
            raise InputError(f"the lower limit comes first: [{high}, {low}]", "initial.random")
        if not isinstance(self.seed, Integral) or self.seed < 0:
            cause = f"must be a whole number, 0 or more, not {brief(self.seed)}"
            raise InputError(cause, "initial.seed")


class RandomField(InitialField):
    """Cell number n of the whole grid gets draw number n of one PCG64 stream.

    The stream jumps to any draw in O(log n), so a rank generates only its own cells.
    """

    def __init__(self, random: Random, shape: tuple[int, ...]) -> None:
        self.known_range = (float(random.low), float(random.high))
        self._random = random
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
        stream = np.random.PCG64(int(self._random.seed))
        generator = np.random.Generator(stream)
        drawn = 0
        for index in np.ndindex(values.shape[:inner]):
            first = corner + sum(i * stride for i, stride in zip(index, strides, strict=False))
            stream.advance(first - drawn)
            drawn = first + generator.random(out=values[index]).size
        values *= self._random.high - self._random.low
        values += self._random.low
        return values
