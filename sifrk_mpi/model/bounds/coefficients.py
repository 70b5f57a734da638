"""The coefficients of reactions: parts in x, y, z and t alone, as variables with a range.

What holds for all values in those ranges holds at every place and time.
"""

import math
from collections.abc import Sequence
from typing import Any

from sifrk_mpi.core.arrays import Range
from sifrk_mpi.formula.calculus import times
from sifrk_mpi.formula.search import highest
from sifrk_mpi.formula.tree import (
    Node,
    build,
    hoisted,
    substitute,
    variable,
)
from sifrk_mpi.model.grid import AXES, Grid

_AGE, _FOR_EVER = 1e15, 1e30  # A coefficient that still grows between these times has no limit.


class Coefficients:
    def __init__(self, grid: Grid, end: float, on_faces: bool = False) -> None:
        self._end, inset = end, 0.0 if on_faces else 0.5
        ends = zip(AXES, grid.lower, grid.upper, grid.spacing, strict=False)
        self.space = {axis: (low + inset * h, high - inset * h) for axis, low, high, h in ends}
        self._names: dict[Node, str] = {}
        self.ranges: dict[str, Range] = {}
        self.until = math.inf
        """The ranges hold up to this time."""
        self.doubt: str | None = None
        """Why some range is only a guess."""

    def taken_from(self, terms: Sequence[Any]) -> list[Any]:
        """The terms with a name in place of each largest such part. A Python function stays."""
        trees = [term for term in terms if isinstance(term, Node)]
        new = dict(
            zip(trees, hoisted(trees, (*AXES, "t"), lambda _: True, self._named), strict=True)
        )
        return [new[term] if isinstance(term, Node) else term for term in terms]

    def extremes(self, tree: Node) -> Range:
        """As tightly as can be certified: for all time, unless they grow without limit."""
        end = self._end if self._end < math.inf else 1.0
        return self._reach(tree, end if self._grows(tree) else _AGE, 1e-14)[0]

    def box_of(self, tree: Node) -> dict[str, Range]:
        """All places, and all the times for which something is to hold of the tree."""
        if self._grows(tree):
            self.until = self._end
        return self.space | {"t": (0.0, min(self.until, _FOR_EVER))}

    def _grows(self, tree: Node) -> bool:
        if "t" not in tree.names:
            return False
        late, later = (_size(self._reach(tree, end)[0]) for end in (_AGE, _FOR_EVER))
        return not later <= 1.1 * late < math.inf

    def _named(self, tree: Node) -> str:
        if tree not in self._names:
            self._names[tree] = f"coefficient {len(self._names)}"
            self.ranges[self._names[tree]] = self._range(tree)
        return self._names[tree]

    def _range(self, tree: Node) -> Range:
        end = _FOR_EVER
        if self._grows(tree):
            if self._end == math.inf:
                self.doubt = "a part of the reaction may grow without limit in t, and no end is set"
            self.until = self._end
            end = self._end if self._end < math.inf else 1.0
        sure, seen = self._reach(tree, end)
        if _size(sure) < math.inf:
            return sure
        self.doubt = (
            f"a part of the reaction in {', '.join(tree.names)} may be infinite or undefined"
        )
        return seen if _size(seen) < math.inf else (0.0, 0.0)

    def _reach(self, tree: Node, end: float, closeness: float = 1e-2) -> tuple[Range, Range]:
        """A range that is certain, and the one that was seen. Time is searched by its logarithm."""
        tree = substitute(tree, {"t": build("expm1", variable("t"))})
        box = self.space | {"t": (0.0, math.log1p(end))}
        low, high = (highest(times(sign, tree), box, closeness=closeness) for sign in (-1, 1))
        return (0.0 - low.ceiling, high.ceiling), (0.0 - low.value, high.value)


def _size(span: Range) -> float:
    return max(map(abs, span))
