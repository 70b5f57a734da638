"""Fields that are typed by their terms or by one free energy, and their normal form."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from numbers import Real
from typing import Any

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief, plain
from sifrk_mpi.formula.calculus import plus, times
from sifrk_mpi.formula.derivatives import (
    ZERO,
    has_derivatives,
    on_uniform_fields,
    total,
    variational_derivatives,
)
from sifrk_mpi.formula.expression import cautions, count, parse_each, real
from sifrk_mpi.formula.families import INDEX, member_name
from sifrk_mpi.formula.foreign import as_text
from sifrk_mpi.formula.tokens import NAME, loosely, tokenize
from sifrk_mpi.formula.tree import Node, balanced, build, together, variable
from sifrk_mpi.grains import members_needed
from sifrk_mpi.model.equations import Component, Equations
from sifrk_mpi.model.grid import AXES, Grid
from sifrk_mpi.model.operators import Fractional, Nonlocal
from sifrk_mpi.model.view import View
from sifrk_mpi.problem.boundaries import classified, own_grid
from sifrk_mpi.problem.components import ComponentMaker
from sifrk_mpi.problem.field import (
    MAX_MEMBERS,
    Field,
    Number,
    check_component_count,
    check_keys_together,
    checked_fields,
    is_driven,
    is_zero,
)
from sifrk_mpi.problem.validation import Table, checked_grid, checked_parameters

_DENSITY = "energy.density"


class TypedFields(Equations):
    """Makes the normal form, given the grid, the parameters and the view."""

    def _define(self, given: Mapping[str, Field], density: str | None) -> None:
        self._lay_out(given)
        self.initial = {name: field.initial for name, field in given.items()}
        self.remap = {name: self._remap(name, field) for name, field in given.items()}
        self.by_energy, self._parsed = density is not None, dict[object, list[Any]]()
        for name, field in given.items():
            check_keys_together(field, self._path(name), self.by_energy)
        self._check_definitions(given)
        energy = None if density is None else self._trees(None, density, _DENSITY)[0]
        if energy and any(node.op == "dt" for node, _ in energy.steps):
            raise InputError("an energy depends on the fields, and not on their rates dt", _DENSITY)
        slopes = variational_derivatives(energy or ZERO, self._names, self.grid.ndim)
        makers = [
            self._maker(name, field, place, slopes[place])
            for name, field in given.items()
            for place in self.fields[name]
        ]
        self.components = tuple(self._finished([maker.component for maker in makers]))
        self._check_rates_of_rates()
        if energy is None:
            self.density = self._summed_potentials(given)
        else:
            self._split_energy(energy, makers)
        self.warnings = tuple(dict.fromkeys(self.warnings))
        del self._parsed

    def _path(self, field: str) -> str:
        return self.view.key(field, "").rstrip(".")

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

    def _check_definitions(self, given: Mapping[str, Field]) -> None:
        """So that a mistake shows also in one that only the output uses, or nothing."""
        for name, text in self.parameters.items():
            if isinstance(text, str):
                if name in given:
                    raise InputError(f"{name} is already a field", f"definitions.{name}")
                used = {token.text for token in tokenize(text)}
                family = min(self.families & used or self.families, default=None)
                self._trees(family, name, f"definitions.{name}", vector=None, output=True)
                self._note_numbering(text)
                self.warnings += tuple(cautions(text, f"definitions.{name}"))

    def _maker(self, name: str, field: Field, place: int, slope: Node) -> ComponentMaker:
        member, path = place - self.fields[name].start, self._path(name)
        parameters = self.parameters | ({INDEX: member + 1.0} if name in self.families else {})
        walls_key = (
            "grid.boundary_values" if field.boundary_values is None else f"{path}.boundary_values"
        )
        grid = own_grid(self.grid, field, parameters, path)
        table = Table(path, grid, parameters, walls_key, self.grid.domain is not None)
        for key in ("source", "kernel"):
            self.warnings += tuple(cautions(getattr(field, key), f"{path}.{key}"))
        self.warnings += tuple(table.unused_wall_values())

        def parse(typed: Any, key: str, **how: Any) -> Any:
            return self._trees(name, typed, key, **how)[member]

        if not is_driven(field, self.by_energy):
            maker = ComponentMaker(self._names[place], field, table, parse, None)
            if self.by_energy:  # Its L is no part of the energy.
                maker.component = replace(maker.component, energy_weight=0.0)
                maker.energy_is_quadratic = not has_derivatives(slope)
            return maker
        self._note_numbering(field.mobility)
        if field.gradient is None and not (is_zero(field.mobility) or has_derivatives(slope)):
            self.warnings += (f"{path}.gradient is not given and is taken as 0; set it to say so",)
        return ComponentMaker(self._names[place], field, table, parse, times(-1, slope))

    def _trees(
        self,
        field: str | None,
        given: Any,
        key: str,
        derivatives: bool = True,
        fields: bool = True,
        vector: bool | None = False,
        output: bool = False,
    ) -> list[Any]:
        """The formula for each member of the field. A Python function serves a single one."""
        text = as_text(given, key)
        if callable(text):
            if len(self._names) > 1 or not key.endswith((".reaction", ".potential")):
                raise InputError(
                    "needs a formula, as text or from SymPy, not a Python function", key
                )
            return [text]
        if isinstance(text, Real):
            text = repr(real(text, key=key))
        entry = field, repr(text), key, fields
        if entry not in self._parsed:
            # A parameter keeps its meaning here, also if it is called t or x.
            free = [name for name in (*AXES[: self.grid.ndim], "t") if name not in self.parameters]
            grains = [f"grain({name})" for name in self.families if output]
            variables = (*(self.fields if fields else ()), *free, *grains)
            family, axes = (
                field if field in self.families else None,
                self.grid.ndim if derivatives else 0,
            )
            self._parsed[entry] = parse_each(
                text, variables, self.parameters, key, self.counts, family, axes, vector
            )
            self.warnings += tuple(cautions(text, key))
            self._note_numbering(text)
        return self._parsed[entry]

    def _note_numbering(self, text: object) -> None:
        words = [loosely(token.text) for token in tokenize(str(text))] if self.families else []
        indexed = any(after == "[" and NAME.fullmatch(word) for word, after in pairwise(words))
        self.members_alike &= not (indexed or INDEX in words or "argmax" in words)

    def _finished(self, components: list[Component]) -> Iterator[Component]:
        """With what can be told only once all are known: which fields never change."""
        constant = {*AXES, *(each.name for each in components if each.is_fixed)}
        for each in components:
            if each.diffusivity and constant.issuperset(together(each.diffusivity).names):
                signs = tuple(sign._replace(throughout=False) for sign in each.signs)
                each = replace(each, material=each.diffusivity, diffusivity=None, signs=signs)
            classify = partial(classified, component=each, fields=self._names)
            yield replace(each, conditions=tuple(map(classify, each.conditions)))

    def _check_rates_of_rates(self) -> None:
        uses = {}
        for each in self.components:
            terms = together([each.derivatives or ZERO, *(each.velocity or ())])
            uses[each.name] = [
                str(node.args[0].value) for node, _ in terms.steps if node.op == "dt"
            ]
        try:
            TopologicalSorter(uses).prepare()
        except CycleError as error:
            circle = error.args[1][::-1]
            cause = f"is defined by itself ({' uses '.join(f'dt({name})' for name in circle[:6])})"
            raise InputError(cause, self.key(self._names.index(circle[0]), "rate")) from None
        for k in (self._names.index(name) for names in uses.values() for name in names):
            each = self.components[k]
            if isinstance(each.operator, Fractional | Nonlocal) or each.conserve_mass:
                cause = (
                    f"joins cells far apart, so dt({each.name}) cannot be formed from neighbours"
                )
                raise InputError(
                    cause, self.key(k, "conserve_mass" if each.conserve_mass else "operator")
                )

    def _summed_potentials(self, given: Mapping[str, Field]) -> Any:
        parts = [
            part
            for name, field in given.items()
            if field.potential is not None
            for part in self._trees(
                name, field.potential, self.view.key(name, "potential"), derivatives=False
            )
        ]
        return balanced(plus, parts) if parts else None

    def _split_energy(self, energy: Node, makers: list[ComponentMaker]) -> None:
        """Into its pointwise part and the rest, which L gives if it is quadratic."""
        pointwise = on_uniform_fields(energy)
        if all(maker.energy_is_quadratic for maker in makers):
            moved = [  # -½ λ₀ u² is in -½ u L u.
                times(
                    each.operator.on_constants * each.energy_weight / 2,
                    build("**", variable(each.name), 2),
                )
                for each in self.components
            ]
            self.density = plus(pointwise, total(moved))
            return
        for k, each in enumerate(self.components):
            if isinstance(each.operator, Fractional | Nonlocal) and each.energy_weight:
                cause = "cannot share an energy with a variable mobility or with other derivatives"
                raise InputError(f"{cause}; use laplace", self.key(k, "operator"))
        rest = ZERO if pointwise is energy else plus(energy, times(-1, pointwise))
        self.density = pointwise
        self.gradient_density = total([rest, *(maker.gradient_density for maker in makers)])


class System(TypedFields):
    """Fields on one grid: NAME_t = L NAME + reaction, a rate, or the gradient flow of an energy.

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
        definitions: Mapping[str, Any] | None = None,
    ) -> None:
        self.grid, self.parameters = checked_grid(grid), checked_parameters(parameters, definitions)
        self.view, given = View(), checked_fields(fields)
        has_families = any(field.count is not None for field in given.values())
        for name in given:
            self._check_name(name, has_families)
        automatic = [name for name in given if self._is_auto(given[name].count)]
        if automatic:  # A few members show the width of the boundaries between grains.
            self._define(
                given | {name: replace(given[name], count=3) for name in automatic}, density
            )
            counts = {name: members_needed(self, name, given[name].initial) for name in automatic}
            given |= {name: replace(given[name], count=counts[name]) for name in automatic}
        self._define(given, density)

    def _is_auto(self, typed: object) -> bool:
        return isinstance(typed, str) and plain(typed) == "auto" and typed not in self.parameters

    def _check_name(self, name: object, has_families: bool) -> None:
        if not (
            isinstance(name, str) and NAME.fullmatch(name) and tokenize(name)[0].kind == "name"
        ):
            cause = f"{brief(name)} cannot be a name; use letters, then also digits and _"
            raise InputError(cause, "fields")
        taken = {
            each: "a definition" if isinstance(value, str) else "a parameter"
            for each, value in self.parameters.items()
        }
        taken |= dict.fromkeys(AXES, "a coordinate") | {"t": "the time"}
        if name in taken or (name == INDEX and has_families):
            cause = f"{name} is already {taken.get(name, 'the number of a member')}"
            raise InputError(f"{cause}; give the field another name", f"fields.{name}")
