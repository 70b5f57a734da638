"""How far a scheme's values are from the accurate ones, in shares of the solution's range."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.guard.samples import Sample
from sifrk_mpi.model.bounds.stabilization import Extent, Stabilization
from sifrk_mpi.model.equations import Equations

TRUTH, TWIN, SCHEME = range(3)
"""The runs of a rehearsal. The twin is accurate too, but its L is a little stronger."""

_LEAST_RANGE = 0.02  # of the values' size: a state that hardly moves is not measured by its moves
_OUTLIERS = 0.02  # Of noise, these few cells may just lie on a knife's edge.
_LARGEST_WEIGHT, _MANY_CELLS = 1 / 3, 200


def strengths(sample: Sample) -> Array:
    """Of L in each run. The whole grid shows the run's real error, so less is forgiven there."""
    return np.array([1, 1.002 if sample.mesh.is_whole else 1.03 if sample.rough else 1.01, 1])


class Ranges:
    """How far each field has reached, from the initial data on."""

    def __init__(
        self, problem: Equations, extent: Extent, stabilization: Stabilization, data: Array
    ) -> None:
        self._starts = [places.start for places in problem.fields.values()]
        self._counts = [len(places) for places in problem.fields.values()]
        self._widths = np.ptp([limits.bounds for limits in stabilization.limits], axis=1)
        self._low, self._high = np.transpose(extent.ranges)
        self.include(data)

    def include(self, values: Array) -> None:
        self._low = low = np.minimum(self._low, values.min(axis=1))
        self._high = high = np.maximum(self._high, values.max(axis=1))
        size = np.maximum(high, -low)
        least = _LEAST_RANGE * np.minimum(np.where(size, size, math.inf), self._widths)
        scales = np.maximum(np.maximum(high - low, least), 1e-9 * size + 1e-200)
        self.scales: Array = np.maximum.reduceat(scales, self._starts).repeat(self._counts)


@dataclass(frozen=True, order=True)
class Misfit:
    score: float
    """The rms error or a third of the largest, less what the twin shows to be mere sensitivity."""
    share: float = field(compare=False)
    """Of the range, between the two values below."""
    name: str = field(compare=False)
    time: float = field(compare=False)
    right: float = field(compare=False)
    found: float = field(compare=False)
    by_end: float | None = field(default=None, compare=False)
    """The share at the end of the run, if the rehearsal stopped short while it was growing."""

    def weighted(self, weight: float) -> Self:
        return replace(self, score=self.score * weight)

    def carried_on(self, earlier: Self, end: float) -> Self:
        """As it will be at the `end`, if it goes on growing as it has since `earlier`."""
        ahead = (end - self.time) / (self.time - earlier.time)
        score = self.score + ahead * (self.score - earlier.score)
        share = self.share + ahead * (self.share - earlier.share)
        return replace(self, score=min(score, share), by_end=share)


def misfit(problem: Equations, sample: Sample, time: float, values: Array, scales: Array) -> Misfit:
    """Of the worst field, in values[component, run, volume]."""
    found = []
    for name, places in problem.fields.items():
        runs = values[places.start : places.stop]
        errors = _errors(runs, scales[places.start])
        by_cell = errors.max(axis=0)
        kept = by_cell.shape[1] - int(_OUTLIERS * by_cell.shape[1]) * sample.rough
        rising = np.sort(by_cell)[:, :kept]
        scores = np.maximum(np.sqrt(np.mean(rising**2, axis=1)), rising[:, -1] * _LARGEST_WEIGHT)
        score = scores[SCHEME] - scores[TWIN]
        if sample.rough:
            ranked = np.sort(np.swapaxes(runs, 0, 1).reshape(1, runs.shape[1], -1))
            (moves,) = _errors(ranked, scales[places.start])
            extremes = moves[:, [0, -1]].max(axis=1)  # A wall or a source sets them, not chance.
            shifts = np.maximum(moves.mean(axis=1), extremes * _LARGEST_WEIGHT)
            # On a line, one small domain that flips is already many of the cells.
            score = max(shifts[SCHEME] - shifts[TWIN], score * (kept >= _MANY_CELLS))
        cell = np.argsort(by_cell[SCHEME])[kept - 1]
        right, _, wrong = runs[np.argmax(errors[:, SCHEME, cell]), :, cell].tolist()
        found.append(Misfit(float(score), float(by_cell[SCHEME, cell]), name, time, right, wrong))
    return max(found)


def _errors(runs: Array, scale: float) -> Array:
    return np.asarray(np.nan_to_num(np.abs(runs - runs[:, [TRUTH]]) / scale, nan=1e30, posinf=1e30))
