"""Expression trees, and their values on arrays."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from sifrk_mpi.core.arrays import Array

T = TypeVar("T")
Label = float | str | tuple[int, ...] | None


def _special(name: str, values: Any) -> Any:
    from scipy import special  # slow to import, and seldom needed

    return getattr(special, name)(values)


# The keys of the functions are their names in the C library.
UFUNCS: dict[str, Callable[..., Any]] = {"**": np.power} | {
    name: getattr(np, name)
    for name in (
        *("sqrt", "cbrt", "exp", "expm1", "log", "log1p", "log2", "log10", "floor", "ceil"),
        *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
        *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    )
}
UFUNCS |= {name: partial(_special, name) for name in ("erf", "erfc")}
COMPARISONS: dict[str, np.ufunc] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
TRUTHS = COMPARISONS | {"and": np.logical_and, "or": np.logical_or, "not": np.logical_not}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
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


class Node:
    """An operation on `args`, or a leaf: a "number" or a "name", held in `value`.

    Truth values are the numbers 1 and 0. Equal trees are one object, so they compare and hash at
    once, and formulas share what they have in common. Never change one.
    """

    op: str
    args: tuple["Node", ...]
    value: Label
    _living: ClassVar["WeakValueDictionary[object, Node]"] = WeakValueDictionary()

    def __new__(cls, op: str, args: tuple["Node", ...] = (), value: Label = None) -> "Node":
        node = super().__new__(cls)
        node.op, node.args, node.value = op, args, value
        return cls._living.setdefault((op, args, repr(value)), node)

    @property
    def constant(self) -> float | None:
        return float(self.value) if isinstance(self.value, int | float) else None

    @cached_property
    def steps(self) -> tuple[Step, ...]:
        """The tree in order of evaluation, with equal subtrees once. Uses no recursion."""
        places: dict[Node, int] = {}
        pending = [self]
        while pending:
            if missing := [arg for arg in pending[-1].args if arg not in places]:
                pending += missing
            else:
                places.setdefault(pending.pop(), len(places))
        return tuple(Step(node, tuple(places[arg] for arg in node.args)) for node in places)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The variables that the tree uses."""
        return tuple(sorted(str(node.value) for node, _ in self.steps if node.op == "name"))

    def __repr__(self) -> str:
        return f"<formula in {', '.join(self.names)}>" if self.args else str(self.value)

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_steps, ([(node.op, inputs, node.value) for node, inputs in self.steps],)


def _from_steps(steps: list[tuple[str, tuple[int, ...], Label]]) -> Node:
    nodes: list[Node] = []
    for op, inputs, value in steps:
        nodes.append(Node(op, tuple(nodes[source] for source in inputs), value))
    return nodes[-1]


def number(value: float) -> Node:
    return Node("number", value=float(value))


def variable(name: str) -> Node:
    return Node("name", value=name)


def together(trees: Iterable[Node]) -> Node:
    """One node over several trees, so that a fold visits what they share once."""
    return Node("all", tuple(trees))


def build(op: str, *operands: Node | float) -> Node:
    """The node for an operation; a number if all operands are numbers."""
    args = tuple(each if isinstance(each, Node) else number(each) for each in operands)
    if op == "where" and args[0].op == "number":
        return args[1] if args[0].value else args[2]
    if all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(applied(op, [arg.value for arg in args]))
    if op == "*" and args[0] is args[1]:
        return Node("**", (args[0], number(2)))
    return Node(op, args)


def balanced(join: Callable[[T, T], T], items: Sequence[T]) -> T:
    """Joins the items in pairs, then the pairs, and so on, which keeps a tree shallow."""
    half = len(items) // 2
    return join(balanced(join, items[:half]), balanced(join, items[half:])) if half else items[0]


def rebuilt(node: Node, args: Sequence[Node]) -> Node:
    """The node on other operands."""
    if tuple(args) == node.args:
        return node
    return build(node.op, *args) if is_pointwise(node) else Node(node.op, tuple(args), node.value)


def is_pointwise(node: Node) -> bool:
    """Whether it is an operation on its operands' values in one cell."""
    return node.op in _ARITHMETIC or node.op in TRUTHS or node.op == "where"


def substitute(tree: Node, values: Mapping[str, Node | float]) -> Node:
    """The tree with trees or numbers in place of some of its names."""

    def visit(node: Node, args: list[Node]) -> Node:
        new = values.get(str(node.value), node) if node.op == "name" else rebuilt(node, args)
        return new if isinstance(new, Node) else number(new)

    return fold(tree, visit)


def hoisted(
    trees: Sequence[Node],
    known: Collection[str],
    accepts: Callable[[frozenset[str]], bool],
    named: Callable[[Node], str],
) -> tuple[Node, ...]:
    """The trees with a variable in place of each largest part that uses only `known` names.

    `accepts` may refuse a part by the names that it uses, and `named` gives its variable's name.
    """
    Part = tuple[Node, frozenset[str] | None]  # with the names of a part that may be hoisted

    def visit(node: Node, args: list[Part]) -> Part:
        uses = [names for _, names in args if names is not None]
        used = frozenset([str(node.value)] if node.op == "name" else []).union(*uses)
        whole = len(uses) == len(args) and (is_pointwise(node) or node.op in ("name", "number"))
        if whole and used.issubset(known) and accepts(used):
            return node, used
        parts = (variable(named(arg)) if names else arg for arg, names in args)
        return Node(node.op, tuple(parts), node.value), None

    return fold(together(trees), visit)[0].args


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
    """The tree's values, broadcast from the variables it uses. NaN where it is not defined.

    Those of trees taken `together` lie along a new first axis.
    """

    def visit(node: Node, args: list[Any]) -> Any:
        if node.op == "name":
            return variables[str(node.value)]
        if node.op == "all":
            return np.broadcast_arrays(*args)
        return node.value if node.op == "number" else applied(node.op, args)

    with np.errstate(all="ignore"):
        return np.asarray(fold(tree, visit))


def evaluator(trees: Iterable[Node]) -> Callable[[Mapping[str, Any]], list[Any]]:
    """For many calls on small arrays. It frees nothing early, and leaves NumPy's warnings on."""
    *steps, (_, outputs) = together(trees).steps

    def values(variables: Mapping[str, Any]) -> list[Any]:
        results: list[Any] = []
        for node, inputs in steps:
            if inputs:
                results.append(applied(node.op, [results[source] for source in inputs]))
            else:
                results.append(variables[str(node.value)] if node.op == "name" else node.value)
        return [results[source] for source in outputs]

    return values


def applied(op: str, args: list[Any]) -> Any:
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
