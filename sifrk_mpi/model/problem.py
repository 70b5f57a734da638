"""The equation u_t = L u + f(u) + source, checked."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from sifrk_mpi.errors import InputError
from sifrk_mpi.formula.expression import parse, real
from sifrk_mpi.formula.tokens import NAME
from sifrk_mpi.formula.tree import Array, Node, evaluate, number
from sifrk_mpi.model import operators
from sifrk_mpi.model.equations import Component, Equations, Function
from sifrk_mpi.model.grid import AXES, Grid, listed
from sifrk_mpi.text import brief, choose

OPERATORS = ("laplace", "fractional", "nonlocal", "spectral")


class Problem(Equations):
    """u_t = L u + reaction(u) + source(x, y, z, t) on a grid.

    The arguments are the keys of a case's [equation]. `reaction`, `source`, `potential` and
    `kernel` are expressions, or Python functions of NumPy arrays; a source function takes one
    coordinate per axis, then the time. `parameters` are names that the expressions may use.
    """

    def __init__(
        self,
        grid: Grid,
        diffusivity: float | str | Sequence[float | str] = 1.0,
        reaction: str | Function = "u - u**3",
        *,
        operator: str = "laplace",
        power: float | str | None = None,
        horizon: float | str | None = None,
        kernel: str | Function | None = None,
        source: str | Function | None = None,
        potential: str | Function | None = None,
        bounds: Sequence[float | str] | None = None,
        kappa: float | str | None = None,
        conserve_mass: bool = False,
        parameters: Mapping[str, float | str] | None = None,
    ) -> None:
        if not isinstance(grid, Grid):
            raise InputError(f"needs a Grid, such as Grid((64, 64)), not {brief(grid)}", "grid")
        self.grid = grid
        self.parameters = _checked_parameters(parameters or {})
        self.operator = self._operator(operator, diffusivity, power, horizon, kernel)
        self.reaction = self._function(reaction, ("u",), "equation.reaction")
        self.potential = None
        if potential is not None:
            self.potential = self._function(potential, ("u",), "equation.potential")
        self.source: Node | Function | None = None
        if source is not None:
            self.source = self._function(source, (*AXES[: grid.ndim], "t"), "equation.source")
        self.bounds = None if bounds is None else self._bounds(bounds)
        self.kappa = None if kappa is None else real(kappa, self.parameters, "equation.kappa")
        if self.kappa is not None and self.kappa < 0:
            raise InputError(f"must be 0 or more, not {self.kappa:g}", "equation.kappa")
        self.conserve_mass = self._conserve_mass(conserve_mass)
        self.fields = {"u": range(1)}
        self.components = (
            Component(
                "u", grid, self.operator, self.reaction, self.source, None, self.conserve_mass
            ),
        )

    @property
    def wall_values(self) -> list[float]:
        """The distinct values on the Dirichlet walls, rising."""
        return sorted({value for *_, value in self.grid.held_faces()})

    def _operator(
        self, name: str, diffusivity: object, power: object, horizon: object, kernel: object
    ) -> operators.Operator:
        name = choose(name, OPERATORS, "equation.operator")
        for key, value, owner in (
            ("power", power, "fractional"),
            ("horizon", horizon, "nonlocal"),
            ("kernel", kernel, "nonlocal"),
        ):
            if value is not None and name != owner:
                cause = f"belongs to the {owner} operator, but equation.operator is {name}"
                raise InputError(f"{cause}; remove it, or change the operator", f"equation.{key}")
            if value is None and name == owner and key != "kernel":
                raise InputError(f"is missing; the {name} operator needs it", f"equation.{key}")
        self._check_walls(name)
        d, spacing = self._diffusivity(diffusivity, name), self.grid.spacing
        if name == "fractional":
            power = real(power, self.parameters, "equation.power")
            if not 0 < power <= 1:
                raise InputError(f"must be above 0 and at most 1, not {power:g}", "equation.power")
            return operators.Fractional(d, spacing, power)
        if name == "nonlocal":
            horizon = real(horizon, self.parameters, "equation.horizon")
            function = self._function(1 if kernel is None else kernel, ("r",), "equation.kernel")
            weight = on_arrays(function, "r", "equation.kernel")
            weights = operators.nonlocal_weights(spacing, horizon, weight)
            return operators.Nonlocal(d, spacing, weights)
        return (operators.Laplace if name == "laplace" else operators.Spectral)(d, spacing)

    def _check_walls(self, operator: str) -> None:
        if operator == "nonlocal" and self.wall_values:
            cause = "the nonlocal operator does not support Dirichlet walls"
            raise InputError(f"{cause}; use periodic or neumann", "grid.boundary")
        if operator != "laplace" and len(self.wall_values) > 1:
            cause = f"the {operator} operator does not support unequal Dirichlet values"
            raise InputError(f"{cause}; make them equal, or use laplace", "grid.boundary_values")

    def _diffusivity(self, given: object, operator: str) -> tuple[float, ...]:
        key = "equation.diffusivity"
        values = self.grid.reals(given, key, self.parameters)
        if min(values) < 0:
            raise InputError(f"must be 0 or more, not {min(values):g}", key)
        if max(values) / min(self.grid.spacing) ** 2 > 1e300:
            raise InputError(f"{max(values):g} overflows on this grid; use other units", key)
        if len(set(values)) > 1 and operator in ("fractional", "nonlocal"):
            cause = f"the {operator} operator does not support a diffusivity per axis"
            raise InputError(f"{cause}; give one value", key)
        return values

    def _function(self, given: Any, variables: tuple[str, ...], key: str) -> Node | Function:
        if isinstance(given, Real):
            return number(real(given, key=key))
        function: Function = given
        return function if callable(given) else parse(given, variables, self.parameters, key)

    def _bounds(self, given: object) -> tuple[float, float]:
        key = "equation.bounds"
        ends = [real(end, self.parameters, key) for end in listed(given)]
        if len(ends) != 2 or ends[0] > ends[1]:
            cause = f"needs a lower and then an upper bound, as [-1, 1], not {brief(given)}"
            raise InputError(cause, key)
        return ends[0], ends[1]

    def _conserve_mass(self, wanted: object) -> bool:
        key = "equation.conserve_mass"
        if wanted not in (True, False):
            raise InputError(f"needs true or false, not {brief(wanted)}", key)
        if wanted and self.wall_values:
            cause = "is not supported with Dirichlet walls, which let mass through"
            raise InputError(f"{cause}; use periodic or neumann", key)
        if wanted and self.source:
            raise InputError("is not supported with a source, which adds mass; remove one", key)
        return bool(wanted)


def on_arrays(function: Node | Function, variable: str, key: str) -> Callable[[Array], Array]:
    """An expression or a user's function, as a map from an array to floats of the same shape."""

    def values(points: Array) -> Array:
        if isinstance(function, Node):
            return np.broadcast_to(evaluate(function, {variable: points}), points.shape)
        try:
            with np.errstate(all="ignore"):
                return _real_array(function(points.copy()), points.shape)
        except (TypeError, ValueError) as error:
            span = f"{variable} from {points.min():g} to {points.max():g}"
            cause = f"must map a NumPy array to real numbers, but failed for {span}: {error}"
            raise InputError(cause, key) from error

    return values


def _real_array(result: Any, shape: tuple[int, ...]) -> Array:
    if np.asarray(result).dtype.kind not in "biuf":
        raise TypeError(f"it returned {brief(result)}")
    return np.broadcast_to(np.asarray(result, float), shape)


def _checked_parameters(given: Mapping[str, float | str]) -> dict[str, float]:
    values: dict[str, float] = {}
    for name, value in given.items():
        if not (isinstance(name, str) and NAME.fullmatch(name)):
            cause = f"{brief(name)} cannot be a name; use letters, then also digits and _"
            raise InputError(cause, "parameters")
        values[name] = real(value, values, f"parameters.{name}")
    return values
