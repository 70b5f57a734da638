"""Formulas with derivatives in space, and their calculus.

The nodes are "d" along the axis in its value, "div" of one operand for each axis, and "dt" of a
field. The Laplacian is the div of a gradient. An index (i, j, k) stands for ∂xⁱ ∂yʲ ∂zᵏ.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence

from sifrk_mpi.formula.calculus import gradient, plus, product, times
from sifrk_mpi.formula.tree import (
    Node,
    balanced,
    build,
    fold,
    number,
    rebuilt,
    variable,
)

Index = tuple[int, ...]
DERIVATIVES = ("d", "div", "dt")
ZERO = number(0)


def d(a: Node, axis: int) -> Node:
    return ZERO if a.constant is not None else Node("d", (a,), (axis,))


def div(vector: Sequence[Node]) -> Node:
    parts = tuple(ZERO if each.constant is not None else each for each in vector)
    return Node("div", parts) if any(each is not ZERO for each in parts) else ZERO


def diffusion(coefficients: Sequence[Node], a: Node) -> Node:
    """div(D grad a), with a D for each axis."""
    return div([product(each, d(a, axis)) for axis, each in enumerate(coefficients)])


def laplacian(a: Node, axes: int) -> Node:
    return diffusion([number(1)] * axes, a)


def total(terms: Sequence[Node]) -> Node:
    return balanced(plus, terms) if terms else ZERO


def axis_of(node: Node) -> int:
    assert isinstance(node.value, tuple)
    return node.value[0]


def has_derivatives(tree: Node) -> bool:
    return any(node.op in DERIVATIVES for node, _ in tree.steps)


def outermost(tree: Node) -> list[Node]:
    """The derivatives that are not, or not only, within another."""
    reached = {tree}
    for node, _ in reversed(tree.steps):
        if node in reached and node.op not in DERIVATIVES:
            reached.update(node.args)
    return [node for node, _ in tree.steps if node in reached and node.op in DERIVATIVES]


def replaced(tree: Node, new: Mapping[Node, Node]) -> Node:
    """The tree with other nodes in place of some."""
    return fold(tree, lambda node, args: new.get(node) or rebuilt(node, args)) if new else tree


def on_uniform_fields(tree: Node) -> Node:
    """What is left where all derivatives vanish."""

    def visit(node: Node, args: list[Node]) -> Node:
        if node.op in DERIVATIVES or (node.op == "*" and ZERO in args):
            return ZERO
        if node.op == "/" and args[0] is ZERO:
            return ZERO
        return plus(*args) if node.op == "+" else rebuilt(node, args)

    return fold(tree, visit) if has_derivatives(tree) else tree


def guarded(tree: Node) -> Node:
    """A quotient whose denominator is made of derivatives is 0 where it would not be finite.

    The direction of a gradient is 0/0 where the field is flat, though the flux there tends to 0.
    """

    def visit(node: Node, args: list[tuple[Node, bool]]) -> tuple[Node, bool]:
        new = rebuilt(node, [arg for arg, _ in args])
        has_pole = node.op == "**" and (node.args[1].constant or 0) < 0 and args[0][1]
        if has_pole or (node.op == "/" and args[1][1]):
            new = build("where", build("==", build("-", new, new), 0), new, 0)
        return new, node.op in DERIVATIVES or any(derived for _, derived in args)

    return fold(fold(tree, _without_angle), visit)[0] if has_derivatives(tree) else tree


def _without_angle(node: Node, args: list[Node]) -> Node:
    """cos nθ + i sin nθ = ((x + iy)²/(x² + y²))^(n/2), for θ = atan2(y, x) and an even n.

    That is the usual anisotropy of a crystal, and far faster than its three functions.
    """
    terms = _terms(args[0]) if node.op in ("cos", "sin") else []
    if len(terms) != 1 or terms[0][1].op != "atan2" or terms[0][0] not in (2, 4, 6, 8):
        return rebuilt(node, args)
    ((n, angle),) = terms
    y, x = angle.args
    norm = plus(build("**", x, 2), square := build("**", y, 2))
    if not has_derivatives(norm):
        return rebuilt(node, args)
    # Where the field is flat, the guard makes this 0, and so θ = 0.
    inverse = build("/", 1, norm)
    cos = cos2 = plus(number(1), times(-2, product(square, inverse)))
    sin = sin2 = times(2, product(product(x, y), inverse))
    for _ in range(int(n) // 2 - 1):
        cos, sin = (
            build("-", product(cos, cos2), product(sin, sin2)),
            plus(product(sin, cos2), product(cos, sin2)),
        )
    return cos if node.op == "cos" else sin


def variational_derivatives(density: Node, names: Sequence[str], axes: int) -> list[Node]:
    """δ/δu of ∫ density: ∂F/∂u - div(∂F/∂∇u) + …, integrating by parts from the outside in."""

    def vary(tree: Node, weight: Node) -> list[Node]:
        found, slopes = _slopes(tree, names)
        found = [product(weight, each) for each in found]
        fluxes: dict[Node, list[Node]] = defaultdict(lambda: [ZERO] * axes)
        for node, slope in slopes.items():
            slope = product(weight, slope)
            if node.op == "d":
                fluxes[node.args[0]][axis_of(node)] = slope
            elif all(arg.op == "d" and axis_of(arg) == k for k, arg in enumerate(node.args)) and (
                len({arg.args for arg in node.args}) == 1
            ):  # The Laplacian is its own adjoint.
                inner = vary(node.args[0].args[0], laplacian(slope, axes))
                found = list(map(plus, found, inner))
            else:
                for axis, arg in enumerate(node.args):
                    found = list(map(plus, found, vary(arg, times(-1, d(slope, axis)))))
        for operand, flux in fluxes.items():
            found = list(map(plus, found, vary(operand, times(-1, div(flux)))))
        return found

    return vary(density, number(1))


def linearized(tree: Node, names: Sequence[str], axes: int) -> list[dict[Index, Node]]:
    """For each name, the c_α in δ(tree) = Σ c_α ∂^α δu, with the coefficients frozen."""
    plain, slopes = _slopes(tree, names)
    found: list[dict[Index, Node]] = [{(0,) * axes: slope} for slope in plain]
    for node, slope in slopes.items():
        for axis, operand in _operands(node):
            for sums, inner in zip(found, linearized(operand, names, axes), strict=True):
                for index, coefficient in inner.items():
                    raised = _raised(index, axis)
                    sums[raised] = plus(sums.get(raised, ZERO), product(slope, coefficient))
    return [{index: c for index, c in sums.items() if c is not ZERO} for sums in found]


def linear_part(
    tree: Node, name: str, axes: int, takes: Callable[[Index], bool]
) -> tuple[dict[Index, float], Node]:
    """The constant c_α in tree = Σ c_α ∂^α u + rest, for the α that it `takes`; and that rest."""
    found: dict[Index, float] = defaultdict(float)

    def rest(node: Node, index: Index, scale: float) -> Node:
        if node is variable(name) and takes(index):
            found[index] += scale
            return ZERO
        if node.op in ("d", "div"):
            parts = [rest(a, _raised(index, axis), scale) for axis, a in _operands(node)]
            return d(parts[0], axis_of(node)) if node.op == "d" else div(parts)
        terms = _terms(node)
        parts = [rest(term, index, scale * factor) for factor, term in terms]
        if parts == [term for _, term in terms]:
            return node
        return total([times(factor, part) for (factor, _), part in zip(terms, parts, strict=True)])

    remainder = rest(tree, (0,) * axes, 1.0)
    return {index: c for index, c in found.items() if c}, remainder


def pointwise_terms(tree: Node) -> tuple[Node, Node]:
    """The sum of its terms without derivatives, and that of the others."""
    if not has_derivatives(tree):
        return tree, ZERO
    if not (terms := _terms(tree)):
        return ZERO, tree
    parts = [[times(factor, part) for part in pointwise_terms(term)] for factor, term in terms]
    return total([part[0] for part in parts]), total([part[1] for part in parts])


def _terms(node: Node) -> list[tuple[float, Node]]:
    """Its operands with their factors, if it is linear in them."""
    if node.op in ("+", "-", "neg"):
        signs = {"+": (1.0, 1.0), "-": (1.0, -1.0), "neg": (-1.0,)}[node.op]
        return list(zip(signs, node.args, strict=True))
    if node.op in ("*", "/") and (last := node.args[1].constant) is not None:
        return [(last if node.op == "*" else 1 / last, node.args[0])]
    if node.op == "*" and (first := node.args[0].constant) is not None:
        return [(first, node.args[1])]
    return []


def _slopes(tree: Node, names: Sequence[str]) -> tuple[list[Node], dict[Node, Node]]:
    """Along the names, and along each outermost derivative as if it were a variable."""
    outer = {node: f"derivative {n}" for n, node in enumerate(outermost(tree))}
    flat = replaced(tree, {node: variable(name) for node, name in outer.items()})
    back = {variable(name): node for node, name in outer.items()}
    slopes = [replaced(each, back) for each in gradient(flat, [*names, *outer.values()])]
    return slopes[: len(names)], dict(zip(outer, slopes[len(names) :], strict=True))


def _operands(node: Node) -> Iterator[tuple[int, Node]]:
    """Those that a derivative in space acts on, each with its axis."""
    if node.op == "d":
        yield axis_of(node), node.args[0]
    elif node.op == "div":
        yield from enumerate(node.args)


def _raised(index: Index, axis: int) -> Index:
    return tuple(order + (k == axis) for k, order in enumerate(index))
