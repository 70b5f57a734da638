"""Keeps the time, and lands on the times that are asked for."""

import math
from dataclasses import dataclass

# A remainder within this fraction of a whole step is rounding, not a step of its own.
_SLIVER = 1e-6


@dataclass
class Timeline:
    """Time is `anchor` + `taken` × `step`: a running sum would drift, and miss output times."""

    step: float
    anchor: float = 0.0
    taken: int = 0

    @property
    def time(self) -> float:
        return self.anchor + self.taken * self.step

    def set_step(self, step: float) -> None:
        if step != self.step:
            self.anchor, self.taken, self.step = self.time, 0, step

    def next_step(self, until: float, longest: float = math.inf) -> float:
        """The usual step, or one that lands on `until`, stretched no further than `longest`."""
        remaining = until - self.time
        if abs(remaining - self.step) <= _rounding(until):
            return self.step
        reach = min(self.step * (1 + _SLIVER), max(longest, self.step))
        return self.step if remaining > reach else remaining

    def time_after(self, dt: float, until: float) -> float:
        return until if self._lands(dt, until) else self.anchor + (self.taken + 1) * self.step

    def advance(self, dt: float, until: float) -> None:
        if self._lands(dt, until):
            self.anchor, self.taken = until, 0
        else:
            self.taken += 1

    def _lands(self, dt: float, until: float) -> bool:
        return until - self.time <= dt + _rounding(until)


@dataclass
class Progress:
    """How far a run has come. A checkpoint stores these names."""

    timeline: Timeline
    step_count: int = 0
    dt: float = 0.0
    stage_evaluations: int = 0
    rejected_steps: int = 0


def _rounding(time: float) -> float:
    return 4 * math.ulp(time)
