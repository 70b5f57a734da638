"""State a problem's components as the unknowns of a search for an invariant region."""

import math
from collections.abc import Sequence

from sifrk_mpi.core.arrays import Range
from sifrk_mpi.formula.tree import Node, build, variable
from sifrk_mpi.model.bounds.balls import SHARE, radial_growth
from sifrk_mpi.model.bounds.extrema import ROUNDING, tidy
from sifrk_mpi.model.bounds.invariants import Unknown, Unproved
from sifrk_mpi.model.equations import Equations


def hull(spans: Sequence[Range]) -> Range:
    return min(low for low, _ in spans), max(high for _, high in spans)


def box_unknowns(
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
        slack = ROUNDING * max(map(abs, start))
        for value in data:
            if not start[0] - slack <= value <= start[1] + slack:
                cause = f"the initial data or wall values of {field} reach {value:.9g}"
                raise Unproved(f"{cause}, outside its bounds [{start[0]:.9g}, {start[1]:.9g}]")
        members = tuple(components[k].name for k in group)
        unknowns.append(
            Unknown(first.name, reactions[group[0]], start, members, bool(first.bounds))
        )
    return unknowns


def ball_unknown(
    problem: Equations, field: str, reactions: Sequence[Node], reach: Sequence[Range], radius: float
) -> Unknown | None:
    """The family's radius, if its members share L, κ and a reaction of the right form."""
    places, name = problem.fields[field], f"|{field}|"
    members = [problem.components[k] for k in places]
    first, names = members[0], tuple(each.name for each in members)
    if len(members) < 2 or not all(
        (each.bounds, each.kappa) == (first.bounds, first.kappa)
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
