"""How stiff the terms outside the integrating factor are, as formulas to be maximised over cells.

Each is linearized with its coefficients frozen: δN = Σ c_α ∂^α δu. A coefficient is taken on the
faces, where the fluxes are. What two fields add to each other counts by the geometric mean of both
ways, which has the same unit whatever those of the fields.
"""

import math
from collections.abc import Sequence
from functools import cached_property, partial, reduce

import numpy as np

from sifrk_mpi.formula.calculus import plus, times
from sifrk_mpi.formula.derivatives import (
    ZERO,
    Index,
    diffusion,
    has_derivatives,
    linearized,
    replaced,
    total,
)
from sifrk_mpi.formula.tree import Node, build, number, variable
from sifrk_mpi.model.differences import over_faces
from sifrk_mpi.model.discretization import Form
from sifrk_mpi.model.equations import Component
from sifrk_mpi.model.operators import Polynomial
from sifrk_mpi.model.rates import positive_part, whole_rate

_FEW = 8  # components; the pairs of more are many


def largest(trees: Sequence[Node]) -> Node:
    return reduce(partial(build, "max"), dict.fromkeys(trees)) if trees else ZERO


def decay_rates(components: Sequence[Component]) -> tuple[float, float]:
    """Of the longest wave in the box, and of the shortest, under the strongest operator."""
    points = components[0].grid.points
    widest = int(np.argmax(np.multiply(points, components[0].grid.spacing)))
    angles = [np.array([np.pi / n * (axis == widest), np.pi]) for axis, n in enumerate(points)]
    rates = [
        each.operator.symbol(angles) * (each.mobility.symbol(angles) if each.mobility else -1)
        for each in components
    ]
    slowest, fastest = np.max(rates, axis=0).tolist()
    return slowest, fastest


class Remainder:
    """The terms with derivatives that a scheme of this `form` treats explicitly."""

    def __init__(self, components: Sequence[Component], form: Form) -> None:
        self._components, self._form = components, form
        self._names = [each.name for each in components]
        self._spacing = components[0].grid.spacing
        self._axes = len(self._spacing)

    @cached_property
    def orders(self) -> int:
        """The highest j of a term in Δʲ of a component's own field."""
        own = (index for k, row in enumerate(self._rows) for index in row[k] if _is_even(index))
        return max(map(sum, own), default=0) // 2

    def coefficient(self, k: int, order: int) -> Node:
        """κ_j, such that -κ_j (-Δ)ʲ is at least as stiff as component k's terms of that order."""
        own, along_axes = self._rows[k][k], []
        for axis in range(self._axes):
            index = tuple(2 * order * (n == axis) for n in range(self._axes))
            terms = [times((-1) ** (order + 1), own.get(index, ZERO))]
            mixed = (other for other in own if order == 1 == other[axis] and sum(other) == 2)
            terms += [times(0.5, build("abs", own[other])) for other in mixed]  # by Gershgorin
            for j, row in enumerate(self._rows):
                if j != k and index in row[k] and index in self._rows[k][j]:
                    terms.append(
                        build(
                            "sqrt", build("abs", build("*", row[k][index], self._rows[k][j][index]))
                        )
                    )
            along_axes.append(over_faces(total(terms), axis))
        return largest(along_axes)

    def principal(self, k: int) -> Node | None:
        """The coefficient of k's highest order, with L's; None if that is not in the remainder."""
        component = self._components[k]
        order = max(map(sum, filter(_is_even, self._rows[k][k])), default=0) // 2
        in_l = _orders_in_l(component) if self._form != "explicit" else {}
        if not component.derivatives or order < max(in_l, default=1):
            return None
        return plus(self.coefficient(k, order), number(in_l.get(order, 0.0)))

    def radius(self) -> Node:
        """A bound on the spectral radius. 2 over it is the longest forward Euler step."""
        rows = []
        for k, component in enumerate(self._components):
            terms = [self._norm(k, k)]
            for j in (j for j, varied in enumerate(self._rows[k]) if varied):
                is_stiff = any(map(any, (*self._rows[k][j], *self._rows[j][k])))
                if (
                    j != k
                    and self._rows[k][j]
                    and self._rows[j][k]
                    and (is_stiff or len(self._rows) <= _FEW)
                ):
                    terms.append(build("sqrt", build("*", self._norm(k, j), self._norm(j, k))))
            for axis, v in enumerate(component.velocity or ()):
                terms.append(times(4 / self._spacing[axis], over_faces(build("abs", v), axis)))
            for each in component.conditions if self._form == "explicit" else ():
                slope = linearized(each.value, [component.name], self._axes)[0].values()
                terms += [
                    times(2 / self._spacing[each.axis], build("abs", c))
                    for c in slope
                    if component.derivatives or component.mobility
                ]
            rows.append(total(terms))
        return largest(rows)

    def _norm(self, k: int, j: int) -> Node:
        """Σ |c_α| × the largest eigenvalue of the difference for ∂^α."""
        terms = []
        for index, c in self._rows[k][j].items():
            size = math.prod(
                2 ** (n - n % 2) / h**n for n, h in zip(index, self._spacing, strict=True)
            )
            across = [axis for axis, n in enumerate(index) if n > 1]
            value = build("abs", c)
            terms.append(times(size, over_faces(value, across[0]) if across else value))
        return total(terms)

    @cached_property
    def _rows(self) -> list[list[dict[Index, Node]]]:
        """[component][field that is varied]"""
        trees = [self._expanded(self._terms(each, self._form)) for each in self._components]
        nothing: list[dict[Index, Node]] = [{}] * len(trees)
        return [
            nothing if tree is ZERO else linearized(tree, self._names, self._axes) for tree in trees
        ]

    def _terms(self, component: Component, form: Form) -> Node:
        terms = [whole_rate(component) if form == "explicit" else component.derivatives or ZERO]
        for coefficients in (
            component.diffusivity,
            component.material if form != "factor" else None,
        ):
            if coefficients:
                terms.append(diffusion(positive_part(coefficients), variable(component.name)))
        return total(terms)

    def _expanded(self, tree: Node) -> Node:
        """With each dt(p) written out."""
        if not has_derivatives(tree):
            return tree
        rates = {
            node: self._expanded(
                self._terms(
                    self._components[self._names.index(str(node.args[0].value))], "explicit"
                )
            )
            for node, _ in tree.steps
            if node.op == "dt"
        }
        return replaced(tree, rates)


def _orders_in_l(component: Component) -> dict[int, float]:
    operator = component.operator
    if not isinstance(operator, Polynomial):
        return {1: max(operator.diffusivity)}
    return {sum(index) // 2: abs(c) for index, c in operator.terms if any(index)}


def _is_even(index: Index) -> bool:
    return not any(n % 2 for n in index)
