"""Recognise a family whose members obey η_t = η g(η, Σ η²), so that a ball may be invariant.

With r = |η| and s = η/r, the step η + ω η g keeps |η| ≤ R if r + ω r g does for every s in [-1, 1],
and 1 + ω g is not negative. So r is one more scalar unknown, with the reaction r g. That covers
vector Allen-Cahn, and grain growth with a κ that does not grow with the number of members.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.formula.calculus import divided, plus, times
from sifrk_mpi.formula.tree import Node, build, fold, number, rebuilt, substitute, variable

SHARE = "a member's share"
_OWN, _SQUARES = "this member", "the sum of squares"


class _Form(NamedTuple):
    """rest + Σ weights × the members' squares."""

    rest: Node
    weights: Array | None = None


def radial_growth(reaction: Node, members: Sequence[str], own: int, radius: str) -> Node | None:
    """g for the member `own`, in the names `radius` and SHARE. None if it has no such form."""
    places = {variable(name): place for place, name in enumerate(members)}

    def collapsed(form: _Form | None) -> Node | None:
        if form is None or form.weights is None:
            return form and form.rest
        others = np.delete(form.weights, own)
        if np.ptp(others):
            return None
        extra = times(float(form.weights[own] - others[0]), build("**", variable(_OWN), 2))
        return plus(form.rest, plus(times(float(others[0]), variable(_SQUARES)), extra))

    def visit(node: Node, forms: list[_Form | None]) -> _Form | None:
        if node in places:
            return _Form(variable(_OWN)) if places[node] == own else None
        if node.op == "**" and node.args[0] in places and node.args[1].constant == 2:
            return _Form(number(0), np.equal(range(len(members)), places[node.args[0]]) * 1.0)
        known = [form for form in forms if form]
        if len(known) < len(forms):
            return None
        if (scales := _linear(node)) and any(form.weights is not None for form in known):
            parts = zip(scales, known, strict=True)
            weights = sum(scale * form.weights for scale, form in parts if form.weights is not None)
            return _Form(rebuilt(node, [form.rest for form in known]), np.asarray(weights))
        args = [arg for arg in map(collapsed, known) if arg]
        return _Form(rebuilt(node, args)) if len(args) == len(forms) else None

    whole = collapsed(fold(reaction, visit))
    growth = whole and divided(whole, _OWN)
    if growth is None or _SQUARES not in growth.names:
        return None
    r = variable(radius)
    return substitute(growth, {_OWN: build("*", r, variable(SHARE)), _SQUARES: build("**", r, 2)})


def _linear(node: Node) -> tuple[float, ...] | None:
    """The factor of each operand, if the node is linear in them."""
    first, last = (node.args[0].constant, node.args[-1].constant) if node.args else (None, None)
    if node.op == "*" and (first or last):
        return last or 0.0, first or 0.0
    if node.op == "/" and last:
        return 1 / last, 0.0
    return {"+": (1.0, 1.0), "-": (1.0, -1.0), "neg": (-1.0,)}.get(node.op)
