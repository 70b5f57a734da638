"""Bounds and κ of a system, or of a reaction in x, y, z and t: proved, or else estimated."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from sifrk_mpi.core.arrays import Range
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.formula.calculus import divided, plus
from sifrk_mpi.formula.tree import Node
from sifrk_mpi.model.bounds.coefficients import Drivers
from sifrk_mpi.model.bounds.extrema import ROUNDING
from sifrk_mpi.model.bounds.finiteness import require_finite
from sifrk_mpi.model.bounds.invariants import Region, Unknown, Unproved
from sifrk_mpi.model.bounds.limits import Extent, Limits, Stabilization
from sifrk_mpi.model.bounds.unknowns import ball_unknown, box_unknowns, hull
from sifrk_mpi.model.bounds.working_range import Cells, Estimate
from sifrk_mpi.model.density import checked_density
from sifrk_mpi.model.equations import Component, Equations

_MOST_EXCESS = 3  # of a proof's κ over the rates that occur, before it costs accuracy


def stabilize_coupled(problem: Equations, extent: Extent, end: float) -> Stabilization:
    study = _Study(problem, extent, end)
    try:
        return study.proved()
    except Unproved as cause:
        return study.estimated(str(cause))


class _Study:
    def __init__(self, problem: Equations, extent: Extent, end: float) -> None:
        self.problem, self.components, self.radii = problem, problem.components, extent.radii
        self.trees = [each.reaction for each in self.components if isinstance(each.reaction, Node)]
        if len(self.trees) < len(self.components):
            cause = "can use x, y, z or t only if the reaction is a formula too"
            raise InputError(cause, "equation.potential")
        data = [(float(low) + 0.0, float(high) + 0.0) for low, high in extent.ranges]
        self.reach = [
            hull([span, *((value, value) for value in each.wall_values)])
            for each, span in zip(self.components, data, strict=True)
        ]
        self.drivers = Drivers(problem.grid, end)
        self.reactions = self.drivers.taken_from(
            [
                plus(tree, each.source) if isinstance(each.source, Node) else tree
                for tree, each in zip(self.trees, self.components, strict=True)
            ]
        )
        radii = {
            problem.fields[name]: radius
            for name, radius in extent.radii.items()
            if not self.components[problem.fields[name][0]].wall_values
        }
        self.cells = Cells(self.components, self.reactions, self.reach, radii, self.drivers.ranges)
        require_finite(problem, self.reactions, self.cells, self.reach)

    @cached_property
    def estimate(self) -> Estimate:
        estimate = self.cells.follow()
        if estimate.turing is None:
            return estimate
        # No cell on its own leaves that state, but a pattern's troughs and crests lie far from it.
        wider = [
            hull([span, (value / 4, value / 4), (2.5 * value, 2.5 * value)])
            for span, value in zip(self.reach, estimate.turing, strict=True)
        ]
        return Cells(self.components, self.reactions, wider, {}, self.drivers.ranges).follow()

    @cached_property
    def _has_factor(self) -> list[bool]:
        """Whether each reaction is its component times something."""
        found: list[bool] = []
        for places in self.problem.fields.values():
            for k in places:
                known = self.problem.members_alike and k > places[0]
                found.append(
                    found[-1] if known else bool(divided(self.trees[k], self.components[k].name))
                )
        return found

    def proved(self) -> Stabilization:
        for obstacle in self._obstacles():
            raise Unproved(obstacle)
        problem, fields = self.problem, self.problem.fields
        balls = {
            name: ball
            for name, radius in self.radii.items()
            if (ball := ball_unknown(problem, name, self.reactions, self.reach, radius))
        }

        def unknowns(balls: dict[str, Unknown]) -> Iterator[Unknown]:
            for name in fields:
                ball = balls.get(name)
                yield from (
                    [ball] if ball else box_unknowns(problem, name, self.reactions, self.reach)
                )

        if balls:
            with suppress(Unproved):
                return self._certified(list(unknowns(balls)))
        return self._certified(list(unknowns({})))

    def estimated(self, cause: str) -> Stabilization:
        estimate, limits, rate = self.estimate, [], self.estimate.rate
        for places in self.problem.fields.values():
            span = hull([spans[k] for k in places for spans in (estimate.ranges, self.reach)])
            fall = max(estimate.falls[k] for k in places)
            for k in places:
                each = self.components[k]
                # Half is enough for stability, and without a proof more only costs accuracy.
                limits.append(self._limits(k, each.bounds or span, fall / 2, bool(each.bounds)))
                rate = max(rate, _conserved_rate(each, fall))
        return self._result(limits, "its fields within bounds", rate, 0.0, 0.0, cause, None)

    def _certified(self, unknowns: list[Unknown]) -> Stabilization:
        names = [each.name for each in self.components]
        all_balls = all(unknown.growth for unknown in unknowns)
        working = {} if all_balls else dict(zip(names, self.estimate.ranges, strict=True))
        region = Region(unknowns, self.drivers.ranges, working)
        kappas = {unknown: region.kappa(unknown) for unknown in unknowns}
        needed = {name: kappas[unknown] for unknown in unknowns for name in unknown.members}
        steepest = max(needed.values())
        rate = max(steepest, *map(region.rise, unknowns)) if all_balls else self.estimate.rate
        in_balls = {name for unknown in unknowns if unknown.growth for name in unknown.members}
        limits, weak = [], None
        for field, places in self.problem.fields.items():
            for k in places:
                kappa = needed[names[k]]
                # In a family the box's κ grows with the count, and would only blur the answer.
                if field in self.problem.families and kappa > _MOST_EXCESS * rate:
                    kappa = rate
                limits.append(
                    self._limits(k, region.box[names[k]], kappa, True, names[k] in in_balls)
                )
                if limits[k].kappa < needed[names[k]] * (1 - ROUNDING):
                    weak = weak or (
                        f"κ = {limits[k].kappa:.12g} is below the {needed[names[k]]:.12g} that the "
                        f"proof needs for {field}; {self.problem.key(k, 'kappa')} sets it"
                    )
        used = max(min(each.kappa, needed[name]) for each, name in zip(limits, names, strict=True))
        forward = 1 / steepest if steepest else math.inf
        claim = self._claim(limits, {unknown.name for unknown in unknowns})
        rate = max(rate, used / _MOST_EXCESS)
        return self._result(limits, claim, rate, forward, region.backward_step(), None, weak)

    def _claim(self, limits: list[Limits], unknowns: set[str]) -> str:
        parts = []
        for name, places in self.problem.fields.items():
            low, high = hull([limits[k].bounds for k in places])
            ball = f"|{name}| ≤ {high:.7g}" + f" with {name} ≥ 0" * (low == 0)
            parts.append(ball if f"|{name}|" in unknowns else f"{name} in [{low:.7g}, {high:.7g}]")
        until = f" until t = {self.drivers.until:g}" if self.drivers.until < math.inf else ""
        return " and ".join(parts) + until

    def _limits(
        self, k: int, bounds: Range, kappa: float, invariant: bool, in_ball: bool = False
    ) -> Limits:
        each, walls = self.components[k], self.components[k].wall_values
        # No scheme moves the centre, so it is 0 for a field that stays absent where it is absent.
        absent = bounds[0] <= 0 <= bounds[1] and (in_ball or self._has_factor[k])
        centre = walls[0] if len(walls) == 1 else 0.0 if walls or absent else sum(bounds) / 2
        return Limits(bounds, kappa if each.kappa is None else each.kappa, centre, invariant)

    def _result(
        self,
        limits: list[Limits],
        claim: str,
        rate: float,
        forward_step: float,
        backward_step: float,
        unmet: str | None,
        weak_kappa: str | None,
    ) -> Stabilization:
        return Stabilization(
            limits=tuple(limits),
            reactions=tuple(self.trees),
            potential=checked_density(self.problem, self.trees, [each.bounds for each in limits]),
            claim=claim,
            rate=rate,
            forward_step=forward_step,
            backward_step=backward_step,
            unmet=unmet,
            weak_kappa=weak_kappa,
            unequal_walls=any(len(each.wall_values) > 1 for each in self.components),
            warnings=(),
        )

    def _obstacles(self) -> Iterator[str]:
        for each in self.components:
            if each.mobility:
                yield f"{each.name} is conserved, and Cahn-Hilliard has no maximum principle"
            if each.source is not None:
                yield "a source term can push the solution past any bound"
            if not each.operator.monotone:
                yield "the spectral operator has no maximum principle"
            if each.conserve_mass:
                yield "with conserve_mass, the proof covers only one field with a reaction in u"
        if self.drivers.doubt:
            yield self.drivers.doubt


def _conserved_rate(component: Component, curvature: float) -> float:
    """Of the wave that an energy of this curvature drives fastest against the gradient term."""
    if component.mobility is None:
        return 0.0
    angles = [np.geomspace(math.pi / n, math.pi, 200) for n in component.grid.points]
    drive = -component.mobility.symbol(angles) * (curvature + component.operator.symbol(angles))
    return float(f"{max(drive.max(), 0):.2g}")
