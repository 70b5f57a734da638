"""What each kind of sweep computes, as formulas in v = u - centre. Needs no MPI."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Literal

from sifrk_mpi.core import features
from sifrk_mpi.engine.contract import Task
from sifrk_mpi.engine.stencil.passes import Assignments
from sifrk_mpi.formula.tree import Node, build, substitute, together, variable
from sifrk_mpi.model.bounds.stabilization import Stabilization

Fold = Literal["sum", "max"]
NEUTRAL: dict[Fold, float] = {"sum": 0.0, "max": -math.inf}
LATER = "the later time"
_FEW_COMPONENTS = 3


@dataclass(frozen=True)
class Work:
    """Assignments, and what their names stand for, beside x, y, z and the tables' numbers."""

    assignments: Sequence[Assignments]
    arrays: Sequence[Sequence[str]]
    """The components of each array that comes with a call."""
    weights: Sequence[str] = ()
    """Numbers that the caller writes before it."""
    folds: Mapping[str, Fold] = field(default_factory=dict)
    """Targets of which only the total over the cells is kept."""


class Formulas:
    """Without a stabilization they have their shape, and not yet their numbers."""

    def __init__(self, task: Task, stabilization: Stabilization | None = None) -> None:
        self.stencils = stencils = task.stencils(stabilization)
        self._names = names = [each.name for each in task.components]
        self.centres = [0.0] * len(names)
        if stabilization:
            self.centres = [limits.centre for limits in stabilization.limits]
        self._in_domain, self._statics = task.components[0].in_domain, list(stencils.statics)
        self.measures = bool(stencils.energy or stencils.monitors)
        self.are_needed = bool(stencils.rates or stencils.operators or self.measures)
        self.depth = max(stencils.depth, 1) if self.are_needed else 0
        self.is_noisy = features.NOISE in task.features
        self.pointwise_task = replace(task, monitors=()) if stencils.monitors else task
        """With what is left for the pointwise kernels to measure."""
        flows = bool(stencils.rates) and task.plan.splits
        self.spare_fields = max(len(names) if flows else 0, 2 if stencils.operators else 0)

    def statics(self) -> Work:
        """Of (v, statics)."""
        trees = self._in_v(list(self.stencils.statics.values()))
        return Work(self._grouped(self._statics, trees), [self._names, self._statics])

    def sum_with_rates(self, others: int) -> Work:
        """Of (statics, target, v, *others): a weighted sum of f(v), v and the others."""
        arrays = [self._names, *(self._array(f"source {n}") for n in range(others))]
        weights = [self._array(f"weight {n}") for n in range(others + 2)]
        terms = [self._in_v(self.stencils.rates), *(map(variable, names) for names in arrays)]
        sums = [
            # f comes last, so that the rest is added while it is worked out.
            _plus(*(_times(w[k], term) for w, term in reversed([*zip(weights, own, strict=True)])))
            for k, own in enumerate(zip(*terms, strict=True))
        ]
        targets = self._array("target")
        flat = [name for names in weights for name in names]
        return Work(self._grouped(targets, sums), [self._statics, targets, *arrays], flat)

    def stage_of_flow(self) -> Work:
        """Of (statics, target, y, u): u + a (y - u) + b f(y), which is exactly u at rest."""
        targets, starts = self._array("target"), self._array("start")
        stages = [
            _plus(_times("the a", _minus(y, u)), _times("the b", f), variable(u))
            for y, u, f in zip(self._names, starts, self._in_v(self.stencils.rates), strict=True)
        ]
        arrays = [self._statics, targets, self._names, starts]
        return Work(self._grouped(targets, stages), arrays, ["the a", "the b"])

    def measurement(self) -> Work:
        """Of (statics, v): the sum "energy", and then each monitor's maximum."""
        return self._totals(self.stencils.energy, self.stencils.monitors)

    def radii(self) -> Work:
        """Of (statics, v): a bound on each operator's spectral radius."""
        return self._totals(None, self.stencils.radii)

    def chebyshev_term(self, component: int, adds: bool) -> Work:
        """Of (statics, next, now, before), and if it `adds` then also of (new mean, mean).

        next = now + carry (now - before) + gain (L now + b), and the new mean is a weighted mean
        of the old one and these three. Both are written so that a constant stays exactly that.
        A b that changes is taken on the line through its values at the times t and LATER.
        """
        now, operator = self._names[component], self.stencils.operators[component]
        assert operator
        if "t" in operator.names:
            rise = build("-", substitute(operator, {"t": variable(LATER)}), operator)
            operator = _plus(operator, _times("the way to later", rise))
        change = _times("the gain", *self._in_v([operator]))
        step = _plus(_times("the carry", _minus(now, "term before")), change)
        targets = {"next term": _plus(variable(now), step)}
        arrays = [self._statics, ["next term"], [now], ["term before"]]
        weights = ["the carry", "the gain", "the way to later"]
        if adds:
            shares = ["share of all three", "share of the next", "share of the one before"]
            parts = _minus(now, "old mean"), step, _minus("term before", now)
            targets["new mean"] = _plus(*map(_times, shares, parts), variable("old mean"))
            arrays, weights = [*arrays, ["new mean"], ["old mean"]], weights + shares
        return Work([targets], arrays, weights)

    def _totals(self, energy: Node | None, maxima: Sequence[Node]) -> Work:
        folds: dict[str, Fold] = {"energy": "sum"} if energy else {}
        folds |= {f"maximum {n}": "max" for n in range(len(maxima))}
        trees, v = self._in_v([energy, *maxima] if energy else maxima), variable(self._names[0])
        if self._in_domain:
            pairs = zip(trees, folds.values(), strict=True)
            trees = tuple(build("where", build("==", v, v), t, NEUTRAL[fold]) for t, fold in pairs)
        return Work(self._grouped(list(folds), trees), [self._statics, self._names], folds=folds)

    def _grouped(self, targets: Sequence[str], trees: Sequence[Node]) -> list[Assignments]:
        """A few components share one pass. The members of a family share machine code instead."""
        pairs = dict(zip(targets, trees, strict=True))
        if len(self._names) <= _FEW_COMPONENTS:
            return [pairs]
        return [{target: tree} for target, tree in pairs.items()]

    def _in_v(self, trees: Sequence[Node]) -> tuple[Node, ...]:
        pairs = zip(self._names, self.centres, strict=True)
        moved = {name: build("+", variable(name), centre) for name, centre in pairs if centre}
        return substitute(together(trees), moved).args

    def _array(self, label: str) -> list[str]:
        return [f"{label} of {name}" for name in self._names]


def _plus(*terms: Node) -> Node:
    return reduce(lambda a, b: build("+", a, b), terms)


def _minus(a: str, b: str) -> Node:
    return build("-", variable(a), variable(b))


def _times(weight: str, tree: Node) -> Node:
    return build("*", variable(weight), tree)
