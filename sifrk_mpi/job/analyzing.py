"""The analysis of a run's stored snapshots."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
from mpi4py import MPI

from sifrk_mpi.analysis import Analysis, Measured, measure
from sifrk_mpi.analysis.blocks import moved
from sifrk_mpi.analysis.family import members_of
from sifrk_mpi.analysis.store import STEM, Store, make_room
from sifrk_mpi.case import Case, load_case
from sifrk_mpi.case.overrides import assignments
from sifrk_mpi.core.arrays import Array, Box, Reader, box_shape, pieces
from sifrk_mpi.core.collective import on_each, on_root, on_this_host
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief, plain
from sifrk_mpi.formula.tree import variable
from sifrk_mpi.job.request import Console
from sifrk_mpi.job.stopping import borrowed_signals
from sifrk_mpi.output.atomic import publish
from sifrk_mpi.output.folder import Folder
from sifrk_mpi.output.header import open_hdf5
from sifrk_mpi.output.layout import Layout
from sifrk_mpi.output.results import Snapshot, open_results

CHUNK_VALUES = 2**20


def analyze(
    folder: Path, overrides: Sequence[str], out: Path | None, comm: MPI.Intracomm, console: Console
) -> None:
    """Collective. Nothing is written until all is measured, and the folder is held only then."""
    plan = on_root(comm, lambda: _Plan(folder, overrides, out, console))
    box = _own_box(plan.analysis.problem.grid.shape, comm)
    rows: list[Measured] = []
    told: set[str] = set()
    for snapshot in plan.snapshots:
        reader = _Reader(plan, snapshot, box, comm)
        analysis, time, known = plan.analysis, snapshot.time, reader.grain_readers()
        known |= analysis.derivatives.readers(reader.chunks(), box, time, comm)
        rows.append(measure(analysis, reader.chunks(), box, time, plan.bounds, comm, known))
        on_each(comm, reader.raise_any_fault)
        for warning in rows[-1].warnings:
            if warning not in told:
                told.add(warning)
                console.warn(f"at t = {snapshot.time:g}, {warning}")
        console.progress(snapshot.step, snapshot.time, plan.snapshots[-1].time or 1.0)
    on_root(comm, lambda: plan.write(rows, console))


class _Plan:
    """What to measure, in which snapshots, and where to write it. All is checked first."""

    def __init__(
        self, folder: Path, overrides: Sequence[str], out: Path | None, console: Console
    ) -> None:
        results = open_results(folder)
        for key, _ in assignments(overrides):
            if plain(key.partition(".")[0]) != "analysis":
                cause = f"can change only the keys of [analysis], not {brief(key)}"
                raise InputError(f"analyze {cause}: the snapshots are already made", "--set")
        case = _stored_case(folder, overrides)
        self.analysis = case.analysis or Analysis(case.problem)
        self.bounds = {name: field["bounds"] for name, field in results.fields.items()}
        self.level = self.analysis.level_within(self.bounds)
        estimated = [name for name, field in results.fields.items() if not field["bounds_claimed"]]
        if warning := self.analysis.level_warning(self.bounds, estimated):
            console.warn(warning)
        self.snapshots = [results.snapshot(index) for index in range(len(results.times))]
        if "analysis.every" in case.origin.overridden:
            self.snapshots = [each for each in self.snapshots if _among(each, case.analysis_times)]
            if missing := len(case.analysis_times) - len(self.snapshots):
                console.warn(f"analysis.every: {missing} of its times have no snapshot")
        if not self.snapshots:
            raise InputError(f"{folder} holds no snapshot to analyze")
        self.grains = _grain_sources(case, self.analysis, self.snapshots)
        self.datasets, self.leaders = _sources(case, self.analysis, self.grains)
        if self.leaders and self.leaders not in self.grains.values():
            console.warn(f"only {self.leaders} is stored, so every cell counts as part of a grain")
        self.masks: list[str] = []
        """The datasets that are all NaN outside the domain, and only there."""
        if case.problem.grid.domain is not None:
            self.masks = [*self.datasets.values()][:1] or self.snapshots[0].fields
            if set(self.masks) <= set(self.grains.values()):
                console.warn(
                    f"only {self.masks[0]} is stored, so the domain is taken to be the grains"
                )
        for snapshot in self.snapshots:
            for name in [self.leaders] if self.leaders else self.datasets.values():
                if snapshot[name].shape[-results.grid.ndim :] != case.problem.grid.shape:
                    raise InputError(f"{snapshot.path} has another grid than the case")
        self.target = out or folder
        # A job with no analysis of its own never touches these files, so it may go on meanwhile.
        self._must_lock = bool(out or _stored_case(folder, ()).analysis)
        self._locked(console).close()

    def write(self, rows: Sequence[Measured], console: Console) -> None:
        with borrowed_signals() as signals, self._locked(console):
            signals.end_setup()  # The earlier files go now, so no signal may end this half-way.
            kept = make_room(self.target)
            store = Store(self.target, self.analysis, publish, made_by="analyze")
            store.start()
            for row in rows:
                store.append(row)
            store.sync()
        last = ", ".join(f"{name} {value:.6g}" for name, value in rows[-1].row.items())
        console.say(f"{len(rows)} snapshots of {self.analysis.of} at the level {self.level:g}")
        console.say(f"the last: {last}")
        wrote = f"wrote {self.target / STEM}.csv and .h5"
        console.say(f"{wrote}; {kept}" if kept else wrote)

    def _locked(self, console: Console) -> ExitStack:
        held = ExitStack()
        if self._must_lock:
            held.callback(Folder(self.target, console.say).release)
        return held


class _Reader:
    """A rank that cannot read goes on with what it has, since the others would wait for it."""

    def __init__(self, plan: _Plan, snapshot: Snapshot, box: Box, comm: MPI.Intracomm) -> None:
        self._plan, self._path, self._box, self._comm = plan, snapshot.path, box, comm
        self._fault: Exception | None = None

    def grain_readers(self) -> dict[str, Reader]:
        return {name: partial(self._read, dataset) for name, dataset in self._plan.grains.items()}

    def chunks(self) -> Iterator[tuple[Box, Array]]:
        plan, problem, box = self._plan, self._plan.analysis.problem, self._box
        count, in_phase = len(problem.components), 2 * abs(plan.level) + 1
        read_leaders: Reader = partial(self._read, plan.leaders)
        if plan.leaders in plan.grains.values():
            members = len(plan.analysis.family or ())
            read_leaders = members_of(read_leaders, problem.grid, members, box, self._comm)
        try:
            with open_hdf5(self._path) as file:
                for piece in pieces(box_shape(box), max(CHUNK_VALUES // count, 1)):
                    part, values = moved(piece, box, 1), np.zeros((count, *box_shape(piece)))
                    by_field = problem.by_field(values)
                    for field, name in plan.datasets.items():
                        by_field[field][...] = file[name][..., *part]
                    if plan.leaders:
                        leaders = read_leaders(part)
                        for number, place in enumerate(plan.analysis.family or (), 1):
                            values[place][leaders == number] = in_phase
                    if plan.masks:
                        stored = (
                            file[name][..., *part].reshape(-1, *values.shape[1:])
                            for name in plan.masks
                        )
                        values[:, np.isnan(np.concatenate([*stored])).all(axis=0)] = np.nan
                    yield part, values
        except (OSError, KeyError, RuntimeError) as error:
            self._fault = error

    def _read(self, dataset: str | None, box: Box) -> Array:
        try:
            with open_hdf5(self._path) as file:
                return np.asarray(file[dataset][box], float)
        except (OSError, KeyError, RuntimeError) as error:
            self._fault = error
            return np.zeros(box_shape(box))

    def raise_any_fault(self) -> None:
        if self._fault:
            cause = f"cannot be read{on_this_host(self._comm)} ({self._fault})"
            raise InputError(f"{self._path} {cause}")


def _stored_case(folder: Path, overrides: Sequence[str]) -> Case:
    """Without its scheme, whose file may be gone."""
    return load_case(Layout(folder).case, ["time.scheme=none", *overrides])


def _among(snapshot: Snapshot, times: Sequence[float]) -> bool:
    return any(math.isclose(snapshot.time, time, rel_tol=1e-12) for time in times)


def _grain_sources(case: Case, analysis: Analysis, snapshots: Sequence[Snapshot]) -> dict[str, str]:
    """The dataset of each variable such as grain(eta) that all snapshots hold."""
    found = {name: name for name in set.intersection(*(set(each.grains) for each in snapshots))}
    formulas = {tree: name for name, tree in (case.output_fields or {}).items()}
    for name in (f"grain({family})" for family in case.problem.families):
        if dataset := formulas.get(variable(name)):
            found[name] = dataset
        elif name not in found and any(name in tree.names for tree in analysis.formulas.values()):
            raise InputError(f"needs {name}, which the snapshots do not hold", "analysis")
    return found


def _sources(
    case: Case, analysis: Analysis, grains: Mapping[str, str]
) -> tuple[dict[str, str], str | None]:
    """The dataset of each field that is needed; or else the one that tells a family's grains."""
    problem, places = case.problem, set(analysis.components)
    needed = [name for name, own in problem.fields.items() if places.intersection(own)]
    if case.output_fields is None:
        return {name: name for name in needed}, None
    stored = {tree: name for name, tree in case.output_fields.items()}
    plain_fields = {
        name: problem.parse(name, name) for name in needed if name not in problem.families
    }
    datasets = {name: stored[tree] for name, tree in plain_fields.items() if tree in stored}
    if len(datasets) == len(needed):
        return datasets, None
    used = {name for tree in analysis.integrals.values() for name in tree.names}
    if analysis.family and used.issubset(grains):
        numbers = grains.get(f"grain({analysis.of.strip()})")
        if leaders := numbers or stored.get(problem.parse(f"argmax({analysis.of})", "of")):
            return {}, leaders
    absent = ", ".join(name for name in needed if name not in datasets)
    raise InputError(
        f"needs {absent}, but the snapshots hold only {', '.join(case.output_fields)}, by"
        " output.fields; measure during the run with an [analysis] section",
        "analysis",
    )


def _own_box(shape: tuple[int, ...], comm: MPI.Intracomm) -> Box:
    """Rows stay whole unless there are too few of them: they are what a file gives fastest."""
    split, left = [], comm.size
    for length in shape[:-1]:
        split.append(max(n for n in range(1, min(length, left) + 1) if left % n == 0))
        left //= split[-1]
    split.append(left)
    cuts = zip(shape, map(int, np.unravel_index(comm.rank, split)), split, strict=True)
    return tuple(slice(n * at // parts, n * (at + 1) // parts) for n, at, parts in cuts)
