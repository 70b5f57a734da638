"""Checks of the keys of one field."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief, choose
from sifrk_mpi.formula.expression import MAX_LENGTH, parse, real
from sifrk_mpi.formula.foreign import as_text
from sifrk_mpi.formula.tokens import NAME
from sifrk_mpi.formula.tree import Node, number
from sifrk_mpi.model import operators
from sifrk_mpi.model.equations import Function
from sifrk_mpi.model.grid import AXES, Grid, listed
from sifrk_mpi.model.python_functions import on_arrays

OPERATORS = ("laplace", "fractional", "nonlocal", "spectral")


@dataclass(frozen=True)
class Table:
    """Reads the keys of one table, such as "equation" or "fields.a"."""

    path: str
    grid: Grid
    parameters: Mapping[str, Any]
    walls_key: str
    in_domain: bool

    @property
    def wall_values(self) -> set[float]:
        return {value for *_, value in self.grid.held_faces()}

    def operator_kind(self, name: str) -> str:
        return choose(name, OPERATORS, f"{self.path}.operator")

    def surface_value(self, given: object) -> float:
        key = f"{self.path}.surface_value"
        if not self.in_domain:
            cause = "is the value on a domain's surface, and there is no grid.domain"
            raise InputError(f"{cause}; for the box's faces, use boundary_values", key)
        return real(given, self.parameters, key)

    def operator(
        self,
        name: str,
        diffusivity: tuple[float, ...],
        power: object,
        horizon: object,
        kernel: object,
    ) -> operators.Operator:
        table, spacing = self.path, self.grid.spacing
        name = self.operator_kind(name)
        for key, value, owner in (
            ("power", power, "fractional"),
            ("horizon", horizon, "nonlocal"),
            ("kernel", kernel, "nonlocal"),
        ):
            if value is not None and name != owner:
                cause = f"belongs to the {owner} operator, but {table}.operator is {name}"
                raise InputError(f"{cause}; remove it, or change the operator", f"{table}.{key}")
            if value is None and name == owner and key != "kernel":
                raise InputError(f"is missing; the {name} operator needs it", f"{table}.{key}")
        self._check_walls(name)
        if len(set(diffusivity)) > 1 and name in ("fractional", "nonlocal"):
            cause = f"the {name} operator does not support a diffusivity per axis"
            raise InputError(f"{cause}; give one value", f"{table}.diffusivity")
        if name == "fractional":
            power = real(power, self.parameters, f"{table}.power")
            if not 0 < power <= 1:
                raise InputError(f"must be above 0 and at most 1, not {power:g}", f"{table}.power")
            return operators.Fractional(diffusivity, spacing, power)
        if name == "nonlocal":
            horizon = real(horizon, self.parameters, f"{table}.horizon")
            function = self.function(1 if kernel is None else kernel, ("r",), "kernel")
            weight = on_arrays(function, "r", f"{table}.kernel")
            weights = operators.nonlocal_weights(spacing, horizon, weight, table)
            return operators.Nonlocal(diffusivity, spacing, weights)
        return (operators.Laplace if name == "laplace" else operators.Spectral)(
            diffusivity, spacing
        )

    def coefficients(self, given: object, name: str) -> tuple[float, ...]:
        """Of a second derivative along each axis."""
        key = f"{self.path}.{name}"
        values = self.grid.reals(given, key, self.parameters)
        if min(values) < 0:
            raise InputError(f"must be 0 or more, not {min(values):g}", key)
        if max(values) / min(self.grid.spacing) ** 2 > 1e300:
            raise InputError(f"{max(values):g} overflows on this grid; use other units", key)
        return values

    def function(self, given: Any, variables: tuple[str, ...], name: str) -> Node | Function:
        key = f"{self.path}.{name}"
        given = as_text(given, key)
        if isinstance(given, Real):
            return number(real(given, key=key))
        function: Function = given
        return function if callable(given) else parse(given, variables, self.parameters, key)

    def source(self, given: object) -> Node | Function | None:
        variables = (*AXES[: self.grid.ndim], "t")
        return None if given is None else self.function(given, variables, "source")

    def bounds(self, given: object) -> tuple[float, float] | None:
        if given is None:
            return None
        key = f"{self.path}.bounds"
        ends = [real(end, self.parameters, key) for end in listed(given)]
        if len(ends) != 2 or ends[0] > ends[1]:
            cause = f"needs a lower and then an upper bound, as [-1, 1], not {brief(given)}"
            raise InputError(cause, key)
        return ends[0], ends[1]

    def not_negative(self, given: object, name: str) -> float:
        value = real(given, self.parameters, f"{self.path}.{name}")
        if value < 0:
            raise InputError(f"must be 0 or more, not {value:g}", f"{self.path}.{name}")
        return value

    def keeps_mass(self, wanted: object, source: object, name: str = "conserve_mass") -> bool:
        key = f"{self.path}.{name}"
        if wanted not in (True, False):
            raise InputError(f"needs true or false, not {brief(wanted)}", key)
        if wanted and self.wall_values:
            cause = "is not supported with Dirichlet walls, which let mass through"
            raise InputError(f"{cause}; use periodic or neumann", key)
        if wanted and source is not None:
            raise InputError("is not supported with a source, which adds mass; remove one", key)
        return bool(wanted)

    def unused_wall_values(self) -> list[str]:
        """A warning for each value at a Neumann face that may have been meant as a flux."""
        return [
            f"{self.walls_key}: {_shown(values[side])} is ignored, since that face of {axis} is "
            'a Neumann wall, which has no flux; the kind "flux" takes one'
            for axis, values in self.grid.boundary_values.items()
            for side, kind in enumerate(self.grid.kinds[AXES.index(axis)])
            if kind == "neumann" and values[side] not in (0, values[1 - side])
        ]

    def _check_walls(self, operator: str) -> None:
        if operator == "nonlocal" and self.wall_values:
            cause = "the nonlocal operator does not support Dirichlet walls"
            raise InputError(f"{cause}; use periodic or neumann", "grid.boundary")
        if operator != "laplace" and len(self.wall_values) > 1:
            cause = f"the {operator} operator does not support unequal Dirichlet values"
            raise InputError(f"{cause}; make them equal, or use laplace", self.walls_key)


def _shown(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:g}"


def checked_grid(grid: object) -> Grid:
    if not isinstance(grid, Grid):
        raise InputError(f"needs a Grid, such as Grid((64, 64)), not {brief(grid)}", "grid")
    return grid


def checked_parameters(
    given: Mapping[str, float | str] | None, definitions: Mapping[str, Any] | None
) -> dict[str, Any]:
    """The parameters' values, and the text of each definition, under their names."""
    values: dict[str, Any] = {}
    for section, table in (("parameters", given), ("definitions", definitions)):
        if not isinstance(table, Mapping | None):
            raise InputError(f"needs values by name, not {brief(table)}", section)
        for name, value in (table or {}).items():
            key = f"{section}.{name}"
            if not (isinstance(name, str) and NAME.fullmatch(name)):
                cause = f"{brief(name)} cannot be a name; use letters, then also digits and _"
                raise InputError(cause, section)
            if section == "parameters":
                values[name] = real(value, values, key)
            elif name in (*values, *AXES, "t"):
                raise InputError(f"{name} is already a parameter, a coordinate or the time", key)
            else:
                values[name] = definition_text(value, key)
    return values


def definition_text(value: Any, key: str) -> str:
    """A list is a vector."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(definition_text(each, key) for each in value)}]"
    text = as_text(value, key)
    if isinstance(text, str) and len(text) > MAX_LENGTH:
        raise InputError(f"has {len(text):,} characters; the limit is {MAX_LENGTH:,}", key)
    return text if isinstance(text, str) else repr(real(text, key=key))
