"""Chooses each step's size, and keeps the time."""

import math
from dataclasses import dataclass

# A remainder within this fraction of a whole step is rounding, not a step of its own.
_SLIVER = 1e-6
_SAFETY, _LEAST_FACTOR, _GREATEST_FACTOR = 0.9, 0.2, 5.0


@dataclass
class Controller:
    """Time is `anchor` + `taken` × `step`: a running sum would drift, and miss output times."""

    step: float
    anchor: float = 0.0
    taken: int = 0

    @property
    def time(self) -> float:
        return self.anchor + self.taken * self.step

    def next_step(self, until: float) -> float:
        """The usual step, or a shorter one that lands on `until`."""
        remaining = until - self.time
        if remaining > self.step * (1 + _SLIVER) or abs(remaining - self.step) <= _rounding(until):
            return self.step
        return remaining

    def advance(self, dt: float, until: float) -> None:
        if until - self.time <= dt + _rounding(until):
            self.anchor, self.taken = until, 0
        else:
            self.taken += 1

    def adapt(self, dt: float, error: float, order: int) -> None:
        """Sets the step after an attempt whose `error`, in tolerances, goes as dt^order."""
        factor = _SAFETY * max(error, 1e-30) ** (-1 / order) if math.isfinite(error) else 0.0
        step = dt * min(max(factor, _LEAST_FACTOR), _GREATEST_FACTOR)
        if factor > 1:  # A step cut short to land on a time is no reason to slow down.
            step = max(step, self.step)
        self.anchor, self.taken, self.step = self.time, 0, step


def _rounding(time: float) -> float:
    return 4 * math.ulp(time)
