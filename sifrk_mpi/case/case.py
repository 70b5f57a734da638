"""A checked case: everything that a run needs, and the text that reproduces it."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sifrk_mpi.analysis import Analysis
from sifrk_mpi.analysis.derivatives import Derivatives
from sifrk_mpi.case.entries import Entries, flatten, from_python, under
from sifrk_mpi.case.filled import case_text, filled_in, pinned, tables
from sifrk_mpi.case.form import completed
from sifrk_mpi.case.keys import KEYS, SECTIONS
from sifrk_mpi.case.library import BUILTIN, find_case
from sifrk_mpi.case.outputs import Slices, output_times, read_slices
from sifrk_mpi.case.overrides import Overrides, apply_overrides
from sifrk_mpi.case.problem import read_grid, read_problem, read_values
from sifrk_mpi.case.values import read_parameters
from sifrk_mpi.core.errors import InputError, located
from sifrk_mpi.core.text import brief, read_toml
from sifrk_mpi.formula.tree import Node
from sifrk_mpi.grains import tracked_families
from sifrk_mpi.initial import File, Initial
from sifrk_mpi.initial.domain import labelled_file
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.problem.validation import checked_parameters
from sifrk_mpi.stepping.options import Options, checked_options
from sifrk_mpi.stepping.setup import Setup
from sifrk_mpi.target import Changes, Choice, Target, checked_target

MAX_STEPS = 10**12
UNNAMED = "case"

Source = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Origin:
    """Where a case's keys came from, for messages."""

    file: str
    overridden: tuple[str, ...] = ()

    @contextmanager
    def blame(self) -> Iterator[None]:
        """Add the file to input errors about a case key, and say if `--set` gave that key."""
        try:
            yield
        except InputError as error:
            if (error.key or "").partition(".")[0] not in SECTIONS:
                raise
            was_set = any(f"{error.key}.".startswith(f"{key}.") for key in self.overridden)
            with located(f"{self.file} with --set" if was_set else self.file):
                raise


@dataclass(frozen=True)
class Case:
    name: str
    origin: Origin
    problem: Equations
    initial: Initial | None
    """None for a system, whose fields bring their own."""
    options: Options
    accuracy: dict[str, Any]
    """The keys of [accuracy], as `Solver` takes them."""
    end: float
    stop_when: str | None
    snapshot_times: tuple[float, ...]
    output_fields: dict[str, Node] | None
    output_precision: str
    output_hints: dict[str, str]
    slices: Slices | None
    analysis: Analysis | None
    analysis_times: tuple[float, ...]
    history_every: int
    checkpoint_minutes: float
    entries: Entries
    """The case by its keys, with standard spellings and the defaults filled in."""
    target: Target | None = None
    """While some of its options are free, `options` has only stand-ins for them."""
    choice: Choice | None = None

    @property
    def settings(self) -> dict[str, Any]:
        """The entries as nested tables."""
        return tables(self.entries)

    @property
    def initial_files(self) -> list[Path]:
        """With the domain's. Those that a folder or a pattern names come one by one."""
        names = [self.entries[key] for key in self.entries if key.endswith("initial.file")]
        if isinstance(domain := self.problem.grid.domain, dict):
            names.append(labelled_file(domain).path)
        return [path for name in names for path in File(str(name)).paths]

    def settled(self, settings: Changes, choice: Choice | None = None) -> "Case":
        """With these for the options that its target has left free."""
        assert self.target
        options = checked_options(self.problem, **{**vars(self.options), **settings})
        entries = self.entries | {option_key(name): value for name, value in settings.items()}
        target = replace(self.target, free=frozenset())
        return replace(self, options=options, entries=entries, target=target, choice=choice)

    def toml(self, setup: Setup) -> str:
        """The filled-in case. Running it gives the same result again."""
        return case_text(pinned(self.problem, self.options, setup) | self.entries)


def option_key(name: str) -> str:
    return f"time.{name}" if f"time.{name}" in KEYS else f"solver.{name}"


def load_case(source: Source, overrides: Overrides | None = None) -> Case:
    """Read a case file, a built-in case or a dict of tables, and apply the overrides to it.

    A file of initial data is opened only if it is to give the grid: a run can be resumed after
    the file is gone.
    """
    if isinstance(source, Mapping):
        name = file = UNNAMED
        with located(file):
            entries = flatten(from_python(source), Path())
    elif isinstance(source, str | os.PathLike):
        path = find_case(source)
        name, file = path.stem, path.stem if path.parent == BUILTIN else str(path)
        with located(file):
            entries = flatten(read_toml(path), path.parent)
    else:
        cause = f"needs a path, a built-in case's name or a dict of tables, not {brief(source)}"
        raise InputError(cause, "case")
    with located(f"{file} with --set"):
        origin = Origin(file, apply_overrides(entries, overrides or ()))
    with located(file), origin.blame():
        return _build(name, origin, completed(entries))


def _build(name: str, origin: Origin, entries: Entries) -> Case:
    parameters, definitions = (
        read_parameters(under(entries, "parameters")),
        under(entries, "definitions"),
    )
    values = read_values(entries, checked_parameters(parameters, definitions))
    grid = read_grid(values)
    problem, initial = read_problem(values, grid, parameters, definitions)
    options, end = _options(values, problem), values["time.end"]
    given = under(values, "time") | under(values, "solver")

    snapshot_times = output_times(values["output.snapshots"], end, "output.snapshots")
    analysis, slices, output_fields = None, None, None
    analysis_times: tuple[float, ...] = ()
    if asked := under(values, "analysis"):
        analysis_times = output_times(asked.pop("every"), end, "analysis.every", snapshot_times)
        analysis = Analysis(problem, **asked)
    if plane := values.get("output.slices"):
        others = (*snapshot_times, *analysis_times)
        slices = read_slices(
            plane, grid, output_times(plane["every"], end, "output.slices", others)
        )
    if stored := values.get("output.fields"):
        output_fields = {
            name: problem.parse(text, f"output.fields.{name}") for name, text in stored.items()
        }
    formulas = {f"output.fields.{name}": tree for name, tree in (output_fields or {}).items()}
    Derivatives(problem, formulas)  # so that one that cannot be formed shows now
    tracked_families(problem, initial, formulas | (analysis.formulas if analysis else {}))
    return Case(
        name=name,
        origin=origin,
        problem=problem,
        initial=initial,
        options=options,
        accuracy=under(values, "accuracy"),
        end=end,
        stop_when=values.get("time.stop_when"),
        snapshot_times=snapshot_times,
        output_fields=output_fields,
        output_precision=values.get("output.precision", options.precision),
        output_hints=values.get("output.hints", {}),
        slices=slices,
        analysis=analysis,
        analysis_times=analysis_times,
        history_every=values["output.history_every"],
        checkpoint_minutes=values["output.checkpoint_minutes"],
        entries=filled_in(entries, values, problem, options),
        target=checked_target(problem, options, values.get("accuracy.target"), given),
    )


def _options(values: Entries, problem: Equations) -> Options:
    time = under(values, "time")
    end, _ = time.pop("end"), time.pop("stop_when", None)
    if "step" in time and "tolerance" not in time and end / time["step"] > MAX_STEPS:
        cause = f"{end / time['step']:.3g} steps to time.end are past the limit of {MAX_STEPS:.0e}"
        raise InputError(f"{cause}; take a larger step", "time.step")
    return checked_options(problem, **time, **under(values, "solver"))
