"""Splits a rate into its stiff linear part L, its pointwise terms, and the rest."""

from collections.abc import Callable, Mapping
from itertools import product
from math import prod
from typing import NamedTuple

from sifrk_mpi.formula.calculus import plus
from sifrk_mpi.formula.derivatives import ZERO, Index, has_derivatives, linear_part, pointwise_terms
from sifrk_mpi.formula.tree import Node, variable
from sifrk_mpi.model.operators import Operator, Polynomial, Spectral
from sifrk_mpi.model.rates import polynomial_of


class Split(NamedTuple):
    operator: Operator
    reaction: Node
    derivatives: Node | None
    grows: bool = False
    """Whether its linear terms make ever shorter waves grow ever faster, unopposed."""


def split(
    rate: Node,
    name: str,
    diffusivity: tuple[float, ...],
    second_order: Callable[[tuple[float, ...]], Operator],
    takes_higher_orders: bool,
) -> Split:
    """Of diffusivity × Δu + rate. `second_order` makes the operator for a diffusivity."""
    if not has_derivatives(rate):
        return Split(second_order(diffusivity), rate, None)
    axes = len(diffusivity)
    terms, rest = linear_part(
        rate, name, axes, lambda index: any(index) and not any(n % 2 for n in index)
    )
    along = [tuple(2 * (k == axis) for k in range(axes)) for axis in range(axes)]
    terms |= {
        index: c
        for index, d in zip(along, diffusivity, strict=True)
        if (c := terms.pop(index, 0) + d)
    }
    grows = False
    if all(index in along and c > 0 for index, c in terms.items()):
        operator = second_order(tuple(terms.get(index, 0.0) for index in along))
    elif takes_higher_orders and _is_dissipative(terms, axes):
        # Near a pattern's onset, r - (1 + Δ)² is small only as a whole.
        constant, rest = linear_part(rest, name, axes, lambda index: not any(index))
        zero = second_order((0.0,) * axes)
        all_terms = tuple(sorted((terms | constant).items()))
        operator = Polynomial(zero.diffusivity, zero.spacing, all_terms, isinstance(zero, Spectral))
    else:
        grows = not (_is_dissipative(terms, axes) or has_derivatives(rest))
        operator, rest = (
            second_order((0.0,) * axes),
            plus(rest, polynomial_of(terms, variable(name))),
        )
    reaction, derivatives = pointwise_terms(rest)
    return Split(operator, reaction, None if derivatives is ZERO else derivatives, grows)


def _is_dissipative(terms: Mapping[Index, float], axes: int) -> bool:
    """Whether the highest order damps the waves along each axis and each diagonal."""
    for direction in product((0, 1), repeat=axes):
        by_order: dict[int, float] = {}
        for index, c in terms.items():
            size = c * prod((-k) ** (n // 2) for k, n in zip(direction, index, strict=True))
            by_order[sum(index)] = by_order.get(sum(index), 0.0) + size
        if next((by_order[n] for n in sorted(by_order, reverse=True) if by_order[n]), 0) > 0:
            return False
    return True
