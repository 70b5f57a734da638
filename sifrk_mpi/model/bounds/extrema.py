"""The largest value and slope of a reaction on an interval.

For an expression, cells are split until interval arithmetic shows that none hides anything
larger, so nothing can slip between samples. A Python function can only be sampled.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.formula.calculus import derivative
from sifrk_mpi.formula.intervals import enclose
from sifrk_mpi.formula.tree import Node, build, evaluate
from sifrk_mpi.model.equations import Function
from sifrk_mpi.model.validation import on_arrays

ROUNDING = 1e-13  # relative differences below this count as rounding

_FIRST_CELLS, _SPLIT, _LEVELS = 256, 16, 12  # the finest cells are 2⁻⁵² of the interval
_MOST_WORK = 2**22  # cells times operations, in one level
_SAMPLES = 4097


class Peak(NamedTuple):
    value: float
    at: float
    doubt: float | None = None
    """A place where a larger value, a jump or a pole could not be ruled out."""


@dataclass(frozen=True)
class Reaction:
    """f as a function of arrays, with its extremes."""

    definition: Node | Function

    def __call__(self, u: Array) -> Array:
        return on_arrays(self.definition, "u", "equation.reaction")(u)

    def at(self, u: float) -> float:
        return float(self(np.array([u], float))[0]) + 0.0

    def highest(self, low: float, high: float, sign: int = 1) -> Peak:
        """The maximum of sign × f."""
        if not isinstance(self.definition, Node):
            return _sampled_peak(lambda u: sign * self(u), low, high)
        tree = build("*", sign, self.definition)
        return _certified_peak(tree, tree, low, high)

    def steepest(self, low: float, high: float) -> Peak:
        """The maximum of |f′|."""
        if isinstance(self.definition, Node):
            slope = build("abs", derivative(self.definition))
            value, at, doubt = _certified_peak(slope, self.definition, low, high)
            return Peak(tidy(value), at, doubt)
        value, at, _ = _sampled_peak(lambda u: self._difference_quotient(u, low, high), low, high)
        return Peak(float(f"{value:.8g}"), at)  # the digits that differences can give

    def _difference_quotient(self, u: Array, low: float, high: float) -> Array:
        """|f′| to fourth order, from points on the side of u that faces the interval's middle."""
        if low == high:
            return np.zeros_like(u)
        h = np.where(u < (low + high) / 2, 1e-4, -1e-4) * (high - low)
        weights = (-25, 48, -36, 16, -3)
        return np.asarray(abs(sum(w * self(u + k * h) for k, w in enumerate(weights)) / (12 * h)))


def tidy(value: float) -> float:
    """The short decimal that `value` differs from only by rounding, if there is one."""
    short = float(f"{value:.10g}") + 0.0
    return short if abs(short - value) <= 2e-15 * abs(value) else value


def _best(u: Array, values: Array) -> Peak:
    known = np.where(np.isnan(values), -np.inf, values)
    return Peak(float(known.max()), float(u.flat[known.argmax()]))


def _sampled_peak(function: Callable[[Array], Array], low: float, high: float) -> Peak:
    for _ in range(3):
        u = np.linspace(low, high, _SAMPLES)
        with np.errstate(all="ignore"):
            peak = _best(u, function(u))
        low, high = max(low, peak.at - (u[1] - u[0])), min(high, peak.at + (u[1] - u[0]))
    return peak


def _certified_peak(tree: Node, f: Node, low: float, high: float) -> Peak:
    """Branch and bound on `tree`, which is f or |f′|. It also looks for breaks in f."""
    slope = derivative(tree)
    most_cells = max(_FIRST_CELLS, _MOST_WORK // max(len(slope.steps), 32))
    edges = np.linspace(low, high, _FIRST_CELLS + 1)[None, :]
    best = Peak(-np.inf, low)
    with np.errstate(all="ignore"):
        scale = max(0, _best(edges, np.abs(_values(f, edges))).value)
        for _ in range(_LEVELS):
            values = _values(tree, edges)
            best = max(best, _best(edges, values), key=lambda peak: peak.value)
            left, right = edges[:, :-1].ravel(), edges[:, 1:].ravel()
            whole = enclose(tree, left, right)
            # The mean value theorem gives a ceiling whose excess falls with the width squared.
            middle = (values[:, :-1] + values[:, 1:]).ravel() / 2
            tent = middle + enclose(slope, left, right).size * (right - left) / 2
            ceiling = np.where(whole.broken, whole.high, np.fmin(whole.high, tent))
            reach = enclose(f, left, right)
            unsettled = reach.broken | ~(ceiling <= best.value + ROUNDING * abs(best.value))
            if not 0 < unsettled.sum() <= most_cells // _SPLIT:
                break
            edges = np.linspace(left[unsettled], right[unsettled], _SPLIT + 1, axis=1)
        # A cell that stays unsettled, as at a kink, is harmless if f is constant there to rounding.
        if tree is not f:
            scale = max(scale, best.value * max(-low, high))
        doubtful = unsettled & ~(reach.high - reach.low <= ROUNDING * scale)
    return best._replace(doubt=float(left[doubtful][0])) if doubtful.any() else best


def _values(tree: Node, u: Array) -> Array:
    return np.broadcast_to(evaluate(tree, {"u": u}), u.shape)
