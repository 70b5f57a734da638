"""A field's boundary conditions: constant values for its grid, and formulas as conditions."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from sifrk_mpi.core import features
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief, choose
from sifrk_mpi.formula.calculus import derivative
from sifrk_mpi.formula.derivatives import ZERO
from sifrk_mpi.formula.search import ceiling
from sifrk_mpi.formula.tree import TRUTHS, evaluate
from sifrk_mpi.model.equations import Component, Condition
from sifrk_mpi.model.grid import AXES, Grid, listed, number_or_formula
from sifrk_mpi.problem.field import Field


def own_grid(grid: Grid, field: Field, parameters: Mapping[str, Any], path: str) -> Grid:
    """With the field's kinds of boundary and its values, as far as it has its own."""
    kinds = grid.boundary
    if field.boundary is not None:
        kinds = _own_kinds(grid, field.boundary, f"{path}.boundary")
    key, given = f"{path}.boundary_values", field.boundary_values
    if not isinstance(given, Mapping | None):
        raise InputError(f"needs values by axis, as y = [1, 0], not {brief(given)}", key)
    plain = Grid(grid.points, grid.lower, grid.upper, kinds)
    # The grid's value serves a face of the same kind: a flux is no Dirichlet value.
    values: dict[str, Any] = {
        name: [
            ends[side] if plain.kinds[axis][side] == grid.kinds[axis][side] else 0.0
            for side in (0, 1)
        ]
        for axis, name in enumerate(AXES[: grid.ndim])
        if name in plain.boundary_values and (ends := grid.boundary_values.get(name))
    }
    values |= {choose(axis, AXES[: grid.ndim], key): ends for axis, ends in (given or {}).items()}
    for axis, ends in values.items():
        values[axis] = [number_or_formula(end, parameters, key) for end in listed(ends)]
    try:
        return Grid(grid.points, grid.lower, grid.upper, kinds, values)
    except InputError as error:
        raise InputError(error.cause, key) from None


def formula_faces(grid: Grid) -> list[tuple[int, int, bool, float | str]]:
    """Of each face that is no plain wall: the axis, the side, whether a flux, and the value."""
    return [
        (axis, side, kind == "flux", value)
        for axis, kinds in enumerate(grid.kinds)
        for side, kind in enumerate(kinds)
        for value in grid.boundary_values.get(AXES[axis], ())[side : side + 1]
        if (kind == "flux" and value != 0) or (kind == "dirichlet" and isinstance(value, str))
    ]


def with_constant_values(grid: Grid, conditions: Sequence[Condition]) -> Grid:
    """The grid as L sees it. A Dirichlet formula has its first value in the middle of its face."""
    ends = zip(AXES, grid.lower, grid.upper, strict=False)
    middle = {axis: (lower + upper) / 2 for axis, lower, upper in ends} | {"t": 0.0}
    values = {name: list(pair) for name, pair in grid.boundary_values.items()}
    for axis, side, is_flux, formula, _ in conditions:
        value = 0.0 if is_flux else float(evaluate(formula, middle))
        values[AXES[axis]][side] = value if math.isfinite(value) else 0.0
    held = {
        name: [0.0 if isinstance(value, str) else value for value in pair]
        for name, pair in values.items()
        if "dirichlet" in grid.kinds[AXES.index(name)]
    }
    return Grid(grid.points, grid.lower, grid.upper, grid.walls, held)


def classified(condition: Condition, component: Component, fields: Sequence[str]) -> Condition:
    """With its features, which decide the schemes, methods and proofs that serve it."""
    used = [name for name in condition.value.names if name in fields]
    if not condition.is_flux:
        kind = features.PLACE_VALUES
    elif not used:
        kind = features.FLUX
    elif used == [component.name] and _is_robin(condition, component):
        kind = features.ROBIN
    else:
        kind = features.NONLINEAR_FLUX
    in_time = (features.TIME_VALUES,) if "t" in condition.value.names else ()
    return condition._replace(features=(kind, *in_time))


def _is_robin(condition: Condition, component: Component) -> bool:
    """Whether the flux is α - βu with a fixed β ≥ 0, and meets Fick's law with a fixed D."""
    grid, flux, name = component.grid, condition.value, component.name
    slope = derivative(flux, name)
    jumps = any(
        node.op in (*TRUTHS, "floor", "ceil") and name in node.names for node, _ in flux.steps
    )
    by_fick = component.material or component.operator.diffusivity[condition.axis]
    if (
        jumps
        or {name, "t"} & {*slope.names}
        or not by_fick
        or component.derivatives
        or component.mobility
    ):
        return False
    box = dict(zip(AXES, zip(grid.lower, grid.upper, strict=True), strict=False))
    return slope is ZERO or ceiling(slope, box) == 0


def _own_kinds(grid: Grid, given: Any, key: str) -> tuple[Any, ...]:
    if isinstance(given, Mapping):  # An axis that is left out keeps the grid's.
        named = {choose(axis, AXES[: grid.ndim], key): kinds for axis, kinds in given.items()}
        given = dict(zip(AXES, grid.boundary, strict=False)) | named
    try:
        own = Grid(grid.points, grid.lower, grid.upper, given)
    except InputError as error:
        raise InputError(error.cause, key) from None
    for axis, mine, common in zip(AXES, own.boundary, grid.boundary, strict=False):
        if (mine == "periodic") != (common == "periodic"):
            cause = (
                f"an axis is periodic for all fields or for none, and grid.boundary makes {axis}"
            )
            raise InputError(f"{cause} {'/'.join(listed(common))}; change that first", key)
    return own.boundary
