"""Finds where a formula changes suddenly in time, by interval arithmetic: samples could miss it."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from sifrk_mpi.formula.intervals import enclose_all
from sifrk_mpi.formula.tree import Array, Node
from sifrk_mpi.guard.slopes import Slopes
from sifrk_mpi.model.equations import Component
from sifrk_mpi.model.grid import AXES
from sifrk_mpi.model.stabilization import Stabilization

_PARTS = 16  # A step resolves a formula if none of these parts of it
_SHARE = 0.25  # holds more than this share of its change.
_HALVINGS = 24  # that are tried at once
_SHORTEST = 1e4  # roundings of the time


class Pulses:
    """The terms of the reactions and sources that depend on t, over all places and all bounds."""

    def __init__(self, components: Sequence[Component], stabilization: Stabilization) -> None:
        grid, slopes = components[0].grid, Slopes(components, stabilization.reactions)
        self._others = dict(zip(AXES, zip(grid.lower, grid.upper, strict=True), strict=False))
        for component, limits in zip(components, stabilization.limits, strict=True):
            self._others[component.name] = limits.bounds
        typed = slopes.typed if "t" in slopes.names else []
        self._terms = [(k, term) for k, tree in typed for term in _terms_in_time(tree)]
        self._count = len(components)
        self.operations = 15 * sum(len(term.steps) + 5 for _, term in self._terms)
        self._has_python_source = slopes.has_python_source

    def __bool__(self) -> bool:
        return bool(self._terms)

    def longest_step(self, time: float, step: float, negligible: Sequence[float] | Array) -> float:
        """`step`, halved until it resolves every term, or what it may miss is `negligible`."""
        shortest, steps = _SHORTEST * math.ulp(time) + 1e-300, np.array([step])
        while True:
            edges = time + steps[:, np.newaxis] * np.linspace(0, 1, _PARTS + 1)
            fine = np.ones(len(steps), bool)
            for k, term in self._terms:
                (low, high), (lows, highs) = self._enclosed(term, edges)
                part = _excess(low, high, lows[:, :-1], highs[:, :-1], lows[:, 1:], highs[:, 1:])
                whole = np.maximum(high.max(1) - highs.min(1), lows.max(1) - low.min(1))
                rounding = 1e-9 * np.maximum(np.abs(low), np.abs(high)).max(1)
                sudden = part.max(1) > _SHARE * whole + rounding
                fine &= ~(sudden & (whole * steps > negligible[k]))
            if (fine := fine | (steps <= shortest)).any():
                return float(steps[np.argmax(fine)])
            steps = steps[-1] / 2.0 ** np.arange(1, _HALVINGS + 1)

    def hidden(self, start: float, stop: float) -> Array:
        """For each component, how far its terms may stray in between from their values at both."""
        hidden = np.zeros(self._count)
        for k, term in self._terms:
            (low, high), (lows, highs) = self._enclosed(term, np.linspace([start], [stop], 65).T)
            above, below = high.max() - highs[0, ::64].max(), lows[0, ::64].min() - low.min()
            hidden[k] += np.nan_to_num(max(above, below), posinf=0)
        return hidden

    def changes(self, start: float, stop: float) -> Array:
        """For each component, how far its terms may change between these times."""
        changes = np.zeros(self._count)
        for k, term in self._terms:
            (low, high), (lows, highs) = self._enclosed(term, np.linspace([start], [stop], 65).T)
            change = max(high.max() - highs.min(), lows.max() - low.min())
            changes[k] += np.nan_to_num(change, posinf=0)
        return changes

    def are_hidden_from_view(self, start: float, stop: float) -> bool:
        """Whether a term is a Python function, or has no finite enclosure for much of the time."""
        edges = np.linspace([start], [stop], 65).T
        spans = (self._enclosed(term, edges)[0] for _, term in self._terms)
        return self._has_python_source or any(np.isfinite(b - a).mean() < 0.9 for a, b in spans)

    def _enclosed(self, term: Node, edges: Array) -> tuple[tuple[Array, Array], ...]:
        """The least and greatest values between neighbouring edges, and those at the edges."""
        parts = edges.shape[1] - 1
        times = np.hstack([edges[:, :-1], edges]), np.hstack([edges[:, 1:], edges])
        (reach,) = enclose_all([term], {**self._others, "t": times})
        low, high = (np.broadcast_to(end, times[0].shape) for end in reach[:2])
        return (low[:, :parts], high[:, :parts]), (low[:, parts:], high[:, parts:])


def _excess(low: Array, high: Array, *ends: Array) -> Array:
    """How far an enclosure over a time exceeds the narrower of those at its two ends."""
    first_low, first_high, last_low, last_high = ends
    above, below = high - np.minimum(first_high, last_high), np.maximum(first_low, last_low) - low
    return np.asarray(np.maximum(above, below))


def _terms_in_time(tree: Node) -> Iterator[Node]:
    """Apart, since a large smooth term would hide a small pulse in their sum."""
    pending = [tree]
    while pending:
        node = pending.pop()
        if node.op in ("+", "-", "neg"):
            pending += node.args
        elif "t" in node.names:
            yield node
