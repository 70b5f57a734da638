"""Derive the interval that the solution stays in."""

from collections.abc import Callable

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.model.bounds.extrema import ROUNDING, Reaction, tidy

_RUN_ANYWAY = "Check its sign, or set equation.bounds to run without the guarantee"


def invariant_bounds(f: Reaction, low: float, high: float) -> tuple[float, float]:
    """The nearest stable zeros around [low, high]; without one, the end, if f points inwards."""
    lower, upper = _stable_end(f, low, -1, high - low), _stable_end(f, high, 1, high - low)
    if lower is None or upper is None:
        start, way = (high, "above") if upper is None else (low, "below")
        cause = f"has no bound: f({start:g}) = {f.at(start):g} pushes u outwards"
        cause += f", and no stable zero {way} stops it"
        raise InputError(f"{cause}. {_RUN_ANYWAY}", "equation.reaction")
    return _symmetric_if_nearly(lower, upper)


def mass_conserving_bounds(f: Reaction, low: float, high: float) -> tuple[float, float]:
    """An interval with f(upper) <= f(u) <= f(lower) throughout, which f - mean f cannot leave."""
    lower, upper = _stable_end(f, low, -1, high - low), _stable_end(f, high, 1, high - low)
    lower, upper = low if lower is None else lower, high if upper is None else upper
    for _ in range(20):
        top, bottom = f.highest(lower, upper).value, -f.highest(lower, upper, -1).value
        slack = ROUNDING * (top - bottom)
        wide_enough = f.at(lower) >= top - slack, f.at(upper) <= bottom + slack
        if all(wide_enough):
            return _symmetric_if_nearly(lower, upper)
        width = upper - lower
        lower = lower if wide_enough[0] else crossing(f, top, lower, -1, width)
        upper = upper if wide_enough[1] else crossing(f, bottom, upper, 1, width)
        if lower is None or upper is None:
            break
    cause = "has no bound when mass is conserved: on no interval around the data is f largest"
    cause += " at the lower end and smallest at the upper"
    raise InputError(f"{cause}. {_RUN_ANYWAY}", "equation.reaction")


def _stable_end(f: Reaction, start: float, direction: int, width: float) -> float | None:
    zero = crossing(f, 0.0, start, direction, width)
    return start if zero is None and direction * f.at(start) <= 0 else zero


def crossing(f: Reaction, level: float, start: float, direction: int, width: float) -> float | None:
    """The first place from `start` on where f - level turns from pushing outwards to inwards."""

    def push(s: Array) -> Array:  # mirrored, so that outwards is always upwards
        with np.errstate(all="ignore"):
            return direction * (f(direction * s) - level)

    origin = direction * start
    scale = max(abs(start), width) or 1.0
    # Begin just inside, to see a zero at `start` itself. Round numbers catch zeros that only touch.
    s = origin + scale * np.concatenate([[-1e-9, 0], np.geomspace(1e-9, 1e12, 4000)])
    s = np.union1d(s, [u for u in np.arange(-64, 65) / 8 if u > origin])
    for window in np.array_split(np.arange(len(s) - 1), 32):
        near = s[window[0] : window[-1] + 2]
        values = push(near)
        for i in np.flatnonzero((values[:-1] > 0) != (values[1:] > 0)):
            if np.isnan(values[i]):
                continue
            before, after = _narrow(push, near[i], near[i + 1])
            across = np.abs(push(np.array([before, after]))).max()
            if not np.isfinite(across) or across > 1e3 * np.abs(values[i : i + 2]).max():
                return None  # a pole, or the end of f's domain
            if values[i] > 0:
                return direction * max(origin, tidy(after)) + 0.0
        if np.isnan(values[1:]).any():
            break
    return None


def _narrow(push: Callable[[Array], Array], before: float, after: float) -> tuple[float, float]:
    """Close in on the first change of `push > 0` between two points."""
    for _ in range(7):
        s = np.linspace(before, after, 513)
        outwards = push(s) > 0
        first = max(1, int(np.argmax(outwards != outwards[0])))
        before, after = float(s[first - 1]), float(s[first])
    return before, after


def _symmetric_if_nearly(lower: float, upper: float) -> tuple[float, float]:
    """An odd f gets the centre 0 exactly, also if its formula rounds differently at ±u."""
    reach = max(-lower, upper)
    return (-reach + 0.0, reach + 0.0) if abs(lower + upper) <= 2e-15 * reach else (lower, upper)
