"""Expression trees, and their values on arrays."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
T = TypeVar("T")

# The keys of the functions are their names in the C library.
UFUNCS: dict[str, np.ufunc] = {"**": np.power} | {
    name: getattr(np, name)
    for name in (
        *("sqrt", "cbrt", "exp", "expm1", "log", "log1p", "log2", "log10", "floor", "ceil"),
        *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
        *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    )
}
COMPARISONS: dict[str, np.ufunc] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
TRUTHS = COMPARISONS | {"and": np.logical_and, "or": np.logical_or, "not": np.logical_not}
_ARITHMETIC: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "neg": np.negative,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
    **UFUNCS,
}
_LARGEST_MULTIPLIED_POWER = 16


class Step(NamedTuple):
    """One distinct operation of a tree. `inputs` are the positions of earlier steps."""

    node: "Node"
    inputs: tuple[int, ...]


@dataclass(frozen=True)
class Node:
    """An operation on `args`, or a leaf: a "number" or a "name", held in `value`.

    Truth values are the numbers 1 and 0.
    """

    op: str
    args: tuple["Node", ...] = ()
    value: float | str | None = None

    @property
    def constant(self) -> float | None:
        return float(self.value) if isinstance(self.value, int | float) else None

    @cached_property
    def steps(self) -> tuple[Step, ...]:
        """The tree in order of evaluation, with equal subtrees once. Uses no recursion."""
        steps: list[Step] = []
        by_identity: dict[int, int] = {}
        by_meaning: dict[object, int] = {}
        pending = [self]
        while pending:
            node = pending[-1]
            if missing := [arg for arg in node.args if id(arg) not in by_identity]:
                pending += missing
                continue
            inputs = tuple(by_identity[id(arg)] for arg in pending.pop().args)
            meaning = (node.op, repr(node.value), inputs)
            by_identity[id(node)] = by_meaning.setdefault(meaning, len(steps))
            if by_identity[id(node)] == len(steps):
                steps.append(Step(node, inputs))
        return tuple(steps)

    def __reduce__(self) -> tuple[Any, ...]:
        return Node, (self.op, self.args, self.value)


def number(value: float) -> Node:
    return Node("number", value=float(value))


def build(op: str, *operands: Node | float) -> Node:
    """The node for an operation; a number if all operands are numbers."""
    args = tuple(each if isinstance(each, Node) else number(each) for each in operands)
    if op == "where" and args[0].op == "number":
        return args[1] if args[0].value else args[2]
    if all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(_apply(op, [arg.value for arg in args]))
    return Node(op, args)


def fold(tree: Node, visit: Callable[[Node, list[T]], T]) -> T:
    """Compute `visit(node, results of its args)` from the leaves up, freeing results early."""
    last_use = {source: at for at, step in enumerate(tree.steps) for source in step.inputs}
    results: dict[int, T] = {}
    for at, (node, inputs) in enumerate(tree.steps):
        results[at] = visit(node, [results[source] for source in inputs])
        for source in inputs:
            if last_use[source] == at:
                results.pop(source, None)
    return results[len(tree.steps) - 1]


def evaluate(tree: Node, variables: Mapping[str, Any]) -> Array:
    """The tree's values, broadcast from the variables it uses. NaN where it is not defined."""

    def visit(node: Node, args: list[Any]) -> Any:
        if node.op == "name":
            return variables[str(node.value)]
        return node.value if node.op == "number" else _apply(node.op, args)

    with np.errstate(all="ignore"):
        return np.asarray(fold(tree, visit))


def _apply(op: str, args: list[Any]) -> Any:
    if op == "where":
        return np.where(args[0] != 0, args[1], args[2])
    if op in TRUTHS:
        return TRUTHS[op](*args).astype(np.result_type(*args, 1.0))
    if op == "**" and np.ndim(args[0]) and np.ndim(args[1]) == 0:
        exponent = float(args[1])
        if exponent.is_integer() and 1 <= exponent <= _LARGEST_MULTIPLIED_POWER:
            return _by_squaring(args[0], int(exponent))
    return _ARITHMETIC[op](*args)


def _by_squaring(base: Array, exponent: int) -> Any:
    """Far faster than NumPy's general power."""
    if exponent == 1:
        return base
    square = np.square(_by_squaring(base, exponent // 2))
    return square * base if exponent % 2 else square
