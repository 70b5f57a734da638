"""-v·∇u, from face values by Koren's limited upwind formula.

It is -div(vu) + u div v, so it keeps mass where v has no divergence. A short forward Euler step is
a convex sum of neighbours, so it makes no new extremes.
"""

from sifrk_mpi.formula.calculus import plus, product, times
from sifrk_mpi.formula.derivatives import ZERO, d, guarded, total
from sifrk_mpi.formula.tree import Node, build, variable
from sifrk_mpi.model.differences import Differences, minus


def advection(differences: Differences) -> Node:
    """Of that component, as a stencil formula."""
    component, terms = differences.component, []
    for axis, velocity in enumerate(component.velocity or ()):
        h, v = component.grid.spacing[axis], differences.face(guarded(velocity), axis)
        jump = times(h, differences.face(d(variable(component.name), axis), axis))
        forwards = build(">", v, 0)
        below, above = (differences.shifted(jump, axis, cells) for cells in (-1, 1))
        limited = _koren(build("where", forwards, below, above), jump)
        # The face's value less that of the cell below it. What flows in has the boundary's value.
        from_below = build("where", _is_held(differences, axis, 0), times(0.5, jump), limited)
        from_above = build(
            "where", _is_held(differences, axis, 1), times(0.5, jump), minus(jump, limited)
        )
        upper = product(v, build("where", forwards, from_below, from_above))
        lower = differences.shifted(minus(upper, product(v, jump)), axis, -1)
        terms.append(times(-1 / h, minus(upper, lower)))
    return total(terms)


def _is_held(differences: Differences, axis: int, side: int) -> Node:
    """Whether the cell on that side of a face lies beyond a boundary with a given value."""
    component, held = differences.component, ZERO
    if component.grid.walls[axis][side] == "dirichlet":
        held = differences.is_wall(axis, side)
    if component.surface_value is not None:
        held = plus(held, build("not", differences.shifted(differences.inside, axis, side)))
    return held


def _koren(upwind: Node, across: Node) -> Node:
    """From a cell to its face: (upwind + 2 across)/6, but within both differences."""
    smooth = times(1 / 6, plus(upwind, times(2, across)))
    least, most = (build(op, build(op, upwind, across), smooth) for op in ("min", "max"))
    return plus(build("max", least, 0), build("min", most, 0))
