"""Vectors and derivatives as the parser meets them. A vector is written out by its components."""

from collections.abc import Callable, Sequence

from sifrk_mpi.formula.derivatives import d, div, laplacian, total
from sifrk_mpi.formula.tree import Node, build, variable

SYNONYMS = {"laplace": "lap", "gradient": "grad", "divergence": "div"}
SYNONYMS |= {f"d_d{axis}": f"d{axis}" for axis in "xyz"}
_FORMS = {
    **dict.fromkeys(("lap", "grad", "gradient_squared", "dx", "dy", "dz", "dt"), "one number"),
    "div": "one vector",
    "dot": "two vectors",
}
FUNCTIONS = tuple(_FORMS)
NOT_A_NUMBER = "a vector stands where a number belongs; reduce it with dot(v, w), div(v) or v^2"


class Misfit(Exception):
    """Says what does not fit."""


def vector(components: Sequence[Node], axes: int) -> Node:
    if any(map(is_vector, components)):
        raise Misfit(NOT_A_NUMBER)
    if len(components) != axes:
        raise Misfit(f"a vector needs one component for each of the grid's {axes} axes")
    return Node("vector", tuple(components))


def is_vector(node: Node) -> bool:
    return node.op == "vector"


def called(function: str, args: Sequence[Node], axes: int) -> Node:
    """One of `FUNCTIONS`, on a grid with so many axes."""
    form, a = _FORMS[function], args[0]
    kinds = {"one number": [False], "one vector": [True], "two vectors": [True, True]}[form]
    if list(map(is_vector, args)) != kinds:
        raise Misfit(f"{function} takes {form}" + ("" if kinds[0] else ", not a vector or several"))
    if function in ("dx", "dy", "dz"):
        if (axis := "xyz".index(function[1])) >= axes:
            raise Misfit(f"{function} needs the axis {function[1]}, and this grid is {axes}D")
        return d(a, axis)
    if function == "dt":
        if a.op not in ("name", "member") or a in map(variable, "xyzt"):
            raise Misfit("dt takes the name of a field")
        return Node("dt", (a,))
    if function in ("grad", "gradient_squared"):
        slope = vector([d(a, axis) for axis in range(axes)], axes)
        return slope if function == "grad" else _dot(slope, slope)
    if function == "dot":
        return _dot(a, args[1])
    return div(a.args) if function == "div" else laplacian(a, axes)


def operated(op: str, args: Sequence[Node], scalar: Callable[..., Node]) -> Node:
    """An operation with a vector among its operands. `scalar` carries it out on numbers."""
    kinds = "".join("v" if is_vector(arg) else "s" for arg in args)
    power = args[-1].constant if op == "**" else 1.0
    if (op, kinds) in (("abs", "v"), ("**", "vs")) and power and (op == "abs" or power % 2 == 0):
        square = _dot(args[0], args[0])
        return (
            square
            if power == 2
            else build("sqrt", square)
            if op == "abs"
            else build("**", square, power / 2)
        )
    allowed = {
        "+": ["vv"],
        "-": ["vv"],
        "neg": ["v"],
        "*": ["sv", "vs"],
        "/": ["vs"],
        "where": ["svv"],
    }
    if kinds not in allowed.get(op, ()):
        raise Misfit(NOT_A_NUMBER)
    axes = max(len(arg.args) for arg in args if is_vector(arg))
    parts = [arg.args if is_vector(arg) else [arg] * axes for arg in args]
    return vector([scalar(*operands) for operands in zip(*parts, strict=True)], axes)


def _dot(v: Node, w: Node) -> Node:
    return total([build("*", a, b) for a, b in zip(v.args, w.args, strict=True)])
