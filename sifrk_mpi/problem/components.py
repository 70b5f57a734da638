"""From the keys of one field, or one member of a family, to its component."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.formula.calculus import plus, product, times
from sifrk_mpi.formula.derivatives import (
    ZERO,
    d,
    diffusion,
    has_derivatives,
    on_uniform_fields,
    total,
)
from sifrk_mpi.formula.tree import Node, build, number, substitute, variable
from sifrk_mpi.formula.vectors import is_vector
from sifrk_mpi.model.equations import Component, Condition, Noise, NotNegative
from sifrk_mpi.model.grid import AXES, listed, number_or_formula
from sifrk_mpi.model.operators import Laplace, Operator, Spectral
from sifrk_mpi.model.rates import positive_part
from sifrk_mpi.problem.boundaries import formula_faces, with_constant_values
from sifrk_mpi.problem.field import Field
from sifrk_mpi.problem.splitting import Split, split
from sifrk_mpi.problem.validation import Table

Parse = Callable[..., Any]
"""(what was typed, its key, whether it is a vector) gives this member's formula."""


class ComponentMaker:
    """`force` is minus the variational derivative of energy.density, if the field descends that."""

    def __init__(
        self, name: str, field: Field, table: Table, parse: Parse, force: Node | None
    ) -> None:
        self._name, self._field, self._table, self._parse = name, field, table, parse
        self._axes, self._u = table.grid.ndim, variable(name)
        self._zeros = (0.0,) * self._axes
        self._signs: list[NotNegative] = []
        self.gradient_density = ZERO
        """What the key `gradient` adds to the energy."""
        self.energy_is_quadratic = True
        """Whether the energy's terms in this field's derivatives are -½ u L u times its weight."""
        component = self._shared()
        component = (
            self._by_terms(component) if force is None else self._by_energy(component, force)
        )
        self.component = replace(component, signs=tuple(self._signs))

    def _shared(self) -> Component:
        field, table = self._field, self._table
        grid, noise, surface = table.grid, None, None
        if field.noise is not None and (strength := table.not_negative(field.noise, "noise")):
            noise = Noise(strength, bool(field.conserved))
        if field.surface_value is not None:
            surface = table.surface_value(field.surface_value)
        conditions = []
        for axis, side, is_flux, typed in formula_faces(grid):
            value = self._parse(typed, table.walls_key, derivatives=False, fields=is_flux)
            on_face = substitute(value, {AXES[axis]: (grid.lower, grid.upper)[side][axis]})
            conditions.append(Condition(axis, side, is_flux, on_face, ()))
        return Component(
            self._name,
            with_constant_values(grid, conditions),
            Laplace(self._zeros, grid.spacing),
            ZERO,
            source=table.source(field.source),
            conserve_mass=table.keeps_mass(field.conserve_mass, field.source),
            bounds=table.bounds(field.bounds),
            kappa=None if field.kappa is None else table.not_negative(field.kappa, "kappa"),
            velocity=self._velocity(),
            noise=noise,
            conditions=tuple(conditions),
            in_domain=table.in_domain,
            surface_value=surface,
        )

    def _by_terms(self, component: Component) -> Component:
        """By a rate, or by a diffusivity and a reaction."""
        field, diffusivity = self._field, self._zeros
        if field.rate is not None:
            return self._with(component, self._formula("rate"), diffusivity, "rate")
        rate = self._formula("reaction")
        given = self._coefficients("diffusivity", 1, throughout=True)
        if isinstance(given[0], float):
            diffusivity = given
        elif any(map(has_derivatives, given)):
            rate = plus(self._as_formula(rate), diffusion(positive_part(given), self._u))
        else:
            component = replace(component, diffusivity=given)
        if callable(rate):
            return replace(component, operator=self._operator(diffusivity), reaction=rate)
        return self._with(component, rate, diffusivity, "reaction")

    def _by_energy(self, component: Component, force: Node) -> Component:
        """u_t = -M δE/δu, or div(M grad δE/δu); and the reaction."""
        field, table, u = self._field, self._table, self._u
        gradient = table.coefficients(0 if field.gradient is None else field.gradient, "gradient")
        squares = (times(c / 2, build("**", d(u, axis), 2)) for axis, c in enumerate(gradient))
        self.gradient_density = total(list(squares))
        if isinstance(field.mobility, list | tuple):
            table.not_negative(field.mobility, "mobility")
        mobility = self._coefficients("mobility", 1, throughout=False)[0]
        reaction = self._as_formula(self._formula("reaction"))
        conserved = table.keeps_mass(field.conserved, None, "conserved") and mobility != 0
        if conserved and field.conserve_mass:
            cause = "adds nothing to conserved = true, which keeps the mass; remove it"
            raise InputError(cause, f"{table.path}.conserve_mass")

        # With a constant M, the factor takes G and L from the energy as they are.
        if isinstance(mobility, float) and not has_derivatives(reaction):
            scale = 1.0 if conserved else mobility
            scaled = table.coefficients([scale * each for each in gradient], "gradient")
            found = self._split(component, times(scale, force), scaled, "energy.density")
            added = (component.source, component.velocity, component.noise, *component.conditions)
            if not conserved:
                self.energy_is_quadratic = found.derivatives is None and bool(
                    mobility or not has_derivatives(force)
                )
                found = found._replace(reaction=plus(found.reaction, reaction))
                return replace(self._from(component, found), energy_weight=1 / (mobility or 1))
            if reaction is ZERO and not (found.derivatives or any(added)):
                exact = table.operator_kind(field.operator) == "spectral"
                along_axes = table.coefficients(mobility, "mobility")
                flux = (Spectral if exact else Laplace)(along_axes, table.grid.spacing)
                return replace(self._from(component, found), mobility=flux)

        self.energy_is_quadratic = False
        component = replace(component, force=on_uniform_fields(force) if conserved else None)
        (weight,) = [number(mobility)] if isinstance(mobility, float) else positive_part([mobility])
        force = plus(force, diffusion(list(map(number, gradient)), u))
        rate = (
            diffusion([weight] * self._axes, times(-1, force))
            if conserved
            else product(weight, force)
        )
        return self._with(component, plus(rate, reaction), self._zeros, "mobility")

    def _with(
        self, component: Component, rate: Node, diffusivity: tuple[float, ...], key: str
    ) -> Component:
        return self._from(
            component, self._split(component, rate, diffusivity, f"{self._table.path}.{key}")
        )

    def _from(self, component: Component, found: Split) -> Component:
        return replace(
            component,
            operator=found.operator,
            reaction=found.reaction,
            derivatives=found.derivatives,
        )

    def _split(
        self, component: Component, rate: Node, diffusivity: tuple[float, ...], key: str
    ) -> Split:
        plain_walls = not component.conditions and len(component.wall_values) < 2
        kind = self._table.operator_kind(self._field.operator)
        has_terms = has_derivatives(rate) and kind != "spectral"
        if kind != "laplace" and (has_terms or component.diffusivity or component.conditions):
            cause = (
                "needs constant coefficients and constant boundary values, and no other derivatives"
            )
            raise InputError(
                f"the {kind} operator {cause}; use laplace", f"{self._table.path}.operator"
            )
        found = split(rate, self._name, diffusivity, self._operator, plain_walls)
        if found.grows and not component.diffusivity:
            raise InputError(
                f"is ill-posed: its highest derivative of {self._name} makes waves grow, the "
                "faster the shorter they are; check the sign, or add a term that damps them",
                key,
            )
        return found

    def _operator(self, diffusivity: tuple[float, ...]) -> Operator:
        field = self._field
        return self._table.operator(
            field.operator, diffusivity, field.power, field.horizon, field.kernel
        )

    def _formula(self, key: str) -> Any:
        given = getattr(self._field, key)
        return ZERO if given is None else self._parse(given, f"{self._table.path}.{key}")

    def _as_formula(self, reaction: Any) -> Node:
        if not isinstance(reaction, Node):
            cause = "needs a formula here, as text or from SymPy, not a Python function"
            raise InputError(cause, f"{self._table.path}.reaction")
        return reaction

    def _coefficients(self, name: str, default: float, throughout: bool) -> tuple[Any, ...]:
        """For each axis a number, or else for each a formula, which must not be negative."""
        table, key = self._table, f"{self._table.path}.{name}"
        given = default if getattr(self._field, name) is None else getattr(self._field, name)
        typed = [
            number_or_formula(each, table.parameters, key)
            for each in table.grid.per_axis(given, key)
        ]
        trees = [
            self._parse(each, key) if isinstance(each, str) else number(each) for each in typed
        ]
        if all(tree.constant is not None for tree in trees):
            return table.coefficients([tree.constant for tree in trees], name)
        self._signs += [NotNegative(key, tree, throughout) for tree in dict.fromkeys(trees)]
        return tuple(trees)

    def _velocity(self) -> tuple[Node, ...] | None:
        given, key = self._field.velocity, f"{self._table.path}.velocity"
        if given is None:
            return None
        parse = partial(self._parse, key=key)
        if isinstance(given, str) and self._axes > 1:
            parts = parse(given, vector=True).args
        elif len(listed(given)) == self._axes:
            parts = tuple(
                parse(each, vector=None if self._axes == 1 else False) for each in listed(given)
            )
            parts = parts[0].args if is_vector(parts[0]) else parts
        else:
            cause = f"needs a component for each of {self._axes} axes, not {len(listed(given))}"
            raise InputError(cause, key)
        return parts if any(each is not ZERO for each in parts) else None
