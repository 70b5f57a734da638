"""Everything that a run writes, in an order that a kill at any moment cannot spoil."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from time import monotonic
from typing import Literal

import numpy as np
from mpi4py import MPI

from sifrk_mpi.analysis import measure
from sifrk_mpi.analysis.derivatives import Derivatives
from sifrk_mpi.analysis.store import Store
from sifrk_mpi.case import Case
from sifrk_mpi.case.outputs import SAME_TIME
from sifrk_mpi.core.arrays import Reader
from sifrk_mpi.core.collective import on_root
from sifrk_mpi.job.estimate import series_contents
from sifrk_mpi.job.request import Console
from sifrk_mpi.job.summary import Summary
from sifrk_mpi.output.atomic import publish, replace_text
from sifrk_mpi.output.checkpoints import Record
from sifrk_mpi.output.contents import Contents
from sifrk_mpi.output.fields import Frame, write_frame
from sifrk_mpi.output.folder import Folder, write_summary
from sifrk_mpi.output.history import (
    append_history,
    cut_history,
    history_columns,
    kept_columns,
    start_history,
)
from sifrk_mpi.output.layout import CASE_HEADER, SERIES, Layout, Series
from sifrk_mpi.solver.solver import Solver
from sifrk_mpi.solver.state import State

SUMMARY_SECONDS = 30.0

Product = Series | Literal["analysis"]


class Recorder:
    """Every method but `fail` is collective. Only rank 0 has the `folder`."""

    def __init__(
        self,
        case: Case,
        solver: Solver,
        layout: Layout,
        folder: Folder | None,
        summary: Summary,
        console: Console,
        tableau: str | None,
    ) -> None:
        self._case, self._solver, self._layout, self._folder = case, solver, layout, folder
        self._console, self._tableau, self.summary = console, tableau, summary
        self._case_text = f"{CASE_HEADER}\n\n{case.toml(solver.setup)}"
        self._columns = history_columns(case.problem)
        self._analysis = Store(layout.root, case.analysis, publish) if case.analysis else None
        self._everything = Contents(case.problem, solver.dtype)
        self._rows: list[list[float]] = []
        self._history_step = -1
        self._listed = dict.fromkeys(SERIES, 0)
        self._summary_due = 0.0
        self._warned = set(solver.warnings)  # The banner has those so far.
        self.times: dict[Product, list[float]] = {"snapshot": [], "slice": [], "analysis": []}
        self.analysis_row: dict[str, float] = {}
        self.write_seconds = 0.0
        """The longest that a file of fields has taken."""
        self.slice_and_analysis_seconds = 0.0
        """The longest that the slice and the analysis of one time have taken."""

    def start(self) -> None:
        def create(folder: Folder) -> None:
            folder.clear()
            replace_text(self._layout.case, self._case_text)
            start_history(self._layout.history, self._columns)
            if self._analysis:
                self._analysis.start()
            self._write_summary()

        self._on_root(create)
        self.row()

    def resume(self, past: Record) -> None:
        """Take the folder back to the moment of the checkpoint."""
        self.times = {
            "snapshot": past.snapshot_times,
            "slice": past.slice_times,
            "analysis": past.analysis_times,
        }
        self.analysis_row = past.analysis_row if self._analysis else {}
        self._history_step, self.write_seconds = past.history_step, past.write_seconds
        step, history, warn = self._solver.step_count, self._layout.history, self._console.warn

        def rewind(folder: Folder) -> None:
            folder.rewind(step, {series: len(self.times[series]) for series in SERIES})
            replace_text(self._layout.case, self._case_text)
            if not history.exists() or not history.stat().st_size:
                start_history(history, self._columns)
            self._columns = kept_columns(history, self._columns)
            if cut_history(history, past.history_step) != past.history_step:
                warn(f"{history} has lost rows before step {step}")
            if self._analysis and (loss := self._analysis.cut(max([-1, *past.analysis_times]))):
                warn(loss)
            self._write_summary()

        self._write_listings(*SERIES)
        self._on_root(rewind)

    def columns(self) -> dict[str, float]:
        """The present state, by the names of the history's columns."""
        state = self._solver.state
        known, column = dict(vars(state)), self._solver.problem.view.column
        for name, figures in state.fields.items():
            known |= {column(name, figure): value for figure, value in figures._asdict().items()}
        return {name: known[name] for name in history_columns(self._solver.problem)}

    def row(self) -> None:
        """Add the present state to the history, once. It reaches the file at the next `flush`."""
        if self._history_step < self._solver.step_count:
            self._history_step = self._observed().step
            if self._folder:
                known = self.columns()
                self._rows.append([known[name] for name in self._columns])

    def pass_on_warnings(self) -> None:
        """Those that the solver has found on the way."""
        for warning in self._solver.warnings:
            self._warn_once(warning, warning)

    def flush(self) -> None:
        self._on_root(lambda _: self._write_small_files())

    def is_new(self, product: Product) -> bool:
        """Whether it is not yet stored for any time, as when a resume has added it."""
        return not (self.analysis_row if product == "analysis" else self.times[product])

    def store(self, products: Iterable[Product]) -> None:
        """Store each for the present time, once."""
        time, seconds = self._solver.time, 0.0
        for product in products:
            times, began = self.times[product], monotonic()
            if not self.is_new(product) and same_time(times[-1], time):
                continue
            self._observed()
            if product == "analysis":
                self._analyse()
            else:
                self._add_to(product)
            if product != "snapshot":
                seconds += monotonic() - began
        self.slice_and_analysis_seconds = max(self.slice_and_analysis_seconds, seconds)

    def checkpoint(self) -> None:
        solver = self._solver
        self._observed()
        self.summary.gather()

        def prepare(_: Folder) -> None:
            """A resume expects all rows up to its checkpoint, so those go to disk first."""
            self._write_rows(sync=True)
            if self._analysis:
                self._analysis.sync()

        self._on_root(prepare)
        record = Record(
            name=self._case.name,
            case=self._case_text,
            tableau=self._tableau,
            restart=solver.restart_state(),
            snapshot_times=self.times["snapshot"],
            history_step=self._history_step,
            extremes=solver.problem.view.shown(self.summary.extremes),
            phases=self.summary.phases,
            write_seconds=self.write_seconds,
            slice_times=self.times["slice"],
            analysis_times=self.times["analysis"],
            analysis_row=self.analysis_row,
        )
        path = self._layout.checkpoint(solver.step_count)
        self._write(path, self._everything, on_root(solver.comm, record.encode))
        self.summary.checkpoint_step = solver.step_count

        def tidy(folder: Folder) -> None:
            folder.prune_checkpoints()
            self._write_summary()

        self._on_root(tidy)
        self._write_listings(*SERIES)

    def close(self, status: str, message: str = "") -> None:
        self.checkpoint()
        self.pass_on_warnings()
        self.summary.gather()
        self._on_root(lambda _: self._write_summary(status, message))

    def fail(self, message: str) -> None:
        """Record a failure, as far as the disk allows. Any one rank may do so."""
        if self._folder and not self._folder.lock.held():
            return
        with suppress(OSError):
            for path in self._layout.leftovers():
                path.unlink()
        with suppress(OSError):
            self._write_rows()
        with suppress(OSError):
            self._write_summary("failed", message)
        with suppress(OSError):
            if self._analysis:
                self._analysis.sync()

    def _add_to(self, series: Series) -> None:
        case, times = self._case, self.times[series]
        contents = series_contents(case, series)
        for warning in contents.losses(self._solver.state.fields):
            self._warn_once(warning, warning)
        self._write(self._layout.frame(series, len(times)), contents)
        times.append(self._solver.time)
        # The list is rewritten whole, so a long one is not rewritten for each new entry.
        if len(times) > 1.01 * self._listed[series]:
            self._write_listings(series)

    def _analyse(self) -> None:
        solver, analysis, store = self._solver, self._case.analysis, self._analysis
        assert analysis and store
        bounds = solver.setup.bounds_by_field(solver.problem)
        numbers, box = solver.grain_readers(), solver.box
        with self._as_output():
            numbers |= self._readers(analysis.derivatives)
            found = measure(
                analysis, solver.chunks(), box, solver.time, bounds, solver.comm, numbers
            )
        for warning in found.warnings:
            self._warn_once(warning, warning)
        self._on_root(lambda _: store.append(found))
        self.times["analysis"].append(solver.time)
        self.analysis_row = found.row

    def _readers(self, derivatives: Derivatives) -> dict[str, Reader]:
        solver = self._solver
        return derivatives.readers(solver.chunks(), solver.box, solver.time, solver.comm)

    def _observed(self) -> State:
        """The state, which also makes sure that no field with a NaN is stored."""
        state = self._solver.state
        self.summary.observe(state)
        if excess := self.summary.excess():
            self._warn_once("bounds", f"by step {state.step} (t = {state.time:g}), {excess}")
        return state

    def _warn_once(self, topic: str, text: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            on_root(self._solver.comm, lambda: self._console.warn(text))

    def _on_root(self, work: Callable[[Folder], object]) -> None:
        def checked() -> None:
            assert self._folder
            self._folder.lock.check()
            work(self._folder)

        with self._as_output():
            on_root(self._solver.comm, checked)

    @contextmanager
    def _as_output(self) -> Iterator[None]:
        """Count the time as output, also that of the transforms for it."""
        began, before = monotonic(), dict(self._solver.timings)
        yield
        self._solver.timings.update(before)
        self.summary.output_seconds += monotonic() - began

    def _write(self, path: Path, contents: Contents, record: bytes = b"") -> None:
        self.flush()
        solver, began = self._solver, monotonic()
        numbers = solver.grain_readers() if contents.grains else {}
        for name in contents.grains if contents.dtype == np.float32 else ():
            largest = np.fmax.reduce(abs(numbers[name](solver.box)), None, initial=0)
            if solver.comm.allreduce(largest, MPI.MAX) > 2**24:
                advice = "set output.precision = float64"
                self._warn_once(name, f"{name} has numbers that float32 rounds; {advice}")
        with self._as_output():
            numbers |= self._readers(contents.derivatives)
            frame = Frame(
                contents, solver.time, solver.step_count, solver.chunks(), record, numbers
            )
            write_frame(path, frame, solver.comm, self._case.output_hints)
        seconds = solver.comm.allreduce(monotonic() - began, MPI.MAX)
        if self.summary.checkpoint_step is not None:
            self.write_seconds = max(self.write_seconds, seconds)
        elif not contents.plane:  # until a checkpoint is timed, go by a snapshot and its size
            self.write_seconds = seconds * max(self._everything.bytes / contents.bytes, 1)

    def _write_small_files(self) -> None:
        self._write_rows()
        if monotonic() > self._summary_due:
            self._write_summary()

    def _write_rows(self, sync: bool = False) -> None:
        if self._rows or sync:
            append_history(self._layout.history, self._rows, sync)
            self._rows.clear()

    def _write_listings(self, *which: Series) -> None:
        def write(folder: Folder) -> None:
            for series in which:
                folder.write_listing(series, self._listed[series])

        self._listed |= {series: len(self.times[series]) for series in which}
        self._on_root(write)

    def _write_summary(self, status: str = "running", message: str = "") -> None:
        write_summary(self._layout, self.summary.table(status, message))
        self._summary_due = monotonic() + SUMMARY_SECONDS


def same_time(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=SAME_TIME)


def timetable(case: Case) -> dict[float, list[Product]]:
    """What is stored at each time, in rising order. Steps land on these times."""
    wanted: dict[Product, Sequence[float]] = {
        "snapshot": case.snapshot_times,
        "slice": case.slices.times if case.slices else (),
        "analysis": case.analysis_times,
    }
    table: dict[float, list[Product]] = {}
    for product, times in wanted.items():
        for time in times:
            table.setdefault(time, []).append(product)
    return dict(sorted(table.items()))
