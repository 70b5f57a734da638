"""The case with which a run goes on: its own, with only the changes that do it no harm."""

import math
from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from sifrk_mpi.case import Case, Overrides, load_case
from sifrk_mpi.case.case import option_key
from sifrk_mpi.case.entries import field_names
from sifrk_mpi.case.meaning import meaning
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief, parse_toml, read_toml
from sifrk_mpi.output.checkpoints import Checkpoint, Record
from sifrk_mpi.output.layout import Layout

_FREE = (
    *("time.end", "time.stop_when", "output.", "analysis.every", "parameters."),
    "accuracy.",
    *("solver.method", "solver.kernel_tail", "solver.process_grid"),
)
# A case may leave these out where the run's has them: derived, or the first adaptive step.
_FILLED_IN = ("equation.bounds", "equation.kappa", "time.step")
_ADVICE = (
    "Only time.end, time.stop_when, most of [output], [accuracy], analysis.every, and the solver's"
    " method, kernel_tail and process_grid may change; for anything else start a new run, if you"
    " like from a snapshot with --set initial.file=..."
)


def continued_case(
    layout: Layout, checkpoint: Checkpoint, given: Case | None, overrides: Overrides, ranks: int
) -> Case:
    """The `given` case, or else the folder's with `overrides`, if it continues the checkpoint."""
    record = checkpoint.record
    with TemporaryDirectory() as scratch:
        recorded = Path(scratch, "case.toml")
        recorded.write_text(record.case, encoding="utf-8")
        stored = _load(recorded, (), record, Path(scratch))
        path = layout.case if layout.case.exists() else recorded
        case = given or _load(path, overrides, record, Path(scratch))
    with case.origin.blame():
        if case.target:  # What was chosen stays, whatever the ranks and the target are now.
            keys = {name: option_key(name) for name in case.target.settable}
            kept = {
                name: stored.entries[key] for name, key in keys.items() if key in stored.entries
            }
            case = case.settled(kept)
        _refuse_changes(stored, case)
        if case.end < checkpoint.time:
            cause = f"the run has reached t = {checkpoint.time} already; give a later end"
            raise InputError(cause, "time.end")
    entries = {k: stored.entries[k] for k in _FILLED_IN if k in stored.entries} | case.entries
    for key, times, past in (
        ("output.snapshots", case.snapshot_times, record.snapshot_times),
        ("analysis.every", case.analysis_times, record.analysis_times),
    ):
        if isinstance(entries.get(key), list):
            # Steps landed on these times, as they must again if case.toml is run anew.
            entries[key] = entries[key] + sorted({*past} - {*times})
    process_grid, method = case.options.process_grid, case.options.method
    same_job = math.prod(process_grid or ()) == ranks and method == stored.options.method
    if process_grid and process_grid == stored.options.process_grid and not same_job:
        process_grid = None
        del entries["solver.process_grid"]
    options = replace(case.options, process_grid=process_grid)
    # The stored equations have their derived values; time.stop_when may use a new parameter.
    problem = copy(stored.problem)
    problem.parameters = case.problem.parameters
    return replace(case, name=record.name, problem=problem, options=options, entries=entries)


def _load(path: Path, overrides: Overrides, record: Record, scratch: Path) -> Case:
    """Load a case with the checkpoint's copy of its tableau: the file may be gone."""
    original = parse_toml(record.case)["time"]["scheme"]
    if record.tableau is None or read_toml(path).get("time", {}).get("scheme") != original:
        return load_case(path, overrides)
    tableau = scratch / "tableau.toml"
    tableau.write_text(record.tableau, encoding="utf-8")
    if isinstance(overrides, Mapping):
        case = load_case(path, {"time.scheme": tableau, **overrides})
    else:
        case = load_case(path, [f"time.scheme={tableau}", *overrides])
    if case.options.scheme.name != str(tableau):
        return case
    options = replace(case.options, scheme=replace(case.options.scheme, name=original))
    return replace(case, options=options, entries=case.entries | {"time.scheme": original})


def _refuse_changes(stored: Case, case: Case) -> None:
    old, new = stored.entries, case.entries
    if field_names(old) != field_names(new):
        before, now = (", ".join(each.problem.fields) for each in (stored, case))
        cause = f"the run to be resumed has {before}, in this order, and the case has {now}"
        raise InputError(f"{cause}; start a new run", "fields")
    _refuse_other_shapes(stored, case)
    # A key that was typed differently is the cause of any others that follow from it.
    for key in sorted(old | new, key=lambda key: old.get(key) == new.get(key)):
        if not _may_change(key, stored, case) and meaning(stored, key) != meaning(case, key):
            cause = f"{_change(stored, case, key)}, so the results would not fit together"
            raise InputError(f"{cause}. {_ADVICE}", key)


def _refuse_other_shapes(stored: Case, case: Case) -> None:
    """The files of one series must all hold the same."""
    planes = {(each.axis, each.index) for each in (stored.slices, case.slices) if each}
    changes = {"fields": stored.output_fields != case.output_fields, "slices": len(planes) > 1}
    for key in (f"output.{name}" for name, changed in changes.items() if changed):
        cause = f"{_change(stored, case, key)}, so the files of one series would not fit together"
        raise InputError(f"{cause}; keep it, or start a new run", key)


def _may_change(key: str, stored: Case, case: Case) -> bool:
    if key.startswith("analysis.") and not (stored.analysis and case.analysis):
        return True
    return key.startswith(_FREE) or (key in _FILLED_IN and key not in case.entries)


def _change(stored: Case, case: Case, key: str) -> str:
    old, new = stored.entries.get(key), case.entries.get(key)
    if old != new:
        before, now = ("not set" if value is None else brief(value) for value in (old, new))
        return f"was {before} in the run to be resumed and is now {now}"
    was, values = stored.problem.parameters, case.problem.parameters
    changed = [f"parameters.{each}" for each in was if was[each] != values.get(each)]
    return f"has changed since the run began, through {', '.join(changed) or 'its file'}"
