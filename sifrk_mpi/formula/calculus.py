"""Derivatives and polynomial coefficients of expressions in one variable."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Polynomial

from sifrk_mpi.formula.expression import parse
from sifrk_mpi.formula.tree import TRUTHS, Node, build, fold, number

MAX_DEGREE = 16

_ZERO, _ONE = number(0), number(1)
_SLOPES = {
    "sqrt": "0.5 / sqrt(u)",
    "cbrt": "1 / (3 * cbrt(u)**2)",
    "exp": "exp(u)",
    "expm1": "exp(u)",
    "log": "1 / u",
    "log1p": "1 / (1 + u)",
    "log2": "1 / (log(2) * u)",
    "log10": "1 / (log(10) * u)",
    "sin": "cos(u)",
    "cos": "-sin(u)",
    "tan": "1 + tan(u)**2",
    "asin": "1 / sqrt(1 - u**2)",
    "acos": "-1 / sqrt(1 - u**2)",
    "atan": "1 / (1 + u**2)",
    "sinh": "cosh(u)",
    "cosh": "sinh(u)",
    "tanh": "1 - tanh(u)**2",
    "asinh": "1 / sqrt(u**2 + 1)",
    "acosh": "1 / sqrt(u**2 - 1)",
    "atanh": "1 / (1 - u**2)",
    "abs": "where(u < 0, -1, 1)",
    "neg": "-1",
}


def derivative(tree: Node) -> Node:
    """The slope wherever there is one. Jumps are left out, and a kink takes one of its sides."""
    return fold(tree, _slope)


def _slope(node: Node, slopes: list[Node]) -> Node:
    op, args = node.op, node.args
    if op == "name":
        return _ONE
    if op in ("floor", "ceil", *TRUTHS) or all(slope.constant == 0 for slope in slopes):
        return _ZERO
    if op in _SLOPES:
        return _times(_substitute(parse(_SLOPES[op], "u"), args[0]), slopes[0])
    if op == "where":
        return build("where", args[0], *slopes[1:])
    (a, b), (da, db) = args, slopes
    match op:
        case "+":
            return _plus(da, db)
        case "-":
            return _plus(da, build("neg", db))
        case "*":
            return _plus(_times(da, b), _times(a, db))
        case "/":
            return build("/", _plus(da, build("neg", _times(node, db))), b)
        case "min" | "max":
            return build("where", build("<" if op == "min" else ">", a, b), da, db)
        case "atan2":
            square = build("+", build("**", a, 2), build("**", b, 2))
            return build("/", build("-", _times(da, b), _times(a, db)), square)
    along_base = _times(_times(b, build("**", a, build("-", b, 1))), da)
    return _plus(along_base, _times(_times(node, build("log", a)), db))


def _plus(a: Node, b: Node) -> Node:
    return b if a.constant == 0 else a if b.constant == 0 else build("+", a, b)


def _times(a: Node, b: Node) -> Node:
    if 0 in (a.constant, b.constant):
        return _ZERO
    return b if a.constant == 1 else a if b.constant == 1 else build("*", a, b)


def _substitute(tree: Node, variable: Node) -> Node:
    def visit(node: Node, args: list[Node]) -> Node:
        return variable if node.op == "name" else Node(node.op, tuple(args), node.value)

    return fold(tree, visit)


def polynomial(tree: Node, origin: float) -> Polynomial | None:
    """The tree as a polynomial in u - origin, or None if it is none of a modest degree."""
    rules: dict[str, Callable[..., Polynomial]] = {
        "+": Polynomial.__add__,
        "-": Polynomial.__sub__,
        "*": Polynomial.__mul__,
        "neg": Polynomial.__neg__,
    }

    def visit(node: Node, args: list[Polynomial | None]) -> Polynomial | None:
        if not args:
            return Polynomial([origin, 1] if node.constant is None else [node.constant])
        known = [arg for arg in args if arg is not None and arg.degree() <= MAX_DEGREE]
        last = node.args[-1].constant
        if len(known) < len(args):
            return None
        if node.op == "/" and last:
            return Polynomial(np.divide(known[0].coef, last))
        if node.op == "**" and last is not None and last in range(MAX_DEGREE + 1):
            return math.prod([known[0]] * int(last), start=Polynomial([1]))
        return rules[node.op](*known) if node.op in rules else None

    with np.errstate(all="ignore"):
        result = fold(tree, visit)
    if result is None or result.degree() > MAX_DEGREE or not np.isfinite(result.coef).all():
        return None
    return result


def horner(coefficients: list[float], origin: float) -> Node:
    """The polynomial in u - origin with these coefficients, lowest power first."""
    variable = _plus(Node("name", value="u"), number(-origin))
    result = _ZERO
    for coefficient in reversed(coefficients):
        result = _plus(_times(result, variable), number(coefficient))
    return result
