"""How far a solution is from the second one, in shares of each field's range over the run."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.stepping.setup import Setup

WRONG_RMS, WRONG_MAX = 0.025, 0.075
_LEAST_RANGE = 0.02  # of a field's size: a state that hardly moves is not measured by its moves

Gather = Callable[[Any], list[Any]]
"""Gives every rank's item."""


class Ranges:
    """How far each field has reached. Arrays have an entry for each component."""

    def __init__(self, setup: Setup) -> None:
        fields = setup.problem.fields.values()
        self._starts, self._counts = [each.start for each in fields], list(map(len, fields))
        self.low, self.high = np.transpose(setup.extent.ranges)
        self.widths = self._by_field(np.array(setup.control.widths))
        """Of the bounds."""

    def include(self, low: Array, high: Array) -> None:
        self.low, self.high = np.fmin(self.low, low), np.fmax(self.high, high)

    @property
    def spans(self) -> Array:
        return self._by_field(self.high) + self._by_field(-self.low)

    @property
    def sizes(self) -> Array:
        return self._by_field(np.maximum(self.high, -self.low))

    @property
    def scales(self) -> Array:
        """What errors are shares of."""
        sizes = self.sizes
        least = _LEAST_RANGE * np.minimum(sizes, np.where(self.widths, self.widths, sizes))
        return np.asarray(np.maximum(np.maximum(self.spans, least), 1e-9 * sizes + 1e-200))

    def _by_field(self, values: Array) -> Array:
        return np.asarray(np.maximum.reduceat(values, self._starts).repeat(self._counts))


@dataclass(frozen=True)
class Error:
    """At one time. Each share is that of the field in which it is largest."""

    time: float
    rms: float
    max: float
    statistics: float
    """In the mean or the standard deviation over the cells."""
    field: str
    found: float
    right: float
    """The field and the two values where the error is largest."""
    cell: tuple[int, ...]
    """That place, as an index [component, z, y, x] of the arrays that were compared."""

    @property
    def severity(self) -> float:
        """Above 1, the answer is wrong."""
        return max(self.rms / WRONG_RMS, self.max / WRONG_MAX)


def compare(
    setup: Setup,
    time: float,
    found: Array,
    right: Array,
    scales: Array,
    weights: Array | None = None,
    gather: Gather = lambda item: [item],
) -> Error:
    """Of two arrays [component, ...]. `weights` are the shares of the grid that cells stand for."""
    problem = setup.problem
    weight = 1 / math.prod(problem.grid.points) if weights is None else weights
    moments, worst = np.zeros((len(found), 5)), (-1.0, (0,), 0.0, 0.0)
    with np.errstate(all="ignore"):
        for k, (own, other) in enumerate(zip(found, right, strict=True)):
            # About a value in the range, or the variance of 300 ± 1e-6 would be lost in rounding.
            origin = setup.extent.ranges[k][0]
            a, b = (own.astype(float) - origin) / scales[k], (other - origin) / scales[k]
            gaps = np.where(weight, np.nan_to_num(np.abs(a - b), nan=np.inf, posinf=np.inf), 0)
            moments[k] = [np.sum(weight * each) for each in (gaps * gaps, a, b, a * a, b * b)]
            cell = tuple(map(int, np.unravel_index(np.argmax(gaps), gaps.shape)))
            worst = max(
                worst, (float(gaps[cell]), (k, *cell), float(own[cell]), float(other[cell]))
            )
        parts = gather((moments, worst))
        moments, (largest, cell, *values) = sum(m for m, _ in parts), max(w for _, w in parts)
        by_field = np.array([moments[places].mean(axis=0) for places in problem.fields.values()])
        means = by_field[:, 1:3]
        deviations = np.sqrt(np.maximum(by_field[:, 3:] - means**2, 0))
        statistics = float(np.abs(np.diff([means, deviations])).max())
    name = next(name for name, places in problem.fields.items() if cell[0] in places)
    return Error(time, math.sqrt(by_field[:, 0].max()), largest, statistics, name, *values, cell)
