"""An invariant region for a system, or for a reaction in x, y, z and t.

Each family is tried as a ball, with its radius as one unknown. Every other component is an unknown
of its own.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

from sifrk_mpi.core.arrays import Range, hull
from sifrk_mpi.formula.tree import Node, build, variable
from sifrk_mpi.model.bounds import hypotheses
from sifrk_mpi.model.bounds.ball import SHARE, radial_growth
from sifrk_mpi.model.bounds.box import InvariantBox, Unknown
from sifrk_mpi.model.bounds.coefficients import Coefficients
from sifrk_mpi.model.bounds.extrema import ROUNDING, tidy
from sifrk_mpi.model.bounds.limits import Region, Unproved
from sifrk_mpi.model.bounds.working_range import Estimate
from sifrk_mpi.model.equations import Equations

_MOST_EXCESS = 3  # of a proof's κ over the rates that occur, before it costs accuracy


def invariant_region(
    problem: Equations,
    reactions: Sequence[Node],
    coefficients: Coefficients,
    reach: Sequence[Range],
    radii: Mapping[str, float],
    estimate: Callable[[], Estimate],
) -> Region:
    """Around the data and wall values, which `reach` that far and have those `radii`."""
    if cause := hypotheses.uncovered(problem, hypotheses.BOX) or coefficients.doubt:
        raise Unproved(cause)

    def certified(balls: Mapping[str, Unknown]) -> Region:
        unknowns = [
            unknown
            for name in problem.fields
            for unknown in (
                [balls[name]] if name in balls else _box_unknowns(problem, name, reactions, reach)
            )
        ]
        return _certified(problem, unknowns, frozenset(balls), coefficients.ranges, estimate)

    balls = {
        name: ball
        for name, radius in radii.items()
        if (ball := _ball_unknown(problem, name, reactions, reach, radius))
    }
    if balls:
        with suppress(Unproved):
            return certified(balls)
    return certified({})


def _certified(
    problem: Equations,
    unknowns: list[Unknown],
    balls: frozenset[str],
    coefficients: Mapping[str, Range],
    estimate: Callable[[], Estimate],
) -> Region:
    names = [each.name for each in problem.components]
    all_balls = len(balls) == len(problem.fields)
    working = {} if all_balls else dict(zip(names, estimate().ranges, strict=True))
    found = InvariantBox(unknowns, coefficients, working)
    by_unknown = {unknown: found.kappa(unknown) for unknown in unknowns}
    needed = {name: by_unknown[unknown] for unknown in unknowns for name in unknown.members}
    steepest = max(needed.values())
    rate = max(steepest, *map(found.rise, unknowns)) if all_balls else estimate().rate
    kappas, weak = [], None
    for field, places in problem.fields.items():
        for k in places:
            kappa, enough = problem.components[k].kappa, needed[names[k]]
            if kappa is None:
                # In a family the box's κ grows with the count, and would only blur the answer.
                too_large = field in problem.families and enough > _MOST_EXCESS * rate
                kappa = rate if too_large else enough
            if not weak and kappa < enough * (1 - ROUNDING):
                weak = (
                    f"κ = {kappa:.12g} is below the {enough:.12g} that the "
                    f"proof needs for {field}; {problem.key(k, 'kappa')} sets it"
                )
            kappas.append(kappa)
    used = max(min(kappa, needed[name]) for kappa, name in zip(kappas, names, strict=True))
    return Region(
        [found.box[name] for name in names],
        kappas,
        rate=max(rate, used / _MOST_EXCESS),
        forward_step=1 / steepest if steepest else math.inf,
        backward_step=found.backward_step(),
        weak_kappa=weak,
        balls=balls,
    )


def _box_unknowns(
    problem: Equations, field: str, reactions: Sequence[Node], reach: Sequence[Range]
) -> list[Unknown]:
    """One for each member; or one for them all, if they are alike."""
    places, components = problem.fields[field], problem.components
    alike = problem.members_alike and all(
        len({components[k].bounds for k in members}) == 1 for members in problem.fields.values()
    )
    unknowns = []
    for group in [list(places)] if alike else [[k] for k in places]:
        first, data = components[group[0]], hull([reach[k] for k in group])
        start = first.bounds or data
        if cause := hypotheses.outside(field, data, start):
            raise Unproved(cause)
        members = tuple(components[k].name for k in group)
        unknowns.append(
            Unknown(first.name, reactions[group[0]], start, members, bool(first.bounds))
        )
    return unknowns


def _ball_unknown(
    problem: Equations, field: str, reactions: Sequence[Node], reach: Sequence[Range], radius: float
) -> Unknown | None:
    """The family's radius, if its members share L, κ and a reaction of the right form."""
    places, name = problem.fields[field], f"|{field}|"
    members = [problem.components[k] for k in places]
    first, names = members[0], tuple(each.name for each in members)
    if len(members) < 2 or not all(
        (each.bounds, each.kappa, each.material) == (first.bounds, first.kappa, first.material)
        and hypotheses.BALL.issuperset(each.features)
        and each.operator.equals(first.operator)
        for each in members
    ):
        return None
    checked = places[:1] if problem.members_alike else places
    growth, *others = {radial_growth(reactions[k], names, k - places[0], name) for k in checked}
    # A family that is paired with another has a different reaction in each member.
    if growth is None or others or any("[" in each for each in growth.names):
        return None
    walls = zip(*([value for *_, value in each.faces()] for each in members), strict=True)
    radius = tidy(max([radius, *(math.hypot(*values) for values in walls)]))
    negative = min(reach[k][0] for k in places) < 0
    signed = negative or SHARE not in growth.names
    if first.bounds:
        low, high = first.bounds
        if radius > high or not (low == -high or (low == 0 and not negative)):
            return None
        radius, signed = high, low < 0
    reaction = build("*", variable(name), growth)
    return Unknown(name, reaction, (0.0, radius), names, bool(first.bounds), growth, signed)
