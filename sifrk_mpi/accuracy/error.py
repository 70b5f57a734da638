"""How far a solution is from the second one, in shares of each field's range over the run."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.stepping.setup import Setup

WRONG_RMS, WRONG_MAX = 0.025, 0.075
GROSS = 3  # times those
ON_WINDOWS = 0.6  # of those, since the error may be larger elsewhere
_LEAST_RANGE = 0.02  # of a field's size: a state that hardly moves is not measured by its moves


class Ranges:
    """How far each field has reached. Arrays are by component, and `widths` are the bounds'."""

    def __init__(self, setup: Setup) -> None:
        fields = setup.problem.fields.values()
        self._starts, self._counts = [each.start for each in fields], list(map(len, fields))
        self._widths = self._by_field(np.array(setup.control.widths))
        self.low, self.high = np.transpose(setup.extent.ranges)
        self.include(self.low, self.high)

    def include(self, low: Array, high: Array) -> None:
        self.low = -self._by_field(-np.fmin(self.low, low))
        self.high = self._by_field(np.fmax(self.high, high))
        self.sizes = sizes = np.maximum(self.high, -self.low)
        self.widths = np.where(self._widths, self._widths, np.where(sizes, sizes, 1.0))
        least = np.maximum(_LEAST_RANGE * np.minimum(sizes, self.widths), 1e-9 * sizes + 1e-200)
        self.scales: Array = np.maximum(self.high - self.low, least)
        """What errors are shares of."""

    def _by_field(self, values: Array) -> Array:
        return np.asarray(np.maximum.reduceat(values, self._starts).repeat(self._counts))


@dataclass(frozen=True)
class Error:
    """At one time. Each share is that of the field in which it is largest."""

    time: float
    rms: float
    statistics: float
    """In the mean or the standard deviation over the cells."""
    max: float
    cell: tuple[int, ...]
    """Where it is largest, as an index [component, z, y, x] of the arrays that were compared."""
    found: float
    right: float
    is_estimated: bool = False
    """Whether the shares include times that were not followed."""

    @property
    def severity(self) -> float:
        """Above 1, the answer is wrong."""
        return max(self.rms / WRONG_RMS, self.max / WRONG_MAX)

    @property
    def passing_severity(self) -> float:
        """At a time that is not stored. A drop that vanishes late errs briefly in one place."""
        return max(self.rms / WRONG_RMS, self.max / WRONG_MAX / GROSS)


def compare(
    setup: Setup,
    time: float,
    found: Array,
    right: Array,
    scales: Array,
    weights: Array | None = None,
    gather: Callable[[Any], list[Any]] = lambda item: [item],
) -> Error:
    """Of two arrays [component, ...]. `weights` are the shares of the grid that cells stand for."""
    weight = np.where(np.isnan(right[0]), 0.0, 1.0 if weights is None else weights)  # in a domain
    moments, worst = np.zeros((len(found), 6)), []
    for k, (own, other) in enumerate(zip(found, right, strict=True)):
        # From a value in the range, or the variance of 300 ± 1e-6 would be lost in rounding.
        origin = np.float64(setup.extent.ranges[k][0])
        a, b = (np.where(weight, (u - origin) / scales[k], 0) for u in (own, other))
        gaps = np.nan_to_num(np.abs(a - b), copy=False, nan=np.inf, posinf=np.inf)
        factors = (gaps, gaps), (a, 1), (b, 1), (a, a), (b, b), (1, 1)
        moments[k] = [np.sum(weight * first * second) for first, second in factors]
        cell = tuple(map(int, np.unravel_index(np.argmax(gaps), gaps.shape)))
        worst.append((float(gaps[cell]), (k, *cell), float(own[cell]), float(other[cell])))
    moments, worst = np.sum(gather(moments), axis=0), gather(max(worst))
    moments = moments[:, :-1] / moments[:, -1:]
    by_field = np.array([moments[places].mean(axis=0) for places in setup.problem.fields.values()])
    means = by_field[:, 1:3]
    deviations = np.sqrt(np.maximum(by_field[:, 3:] - means**2, 0))
    rms = math.sqrt(by_field[:, 0].max())
    statistics = float(np.fmin(np.abs(np.diff([means, deviations])).max(), rms))
    return Error(time, rms, statistics, *max(worst))
