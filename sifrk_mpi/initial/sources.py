"""From whatever a user gives as initial data to one field for each component."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from numbers import Real
from pathlib import PurePath
from typing import Any

import numpy as np

from sifrk_mpi.core.arrays import Array, Box, box_shape
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief, nearest
from sifrk_mpi.formula.expression import cautions, parse
from sifrk_mpi.formula.foreign import as_text
from sifrk_mpi.formula.tree import evaluate
from sifrk_mpi.initial.domain import (
    Condition,
    Domain,
    Labelled,
    as_domain,
    check_domain,
    labelled_file,
)
from sifrk_mpi.initial.field import Gather, InitialField, Values, finite, keyed
from sifrk_mpi.initial.files import File, open_data_array, open_file
from sifrk_mpi.initial.formats.data_array import is_data_array
from sifrk_mpi.initial.grains.members import Grains
from sifrk_mpi.initial.grains.voronoi import Voronoi, VoronoiLabels
from sifrk_mpi.initial.kinds import Noisy, from_keys
from sifrk_mpi.initial.random import Random, RandomField, stream
from sifrk_mpi.initial.view import fits
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.model.grid import AXES, Grid


def open_components(
    initial: Any, problem: Equations, domain: Domain | None = None
) -> list[InitialField]:
    """One field for each component. A list of fields is taken as it is.

    A system takes a dict by field name; a field that is not in it starts from its own `initial`.
    All are NaN outside `domain`, by default the grid's.
    """
    if (
        isinstance(initial, list)
        and initial
        and all(isinstance(each, InitialField) for each in initial)
    ):
        return initial
    by_field = {} if initial is None else problem.view.by_field(initial)
    if not isinstance(by_field, Mapping):
        example = f"{{{next(iter(problem.fields))!r}: ...}}"
        raise InputError(f"a system needs its data by field name, as {example}", "initial")
    given = {**problem.initial, **by_field}
    for name in given:
        if name not in problem.fields:
            hint = nearest(str(name), problem.fields)
            raise InputError(f"there is no field {brief(name)}; {hint}", "initial")
    fields: list[InitialField] = []
    with ExitStack() as on_failure:
        if domain := domain or open_domain(problem):
            on_failure.callback(domain.close)
        for name, places in problem.fields.items():
            key = problem.view.key(name, "initial")
            if given.get(name) is None:
                raise InputError("is missing; give, say, { random = [0, 1] }", key)
            members = range(1, len(places) + 1) if name in problem.families else range(1)
            with keyed(key):
                for field in _open(given[name], problem, name, members):
                    on_failure.callback(field.close)
                    fields.append(_KeyedField(field, key, domain))
        on_failure.pop_all()
    return fields


def open_domain(problem: Equations) -> Domain | None:
    """A table of keys chooses labels. All else is read as initial data are, and gives truths."""
    given, grid = problem.grid.domain, problem.grid
    if given is None:
        return None
    check_domain(grid, problem.parameters)
    with as_domain():
        if isinstance(given, Mapping):
            return Labelled(labelled_file(given), grid)
        return Condition(_open(given, problem, "", range(1))[0], grid)


def _open(initial: Any, problem: Equations, name: str, members: range) -> list[InitialField]:
    """The fields of a family's `members`, which count from 1. Any other field is member 0."""
    if isinstance(initial, Mapping):
        initial = from_keys(initial)
    if isinstance(initial, PurePath):
        initial = File(initial)
    grid, count = problem.grid, len(members) if members.start else 0

    def seeds(member: int = 0) -> np.random.SeedSequence:
        return stream(initial.seed, problem.view.noise_name(name) if name else "", member)

    def uniform(low: float, high: float) -> list[InitialField]:
        return [RandomField(low, high, seeds(i), grid.shape) for i in members]

    if isinstance(initial, Random):
        return uniform(initial.low, initial.high)
    if isinstance(initial, Voronoi):
        _need_family(members, "initial.voronoi")
        labels = VoronoiLabels(initial.count, seeds(), grid)
        return Grains(labels, grid, len(members)).fields()
    if isinstance(initial, File):
        if initial.grains:
            _need_family(members, "initial.grains")
        fields = open_file(initial, grid, name or "u", count)
    elif is_data_array(given := initial.expression if isinstance(initial, Noisy) else initial):
        noise = initial.noise if isinstance(initial, Noisy) else 0
        fields = open_data_array(given, grid, count, noise)
    else:
        fields = [_member_field(given, problem, member, members) for member in members]
    if isinstance(initial, File | Noisy) and initial.noise:
        for field, added in zip(fields, uniform(-initial.noise, initial.noise), strict=True):
            field.noise = added
    return fields


def _need_family(members: range, key: str) -> None:
    if not members.start:
        cause = "gives each grain to a member of a family, so it needs a field with a count"
        raise InputError(f"{cause}, such as count = 24 under [fields.eta]", key)


def _member_field(initial: Any, problem: Equations, member: int, members: range) -> InitialField:
    grid = problem.grid
    if isinstance(initial, InitialField):
        return initial
    if isinstance(initial, Real):
        return FunctionField(lambda *_: float(initial), grid, "the value", "initial.expression")
    if isinstance(text := as_text(initial), str):
        return _formula(text, grid, problem.parameters | ({"i": member} if member else {}))
    if callable(initial):
        with suppress(ValueError):  # a built-in function has no signature
            if member and "i" in inspect.signature(initial).parameters:
                initial = partial(initial, i=member)
        return FunctionField(initial, grid, "the function's result", "initial")
    if member and isinstance(initial, list | tuple) and len(initial) == len(members):
        return _open(initial[member - 1], problem, "", range(member, member + 1))[0]
    array = np.ma.asanyarray(initial)
    if array.dtype.kind in "OUS":
        raise InputError(
            f"{brief(initial)} is not initial data; give Random, File, an expression,"
            " a function of the coordinates or an array",
            "initial",
        )
    if member and array.ndim > grid.ndim:
        if len(array) != len(members):
            cause = f"the array has {len(array)} members, but the family has {len(members)}"
            raise InputError(cause, "initial")
        array = array[member - 1]
    return ArrayField(array, grid)


def _formula(text: str, grid: Grid, parameters: Mapping[str, float]) -> InitialField:
    names, key = AXES[: grid.ndim], "initial.expression"
    node = parse(text, names, parameters, key)

    def expression(*coordinates: Values) -> Any:
        return evaluate(node, dict(zip(names, coordinates, strict=True)))

    field = FunctionField(expression, grid, brief(text), key)
    field.warnings = tuple(cautions(text, key))
    return field


class FunctionField(InitialField):
    """A function of the cell centres' coordinates, which come as arrays that broadcast."""

    def __init__(self, function: Callable[..., Any], grid: Grid, origin: str, key: str) -> None:
        self._function, self._grid, self._origin, self._key = function, grid, origin, key

    def read(self, box: Box) -> Values:
        shape = box_shape(box)
        if 0 in shape:
            return np.empty(shape)
        values = np.asanyarray(self._function(*self._grid.coordinates(box)))
        try:
            np.broadcast_to(values, shape)
        except ValueError:
            raise InputError(
                f"{self._origin} has the shape {values.shape} for coordinates of the shape {shape};"
                " it is called piece by piece, so compute it from the coordinates it is given",
                self._key,
            ) from None
        return finite(values, box, self._origin, self._key, self.outside(box))


class ArrayField(InitialField):
    """A whole array, indexed [z, y, x]."""

    def __init__(self, array: Array, grid: Grid) -> None:
        found, shape = array.shape, grid.shape
        if found != shape and (len(found) == len(shape) or not fits(found, shape)):
            axes = ", ".join("zyx"[-len(shape) :])
            cause = f"the array has the shape {found}, but the grid has [{axes}] = {shape}"
            if 1 <= len(found) <= 3:
                cause += f"; to use it, set grid.points = {list(found[::-1])}"
            raise InputError(cause, "initial")
        self._array = array.reshape(grid.shape)

    def read(self, box: Box) -> Values:
        return finite(self._array[box], box, "the array", "initial", self.outside(box))


class _KeyedField(InitialField):
    """A field's data, NaN outside the domain. Errors and warnings name its key in the case."""

    def __init__(self, field: InitialField, key: str, domain: Domain | None) -> None:
        self._field, self.key = field, key
        self.domain = (field.grains.labels if field.grains else field).domain = domain
        self.known_range, self.known_radius = field.known_range, field.known_radius
        self.rescale, self.noise = field.rescale, field.noise
        self.working_bytes, self.grains = field.working_bytes, field.grains
        self._take_warnings()

    def prepare(self, boxes: Sequence[Box], gather: Gather) -> None:
        with keyed(self.key):
            self._field.prepare(boxes, gather)
        self._take_warnings()

    def read(self, box: Box) -> Values:
        with keyed(self.key):
            values = self._field.read(box)
        return np.where(self.domain.inside(box), values, np.nan) if self.domain else values

    def close(self) -> None:
        self._field.close()
        if self.domain:
            self.domain.close()

    def _take_warnings(self) -> None:
        self.warnings = tuple(
            self.key + (text.removeprefix("initial") if text.startswith("initial") else f": {text}")
            for text in self._field.warnings
        ) + (self.domain.warnings if self.domain else ())
