"""The largest value and slope of a reaction in u on an interval.

For a formula they are certified by branch and bound, so nothing can slip between samples. A Python
function can only be sampled.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.formula.calculus import derivative, times
from sifrk_mpi.formula.search import discontinuity, highest
from sifrk_mpi.formula.tree import Node, build, substitute, variable
from sifrk_mpi.model.equations import Equations, Function
from sifrk_mpi.model.python_functions import on_arrays

ROUNDING = 1e-13  # relative differences below this count as rounding

_WORK = 200_000  # of the search: far more than each face of a system's box gets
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
    key: str = ""
    """Where the case gives it."""

    def __call__(self, u: Array) -> Array:
        return on_arrays(self.definition, "u", self.key)(u)

    def at(self, u: float) -> float:
        return float(self(np.array([u], float))[0]) + 0.0

    def highest(self, low: float, high: float, sign: int = 1) -> Peak:
        """The maximum of sign × f."""
        if not isinstance(self.definition, Node):
            return _sampled_peak(lambda u: sign * self(u), low, high)
        return _certified_peak(times(sign, self.definition), low, high)

    def steepest(self, low: float, high: float) -> Peak:
        """The maximum of |f′|."""
        if isinstance(self.definition, Node):
            value, at, doubt = _certified_peak(build("abs", derivative(self.definition)), low, high)
            sizes = np.abs(self(np.linspace(low, high, 257)))
            noise = ROUNDING * np.nanmax([*sizes, value * max(-low, high)])
            jump = discontinuity(self.definition, (low, high), noise)
            return Peak(tidy(value), at, doubt if jump is None else jump)
        value, at, _ = _sampled_peak(lambda u: self._difference_quotient(u, low, high), low, high)
        return Peak(float(f"{value:.8g}"), at)  # the digits that differences can give

    def _difference_quotient(self, u: Array, low: float, high: float) -> Array:
        """|f′| to fourth order, from points on the side of u that faces the interval's middle."""
        if low == high:
            return np.zeros_like(u)
        h = np.where(u < (low + high) / 2, 1e-4, -1e-4) * (high - low)
        weights = (-25, 48, -36, 16, -3)
        return np.asarray(abs(sum(w * self(u + k * h) for k, w in enumerate(weights)) / (12 * h)))


def scalar_reaction(problem: Equations) -> Reaction:
    """That of the first component, with u for its name."""
    f, name = problem.components[0].reaction, problem.components[0].name
    f = substitute(f, {name: variable("u")}) if isinstance(f, Node) else f
    return Reaction(f, problem.key(0, "reaction"))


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


def _certified_peak(tree: Node, low: float, high: float) -> Peak:
    value, at, ceiling = highest(tree, {"u": (low, high)}, closeness=ROUNDING, work=_WORK)
    place = at.get("u", low)
    return Peak(value, place, None if ceiling <= value + 1e3 * ROUNDING * abs(value) else place)
