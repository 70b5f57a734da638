"""The normal form of a problem, however it was typed: scalar components on one grid."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sifrk_mpi.core import features
from sifrk_mpi.core.arrays import Array, Box
from sifrk_mpi.formula.expression import parse
from sifrk_mpi.formula.tree import Node
from sifrk_mpi.model.grid import AXES, Grid
from sifrk_mpi.model.operators import Operator
from sifrk_mpi.model.view import View

Function = Callable[..., Any]

_PARAMETERS = ("energy_weight", "bounds", "kappa")  # of a component: they add no term
_FEATURE_NAMES = {"source": features.SOURCE, "mobility": features.CONSERVED}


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
    def features(self) -> list[str]:
        """Every optional attribute that is set counts, so a new term cannot be overlooked."""
        found = [
            _FEATURE_NAMES.get(each.name, each.name)
            for each in dataclasses.fields(self)
            if each.default is not dataclasses.MISSING
            and each.name not in _PARAMETERS
            and getattr(self, each.name) != each.default
        ]
        found.append(f"the {type(self.operator).__name__.lower()} operator")
        found += [f"{kind} boundaries" for faces in self.grid.walls for kind in faces]
        if len(self.wall_values) > 1:
            found.append(features.UNEQUAL_VALUES)
        if callable(self.reaction):
            found.append(features.PYTHON_REACTION)
        return found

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


def features_of(components: Iterable[Component]) -> list[str]:
    return list(dict.fromkeys(feature for each in components for feature in each.features))


class Equations:
    """Fields on one grid. `Problem` and `System` fill these attributes in."""

    grid: Grid
    parameters: dict[str, float]
    view: View
    components: tuple[Component, ...]
    fields: dict[str, range]
    """Each field's places in `components`."""
    families: frozenset[str]
    """The fields that have a `count`."""
    initial: dict[str, Any]
    """Each field's own initial data, or None."""
    remap: dict[str, bool | None]
    """Whether a family's grains may move between its members; None leaves that open."""
    density: Node | Function | None
    """Of the energy, if the user gave it."""
    by_energy: bool
    """Whether the reactions were derived from the density."""
    members_alike: bool = True
    """Whether exchanging the members of the families leaves the reactions as they are."""
    warnings: tuple[str, ...] = ()
    """About formulas that may not mean what their author thinks."""

    @property
    def features(self) -> list[str]:
        return features_of(self.components)

    @property
    def counts(self) -> dict[str, int]:
        """The number of members of each family."""
        return {name: len(self.fields[name]) for name in self.fields if name in self.families}

    @property
    def is_scalar(self) -> bool:
        """Whether it is the paper's equation: one field, whose reaction depends on it alone."""
        first, *others = self.components
        trees = [each for each in (first.reaction, self.density) if isinstance(each, Node)]
        alone = all(name == first.name for tree in trees for name in tree.names)
        return alone and not others and not first.mobility

    @property
    def has_energy(self) -> bool:
        """The reaction of a single field always has a potential."""
        return self.density is not None or len(self.components) == 1

    @property
    def is_system(self) -> bool:
        return self.view.format_version == 2

    def as_given(self, by_field: Mapping[str, Any]) -> Any:
        return self.view.shown(by_field)

    def key(self, component: int, name: str) -> str:
        """The case key `name` of that component's field."""
        if name == "reaction" and self.by_energy:
            return "energy.density"
        field = next(field for field, places in self.fields.items() if component in places)
        return self.view.key(field, name)

    def by_field(self, values: Array) -> dict[str, Array]:
        """Views of values[component, ...]. A family's keeps that first axis, for its members."""
        return {
            name: values[places.start : places.stop] if name in self.families else values[places[0]]
            for name, places in self.fields.items()
        }

    def parse(self, text: str, key: str) -> Node:
        """A formula of the output or the analysis, in the components' names, x, y, z and t.

        There, grain(eta) is a variable of that name.
        """
        grains = (f"grain({name})" for name in self.families)
        names = (*self.fields, *AXES[: self.grid.ndim], "t", *grains)
        return parse(text, names, self.parameters, key, self.counts)
