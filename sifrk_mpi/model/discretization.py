"""All that an engine evaluates by stencils: N, an L that varies in place, and the energy."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

from sifrk_mpi.core import features
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.formula.calculus import derivative, plus, product, times
from sifrk_mpi.formula.derivatives import DERIVATIVES, ZERO, axis_of, d, guarded, replaced, total
from sifrk_mpi.formula.tree import Node, build, number, substitute, together, variable
from sifrk_mpi.model.advection import advection
from sifrk_mpi.model.differences import Differences, minus, stencil_depth
from sifrk_mpi.model.equations import Component, Condition, features_of
from sifrk_mpi.model.grid import AXES
from sifrk_mpi.model.operators import Polynomial
from sifrk_mpi.model.rates import applied_to, positive_part, whole_rate

SHARE, STEP = "share of the boundary data", "length of the step"
Form = Literal["factor", "etd", "explicit"]
"""What a scheme leaves to N. An integrating factor takes all that is linear and constant in time,
an ETD scheme only constant coefficients, and an explicit scheme nothing."""

_IN_THE_ENERGY = features.VARYING | {features.DIFFUSIVITY, features.TIME_VALUES}


@dataclass(frozen=True)
class Stencils:
    """Stencil formulas in the components, the `statics`, x, y, z, t, SHARE and STEP."""

    rates: tuple[Node, ...]
    """N of each component, without κv. None at all, if every N is pointwise."""
    operators: tuple[Node | None, ...]
    """L u + b of each component, for a series. None at all, if L has constant coefficients."""
    radii: tuple[Node, ...]
    """Their largest values over the cells bound those operators' spectral radii."""
    energy: Node | None
    """The density of the gradient energy. None, if the engine's own sum of -½ u L u is that."""
    monitors: tuple[Node, ...]
    """None at all, if they are pointwise."""
    statics: dict[str, Node]
    """Fields that never change, as pointwise formulas. Their ghosts are mirror images."""
    depth: int
    """Of the ghost layers."""


def needs_series(components: Sequence[Component], form: Form) -> bool:
    varying = features.VARYING | {features.TIME_VALUES}
    return form == "factor" and not varying.isdisjoint(features_of(components))


def discretize(
    components: Sequence[Component],
    form: Form,
    reactions: Sequence[Any] | None = None,
    centres: Sequence[float] | None = None,
    monitors: Sequence[Node] = (),
    gradient_density: Node | None = None,
    has_energy: bool = True,
) -> Stencils:
    """`reactions` stand in for the components' own beside an integrating factor."""
    model, has = _Model(components), {*features_of(components)}
    terms = list(model.terms.values())
    operators, radii = [], []
    if needs_series(components, form):
        linear = map(_Terms.linear, terms, centres or [0.0] * len(terms))
        operators = [None if each is ZERO else each for each in linear]
        radii = [each.radius() for each in terms]
    energy = None
    if gradient_density is not None:
        energy = terms[0].density(gradient_density)
    elif has & _IN_THE_ENERGY or form == "explicit":
        energy = total([each.gradient_energy() for each in terms if has_energy])
    watched = [model.outside.cell(guarded(each)) for each in monitors]
    rates = model.rates(form, reactions or [each.reaction for each in components])
    return model.stencils(
        rates, operators, radii, energy, [] if watched == list(monitors) else watched
    )


def derived_fields(components: Sequence[Component], trees: Sequence[Node]) -> Stencils:
    """Formulas of the output or the analysis, as `rates`. dt leaves the noise out."""
    model = _Model(components, noisy=False)
    return model.stencils([model.outside.cell(tree) for tree in trees], [], [], None, [])


class _Model:
    """The terms of all components, and what they share."""

    def __init__(self, components: Sequence[Component], noisy: bool = True) -> None:
        self.statics: dict[Node, str] = {}
        self.surface = {
            each.name: number(each.surface_value)
            for each in components
            if each.surface_value is not None
        }
        self.noisy, self.rate = noisy, cache(self._rate)
        self.terms = {each.name: _Terms(self, each, k) for k, each in enumerate(components)}
        self.outside = Differences(components[0], self.surface, self.rate, closes=False)
        """For formulas that are no field's rate."""

    def rates(self, form: Form, reactions: Sequence[Any]) -> list[Node]:
        others = [each.beside_l(form) for each in self.terms.values()]
        if form != "explicit" and all(each is ZERO for each in others):
            return []
        sources: list[Any] = [each.component.source or ZERO for each in self.terms.values()]
        if any(map(callable, [*reactions, *sources])):
            cause = "with these terms and this scheme, reactions and sources must be formulas"
            raise InputError(f"{cause}, as text or from SymPy, not Python functions")
        if form == "explicit":
            return list(map(self.rate, self.terms))
        return [total(terms) for terms in zip(reactions, sources, others, strict=True)]

    def stencils(
        self,
        rates: list[Node],
        operators: list[Node | None],
        radii: list[Node],
        energy: Node | None,
        monitors: list[Node],
    ) -> Stencils:
        """With the static fields and the ghost layers that these need."""
        trees = together([*rates, *filter(None, [*operators, energy]), *radii, *monitors, ZERO])
        statics = {name: tree for tree, name in self.statics.items() if name in trees.names}
        depth = stencil_depth(trees, self.outside.grid.ndim)
        return Stencils((*rates,), (*operators,), (*radii,), energy, (*monitors,), statics, depth)

    def static(self, tree: Node) -> Node:
        return variable(self.statics.setdefault(tree, f"static {len(self.statics)}"))

    def _rate(self, name: str) -> Node:
        terms = self.terms[name]
        return plus(terms.differences.cell(guarded(whole_rate(terms.component))), terms.added())


class _Terms:
    """Those of one component."""

    def __init__(self, model: _Model, component: Component, place: int) -> None:
        self._model, self.component, self._place = model, component, place
        self.differences = Differences(component, model.surface, model.rate)
        self._u, self._grid = variable(component.name), component.grid

    def beside_l(self, form: Form) -> Node:
        """N beside an integrating factor, without the reaction and the source."""
        own, differences = self.component, self.differences
        if form == "explicit":
            return ZERO
        terms = [differences.cell(guarded(own.derivatives or ZERO)), self.added(form == "etd")]
        for each in own.conditions if form == "etd" else ():
            if not each.is_flux:  # The ghost cell holds 2b - u, and L has a constant for that b.
                coupling = own.operator.diffusivity[each.axis] / self._grid.spacing[each.axis] ** 2
                in_l = number(self._grid.boundary_values[AXES[each.axis]][each.side])
                terms.append(self._at_wall(each, times(2 * coupling, minus(each.value, in_l))))
        return total(terms)

    def added(self, with_linear: bool = True) -> Node:
        """The terms that have a discretization of their own."""
        own, terms = self.component, [advection(self.differences), self._noise()]
        if own.diffusivity or with_linear:
            terms.append(self._variable_diffusion(self.differences))
        if with_linear:
            terms += [self._inflow(each, each.value) for each in own.conditions if each.is_flux]
        return total(terms)

    def linear(self, centre: float) -> Node:
        """L u + b, where the boundary data count SHARE times about the centre."""
        own, share = self.component, variable(SHARE)
        surface = {}
        if own.surface_value is not None:
            surface[own.name] = plus(number(centre), times(own.surface_value - centre, share))
        differences = Differences(own, surface, self._model.rate)
        terms = [differences.cell(applied_to(own.operator, self._u))]
        if own.material:
            terms.append(self._variable_diffusion(differences))
        for each in own.conditions:
            if each.is_flux:  # It is affine in u.
                at_centre = substitute(each.value, {own.name: centre})
                flux = plus(each.value, product(minus(share, number(1)), at_centre))
                terms.append(self._inflow(each, flux))
        return total(terms)

    def radius(self) -> Node:
        """Σ 4D/h², by Gershgorin's theorem."""
        along = enumerate(self._grid.spacing)
        return total(
            [times(4 / h**2, self._cell_diffusivity(axis, static=True)) for axis, h in along]
        )

    def density(self, tree: Node) -> Node:
        """An energy's. A squared derivative is its mean over both faces, as L has it."""
        squares = {
            node: variable(f"square {n}")
            for n, (node, _) in enumerate(tree.steps)
            if node.op == "**" and node.args[0].op == "d" and node.args[1].constant == 2
        }
        # A square under a derivative is needed on faces too, and stays as it is.
        inner = together(node for node, _ in tree.steps if node.op in DERIVATIVES)
        squares = {
            node: name
            for node, name in squares.items()
            if all(node is not step.node for step in inner.steps)
        }
        cell = self.differences.cell(replaced(guarded(tree), squares))
        means = {
            name: self._both_faces(node, axis_of(node.args[0])) for node, name in squares.items()
        }
        return replaced(cell, means)

    def gradient_energy(self) -> Node:
        """-½ u L u, or D |∇u|²/2."""
        own, differences = self.component, self.differences
        if isinstance(own.operator, Polynomial):
            held = number(own.wall_values[0] if own.wall_values else 0)
            rest = own.operator.on_constants
            varying = minus(
                differences.cell(applied_to(own.operator, self._u)), times(rest, self._u)
            )
            square = plus(
                product(minus(self._u, held), varying), times(rest, build("**", self._u, 2))
            )
            return times(-own.energy_weight / 2, square)
        terms = []
        for axis in range(self._grid.ndim):
            coefficient = plus(number(own.operator.diffusivity[axis]), self._face_diffusivity(axis))
            square = build("**", differences.face(d(self._u, axis), axis), 2)
            on_face = product(coefficient, square)
            terms.append(plus(on_face, differences.shifted(on_face, axis, -1)))
        return times(own.energy_weight / 4, total(terms))

    def _both_faces(self, tree: Node, axis: int) -> Node:
        on_face = self.differences.face(guarded(tree), axis)
        return times(0.5, plus(on_face, self.differences.shifted(on_face, axis, -1)))

    def _variable_diffusion(self, differences: Differences) -> Node:
        fluxes = (
            product(self._face_diffusivity(axis), differences.face(d(self._u, axis), axis))
            for axis in range(self._grid.ndim)
        )
        return total([differences.net(flux, axis) for axis, flux in enumerate(fluxes)])

    def _face_diffusivity(self, axis: int) -> Node:
        """A material's is the harmonic mean, so that layers in series are exact."""
        own = self.component
        if own.material:
            resistance = self._model.static(build("/", 1, positive_part(own.material)[axis]))
            return build("/", 1, self.differences.mean(resistance, axis))
        if own.diffusivity:
            return self.differences.face(positive_part(own.diffusivity)[axis], axis)
        return ZERO

    def _cell_diffusivity(self, axis: int, static: bool = False) -> Node:
        own, varying = self.component, ZERO
        if own.material:
            resistance = self._model.static(build("/", 1, positive_part(own.material)[axis]))
            varying = build("/", 1, resistance)
        elif own.diffusivity and not static:
            varying = positive_part(own.diffusivity)[axis]
        return plus(number(own.operator.diffusivity[axis]), varying)

    def _inflow(self, condition: Condition, flux: Node) -> Node:
        """flux/h in the cells along a wall, with the fields' values on the face to second order."""
        own, differences = self.component, self.differences
        axis, h = condition.axis, self._grid.spacing[condition.axis]
        diffusivity = self._cell_diffusivity(axis)
        by_fick = not (own.derivatives or own.mobility or diffusivity is ZERO)
        slope, on_face = derivative(flux, own.name), {}
        for name in (name for name in flux.names if name in self._model.terms):
            if not (by_fick and name == own.name):  # Extrapolated from the first two cells.
                inner = differences.face(d(variable(name), axis), axis)
                inner = differences.shifted(inner, axis, -condition.side)
                on_face[name] = plus(variable(name), times((condition.side - 0.5) * h, inner))
        if by_fick and slope is not ZERO:
            # One step of Newton's method for u_face = u + h flux(u_face)/2D: exact if it is affine.
            resistance = minus(times(2, diffusivity), build("min", times(h, slope), diffusivity))
            flux = build(
                "/", product(times(2, diffusivity), flux), build("max", resistance, 1e-30 * h)
            )
        return self._at_wall(condition, times(1 / h, substitute(flux, on_face)))

    def _at_wall(self, condition: Condition, term: Node) -> Node:
        axis, side = condition.axis, condition.side
        h, wall = self._grid.spacing[axis], (self._grid.lower, self._grid.upper)[side][axis]
        beside = build("<", build("abs", build("-", variable(AXES[axis]), wall)), h)
        return build("where", beside, term, 0)

    def _noise(self) -> Node:
        """A forcing that is constant within a step, and adds the variance σ²τ/(cell volume)."""
        noise, differences = self.component.noise, self.differences
        if not (noise and self._model.noisy):
            return ZERO
        size = build(
            "/", noise.strength / math.sqrt(self._grid.cell_volume), build("sqrt", variable(STEP))
        )
        draws = [Node("normal", (), (3 * self._place + axis,)) for axis in range(self._grid.ndim)]
        if not noise.conserved:
            return product(size, draws[0])
        fluxes = [differences.closed(draw, axis, always=True) for axis, draw in enumerate(draws)]
        return product(size, total([differences.net(flux, k) for k, flux in enumerate(fluxes)]))
