"""What is solved, as every layer above sees it: a list of scalar components on one grid."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sifrk_mpi.core.arrays import Array, Box
from sifrk_mpi.formula.expression import parse
from sifrk_mpi.formula.tree import Node
from sifrk_mpi.model.grid import AXES, Grid
from sifrk_mpi.model.operators import Operator

Function = Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Component:
    """One scalar unknown: a field, or one member of a family. u_t = G (L u + reaction + source).

    Formulas may use every component's `name`, and x, y, z and t. A Python reaction takes u alone;
    a Python source takes one coordinate per axis, then the time.
    """

    name: str
    grid: Grid
    """With this component's own wall values."""
    operator: Operator
    reaction: Node | Function
    source: Node | Function | None = None
    mobility: Operator | None = None
    """Of a conserved field: G is minus this operator. Otherwise G = 1."""
    conserve_mass: bool = False
    """Whether the reaction's mean is taken off it."""
    energy_weight: float = 1.0
    """The gradient energy is -½ (u, L u) times this."""
    bounds: tuple[float, float] | None = None
    kappa: float | None = None
    """As the user gave these two, if at all."""

    @property
    def wall_values(self) -> list[float]:
        """The distinct values on the Dirichlet walls, rising."""
        return sorted({value for *_, value in self.faces()})

    @property
    def wall_forcing(self) -> Callable[[Box], Array] | None:
        """b in L u = L₀ u + b, on a box. None if the walls hold one value, or there are none."""
        return self._forcing_on_box if len(self.wall_values) > 1 else None

    @property
    def wall_energy(self) -> float:
        """The constant in the gradient energy -½ (u, L₀ u) - (u, b) + constant."""
        if self.wall_forcing is None:
            return 0.0
        points = self.grid.points
        return self.grid.cell_volume * sum(
            coupling * value**2 * math.prod(points) / points[axis]
            for axis, _, coupling, value in self.faces()
        )

    def faces(self) -> Iterator[tuple[int, int, float, float]]:
        """For each Dirichlet wall: its axis, the index of the cells beside it, D/h², its value."""
        for axis, side, value in self.grid.held_faces():
            coupling = self.operator.diffusivity[axis] / self.grid.spacing[axis] ** 2
            yield axis, side * (self.grid.points[axis] - 1), coupling, value

    def _forcing_on_box(self, box: Box) -> Array:
        forcing = np.zeros([part.stop - part.start for part in box])
        for axis, cell, coupling, value in self.faces():
            part = box[-1 - axis]
            if part.start <= cell < part.stop:
                np.moveaxis(forcing, -1 - axis, 0)[cell - part.start] += 2 * coupling * value
        return forcing


class Equations:
    """What a scalar problem and a system have in common."""

    grid: Grid
    parameters: dict[str, float]
    components: tuple[Component, ...]
    fields: dict[str, range]
    """Each field's places in `components`."""
    families: frozenset[str] = frozenset()
    """The fields that have a `count`."""
    is_system: bool = False
    density: Node | Function | None = None
    """Of the energy, if the user gave it."""
    members_alike: bool = True
    """Whether exchanging the members of the families leaves the reactions as they are."""
    warnings: tuple[str, ...] = ()
    """About formulas that may not mean what their author thinks."""

    @property
    def counts(self) -> dict[str, int]:
        """The number of members of each family."""
        return {name: len(self.fields[name]) for name in self.fields if name in self.families}

    def key(self, component: int, name: str) -> str:
        """The case key `name` of that component's field."""
        tables = {"initial": "", "boundary_values": "grid."}
        return tables.get(name, "equation.") + name

    def by_field(self, values: Array) -> dict[str, Array]:
        """Views of values[component, ...]. A family's keeps that first axis, for its members."""
        return {
            name: values[places.start : places.stop] if name in self.families else values[places[0]]
            for name, places in self.fields.items()
        }

    def as_given(self, by_field: Mapping[str, Any]) -> Any:
        """That table for a system, and its one entry for a scalar equation."""
        return by_field if self.is_system else by_field["u"]

    def parse(self, text: str, key: str) -> Node:
        """A user's formula of the fields, x, y, z and t, in the components' names."""
        names = (*self.fields, *AXES[: self.grid.ndim], "t")
        return parse(text, names, self.parameters, key, self.counts)
