"""From a case's entries to its grid, its equations and their initial data."""

from typing import Any

from sifrk_mpi.case.entries import Entries, under
from sifrk_mpi.case.form import initial_paths
from sifrk_mpi.case.keys import key_of
from sifrk_mpi.case.values import Parameters
from sifrk_mpi.initial import File, Initial, file_geometry, from_keys, open_initial
from sifrk_mpi.initial.field import keyed
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.model.grid import AXES, Grid
from sifrk_mpi.model.problem import Problem

_BY_AXIS = ("grid.lower", "grid.upper", "grid.boundary", ".diffusivity", ".gradient")


def read_values(entries: Entries, parameters: Parameters) -> Entries:
    """What each entry means."""
    return {
        key: key_of(key).read(typed, parameters, key)
        for key, typed in entries.items()
        if not key.startswith("parameters.")
    }


def read_grid(values: Entries) -> Grid:
    given = under(values, "grid")
    if "points" not in given:
        given = _grid_of_file(values) | given
    elif not isinstance(given["points"], list):
        axes = max(_axes_named(values[key]) for key in values if key.endswith(_BY_AXIS))
        given["points"] = [given["points"]] * axes
    return Grid(**given)


def read_problem(
    values: Entries, grid: Grid, parameters: Parameters
) -> tuple[Equations, Initial | None]:
    problem = Problem(grid, parameters=parameters, **under(values, "equation"))
    initial = from_keys(under(values, "initial"))
    if "initial.expression" in values:
        open_initial(initial, problem)  # parses it, so that a mistake shows now
    return problem, initial


def _grid_of_file(values: Entries) -> dict[str, Any]:
    """The points of the first initial file, and the box that its voxels fill."""
    path = next(path for path in initial_paths(values) if f"{path}.file" in values)
    file = from_keys(under(values, path), path)
    assert isinstance(file, File)
    with keyed(path):
        points, voxel = file_geometry(file)
    if voxel is None:
        return {"points": points}
    lower = Grid(points).reals(values["grid.lower"], "grid.lower")
    sides = zip(lower, points, voxel, strict=True)
    return {"points": points, "upper": [float(f"{low + n * h:.15g}") for low, n, h in sides]}


def _axes_named(value: object) -> int:
    if isinstance(value, dict):
        return 1 + max(map(AXES.index, value), default=0)
    return len(value) if isinstance(value, list) else 1
