"""Fields that are typed by their reactions or by one free energy, and their normal form."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief, choose
from sifrk_mpi.formula.calculus import gradient, plus, times
from sifrk_mpi.formula.expression import cautions, count, parse_each, real
from sifrk_mpi.formula.families import INDEX, member_name
from sifrk_mpi.formula.foreign import as_text
from sifrk_mpi.formula.tokens import NAME, loosely, tokenize
from sifrk_mpi.formula.tree import Node, balanced, number
from sifrk_mpi.model.equations import Component, Equations, Function
from sifrk_mpi.model.grid import AXES, Grid, listed
from sifrk_mpi.model.operators import Laplace, Spectral
from sifrk_mpi.model.view import View
from sifrk_mpi.problem.validation import Table, checked_grid, checked_parameters

MAX_MEMBERS = 64
MAX_COMPONENTS = 512  # The set-up grows faster than their number.

Number = float | str


@dataclass(frozen=True, kw_only=True)
class Field:
    """One field of a `System`. The arguments are the keys of a case's [fields.NAME].

    By reactions, it takes `diffusivity` (default 1) and `reaction` (default 0). By an energy, it
    takes `gradient` (default 0), `mobility` (default 1) and `conserved`.
    """

    initial: Any = None
    count: int | str | None = None
    remap: bool | None = None
    diffusivity: Number | Sequence[Number] | None = None
    reaction: Number | Function | None = None
    gradient: Number | Sequence[Number] | None = None
    mobility: Number | None = None
    conserved: bool = False
    operator: str = "laplace"
    power: Number | None = None
    horizon: Number | None = None
    kernel: str | Function | None = None
    source: str | Function | None = None
    potential: str | Function | None = None
    bounds: Sequence[Number] | None = None
    kappa: Number | None = None
    conserve_mass: bool = False
    boundary_values: Mapping[str, Number | Sequence[Number]] | None = None


class TypedFields(Equations):
    """Makes the normal form, given the grid, the parameters and the view."""

    def _define(self, given: Mapping[str, Field], density: str | None) -> None:
        self._lay_out(given)
        self.initial = {name: field.initial for name, field in given.items()}
        self.remap = {name: self._remap(name, field) for name, field in given.items()}
        self.by_energy = density is not None
        for name, field in given.items():
            self._check_form(name, field)
        if density is None:
            self.density = self._summed_potentials(given)
            forces = [
                force
                for name, field in given.items()
                for force in self._functions(_or(field.reaction, 0), name, "reaction")
            ]
        else:
            self.density = tree = self._trees(density, "energy.density", None)[0]
            forces = [times(-1, slope) for slope in gradient(tree, self._names)]
        self.components = tuple(
            self._component(name, field, place, forces[place])
            for name, field in given.items()
            for place in self.fields[name]
        )
        self.warnings = tuple(dict.fromkeys(self.warnings))

    def _lay_out(self, given: Mapping[str, Field]) -> None:
        self.families = frozenset(name for name in given if given[name].count is not None)
        self.fields = {}
        self._names: list[str] = []
        if self.families and INDEX in self.parameters:
            cause = "i numbers the members of a family; give the parameter another name"
            raise InputError(cause, "parameters.i")
        for name, field in given.items():
            names = [name]
            if field.count is not None:
                key = f"fields.{name}.count"
                members = count(field.count, self.parameters, key)
                if not 1 <= members <= MAX_MEMBERS:
                    raise InputError(f"must be from 1 to {MAX_MEMBERS}, not {brief(members)}", key)
                names = [member_name(name, i + 1) for i in range(members)]
            self.fields[name] = range(len(self._names), len(self._names) + len(names))
            self._names += names
            check_component_count(len(self._names))

    def _remap(self, name: str, field: Field) -> bool | None:
        key = self.view.key(name, "remap")
        if field.remap not in (None, True, False):
            raise InputError(f"needs true or false, not {brief(field.remap)}", key)
        if field.remap is not None and name not in self.families:
            raise InputError("moves grains between the members of a family; give a count", key)
        return None if field.remap is None else bool(field.remap)

    def _check_form(self, name: str, field: Field) -> None:
        table, by_energy = f"fields.{name}", self.by_energy
        of_energy = [key for key in ("gradient", "mobility") if getattr(field, key) is not None]
        if field.conserved:
            of_energy.append("conserved")
        if not by_energy and of_energy:
            cause = "belongs to a system with an energy, but there is no energy.density"
            advice = "add one, or use diffusivity and reaction"
            raise InputError(f"{cause}; {advice}", f"{table}.{of_energy[0]}")
        if not by_energy or (_is_fixed(field) and not of_energy):
            return
        for key in ("reaction", "diffusivity", "potential"):
            if getattr(field, key) is not None:
                cause = "cannot be used with energy.density: a system is typed by reactions or by "
                advice = "one energy, not both. With an energy, use gradient and mobility"
                raise InputError(cause + advice, f"{table}.{key}")
        if field.gradient is None and not _is_zero(field.mobility):
            self.warnings += (f"{table}.gradient is not given and is taken as 0; set it to say so",)

    def _functions(self, given: Any, field: str, name: str) -> Sequence[Node | Function]:
        """That key for each member. A Python function gets one array, so it serves one field."""
        key = self.view.key(field, name)
        if len(self._names) == 1 and callable(function := as_text(given, key)):
            return [function]
        return self._trees(given, key, field)

    def _trees(self, given: Any, key: str, field: str | None) -> list[Node]:
        """The formula for each member of the field."""
        text = as_text(given, key)
        if callable(text):
            raise InputError("needs a formula, as text or from SymPy, not a Python function", key)
        if isinstance(text, Real):
            text = repr(real(text, key=key))
        # A parameter keeps its meaning here, also if it is called t or x.
        free = [name for name in (*AXES[: self.grid.ndim], "t") if name not in self.parameters]
        variables = (*self.fields, *free)
        family = field if field in self.families else None
        trees = parse_each(text, variables, self.parameters, key, self.counts, family)
        self.warnings += tuple(cautions(text, key))
        self._note_numbering(text)
        return trees

    def _note_numbering(self, text: object) -> None:
        words = {loosely(token.text) for token in tokenize(str(text))}
        self.members_alike &= not self.families or words.isdisjoint((INDEX, "[", "argmax"))

    def _summed_potentials(self, given: Mapping[str, Field]) -> Node | Function | None:
        parts: list[Any] = [
            part
            for name, field in given.items()
            if field.potential is not None
            for part in self._functions(field.potential, name, "potential")
        ]
        return balanced(plus, parts) if parts else None

    def _component(self, name: str, field: Field, place: int, force: Any) -> Component:
        """`force` is the reaction, or minus the density's slope."""
        table = self._table(name, field, place)
        operator = partial(
            table.operator,
            field.operator,
            power=field.power,
            horizon=field.horizon,
            kernel=field.kernel,
        )
        for key in ("source", "kernel"):
            self.warnings += tuple(cautions(getattr(field, key), f"{table.path}.{key}"))
        self.warnings += tuple(table.unused_wall_values())
        component = partial(
            Component,
            self._names[place],
            table.grid,
            source=table.source(field.source),
            conserve_mass=table.keeps_mass(field.conserve_mass, field.source),
            bounds=table.bounds(field.bounds),
            kappa=None if field.kappa is None else table.not_negative(field.kappa, "kappa"),
        )
        if not self.by_energy or _is_fixed(field):
            linear = operator(table.coefficients(_or(field.diffusivity, 1), "diffusivity"))
            return component(linear, number(0) if self.by_energy else force)

        stiffness = table.coefficients(_or(field.gradient, 0), "gradient")
        mobility = table.not_negative(_or(field.mobility, 1), "mobility")
        self._note_numbering(field.mobility)
        if table.keeps_mass(field.conserved, field.source, "conserved") and mobility:
            if field.conserve_mass:
                cause = "adds nothing to conserved = true, which keeps the mass; remove it"
                raise InputError(cause, f"{table.path}.conserve_mass")
            linear = operator(stiffness)
            flux = Spectral if isinstance(linear, Spectral) else Laplace
            along_axes = table.coefficients(mobility, "mobility")
            return component(linear, force, mobility=flux(along_axes, self.grid.spacing))
        linear = operator(table.coefficients([mobility * each for each in stiffness], "gradient"))
        return component(linear, times(mobility, force), energy_weight=1 / (mobility or 1))

    def _table(self, name: str, field: Field, place: int) -> Table:
        index = {INDEX: place - self.fields[name].start + 1.0} if name in self.families else {}
        table = Table(self.view.key(name, "").rstrip("."), self.grid, self.parameters | index)
        if field.boundary_values is None:
            return table
        key, grid = f"{table.path}.boundary_values", self.grid
        if not isinstance(field.boundary_values, Mapping):
            cause = f"needs values by axis, as y = [1, 0], not {brief(field.boundary_values)}"
            raise InputError(cause, key)
        values = grid.boundary_values | {
            choose(axis, AXES[: grid.ndim], key): [
                real(v, table.parameters, key) for v in listed(ends)
            ]
            for axis, ends in field.boundary_values.items()
        }
        try:
            own = Grid(grid.points, grid.lower, grid.upper, grid.boundary, values)
        except InputError as error:
            raise InputError(error.cause, key) from None
        return replace(table, grid=own, walls_key=key)


class System(TypedFields):
    """Fields on one grid: NAME_t = L NAME + reaction, or the gradient flow of an energy.

    With a `density`, that energy is ∫ density + Σ (gradient/2) |∇NAME|². `fields` holds a `Field`
    for each name, or a dict of its arguments.
    """

    def __init__(
        self,
        grid: Grid,
        fields: Mapping[str, Field | Mapping[str, Any]],
        density: str | None = None,
        *,
        parameters: Mapping[str, Number] | None = None,
    ) -> None:
        self.grid, self.parameters = checked_grid(grid), checked_parameters(parameters or {})
        self.view, given = View(), _checked_fields(fields)
        has_families = any(field.count is not None for field in given.values())
        for name in given:
            self._check_name(name, has_families)
        self._define(given, density)

    def _check_name(self, name: object, has_families: bool) -> None:
        if not (
            isinstance(name, str) and NAME.fullmatch(name) and tokenize(name)[0].kind == "name"
        ):
            cause = f"{brief(name)} cannot be a name; use letters, then also digits and _"
            raise InputError(cause, "fields")
        taken = dict.fromkeys(self.parameters, "a parameter") | dict.fromkeys(AXES, "a coordinate")
        taken |= {"t": "the time"} | ({INDEX: "the number of a member"} if has_families else {})
        if name in taken:
            cause = f"{name} is already {taken[name]}; give the field another name"
            raise InputError(cause, f"fields.{name}")


def check_component_count(count: int) -> None:
    if count > MAX_COMPONENTS:
        cause = f"has more fields and members in all than the limit of {MAX_COMPONENTS}"
        raise InputError(cause, "fields")


def _checked_fields(fields: object) -> dict[str, Field]:
    if not isinstance(fields, Mapping) or not fields:
        cause = f"needs at least one field by its name, as {{'a': Field(...)}}, not {brief(fields)}"
        raise InputError(cause, "fields")
    check_component_count(len(fields))
    keys, checked = inspect.signature(Field).parameters, {}
    for name, field in fields.items():
        if isinstance(field, Mapping):
            field = Field(**{choose(key, keys, f"fields.{name}"): field[key] for key in field})
        if not isinstance(field, Field):
            raise InputError(f"needs a table of keys, not {brief(field)}", f"fields.{name}")
        checked[name] = field
    return checked


def _or(given: object, default: float) -> object:
    return default if given is None else given


def _is_fixed(field: Field) -> bool:
    """A map that never changes, which either form of a system may have."""
    return _is_zero(field.reaction) and _is_zero(field.diffusivity)


def _is_zero(given: object) -> bool:
    return all(str(each).strip() in ("0", "0.0") for each in listed(given))
