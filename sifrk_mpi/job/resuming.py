"""The case with which a run goes on: its own, with only the changes that do it no harm."""

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from sifrk_mpi.case import Case, load_case
from sifrk_mpi.case.keys import KEYS
from sifrk_mpi.errors import InputError
from sifrk_mpi.formula.expression import parse
from sifrk_mpi.output.checkpoints import Checkpoint, Record
from sifrk_mpi.output.layout import Layout
from sifrk_mpi.text import brief, parse_toml, read_toml

_MAY_CHANGE = ("time.end", "output.", "solver.process_grid")
_DERIVED = ("equation.bounds", "equation.kappa")
_VARIABLES = {
    "equation.reaction": "u",
    "equation.potential": "u",
    "equation.kernel": "r",
    "equation.source": "xyzt",
    "initial.expression": "xyz",
}


def continued_case(
    layout: Layout, checkpoint: Checkpoint, given: Case | None, overrides: Sequence[str], ranks: int
) -> Case:
    """The `given` case, or else the folder's with `overrides`, if it continues the checkpoint."""
    record = checkpoint.record
    with TemporaryDirectory() as scratch:
        copy = Path(scratch, "case.toml")
        copy.write_text(record.case, encoding="utf-8")
        stored = _load(copy, (), record, Path(scratch))
        path = layout.case if layout.case.exists() else copy
        case = given or _load(path, overrides, record, Path(scratch))
    with case.origin.blame():
        _refuse_changes(stored, case)
        if case.end < checkpoint.time:
            cause = f"the run has reached t = {checkpoint.time} already; give a later end"
            raise InputError(cause, "time.end")
    settings = deepcopy(case.settings)
    if isinstance(listed := settings["output"]["snapshots"], list):
        # Steps landed on these times, as they must again if case.toml is run anew.
        listed += [time for time in record.snapshot_times if time not in case.snapshot_times]
    process_grid = case.options.process_grid
    if (
        process_grid
        and process_grid == stored.options.process_grid
        and math.prod(process_grid) != ranks
    ):
        process_grid = None
        del settings["solver"]["process_grid"]
    options = replace(case.options, process_grid=process_grid)
    return replace(
        case, name=record.name, problem=stored.problem, options=options, settings=settings
    )


def _load(path: Path, overrides: Sequence[str], record: Record, scratch: Path) -> Case:
    """Load a case with the checkpoint's copy of its tableau: the file may be gone."""
    original = parse_toml(record.case)["time"]["scheme"]
    if record.tableau is None or read_toml(path).get("time", {}).get("scheme") != original:
        return load_case(path, overrides)
    copy = scratch / "tableau.toml"
    copy.write_text(record.tableau, encoding="utf-8")
    case = load_case(path, [f"time.scheme={copy}", *overrides])
    if case.options.scheme.name != str(copy):
        return case
    case.settings["time"]["scheme"] = original
    return replace(
        case, options=replace(case.options, scheme=replace(case.options.scheme, name=original))
    )


def _refuse_changes(stored: Case, case: Case) -> None:
    for name in KEYS:
        if name.startswith(_MAY_CHANGE) or (name in _DERIVED and _typed(case, name) is None):
            continue
        if _meaning(stored, name) != _meaning(case, name):
            raise InputError(
                f"{_change(stored, case, name)}, so the results would not fit together. Only"
                " time.end, [output] and solver.process_grid may change; for anything else start"
                " a new run, if you like from a snapshot with --set initial.file=...",
                name,
            )


def _typed(case: Case, name: str) -> Any:
    section, _, short = name.partition(".")
    return case.settings[section].get(short)


def _meaning(case: Case, name: str) -> Any:
    """A key's value, without the differences that cannot change a result."""
    typed, parameters = _typed(case, name), case.problem.parameters
    if typed is None:
        return None
    if name == "time.scheme":
        return type(case.options.scheme), case.options.scheme.tableau
    if name == "initial.file":
        return Path(typed).name  # the project may have moved
    value = KEYS[name].read(typed, parameters, name)
    if name in _VARIABLES:
        return parse(value, tuple(_VARIABLES[name]), parameters, name)
    one_for_all = isinstance(value, list) and len(set(value)) == 1 and name != "grid.points"
    return value[0] if one_for_all else value


def _change(stored: Case, case: Case, name: str) -> str:
    old, new = _typed(stored, name), _typed(case, name)
    if old != new:
        before, now = ("not set" if value is None else brief(value) for value in (old, new))
        return f"was {before} in the run to be resumed and is now {now}"
    was, values = stored.problem.parameters, case.problem.parameters
    changed = [f"parameters.{each}" for each in was if was[each] != values.get(each)]
    return f"has changed since the run began, through {', '.join(changed) or 'its file'}"
