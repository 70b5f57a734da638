"""The filled-in case, which an output folder keeps so that its run can be repeated or resumed."""

import os
from typing import Any

from sifrk_mpi.case.entries import Entries, field_names, under
from sifrk_mpi.case.keys import FIELD_KEYS, KEYS, SCALAR_FORMAT, SECTIONS, SYSTEM_FORMAT, key_of
from sifrk_mpi.core import features
from sifrk_mpi.core.text import plain, toml_text
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.problem.scalar import Problem
from sifrk_mpi.stepping.options import Options
from sifrk_mpi.stepping.setup import Setup


def filled_in(entries: Entries, values: Entries, problem: Equations, options: Options) -> Entries:
    """Expressions stay as typed, so that they still follow the parameters."""
    grid = problem.grid
    filled = entries | {key: values[key] for key in values if key_of(key).canonical}
    filled |= {f"fields.{name}.count": count for name, count in problem.counts.items()}
    filled["grid.points"] = list(grid.points)
    filled.setdefault("grid.upper", 1.0 if set(grid.upper) == {1} else list(grid.upper))
    is_open = "accuracy.target" in values and "time.scheme" not in values
    if not (is_open or os.path.isabs(values.get("time.scheme", ""))):
        filled["time.scheme"] = options.scheme.name
    if grid.boundary_values:
        typed = entries.get("grid.boundary_values", {})
        walls = {axis: list(ends) for axis, ends in grid.boundary_values.items()}
        filled["grid.boundary_values"] = walls | {plain(axis): typed[axis] for axis in typed}
    return filled


def pinned(problem: Equations, options: Options, setup: Setup) -> Entries:
    """The derived values that hold for all time, and mean the same when they are given.

    Any others are derived anew, from the reach of the initial data, which checkpoints keep.
    """
    limits = setup.stabilization.limits[0]
    if not (isinstance(problem, Problem) and problem.is_scalar and limits.invariant):
        return {}
    if features.TIME_VALUES in problem.features:
        return {}
    kappa = {"equation.kappa": float(limits.kappa)} if options.scheme.stabilized else {}
    return {"equation.bounds": [float(bound) for bound in limits.bounds]} | kappa


def tables(entries: Entries) -> dict[str, Any]:
    """The entries as the tables of a case file, in the usual order."""
    fields = field_names(entries)
    known = [*KEYS, *(f"fields.{name}.{key}" for name in fields for key in FIELD_KEYS)]
    ordered = {key: entries[key] for key in (*known, *entries) if key in entries}
    document: dict[str, Any] = {"format_version": SYSTEM_FORMAT if fields else SCALAR_FORMAT}
    for section in SECTIONS:
        for key, value in under(ordered, section).items():
            *path, name = key.split(".") if section == "fields" else [key]
            table = document.setdefault(section, {})
            for each in path:
                table = table.setdefault(each, {})
            table[name] = value
        if section == "parameters":
            document.setdefault(section, {})
    return document


def case_text(entries: Entries) -> str:
    blocks = []
    for section, table in tables(entries).items():
        if section == "fields":
            blocks += ["[fields." + toml_text({name: table[name]})[1:] for name in table]
        else:
            blocks.append(toml_text({section: table}))
    return "\n".join(blocks)


def quoted(name: str) -> str:
    """A name as a TOML key."""
    return toml_text({name: 0}).rpartition(" = ")[0]
