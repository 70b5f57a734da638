"""Everything that a run writes, in an order that a kill at any moment cannot spoil."""

from collections.abc import Callable
from contextlib import suppress
from operator import attrgetter
from pathlib import Path
from time import monotonic

from mpi4py import MPI

from sifrk_mpi.case import Case
from sifrk_mpi.job.request import Console
from sifrk_mpi.job.summary import Summary
from sifrk_mpi.output.atomic import replace_text
from sifrk_mpi.output.checkpoints import Record
from sifrk_mpi.output.collective import on_root
from sifrk_mpi.output.fields import write_field
from sifrk_mpi.output.folder import Folder, write_summary
from sifrk_mpi.output.history import append_history, cut_history, start_history
from sifrk_mpi.output.layout import CASE_HEADER, HISTORY_COLUMNS, Layout
from sifrk_mpi.solver.solver import Solver
from sifrk_mpi.solver.state import State

SUMMARY_SECONDS = 30.0
_row = attrgetter(*HISTORY_COLUMNS)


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
        self._rows: list[State] = []
        self._history_step = -1
        self._listed = 0
        self._summary_due = 0.0
        self._warned = False
        self.snapshot_times: list[float] = []
        self.write_seconds = 0.0

    def start(self) -> None:
        def create(folder: Folder) -> None:
            folder.clear()
            replace_text(self._layout.case, self._case_text)
            start_history(self._layout.history)
            self._write_summary()

        self._on_root(create)
        self.row()
        self.snapshot()

    def resume(self, past: Record) -> None:
        """Take the folder back to the moment of the checkpoint."""
        self.snapshot_times, self.write_seconds = past.snapshot_times, past.write_seconds
        self._history_step, step = past.history_step, self._solver.step_count

        def rewind(folder: Folder) -> None:
            folder.rewind(step, len(self.snapshot_times))
            replace_text(self._layout.case, self._case_text)
            if not self._layout.history.exists():
                start_history(self._layout.history)
            if cut_history(self._layout.history, past.history_step) != past.history_step:
                self._console.warn(f"{self._layout.history} has lost rows before step {step}")
            self._write_summary()

        self._list_snapshots()
        self._on_root(rewind)

    def row(self) -> None:
        """Add the present state to the history, once. It reaches the file at the next `flush`."""
        if self._history_step < self._solver.step_count:
            state = self._observed()
            self._history_step = state.step
            if self._folder:
                self._rows.append(state)

    def flush(self) -> None:
        self._on_root(lambda _: self._write_small_files())

    def snapshot(self) -> None:
        self._observed()
        self._write_field(self._layout.snapshot(len(self.snapshot_times)))
        self.snapshot_times.append(self._solver.time)
        # The list is rewritten whole, so a long one is not rewritten for each new entry.
        if len(self.snapshot_times) > 1.01 * self._listed:
            self._list_snapshots()

    def checkpoint(self) -> None:
        self._observed()
        self.summary.gather()
        # A checkpoint vouches for the history before it, so that goes to disk first.
        self._on_root(lambda _: self._write_rows(sync=True))
        record = Record(
            name=self._case.name,
            case=self._case_text,
            tableau=self._tableau,
            restart=self._solver.restart_state(),
            snapshot_times=self.snapshot_times,
            history_step=self._history_step,
            extremes=self.summary.extremes,
            phases=self.summary.phases,
            write_seconds=self.write_seconds,
        )
        encoded = on_root(self._solver.comm, record.encode)
        self._write_field(self._layout.checkpoint(self._solver.step_count), encoded)
        self.summary.checkpoint_step = self._solver.step_count

        def tidy(folder: Folder) -> None:
            folder.prune_checkpoints()
            self._write_summary()

        self._on_root(tidy)
        self._list_snapshots()

    def close(self, status: str, message: str = "") -> None:
        self.checkpoint()
        self.summary.gather()
        self._on_root(lambda _: self._write_summary(status, message))

    def fail(self, message: str) -> None:
        """Leave word of a failure, as far as the disk allows. Any one rank may do so."""
        if self._folder and not self._folder.claim.held():
            return
        with suppress(OSError):
            for path in self._layout.leftovers():
                path.unlink()
        with suppress(OSError):
            self._write_rows()
        with suppress(OSError):
            self._write_summary("failed", message)

    def _observed(self) -> State:
        """The state, which also makes sure that no field with a NaN is stored."""
        state = self._solver.state
        self.summary.observe(state)
        if not self._warned and self.summary.bound_exceeded:
            self._warned = True
            self._console.warn(f"by step {state.step} (t = {state.time:g}), {self.excess()}")
        return state

    def excess(self) -> str:
        (least, most), (low, high) = self.summary.extremes, self._solver.bounds
        return (
            f"u has left its bounds [{low:.7g}, {high:.7g}] by {max(low - least, most - high):.3g};"
            f" {'this is a defect: ' * self._solver.bound_guaranteed}{self._solver.bound_reason}"
        )

    def _on_root(self, work: Callable[[Folder], object]) -> None:
        def checked() -> None:
            assert self._folder
            self._folder.claim.check()
            work(self._folder)

        began = monotonic()
        on_root(self._solver.comm, checked)
        self.summary.output_seconds += monotonic() - began

    def _write_field(self, path: Path, record: bytes = b"") -> None:
        self.flush()
        solver, began = self._solver, monotonic()
        before = dict(solver.timings)
        write_field(path, solver, record)
        solver.timings.update(before)  # transforms for output count as output
        seconds = solver.comm.allreduce(monotonic() - began, MPI.MAX)
        self.summary.output_seconds += seconds
        self.write_seconds = max(self.write_seconds, seconds)

    def _write_small_files(self) -> None:
        self._write_rows()
        if monotonic() > self._summary_due:
            self._write_summary()

    def _write_rows(self, sync: bool = False) -> None:
        if self._rows or sync:
            append_history(self._layout.history, map(_row, self._rows), sync)
            self._rows.clear()

    def _list_snapshots(self) -> None:
        grid, itemsize = self._case.problem.grid, self._solver.dtype.itemsize
        self._on_root(lambda folder: folder.write_series(grid, itemsize, self.snapshot_times))
        self._listed = len(self.snapshot_times)

    def _write_summary(self, status: str = "running", message: str = "") -> None:
        write_summary(self._layout, self.summary.table(status, message))
        self._summary_due = monotonic() + SUMMARY_SECONDS
