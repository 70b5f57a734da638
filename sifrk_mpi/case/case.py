"""A checked case: everything that a run needs, and the text that reproduces it."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from sifrk_mpi.case.entries import Entries, check_used, flatten, override
from sifrk_mpi.case.keys import FORMAT_VERSION, INITIAL_KINDS, KEYS, SECTIONS
from sifrk_mpi.case.library import BUILTIN, find_case
from sifrk_mpi.case.values import MAX_SNAPSHOTS, read_parameters
from sifrk_mpi.errors import InputError, located
from sifrk_mpi.initial import File, Random, open_initial
from sifrk_mpi.model.grid import Grid
from sifrk_mpi.model.problem import Problem
from sifrk_mpi.schemes.registry import find_scheme
from sifrk_mpi.schemes.scheme import Scheme
from sifrk_mpi.solver.options import Options, checked_options
from sifrk_mpi.text import plain, read_toml, toml_text

MAX_STEPS = 10**12
SAME_TIME = 1e-12  # times closer than this, relatively, differ by rounding only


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
            with located(self.file + " with --set" * (error.key in self.overridden)):
                raise


@dataclass(frozen=True)
class Case:
    name: str
    origin: Origin
    problem: Problem
    initial: Random | File | str
    options: Options
    end: float
    snapshot_times: tuple[float, ...]
    history_every: int
    checkpoint_minutes: float
    settings: dict[str, Any]
    """The case as nested tables, with standard spellings and the defaults filled in."""

    def toml(self, bounds: Sequence[float], kappa: float) -> str:
        """The case with nothing left to derive. Running it gives the same result again."""
        derived = {"bounds": [float(bound) for bound in bounds], "kappa": float(kappa)}
        given = self.settings["equation"]
        equation = {key: given[key] for key in given if key not in derived}
        equation |= {key: given.get(key, derived[key]) for key in derived}
        return toml_text(self.settings | {"equation": equation})


def load_case(name_or_path: str | os.PathLike[str], overrides: Sequence[str] = ()) -> Case:
    """Read a case file or a built-in case, and apply `--set` assignments to it.

    A file of initial data is not opened here: a run can be resumed after it is gone.
    """
    path = find_case(name_or_path)
    file = path.stem if path.parent == BUILTIN else str(path)
    with located(file):
        entries = flatten(read_toml(path), path.parent)
    declared = set(entries)
    with located(f"{file} with --set"):
        origin = Origin(file, tuple(override(entries, each) for each in overrides))
        for key in origin.overridden:
            if key.startswith("parameters.") and key not in declared:
                check_used(key, entries)
    with located(file), origin.blame():
        return _build(path.stem, origin, _with_defaults(entries))


def _with_defaults(entries: Entries) -> Entries:
    for name, key in KEYS.items():
        if key.required and name not in entries:
            section, _, short = name.partition(".")
            raise InputError(f"is missing; add `{short} = {key.example}` under [{section}]", name)
    kinds = [kind for kind in INITIAL_KINDS if kind in entries]
    if len(kinds) != 1:
        found = " and ".join(kinds) or "none; add, say, `random = [-0.9, 0.9]` under [initial]"
        raise InputError(f"needs one of random, expression and file, but has {found}", "initial")
    for kind, companions in INITIAL_KINDS.items():
        for name in companions:
            if name in entries and kind not in entries:
                raise InputError(f"goes with {kind}, not with {kinds[0]}; remove it", name)
    defaults = {name: key.default for name, key in KEYS.items() if key.default is not None}
    return defaults | ({"initial.seed": 0} if "initial.random" in entries else {}) | entries


def _build(name: str, origin: Origin, entries: Entries) -> Case:
    parameters = read_parameters(_section(entries, "parameters"))
    values = {key: KEYS[key].read(entries[key], parameters, key) for key in KEYS if key in entries}
    if not isinstance(values["grid.points"], list):
        others = ("grid.lower", "grid.upper", "grid.boundary", "equation.diffusivity")
        axes = max(len(values[key]) if isinstance(values[key], list) else 1 for key in others)
        values["grid.points"] = [values["grid.points"]] * axes
    if isinstance(values.get("solver.process_grid"), int):
        values["solver.process_grid"] = [values["solver.process_grid"]]
    grid = Grid(**_section(values, "grid"))
    problem = Problem(grid, parameters=parameters, **_section(values, "equation"))
    step, end, tolerance = values["time.step"], values["time.end"], values.get("time.tolerance")
    if tolerance is None and end / step > MAX_STEPS:
        cause = f"{end / step:.3g} steps to time.end are past the limit of {MAX_STEPS:.0e}"
        raise InputError(f"{cause}; take a larger step", "time.step")
    scheme = find_scheme(values["time.scheme"])
    return Case(
        name=name,
        origin=origin,
        problem=problem,
        initial=_initial(_section(values, "initial"), problem),
        options=checked_options(
            problem, scheme, step, tolerance=tolerance, **_section(values, "solver")
        ),
        end=end,
        snapshot_times=_snapshot_times(values["output.snapshots"], end),
        history_every=values["output.history_every"],
        checkpoint_minutes=values["output.checkpoint_minutes"],
        settings=_settings(entries, values, grid, scheme),
    )


def _section(entries: Entries, section: str) -> dict[str, Any]:
    prefix = f"{section}."
    return {key.removeprefix(prefix): entries[key] for key in entries if key.startswith(prefix)}


def _initial(given: dict[str, Any], problem: Problem) -> Random | File | str:
    if "random" in given:
        low, high = given["random"]
        return Random(low, high, given["seed"])
    if "file" in given:
        return File(given["file"], given.get("dataset"), given.get("map"), given.get("rescale"))
    open_initial(given["expression"], problem)  # parses it, so that a mistake shows now
    return str(given["expression"])


def _snapshot_times(wanted: float | list[float], end: float) -> tuple[float, ...]:
    if not isinstance(wanted, list):
        if end / wanted > MAX_SNAPSHOTS:
            cause = f"gives {end / wanted:.3g} snapshots; the limit is {MAX_SNAPSHOTS:,}"
            raise InputError(f"{cause}, so take a longer interval", "output.snapshots")
        # Fifteen digits turn 3 × 0.1 into the 0.3 that was meant.
        wanted = [float(f"{k * wanted:.15g}") for k in range(math.ceil(end / wanted))]
    times = [0.0]
    for time in sorted(wanted):
        if times[-1] * (1 + SAME_TIME) < time < end * (1 - SAME_TIME):
            times.append(time)
    return (*times, end)


def _settings(entries: Entries, values: Entries, grid: Grid, scheme: Scheme) -> dict[str, Any]:
    """Expressions stay as typed, so that they still follow the parameters."""
    filled = entries | {key: values[key] for key in values if KEYS[key].canonical}
    if not os.path.isabs(values["time.scheme"]):
        filled["time.scheme"] = scheme.name
    if grid.boundary_values:
        typed = entries.get("grid.boundary_values", {})
        walls = {axis: list(ends) for axis, ends in grid.boundary_values.items()}
        filled["grid.boundary_values"] = walls | {plain(axis): typed[axis] for axis in typed}
    ordered = {key: filled[key] for key in (*KEYS, *filled) if key in filled}
    sections = {section: _section(ordered, section) for section in SECTIONS}
    return {"format_version": FORMAT_VERSION, **sections}
