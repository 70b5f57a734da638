"""A ramp of any shape: from each of some times on, steps are a share of the full one."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief
from sifrk_mpi.formula.expression import real

KEY = "time.ramp"

Schedule = tuple[tuple[float, float], ...]
"""Pairs of a time and a share."""


def checked_ramp(ramp: Any, parameters: Mapping[str, Any]) -> bool | Schedule:
    if not isinstance(ramp, list | tuple) and ramp in (True, False, None):
        return bool(ramp)
    pairs = ramp if isinstance(ramp, list | tuple) else ()
    if not pairs or not all(isinstance(each, list | tuple) and len(each) == 2 for each in pairs):
        example = "pairs of a time and a share of the step, as in [[0, 0.1], [2, 1]]"
        raise InputError(f"needs true or false, or {example}, not {brief(ramp)}", KEY)
    times, shares = ([real(pair[n], parameters, KEY) for pair in pairs] for n in (0, 1))
    if times[0] != 0 or any(later <= time for time, later in pairwise(times)):
        raise InputError(f"its times must rise from 0, not go {brief(times)}", KEY)
    if not all(1e-12 <= share <= 1 for share in shares):
        raise InputError(f"its shares must lie between 1e-12 and 1, not {brief(shares)}", KEY)
    return tuple(zip(times, shares, strict=True))


def scheduled_step(schedule: Schedule, step: float, time: float) -> float:
    """The step from `time` on. One that passes a time of the schedule has a part of each share."""
    taken = 0.0
    for (_, share), (until, _) in pairwise(schedule):
        if (room := until - time - taken) >= share * step:
            return taken + share * step
        if room > 4 * math.ulp(until):
            taken, step = taken + room, step - room / share
    return taken + schedule[-1][1] * step


def full_steps_time(schedule: Schedule, time: float) -> float:
    """The time that full steps would reach, were they as many as those up to `time`."""
    spans = pairwise([*schedule, (math.inf, 1.0)])
    return sum(max(min(until, time) - start, 0) / share for (start, share), (until, _) in spans)
