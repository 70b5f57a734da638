"""Interval arithmetic: what an expression can be, anywhere in each of many cells.

Ends are not rounded outwards, so enclosures hold to rounding. NaN means that nothing is known.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.formula.tree import COMPARISONS, TRUTHS, UFUNCS, Node, fold, together


class Interval(NamedTuple):
    low: Any
    high: Any
    broken: Any = np.False_
    """Whether the expression may jump, or be undefined, within the cell."""

    @property
    def size(self) -> Any:
        return np.maximum(np.abs(self.low), np.abs(self.high))

    def holds(self, value: Any) -> Any:
        return ~((self.low > value) | (self.high < value))


def enclose(tree: Node, left: Array, right: Array) -> Interval:
    """The range of a tree in one variable over each cell [left, right]."""
    (reach,) = enclose_all([tree], dict.fromkeys(tree.names, (left, right)))
    return Interval(*(np.broadcast_to(part, left.shape) for part in reach))


def enclose_all(trees: Sequence[Node], cells: Mapping[str, tuple[Any, Any]]) -> list[Interval]:
    """The trees' ranges. `cells` has each name's lower and upper ends, as arrays that broadcast."""
    results: list[Interval] = []

    def visit(node: Node, args: list[Interval]) -> Interval:
        if node.op == "all":
            results.extend(args)
            return args[0]
        if node.op == "name":
            return Interval(*(np.asarray(end, float) for end in cells[str(node.value)]))
        if node.constant is not None:
            return Interval(np.float64(node.constant), np.float64(node.constant))
        if node.op == "where":
            return _where(*args)
        low, high, broken = _operation(node, *args)
        for arg in args:
            broken = broken | arg.broken
        return Interval(low, high, broken | ~np.isfinite(high - low))

    with np.errstate(all="ignore"):
        fold(together(trees), visit)
    return results


def _operation(node: Node, *args: Interval) -> Interval:
    op, a, b = node.op, args[0], args[-1]
    if op in TRUTHS:
        always, never = _decide(op, a, b)
        return Interval(always * 1.0, 1.0 - never, ~(always | never))
    match op:
        case "+":
            return Interval(a.low + b.low, a.high + b.high)
        case "-":
            return Interval(a.low - b.high, a.high - b.low)
        case "neg":
            return Interval(-a.high, -a.low)
        case "*":
            return _corners(np.multiply, a, b)
        case "/":
            return _unless(b.holds(0), _corners(np.divide, a, b))
        case "**":
            return _power(a, b, node.args[1].constant)
        case "min" | "max":
            pick = np.minimum if op == "min" else np.maximum
            return Interval(pick(a.low, b.low), pick(a.high, b.high))
        case "abs":
            return _magnitude(a)
        case "cosh":
            return _monotone(np.cosh, _magnitude(a))
        case "sin" | "cos":
            crest = math.pi / 2 * (op == "sin")
            low, high, _ = _monotone(UFUNCS[op], a)
            return Interval(
                np.where(_meets(a, crest + math.pi, math.tau), -1, low),
                np.where(_meets(a, crest, math.tau), 1, high),
            )
        case "tan":
            return _unless(_meets(a, math.pi / 2, math.pi), _monotone(np.tan, a))
        case "atan2":
            return _unless(a.holds(0) & ~(b.low > 0), _corners(np.arctan2, a, b))
        case "floor" | "ceil":
            low, high, _ = _monotone(UFUNCS[op], a)
            return Interval(low, high, low != high)
    return _monotone(UFUNCS[op], a)


def _decide(op: str, a: Interval, b: Interval) -> tuple[Any, Any]:
    """The cells where a test is true throughout, and those where it is false throughout."""
    if op in ("==", "!="):
        equal, apart = (a.low == b.high) & (a.high == b.low), (a.high < b.low) | (b.high < a.low)
        return (equal, apart) if op == "==" else (apart, equal)
    if op in COMPARISONS:
        a, b = (a, b) if op[0] == "<" else (b, a)
        if "=" in op:
            return a.high <= b.low, a.low > b.high
        return a.high < b.low, a.low >= b.high
    (a_true, a_false), (b_true, b_false) = _truth(a), _truth(b)
    if op == "not":
        return a_false, a_true
    if op == "and":
        return a_true & b_true, a_false | b_false
    return a_true | b_true, a_false & b_false


def _truth(a: Interval) -> tuple[Any, Any]:
    return ~a.holds(0), a.size == 0


def _where(condition: Interval, a: Interval, b: Interval) -> Interval:
    always, never = _truth(condition)
    either = Interval(np.minimum(a.low, b.low), np.maximum(a.high, b.high), True)
    parts = zip(a, b, either, strict=True)
    return Interval(*(np.where(always, x, np.where(never, y, both)) for x, y, both in parts))


def _power(base: Interval, exponent: Interval, constant: float | None) -> Interval:
    if constant is None or not constant.is_integer():
        return _unless(~(base.low >= 0), _corners(np.power, base, exponent))
    if constant % 2 == 0:
        base = _magnitude(base)
    return _unless(base.holds(0) & (constant < 0), _hull(base.low**constant, base.high**constant))


def _magnitude(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0), a.size)


def _meets(a: Interval, point: float, period: float) -> Any:
    """Whether the interval holds `point` plus a whole number of periods."""
    return np.ceil((a.low - point) / period) <= np.floor((a.high - point) / period)


def _monotone(function: Callable[[Any], Any], a: Interval) -> Interval:
    return _hull(function(a.low), function(a.high))


def _corners(function: np.ufunc, a: Interval, b: Interval) -> Interval:
    return _hull(*(function(x, y) for x in a[:2] for y in b[:2]))


def _hull(*values: Any) -> Interval:
    return Interval(reduce(np.minimum, values), reduce(np.maximum, values))


def _unless(unknown: Any, a: Interval) -> Interval:
    return Interval(np.where(unknown, np.nan, a.low), np.where(unknown, np.nan, a.high))
