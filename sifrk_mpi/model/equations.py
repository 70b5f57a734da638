"""The normal form of a problem, however it was typed: scalar components on one grid."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sifrk_mpi.core import features
from sifrk_mpi.core.arrays import Array, Box
from sifrk_mpi.formula.derivatives import guarded
from sifrk_mpi.formula.expression import parse
from sifrk_mpi.formula.tree import Node, number
from sifrk_mpi.model.grid import AXES, Grid
from sifrk_mpi.model.operators import Operator
from sifrk_mpi.model.view import View

Function = Callable[..., Any]

# These attributes of a component add no term; or, as conditions, name their own features.
_PARAMETERS = ("energy_weight", "bounds", "kappa", "conditions", "signs", "force")
_AT_REST = features.BOX | {features.LAPLACE, features.DOMAIN, features.PLACE_VALUES}
_FEATURE_NAMES = {
    "source": features.SOURCE,
    "mobility": features.CONSERVED,
    "derivatives": features.DERIVATIVES,
    "diffusivity": features.DIFFUSIVITY,
    "material": features.MATERIAL,
    "velocity": features.VELOCITY,
    "in_domain": features.DOMAIN,
    "surface_value": features.SURFACE_VALUE,
}


class Condition(NamedTuple):
    """A boundary condition that is more than a constant Dirichlet value, or no flux."""

    axis: int
    side: int
    is_flux: bool
    value: Node
    """The flux into the box, or the Dirichlet value; a formula on the face."""
    features: tuple[str, ...]


class NotNegative(NamedTuple):
    """A diffusivity or a mobility that is a formula. Its positive part is what acts."""

    key: str
    value: Node
    throughout: bool
    """Whether it is a fault if it turns negative later on, too."""


class Noise(NamedTuple):
    strength: float
    """σ, in the covariance σ² δ(x - x′) δ(t - t′)."""
    conserved: bool
    """Whether the rate gains the divergence of such a flux."""


@dataclass(frozen=True, eq=False)
class Component:
    """One scalar unknown: a field, or one member of a family. u_t = G (L u + N).

    N is the reaction, the source, and those of the terms below that are set.

    Formulas may use every component's `name`, and x, y, z and t. A Python reaction takes u alone;
    a Python source takes one coordinate per axis, then the time.
    """

    name: str
    grid: Grid
    """With its own kinds of boundary and constant values; `conditions` override them."""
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
    derivatives: Node | None = None
    """The terms with derivatives that are not in L."""
    diffusivity: tuple[Node, ...] | None = None
    """D along each axis in a term div(D grad u), where it depends on fields or on time."""
    material: tuple[Node, ...] | None = None
    """The same for a D that never changes: a formula in place and in fixed maps."""
    velocity: tuple[Node, ...] | None = None
    """v in a term -v·∇u."""
    noise: Noise | None = None
    conditions: tuple[Condition, ...] = ()
    signs: tuple[NotNegative, ...] = ()
    force: Node | None = None
    """-∂F/∂u of a conserved field whose G is among its `derivatives`. It tells the phases."""
    in_domain: bool = False
    """Whether there may be cells outside the domain. They hold NaN."""
    surface_value: float | None = None
    """On the domain's surface. Without one, nothing flows through it."""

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
        if getattr(self.operator, "exact", False):
            found.append(features.SPECTRAL)
        found += [f"{kind} boundaries" for faces in self.grid.walls for kind in faces]
        if len(self.wall_values) > 1:
            found.append(features.UNEQUAL_VALUES)
        if callable(self.reaction):
            found.append(features.PYTHON_REACTION)
        return found + [feature for each in self.conditions for feature in each.features]

    @property
    def is_fixed(self) -> bool:
        """Whether its rate is 0: a map, such as an image of obstacles."""
        at_rest = self.reaction is number(0) and not any(self.operator.diffusivity)
        return at_rest and _AT_REST.issuperset(self.features)

    def boundary_value(self, axis: int, side: int) -> Node:
        """On a Dirichlet face, as a formula in place and time."""
        given = [each.value for each in self.conditions if each[:2] == (axis, side)]
        return given[0] if given else number(self.grid.boundary_values[AXES[axis]][side])

    @property
    def wall_values(self) -> list[float]:
        """The distinct constant values on Dirichlet walls and on the domain's surface, rising."""
        surface = [] if self.surface_value is None else [self.surface_value]
        return sorted({*(value for *_, value in self.faces()), *surface})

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


def features_of(components: Sequence[Component]) -> list[str]:
    found = [feature for each in components for feature in each.features]
    if len({each.grid.walls for each in components}) > 1:
        found.append(features.OWN_BOUNDARIES)
    return list(dict.fromkeys(found))


class Equations:
    """Fields on one grid. `Problem` and `System` fill these attributes in."""

    grid: Grid
    parameters: dict[str, Any]
    """Their numbers, and the text of each definition."""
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
    """Of the energy, if the user gave it: the part without derivatives."""
    gradient_density: Node | None = None
    """The rest, unless that is the sum of each component's -½ u L u times its `energy_weight`."""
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
        in_l = first.mobility or first.operator.on_constants  # Then f alone tells nothing.
        return alone and not (others or in_l or first.derivatives)

    @property
    def has_energy(self) -> bool:
        """The reaction of a single field always has a potential."""
        first, *others = self.components
        return self.density is not None or not (others or first.derivatives)

    def key(self, component: int, name: str) -> str:
        """The case key `name` of that component's field."""
        if name == "reaction" and self.by_energy and self.components[component].energy_weight:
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
        return guarded(parse(text, names, self.parameters, key, self.counts, self.grid.ndim))
