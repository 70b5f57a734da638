"""The equation u_t = L u + f(u) + source: one field, called u."""

from collections.abc import Mapping, Sequence
from typing import Any

from sifrk_mpi.model.equations import Function
from sifrk_mpi.model.grid import Grid
from sifrk_mpi.model.view import ScalarView
from sifrk_mpi.problem.field import Field, Number
from sifrk_mpi.problem.system import TypedFields
from sifrk_mpi.problem.validation import checked_grid, checked_parameters

DEFAULT_REACTION = "u - u**3"


class Problem(TypedFields):
    """u_t = L u + reaction + source(x, y, z, t) on a grid.

    The arguments are the keys of a case's [equation]. `diffusivity` is 1 and `reaction` is u - u³,
    unless a `rate` takes their place. `reaction`, `source`, `potential` and `kernel` are
    expressions, or Python functions of NumPy arrays; a reaction function takes u alone, and a
    source function one coordinate per axis, then the time. `parameters` and `definitions` are names
    that the expressions may use.
    """

    def __init__(
        self,
        grid: Grid,
        diffusivity: Number | Sequence[Number] | None = None,
        reaction: str | Function | None = None,
        *,
        rate: str | None = None,
        velocity: str | Sequence[Number] | None = None,
        noise: Number | None = None,
        conserved: bool = False,
        operator: str = "laplace",
        power: Number | None = None,
        horizon: Number | None = None,
        kernel: str | Function | None = None,
        source: str | Function | None = None,
        potential: str | Function | None = None,
        bounds: Sequence[Number] | None = None,
        kappa: Number | None = None,
        conserve_mass: bool = False,
        boundary: Any = None,
        boundary_values: Mapping[str, Any] | None = None,
        surface_value: Number | None = None,
        parameters: Mapping[str, Number] | None = None,
        definitions: Mapping[str, Any] | None = None,
    ) -> None:
        keys = {key: value for key, value in locals().items() if key in Field.__annotations__}
        if reaction is None and rate is None:
            keys["reaction"] = DEFAULT_REACTION
        self.grid, self.parameters = checked_grid(grid), checked_parameters(parameters, definitions)
        self.view = ScalarView()
        self._define({"u": Field(**keys)}, None)
