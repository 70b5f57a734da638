"""What is to be measured: the keys of [analysis], checked."""

import json
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sifrk_mpi.analysis.derivatives import Derivatives
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import MAX_KEY_LENGTH, brief, choose
from sifrk_mpi.formula.derivatives import has_derivatives
from sifrk_mpi.formula.expression import real
from sifrk_mpi.formula.tree import Node, evaluate
from sifrk_mpi.model.equations import Component, Equations
from sifrk_mpi.model.grid import AXES, listed

MEASURES = ("fraction", "interface", "domains", "length")
COLUMNS = ("time", "fraction", "interface", "domains", "largest", "length")

Bounds = Mapping[str, Sequence[float]]


class Analysis:
    """The phase is where `of` exceeds `level`.

    If `of` names a family, the phase is where its members' sizes add up to more than `level`, and
    each cell of it belongs to the member that is largest there.
    """

    def __init__(
        self,
        problem: Equations,
        of: str | None = None,
        level: float | str | None = None,
        measures: Sequence[str] | None = MEASURES,
        integrals: Mapping[str, str | float] | None = None,
        probes: Mapping[str, Any] | None = None,
    ) -> None:
        self.problem = problem
        self.of = next(iter(problem.fields)) if of is None else of
        self.family: range | None = None
        self.formula: Node | None = None
        name = str(self.of).replace(" ", "")
        self.of = next((each for each in problem.families if name == f"grain({each})"), self.of)
        if isinstance(self.of, str) and self.of.strip() in problem.families:
            self.family = problem.fields[self.of.strip()]
        else:
            self.formula = problem.parse(self.of, "analysis.of")
        self.level = None if level is None else real(level, problem.parameters, "analysis.level")
        asked = MEASURES if measures is None else listed(measures)
        chosen = {choose(each, MEASURES, "analysis.measures") for each in asked}
        self.measures = tuple(name for name in MEASURES if name in chosen)
        chosen |= {"time", "largest"} if "domains" in chosen else {"time"}
        self.columns = tuple(name for name in COLUMNS if name in chosen)
        self.integrals: dict[str, Node] = {}
        self.probes: dict[str, tuple[int, ...]] = {}
        """Each probe's cell, as an index [z, y, x]."""
        self._texts: dict[str, str] = {}
        for name, text, key in self._new_columns(integrals, "analysis.integrals"):
            self._texts[name] = text if isinstance(text, str) else repr(real(text, key=key))
            self.integrals[name] = problem.parse(self._texts[name], key)
        for name, point, key in self._new_columns(probes, "analysis.probes"):
            self.probes[name] = self._cell(point, key)
        self.derivatives = Derivatives(problem, self.formulas)
        if self.level is None and self.formula and has_derivatives(self.formula):
            if set(self.measures) - {"length"}:
                cause = f"no bounds tell the range of {brief(self.of)}, which has derivatives"
                raise InputError(
                    f"is needed, since {cause}; or set measures = []", "analysis.level"
                )
            self.level = 0.0

    @property
    def definition(self) -> str:
        """The settings as JSON. All rows of one file have the same."""
        given = {"of": self.of, "level": self.level, "measures": self.measures}
        return json.dumps(given | {"integrals": self._texts, "probes": self.probes})

    @property
    def components(self) -> list[int]:
        """The places of the components whose values are needed."""
        return sorted({*self._places(*self.formulas.values()), *self.derivatives.components})

    @property
    def formulas(self) -> dict[str, Node]:
        """By their keys."""
        found = {f"analysis.integrals.{name}": tree for name, tree in self.integrals.items()}
        return found | {"analysis.of": self.formula} if self.formula else found

    @property
    def grains(self) -> str | None:
        """The variable whose grains are listed, if the run has numbered them."""
        return f"grain({self.of.strip()})" if self.family and "domains" in self.measures else None

    def level_within(self, bounds: Bounds) -> float:
        """`level`, or else the middle of what `of` takes as the fields cross their `bounds`."""
        if self.level is not None:
            return self.level
        if self.formula is None:
            return max(map(abs, bounds[self.of.strip()])) / 2
        problem, grid = self.problem, self.problem.grid
        samples: dict[str, Any] = {
            problem.components[k].name: np.linspace(bounds[name][0], bounds[name][1], 1025)
            for name, places in problem.fields.items()
            for k in places
        }
        samples |= zip(AXES, np.add(grid.lower, grid.upper) / 2, strict=False)
        samples |= {f"grain({name})": np.arange(1025.0) for name in problem.families}
        values = evaluate(self.formula, samples | {"t": np.float64(0)})
        values = values[np.isfinite(values)]
        return float(values.min() / 2 + values.max() / 2) if values.size else 0.0

    def level_warning(self, bounds: Bounds, estimated: Collection[str]) -> str | None:
        """A warning, if the default level is a guess. `estimated` fields have no proved bounds."""
        if self.level is not None or not set(self.measures) - {"length"}:
            return None
        fields, places = self.problem.fields, set(self._places(self.formula))
        if self.formula is not None and self.formula.op != "name":
            source = f"the middle of {self.of} over the bounds"
        else:
            name = next((n for n in estimated if places.intersection(fields[n])), None)
            if name is None or _joins_phases(
                self.problem.components[fields[name][0]], bounds[name]
            ):
                return None
            source = f"from {name}'s working range, which may be far wider than its values"
        return f"analysis.level is not given; {self.level_within(bounds):z.7g} is used, {source}"

    def _places(self, *trees: Node | None) -> list[int]:
        used = {name for tree in trees if tree for name in tree.names}
        places = {k for k, each in enumerate(self.problem.components) if each.name in used}
        return sorted(places.union(self.family or ()))

    def _new_columns(self, table: object, key: str) -> Iterator[tuple[str, Any, str]]:
        if not isinstance(table, Mapping | None):
            raise InputError(f"needs a table, as {{ name = ... }}, not {brief(table)}", key)
        for name, value in (table or {}).items():
            shown = isinstance(name, str) and name.strip() and name.isprintable()
            if not shown or len(name) > MAX_KEY_LENGTH:
                cause = f"use one line of 1 to {MAX_KEY_LENGTH} printable characters"
                raise InputError(f"{brief(name)} cannot name a column; {cause}", key)
            if name.strip() in {"t", *COLUMNS, *map(str.strip, self.columns)}:
                cause = "already names the time, a measure, an integral or a probe"
                raise InputError(f"{brief(name)} {cause}; choose another name", key)
            self.columns += (name,)
            yield name, value, f"{key}.{name}"

    def _cell(self, point: object, key: str) -> tuple[int, ...]:
        grid, given = self.problem.grid, listed(point)
        if len(given) != grid.ndim:
            cause = f"needs a point [{', '.join(AXES[: grid.ndim])}], not {brief(point)}"
            raise InputError(cause, key)
        cell = []
        for axis, at in enumerate(grid.reals(given, key, self.problem.parameters)):
            lower, upper, points = grid.lower[axis], grid.upper[axis], grid.points[axis]
            if not lower <= at <= upper:
                cause = f"{AXES[axis]} = {at:g} lies outside the box, {lower:g} to {upper:g}"
                raise InputError(cause, key)
            # A point on a face belongs to the cell above it, however the division rounds.
            cell.append(min(math.floor((at - lower) / grid.spacing[axis] + 1e-9), points - 1))
        return tuple(cell[::-1])


def _joins_phases(component: Component, ends: Sequence[float]) -> bool:
    """Whether f(low) ≈ f(high), as for two phases that coexist: then the middle is a fair level."""
    reaction = component.reaction
    if not isinstance(reaction, Node) or set(reaction.names) != {component.name}:
        return False
    rates = evaluate(reaction, {component.name: np.linspace(ends[0], ends[1], 65)})
    return bool(abs(rates[-1] - rates[0]) < 0.1 * np.ptp(rates))
