"""Where a reaction turns from pushing outwards to inwards: the face of an invariant region."""

from collections.abc import Callable

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.model.bounds.extrema import Reaction, tidy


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
