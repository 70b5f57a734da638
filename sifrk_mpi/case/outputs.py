"""What a run stores, and when."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from typing import Any

from sifrk_mpi.case.values import MAX_SNAPSHOTS
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.model.grid import AXES, Grid

SAME_TIME = 1e-12  # times closer than this, relatively, differ by rounding only


@dataclass(frozen=True)
class Slices:
    """One layer of cells, stored at many times."""

    axis: int
    """Across the layer: 0 for x."""
    index: int
    position: float
    """Of its cells' centres."""
    times: tuple[float, ...]


def output_times(
    wanted: float | list[float], end: float, key: str, others: tuple[float, ...] = ()
) -> tuple[float, ...]:
    """The times of a list or an interval, from 0 to `end`.

    One that differs from one of the `others` by rounding alone is that one, and costs no step.
    """
    if not isinstance(wanted, list):
        if end / wanted > MAX_SNAPSHOTS:
            cause = f"gives {end / wanted:.3g} times; the limit is {MAX_SNAPSHOTS:,}"
            raise InputError(f"{cause}, so take a longer interval", key)
        # Fifteen digits turn 3 × 0.1 into the 0.3 that was meant.
        wanted = [float(f"{k * wanted:.15g}") for k in range(math.ceil(end / wanted))]
    times, known = [0.0], [*sorted(others), math.inf]
    for time in sorted(wanted):
        near = known[bisect_left(known, time * (1 - SAME_TIME))]
        time = near if near <= time * (1 + SAME_TIME) else time
        if times[-1] * (1 + SAME_TIME) < time < end * (1 - SAME_TIME):
            times.append(time)
    return (*times, end)


def read_slices(given: dict[str, Any], grid: Grid, times: tuple[float, ...]) -> Slices:
    """Without a plane, the middle one across the last axis."""
    key, axes = "output.slices", AXES[: grid.ndim]
    name = next((name for name in given if name in AXES), axes[-1])
    if grid.ndim == 1 or name not in axes:
        cause = f"cannot cut a {grid.ndim}D grid across {name}"
        raise InputError(f"{cause}; output.snapshots stores all of it", key)
    axis = axes.index(name)
    lower, upper, spacing = grid.lower[axis], grid.upper[axis], grid.spacing[axis]
    position = given.get(name, (lower + upper) / 2)
    if not lower <= position <= upper:
        cause = f"{name} = {position:g} is outside the box, which runs from {lower:g} to {upper:g}"
        raise InputError(cause, key)
    # A plane on a face belongs to the cells above it, whichever way the quotient rounds.
    index = min(math.floor((position - lower) / spacing + 1e-9), grid.points[axis] - 1)
    return Slices(axis, index, lower + (index + 0.5) * spacing, times)
