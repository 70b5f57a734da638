"""The model's formulas, as vector arithmetic inside a kernel."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce

from sifrk_mpi.formula.tree import COMPARISONS, Node, fold, together
from sifrk_mpi.jit import Pointer, Value, functions, maximum, minimum, transposed, where
from sifrk_mpi.jit.values import LANE
from sifrk_mpi.model import noise

_LARGEST_WHOLE_POWER = 64
_SINES = ("sin", "cos")


def _is_true(x: Value) -> Value:
    return x.compare("!=", 0)


def _number(truth: Value, like: Value) -> Value:
    return where(truth, like.constant(1), 0)


_OPERATIONS: dict[str, Callable[..., Value]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
    "sqrt": lambda x: x.intrinsic("sqrt"),
    "exp": functions.exp,
    "log": functions.log,
    "tanh": functions.tanh,
    "atan2": functions.atan2,
    # A NaN in either argument must come through, or a run would go on outside f's domain.
    "min": lambda a, b: where(b.compare("!=", b), b, minimum(a, b)),
    "max": lambda a, b: where(b.compare("!=", b), b, maximum(a, b)),
    "and": lambda a, b: _number(_is_true(a) & _is_true(b), a),
    "or": lambda a, b: _number(_is_true(a) | _is_true(b), a),
    "not": lambda a: _number(a.compare("==", 0), a),
    "where": lambda condition, a, b: where(_is_true(condition), a, b),
}


def _normal(parts: Sequence[Value], like: Value) -> Value:
    """As `model.noise.normal`. The parts add up to its key + GOLDEN × cell."""
    z = reduce(operator.add, parts)
    for shift, factor in noise.ROUNDS:
        z = (z ^ z.unsigned_shift(shift)) * factor
    # An integer n below 2⁵² and the bits of 2⁵² together are the real 2⁵² + n.
    radial, angular = (
        (half | (1023 + 52) << 52).reinterpreted() - (2.0**52 - 0.5)
        for half in (z.unsigned_shift(32), z & 2**32 - 1)
    )
    radius = (-2 * functions.log(radial * 2.0**-32)).intrinsic("sqrt")
    cosine = functions.sines(2 * math.pi / 2**32 * angular, ["cos"])["cos"]
    return (radius * cosine).cast("fptrunc", like.element)


def trace(
    trees: Sequence[Node], variables: Mapping[str, Value], like: Value | None = None
) -> list[Value]:
    """The trees' values, with what they have in common worked out once.

    Numbers become vectors `like` that one, or else like the first variable.
    """
    u = like or next(iter(variables.values()))
    results: list[Value] = []
    whole, sines = together(trees), dict[Node, dict[str, Value]]()
    nodes = {node for node, _ in whole.steps}

    def visit(node: Node, arguments: list[Value]) -> Value:
        if node.op == "all":
            results.extend(arguments)
            return u
        if not arguments:
            return (
                variables[str(node.value)] if node.constant is None else u.constant(node.constant)
            )
        if node.op in _OPERATIONS:
            return _OPERATIONS[node.op](*arguments)
        if node.op in _SINES:  # Both of one angle cost hardly more than one.
            if (angle := node.args[0]) not in sines:
                wanted = [name for name in _SINES if Node(name, node.args) in nodes]
                sines[angle] = functions.sines(arguments[0], wanted)
            return sines[angle][node.op]
        if node.op == "normal":
            return _normal(arguments, u)
        if node.op in COMPARISONS:
            return _number(arguments[0].compare(node.op, arguments[1]), u)
        if node.op == "**" and (exponent := node.args[1].constant) is not None:
            if not exponent.is_integer():
                return functions.exp(exponent * functions.log(arguments[0]))
            if abs(exponent) <= _LARGEST_WHOLE_POWER:
                return functions.whole_power(arguments[0], int(exponent))
        return functions.from_c_library("pow" if node.op == "**" else node.op, *arguments)

    fold(whole, visit)
    return results


def look_up(table: Pointer, pieces: int, terms: int, position: Value) -> Value:
    """A piecewise polynomial at `position`, counted in pieces, from table[piece, power].

    Reading each lane's row whole and transposing is several times faster than gathering. It reads
    up to a vector past the last row.
    """
    piece = minimum(where(position > 0, position.intrinsic("floor"), 0), pieces - 1)
    starts = piece.cast("fptosi", LANE).cast("sext", table.address.element) * terms
    lanes = position.lanes
    coefficients = [
        coefficient
        for power in range(0, terms, lanes)
        for coefficient in transposed(
            [table.load(starts.lane(n) + power, lanes) for n in range(lanes)]
        )
    ]
    return functions.polynomial(position - piece, coefficients[:terms])
