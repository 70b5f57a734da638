"""The equation u_t = L u + f(u) + source: one field, called u."""

from collections.abc import Mapping, Sequence

from sifrk_mpi.model.equations import Function
from sifrk_mpi.model.grid import Grid
from sifrk_mpi.model.view import ScalarView
from sifrk_mpi.problem.system import Field, TypedFields
from sifrk_mpi.problem.validation import checked_grid, checked_parameters


class Problem(TypedFields):
    """u_t = L u + reaction + source(x, y, z, t) on a grid.

    The arguments are the keys of a case's [equation]. `reaction`, `source`, `potential` and
    `kernel` are expressions, or Python functions of NumPy arrays; a reaction function takes u
    alone, and a source function one coordinate per axis, then the time. `parameters` are names
    that the expressions may use.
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
        field = Field(
            diffusivity=diffusivity,
            reaction=reaction,
            operator=operator,
            power=power,
            horizon=horizon,
            kernel=kernel,
            source=source,
            potential=potential,
            bounds=bounds,
            kappa=kappa,
            conserve_mass=conserve_mass,
        )
        self.grid, self.parameters = checked_grid(grid), checked_parameters(parameters or {})
        self.view = ScalarView()
        self._define({"u": field}, None)
