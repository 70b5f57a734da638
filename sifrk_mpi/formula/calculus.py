"""Derivatives of expressions, and the coefficients of polynomial ones."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from sifrk_mpi.formula.tree import TRUTHS, Node, balanced, build, fold, number, substitute, variable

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
    "erf": "2 / sqrt(pi) * exp(-u**2)",
    "erfc": "-2 / sqrt(pi) * exp(-u**2)",
    "abs": "where(u < 0, -1, 1)",
}


class _Term(NamedTuple):
    """scale × factor where `condition` holds, and elsewhere 0, even if the factor is undefined."""

    scale: float
    factor: Node = _ONE
    condition: Node | None = None


def derivative(tree: Node, name: str = "u") -> Node:
    return gradient(tree, [name])[0]


def gradient(tree: Node, names: Sequence[str]) -> list[Node]:
    """The slopes wherever there are any. Jumps are left out, and a kink takes one of its sides.

    One pass from the root down serves all names, so together they are a few times the tree's size.
    """
    varying = set(map(variable, names))
    for node, _ in tree.steps:
        if node.op not in ("floor", "ceil", *TRUTHS) and not varying.isdisjoint(node.args):
            varying.add(node)
    terms: dict[Node, list[_Term]] = defaultdict(list, {tree: [_Term(1.0)]})
    for node, _ in reversed(tree.steps):
        if node.args and node in varying and node in terms:
            outer = _total(terms.pop(node))
            for arg, inner in _partials(node):
                if arg in varying:
                    terms[arg].append(_product(outer, inner))
    return [_written(_total(terms[variable(name)])) for name in names]


def _partials(node: Node) -> Iterator[tuple[Node, _Term]]:
    """Each operand, and the node's slope along it."""
    op, a, b = node.op, node.args[0], node.args[-1]
    if op in _SLOPES:
        yield a, _term(substitute(_slope_of(op), {"u": a}))
    elif op == "neg":
        yield a, _Term(-1.0)
    elif op in ("+", "-"):
        yield from ((a, _Term(1.0)), (b, _Term(1.0 if op == "+" else -1.0)))
    elif op == "*":
        yield from ((a, _term(b)), (b, _term(a)))
    elif op == "/":
        yield from ((a, _term(build("/", 1, b))), (b, _Term(-1.0, build("/", node, b))))
    elif op == "**":
        yield a, _product(_term(b), _term(_power(a, build("-", b, 1))))
        yield b, _product(_term(node), _term(build("log", a)))
    elif op == "atan2":
        square = build("+", build("**", a, 2), build("**", b, 2))
        yield from ((a, _term(build("/", b, square))), (b, _Term(-1.0, build("/", a, square))))
    else:
        first = a if op == "where" else build("<" if op == "min" else ">", a, b)
        yield node.args[-2], _Term(1.0, _ONE, first)
        yield b, _Term(1.0, _ONE, build("not", first))


@cache
def _slope_of(op: str) -> Node:
    from sifrk_mpi.formula.expression import parse  # The parser itself builds on this module.

    return parse(_SLOPES[op], "u")


def _term(node: Node) -> _Term:
    if node.constant is not None:
        return _Term(node.constant)
    if node.op == "neg":
        return _Term(-1.0, node.args[0])
    if node.op == "*" and node.args[0].constant is not None:
        return _Term(node.args[0].constant, node.args[1])
    return _Term(1.0, node)


def _product(a: _Term, b: _Term) -> _Term:
    conditions = [each.condition for each in (a, b) if each.condition]
    factor = b.factor if a.factor is _ONE else a.factor
    if _ONE not in (a.factor, b.factor):
        factor = build("*", a.factor, b.factor)
    both = balanced(partial(build, "and"), conditions) if conditions else None
    return _Term(a.scale * b.scale, factor, both)


def _total(terms: list[_Term]) -> _Term:
    scales: dict[tuple[Node, Node | None], float] = defaultdict(float)
    for scale, factor, condition in terms:
        scales[factor, condition] += scale
    terms = [_Term(scale, *rest) for rest, scale in scales.items() if scale]
    if len(terms) < 2:
        return terms[0] if terms else _Term(0.0)
    conditions = list(dict.fromkeys(term.condition for term in terms))
    if len(conditions) == 1:
        terms = [term._replace(condition=None) for term in terms]
    known = [condition for condition in conditions if condition]
    either = balanced(partial(build, "or"), known) if known == conditions else None
    return _Term(1.0, balanced(plus, [_written(term) for term in terms]), either)


def _written(term: _Term) -> Node:
    value = times(term.scale, term.factor)
    return build("where", term.condition, value, 0) if term.condition else value


def _power(base: Node, exponent: Node) -> Node:
    if exponent.constant in (0, 1):
        return base if exponent.constant else _ONE
    return build("**", base, exponent)


def plus(a: Node, b: Node) -> Node:
    """a + b, with no idle operation."""
    if 0 in (a.constant, b.constant):
        return b if a.constant == 0 else a
    if "neg" in (a.op, b.op):
        return build("-", a, b.args[0]) if b.op == "neg" else build("-", b, a.args[0])
    return build("+", a, b)


def times(scale: float, tree: Node) -> Node:
    """scale × tree, with no idle operation."""
    scale, factor, _ = _product(_Term(scale), _term(tree))
    if scale in (0, 1):
        return factor if scale else _ZERO
    return build("neg", factor) if scale == -1 else build("*", scale, factor)


def product(a: Node, b: Node) -> Node:
    """a × b, with no idle operation."""
    scale, factor, _ = _product(_term(a), _term(b))
    return times(scale, factor)


def divided(tree: Node, name: str) -> Node | None:
    """tree / name without a division, if the name is plainly a factor of every term."""

    def visit(node: Node, parts: list[Node | None]) -> Node | None:
        if not parts:
            return _ONE if node is variable(name) else _ZERO if node.constant == 0 else None
        a, b, first, last = node.args[0], node.args[-1], parts[0], parts[-1]
        if node.op in ("+", "-", "neg") and all(parts):
            return build(node.op, *filter(None, parts))
        if node.op in ("*", "/") and first:
            return build(node.op, first, b)
        if node.op == "*" and last:
            return build("*", a, last)
        if node.op == "**" and first and (b.constant or 0) >= 1:
            return build("*", first, _power(a, build("-", b, 1)))
        return None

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
    shifted, result = plus(variable("u"), number(-origin)), _ZERO
    for coefficient in reversed(coefficients):
        scale = result.constant
        result = build("*", result, shifted) if scale is None else times(scale, shifted)
        result = plus(result, number(coefficient))
    return result
