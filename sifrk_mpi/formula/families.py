"""Write out a formula over families, so that each of its names is one member.

The parser leaves two kinds of node for this: a "member" of a family by an index, which is i unless
one was typed, and a reduction "over" i.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.formula.tree import Node, balanced, build, fold, number, rebuilt, together, variable

INDEX = "i"


def _argmax(values: Sequence[Node]) -> Node:
    """The number of the largest, from 1; among equals, the first."""

    def larger(a: tuple[Node, Node], b: tuple[Node, Node]) -> tuple[Node, Node]:
        return build("max", a[0], b[0]), build("where", build(">", b[0], a[0]), b[1], a[1])

    return balanced(larger, [(value, number(i)) for i, value in enumerate(values, 1)])[1]


REDUCTIONS: dict[str, Callable[[Sequence[Node]], Node]] = {
    "sum": partial(balanced, partial(build, "+")),
    "max": partial(balanced, partial(build, "max")),
    "min": partial(balanced, partial(build, "min")),
    "argmax": _argmax,
}


def member(family: str, index: Node) -> Node:
    return Node("member", (index,), family)


def member_name(family: str, index: float) -> str:
    return f"{family}[{index + 0.0:g}]"


def expand(
    tree: Node, counts: Mapping[str, int], family: str | None, key: str | None
) -> list[Node]:
    """The tree for each member of `family`; with None, the one tree."""

    def visit(node: Node, args: list[Node]) -> Node:
        if node.op != "over":
            return _resolved(node, args)
        count = _count_for(args[0], counts, family, key)
        return REDUCTIONS[str(node.value)](_for_each(args[0], count))

    tree = fold(tree, visit)
    if family:
        _require_one_count([family, *_at_hand(tree)], counts, key)
    trees = _for_each(tree, counts[family]) if family else [tree]
    for node, _ in together(trees).steps:
        _check(node, counts, key)
    return trees


def _for_each(tree: Node, count: int) -> list[Node]:
    """Only the nodes that depend on i are visited, so a reduction is not walked for each member."""
    index = variable(INDEX)
    dependent = {index: None}
    for node, _ in tree.steps:
        if any(arg in dependent for arg in node.args):
            dependent[node] = None
    trees = []
    for i in range(1, count + 1):
        new = {index: number(i)}
        for node in list(dependent)[1:]:
            new[node] = _resolved(node, [new.get(arg, arg) for arg in node.args])
        trees.append(new.get(tree, tree))
    return trees


def _resolved(node: Node, args: list[Node]) -> Node:
    if node.op == "member" and args[0].constant is not None:
        return variable(member_name(str(node.value), args[0].constant))
    return rebuilt(node, args)


def _at_hand(tree: Node) -> list[str]:
    """The families that are named without an index of their own."""
    bare = (variable(INDEX),)
    return [str(node.value) for node, _ in tree.steps if node.op == "member" and node.args == bare]


def _count_for(tree: Node, counts: Mapping[str, int], family: str | None, key: str | None) -> int:
    indexed = [str(node.value) for node, _ in tree.steps if node.op == "member"]
    names = _at_hand(tree) or indexed or ([family] if family else list(counts))
    _require_one_count(names, counts, key)
    return counts[names[0]]


def _require_one_count(names: list[str], counts: Mapping[str, int], key: str | None) -> None:
    for name in names:
        if counts[name] != counts[names[0]]:
            cause = f"{names[0]} has {counts[names[0]]} members and {name} has {counts[name]}"
            advice = f"choose one, as {name}[1], or reduce each on its own, as sum({name})"
            raise InputError(f"{cause}, so they cannot be paired; {advice}", key)


def _check(node: Node, counts: Mapping[str, int], key: str | None) -> None:
    if node.op == "member":
        raise InputError(f"the index of {node.value} may use only numbers, parameters and i", key)
    if not math.isfinite(node.constant or 0):
        raise InputError(f"gives {node.value} for one of the members, not a finite number", key)
    family, _, index = str(node.value).rstrip("]").partition("[")
    if node.op == "name" and index and not (index.isdigit() and 1 <= int(index) <= counts[family]):
        cause = f"there is no {node.value}: the members of {family} are numbered"
        raise InputError(f"{cause} from 1 to {counts[family]}", key)
