"""From a case's entries to its grid, its equations and their initial data."""

from typing import Any

from sifrk_mpi.case.entries import Entries, field_names, under
from sifrk_mpi.case.form import initial_paths
from sifrk_mpi.case.keys import NAMED, key_of
from sifrk_mpi.case.values import Parameters, names_in
from sifrk_mpi.formula.expression import parse
from sifrk_mpi.formula.families import INDEX
from sifrk_mpi.formula.tokens import loosely
from sifrk_mpi.initial import File, Initial, file_geometry, from_keys
from sifrk_mpi.initial.domain import as_domain, check_domain, labelled_file
from sifrk_mpi.initial.field import keyed
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.model.grid import AXES, Grid
from sifrk_mpi.problem.field import Field
from sifrk_mpi.problem.scalar import Problem
from sifrk_mpi.problem.system import System
from sifrk_mpi.problem.validation import checked_parameters

_BY_AXIS = ("grid.lower", "grid.upper", "grid.boundary", ".diffusivity", ".gradient")


def read_values(entries: Entries, parameters: Parameters) -> Entries:
    """What each entry means. One that differs between a family's members stays as typed."""
    values = {}
    for key, typed in entries.items():
        if varies(key, entries):
            key_of(key).read(typed, {**parameters, INDEX: 1}, key)
            values[key] = typed
        elif key.partition(".")[0] not in NAMED:
            values[key] = key_of(key).read(typed, parameters, key)
    return values


def varies(key: str, entries: Entries) -> bool:
    """Whether it is a family's own key, and uses the member's number."""
    table, _, name = key.rpartition(".")
    in_family = f"{table}.count" in entries and name != "count" and table not in NAMED
    return in_family and INDEX in map(loosely, names_in(entries[key]))


def read_grid(values: Entries) -> Grid:
    given = under(values, "grid")
    if "points" not in given:
        given = _grid_of_file(values) | given
    elif not isinstance(given["points"], list):
        axes = max(_axes_named(values[key]) for key in values if key.endswith(_BY_AXIS))
        given["points"] = [given["points"]] * axes
    return Grid(**given)


def read_problem(
    values: Entries, grid: Grid, parameters: Parameters, definitions: Parameters
) -> tuple[Equations, Initial | None]:
    """A system holds its own initial data."""
    names: dict[str, Any] = {"parameters": parameters, "definitions": definitions}
    scope = checked_parameters(parameters, definitions)
    check_domain(grid, scope)
    initial = {path: _initial(values, path, grid, scope) for path in initial_paths(values)}
    if "initial" in initial:
        return Problem(grid, **names, **under(values, "equation")), initial["initial"]
    fields = {}
    for name in field_names(values):
        given = under(values, f"fields.{name}")
        own = {key: given[key] for key in given if not key.startswith("initial.")}
        fields[name] = Field(initial=initial[f"fields.{name}.initial"], **own)
    return System(grid, fields, values.get("energy.density"), **names), None


def _initial(values: Entries, path: str, grid: Grid, parameters: Parameters) -> Initial:
    initial = from_keys(under(values, path), path)
    if text := values.get(f"{path}.expression"):  # so that a mistake in it shows now
        index = {INDEX: 1} if _of_family(values, path) else {}
        parse(text, AXES[: grid.ndim], {**parameters, **index}, f"{path}.expression")
    return initial


def _of_family(values: Entries, path: str) -> bool:
    return f"{path.removesuffix('.initial')}.count" in values


def _grid_of_file(values: Entries) -> dict[str, Any]:
    """The points of the domain's file or else the first initial one, and the box of its voxels."""
    if isinstance(domain := values.get("grid.domain"), dict):
        with as_domain():
            points, voxel = file_geometry(labelled_file(domain), "domain")
    else:
        path = next(path for path in initial_paths(values) if f"{path}.file" in values)
        file = from_keys(under(values, path), path)
        assert isinstance(file, File)
        with keyed(path):
            name = path.split(".")[1] if path != "initial" else "u"
            points, voxel = file_geometry(file, name, _of_family(values, path))
    if voxel is None:
        return {"points": points}
    lower = Grid(points).reals(values["grid.lower"], "grid.lower")
    sides = zip(lower, points, voxel, strict=True)
    return {"points": points, "upper": [float(f"{low + n * h:.15g}") for low, n, h in sides]}


def _axes_named(value: object) -> int:
    if isinstance(value, dict):
        return 1 + max(map(AXES.index, value), default=0)
    return len(value) if isinstance(value, list) else 1
