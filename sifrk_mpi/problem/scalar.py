"""The equation u_t = L u + f(u) + source, checked."""

from collections.abc import Mapping, Sequence

from sifrk_mpi.formula.expression import cautions
from sifrk_mpi.formula.tree import Node
from sifrk_mpi.model.equations import Component, Equations, Function
from sifrk_mpi.model.grid import AXES, Grid
from sifrk_mpi.model.validation import Terms, checked_grid, checked_parameters, on_arrays

__all__ = ["Problem", "on_arrays"]


class Problem(Equations):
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
        self.grid = checked_grid(grid)
        self.parameters = checked_parameters(parameters or {})
        terms = Terms("equation", grid, self.parameters)
        diffusivities = terms.coefficients(diffusivity, "diffusivity")
        self.operator = terms.operator(operator, diffusivities, power, horizon, kernel)
        # A parameter keeps its meaning in a reaction, also if it is called t or x.
        free = [name for name in (*AXES[: grid.ndim], "t") if name not in self.parameters]
        self.reaction = terms.function(reaction, ("u", *free), "reaction")
        self.potential = None
        if potential is not None:
            self.potential = terms.function(potential, ("u", *free), "potential")
        self.density = self.potential
        self.source = terms.source(source)
        self.bounds = terms.bounds(bounds)
        self.kappa = None if kappa is None else terms.not_negative(kappa, "kappa")
        self.conserve_mass = terms.keeps_mass(conserve_mass, source)
        self.fields = {"u": range(1)}
        self.components = (
            Component(
                "u",
                grid,
                self.operator,
                self.reaction,
                self.source,
                conserve_mass=self.conserve_mass,
                bounds=self.bounds,
                kappa=self.kappa,
            ),
        )
        typed = {"reaction": reaction, "source": source, "potential": potential, "kernel": kernel}
        doubts = [each for key in typed for each in cautions(typed[key], f"equation.{key}")]
        self.warnings = (*doubts, *terms.unused_wall_values())

    @property
    def wall_values(self) -> list[float]:
        """The distinct values on the Dirichlet walls, rising."""
        return self.components[0].wall_values

    @property
    def is_autonomous(self) -> bool:
        """Whether the reaction and the potential depend on u alone."""
        trees = [each for each in (self.reaction, self.potential) if isinstance(each, Node)]
        return all(name == "u" for tree in trees for name in tree.names)
