"""Finds where a formula changes suddenly in time, by interval arithmetic: samples could miss it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sifrk_mpi.core.arrays import Array, Range
from sifrk_mpi.formula.calculus import times
from sifrk_mpi.formula.intervals import enclose_all
from sifrk_mpi.formula.tree import Node, build, fold, hoisted
from sifrk_mpi.model.bounds.stabilization import Stabilization
from sifrk_mpi.model.equations import Component
from sifrk_mpi.model.grid import AXES
from sifrk_mpi.model.reactions import Reactions

# A step resolves a term if no sixteenth of it holds more than a quarter of the term's change.
_PARTS, _SHARE = 16, 0.25
# The shares of a step that are tried next, all at once: 7/8, 6/8, ..., 1/8, 7/64, ..., 1/4096.
_SHORTER = np.outer(8.0 ** -np.arange(1, 5), np.arange(7, 0, -1)).ravel()
_SHORT_PULSE = 8  # A pulse is short if it is over within this many steps.
_SHORTEST = 1e4  # The shortest step, in units of the time's rounding.
_SEARCH_WORK, _MOST_SEARCHES, _MOST_TERMS = 20_000, 40, 16


@dataclass(frozen=True)
class Pulses:
    """The terms of the reactions and sources that depend on t, over all places and all bounds."""

    terms: Sequence[tuple[int, Node]]
    """Each with its component."""
    others: Mapping[str, Range]
    """What the other variables may be."""
    has_python_source: bool

    @classmethod
    def of(cls, components: Sequence[Component], stabilization: Stabilization) -> Self:
        grid, reactions = components[0].grid, Reactions(components, stabilization.reactions)
        others = dict(zip(AXES, zip(grid.lower, grid.upper, strict=True), strict=False))
        for component, limits in zip(components, stabilization.limits, strict=True):
            others[component.name] = limits.bounds
        typed = [(k, tree) for k, tree in reactions.formulas if "t" in tree.names]
        typed += [(k, tree) for k, each in enumerate(components) for tree in _coefficients(each)]
        terms = [(k, term) for k, tree in typed for term in _terms_in_time(tree)]
        return cls(terms, others, any(callable(c.source) for c in components))

    @cached_property
    def operations(self) -> int:
        return 15 * sum(len(term.steps) + 5 for _, term in self.terms)

    def __bool__(self) -> bool:
        return bool(self.terms)

    def longest_step(self, time: float, step: float, negligible: Sequence[float] | Array) -> float:
        """`step`, cut until it resolves every term, or what it may miss is `negligible`."""
        shortest, steps = _SHORTEST * math.ulp(time) + 1e-300, np.array([step])
        while True:
            edges = time + steps[:, np.newaxis] * np.linspace(0, 1, _PARTS + 1)
            fine = np.ones(len(steps), bool)
            for k, term in self.terms:
                (low, high), (lows, highs) = self._enclosed(term, edges)
                part = _excess(low, high, lows[:, :-1], highs[:, :-1], lows[:, 1:], highs[:, 1:])
                whole = np.maximum(high.max(1) - highs.min(1), lows.max(1) - low.min(1))
                rounding = 1e-9 * np.maximum(np.abs(low), np.abs(high)).max(1)
                sudden = part.max(1) > _SHARE * whole + rounding
                fine &= ~(sudden & (whole * steps > negligible[k]))
            if (fine := fine | (steps <= shortest)).any():
                return float(steps[np.argmax(fine)])
            steps = steps[-1] * _SHORTER

    def too_short(self, span: Range, step: float, visible: Array) -> float | None:
        """The time of a pulse that is too short for this fixed step: it may err by `visible`."""
        searches = min(_SEARCH_WORK // max(self.operations, 1), _MOST_SEARCHES)
        for k, term in self.terms:
            alone, (time, end) = replace(self, terms=[(k, term)]), span
            for _ in range(searches):
                if time >= end:
                    break
                reach = alone.longest_step(time, end - time, visible)
                after = min(time + _SHORT_PULSE * step, end)
                if reach < step and self._hidden(term, time, after) * step > visible[k]:
                    return time
                time += max(reach, step)
        return None

    def are_hidden_from_view(self, start: float, stop: float) -> bool:
        """Whether a term is a Python function, or has no finite enclosure for much of the time."""
        edges = np.linspace([start], [stop], 65).T
        spans = (self._enclosed(term, edges)[0] for _, term in self.terms)
        return self.has_python_source or any(np.isfinite(b - a).mean() < 0.9 for a, b in spans)

    def _hidden(self, term: Node, start: float, stop: float) -> float:
        """How far the term may stray, in between, from its values at these two times."""
        (low, high), (lows, highs) = self._enclosed(term, np.linspace([start], [stop], 65).T)
        return float(max(high.max() - highs[0, ::64].max(), lows[0, ::64].min() - low.min()))

    def _enclosed(self, term: Node, edges: Array) -> tuple[tuple[Array, Array], ...]:
        """The term's ranges between neighbouring times of edges[row, time], and at those times."""
        parts = edges.shape[1] - 1
        times = np.hstack([edges[:, :-1], edges]), np.hstack([edges[:, 1:], edges])
        (reach,) = enclose_all([term], {**self.others, "t": times})
        low, high = (np.broadcast_to(end, times[0].shape) for end in reach[:2])
        return (low[:, :parts], high[:, :parts]), (low[:, parts:], high[:, parts:])


def _coefficients(component: Component) -> list[Node]:
    """The parts in t of its boundary conditions and its terms with derivatives, as rough rates."""
    h, parts = min(component.grid.spacing), dict[Node, str]()
    trees = [*(component.velocity or ()), *(component.diffusivity or ()), component.derivatives]
    hoisted(
        list(filter(None, trees)),
        (*AXES, "t"),
        lambda _: True,
        lambda part: parts.setdefault(part, ""),
    )
    coupling = 2 * (max(component.operator.diffusivity) or 1) / h**2
    rates = [
        times(1 / h if each.is_flux else coupling, each.value) for each in component.conditions
    ]
    return [
        tree for tree in (*rates, *(times(1 / h**2, part) for part in parts)) if "t" in tree.names
    ]


def _excess(low: Array, high: Array, *ends: Array) -> Array:
    """How far a term's range over a time span exceeds its range at either end of the span."""
    first_low, first_high, last_low, last_high = ends
    above, below = high - np.minimum(first_high, last_high), np.maximum(first_low, last_low) - low
    return np.asarray(np.maximum(above, below))


def _terms_in_time(tree: Node) -> list[Node]:
    """Multiplied out, since a large smooth term would hide a small pulse in their sum."""

    def terms(node: Node, parts: list[list[Node]]) -> list[Node]:
        if "t" not in node.names or sum(map(len, parts)) > _MOST_TERMS:
            return [node]
        if node.op in ("+", "-", "neg"):
            return [term for part in parts for term in part]
        if node.op == "/" or (node.op == "*" and len(parts[1]) == 1):
            return [build(node.op, term, node.args[1]) for term in parts[0]]
        return [build("*", node.args[0], term) for term in parts[1]] if node.op == "*" else [node]

    return [term for term in fold(tree, terms) if "t" in term.names]
