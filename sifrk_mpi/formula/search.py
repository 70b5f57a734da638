"""The greatest value of a formula on a box in any number of variables, by branch and bound."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.formula.calculus import gradient
from sifrk_mpi.formula.intervals import enclose, enclose_all
from sifrk_mpi.formula.tree import Node, evaluate

Ranges = Mapping[str, tuple[float, float]]

_MOST_CELLS = 2048
_MOST_WORK = 4000  # operations times levels


class Maximum(NamedTuple):
    value: float
    """The greatest that was seen, if a look was needed."""
    at: dict[str, float]
    ceiling: float
    """No value exceeds it. It is infinite if the formula may be undefined or unbounded."""


def highest(
    tree: Node,
    box: Ranges,
    enough: float = -math.inf,
    closeness: float = 1e-3,
    work: int = _MOST_WORK,
) -> Maximum:
    """Narrows the gap until the ceiling is down to `enough`, or to the value within `closeness`.

    The `work` is limited, so a gap may remain. The ceiling holds all the same.
    """
    names = tree.names
    ends = np.array([box[name] for name in names], float).reshape(-1, 2)
    low: Array = ends[:, :1]
    high: Array = ends[:, 1:]
    value, at, settled = -math.inf, (low + high)[:, 0] / 2, -math.inf
    if (top := float(enclose_all([tree], box)[0].high) + 0.0) <= enough:
        return Maximum(value, dict(zip(names, at.tolist(), strict=True)), top)
    slopes, sides = gradient(tree, names), np.where(high > low, high - low, 1)
    with np.errstate(all="ignore"):
        for _ in range(min(max(work // len(tree.steps), 3), 60)):
            cells = dict(zip(names, zip(low, high, strict=True), strict=True))
            whole, *along = enclose_all([tree, *slopes], cells)
            falls, rises = (
                np.reshape([np.broadcast_to(each[end], low.shape[1]) for each in along], low.shape)
                for end in (0, 1)
            )
            # Where the formula is monotone along an axis, only one face of the cell matters.
            low = np.where(~whole.broken & (falls >= 0), high, low)
            high = np.where(~whole.broken & (rises <= 0), low, high)
            middle, widths = (low + high) / 2, high - low
            values = evaluate(tree, dict(zip(names, middle, strict=True))) + np.zeros(low.shape[1])
            if (known := np.where(np.isnan(values), -np.inf, values)).max() > value:
                value, at = float(known.max()), middle[:, known.argmax()]
            spread = np.where(widths > 0, np.maximum(-falls, rises) * widths / 2, 0)
            tent = np.fmin(whole.high, values + spread.sum(axis=0))
            ceilings = np.where(whole.broken, whole.high, tent)
            ceilings[np.isnan(ceilings)] = np.inf
            left = ceilings > np.fmax(enough, value + closeness * abs(value))
            settled = max(settled, ceilings[~left].max(initial=-np.inf))
            if not 0 < left.sum() <= _MOST_CELLS or not widths[:, left].any():
                break
            smooth = ~whole.broken & np.isfinite(spread).all(axis=0)
            axes = np.where(smooth, spread, widths / sides).argmax(axis=0)
            low, high = _split(low[:, left], high[:, left], axes[left])
    top = max(value, settled, ceilings[left].max(initial=-np.inf))
    return Maximum(value + 0.0, dict(zip(names, at.tolist(), strict=True)), float(top) + 0.0)


def ceiling(tree: Node, box: Ranges) -> float:
    """A ceiling that is not negative. Where it is tight, it is shown without rounding errors."""
    top = max(highest(tree, box, 0.0, 1e-12).ceiling, 0.0)
    short = float(f"{top:.9g}")
    return short if abs(short - top) <= 2e-12 * top else top


def discontinuity(tree: Node, span: tuple[float, float], noise: float) -> float | None:
    """A place where a formula in one variable may jump by more than `noise`, or be undefined."""
    low, high = (np.array([[end]], float) for end in span)
    for _ in range(15):  # down to the spacing of floating-point numbers
        values = enclose(tree, low[0], high[0])
        doubtful = values.broken & ~(values.high - values.low <= noise)
        if not 0 < doubtful.sum() <= _MOST_CELLS:
            break
        place = float(low[0, doubtful][0])
        low, high = _split(low[:, doubtful], high[:, doubtful], np.zeros(doubtful.sum(), int), 16)
    return place if doubtful.any() else None


def _split(low: Array, high: Array, axes: Array, parts: int = 0) -> tuple[Array, Array]:
    """Each cell in equal parts along its axis: many while the cells are few."""
    parts = parts or (16 if len(axes) <= 16 else 4 if len(axes) <= 256 else 2)
    cells = np.arange(len(axes))
    edges = np.linspace(low[axes, cells], high[axes, cells], parts + 1, axis=1)
    low, high = np.repeat(low, parts, axis=1), np.repeat(high, parts, axis=1)
    place = np.repeat(axes, parts), np.arange(low.shape[1])
    low[place], high[place] = edges[:, :-1].ravel(), edges[:, 1:].ravel()
    return low, high
