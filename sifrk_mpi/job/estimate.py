"""What can be said of a case without running it: its set-up, its steps and its disk space."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from itertools import pairwise, product

import numpy as np

from sifrk_mpi.accuracy.budget import checkpoint_bytes
from sifrk_mpi.accuracy.verdict import early_look
from sifrk_mpi.case import Case
from sifrk_mpi.core.arrays import Box, Reader, pieces
from sifrk_mpi.engine.contract import Method
from sifrk_mpi.grains import tracked_families
from sifrk_mpi.initial import open_components
from sifrk_mpi.initial.extent import survey
from sifrk_mpi.job.memory import field_bytes
from sifrk_mpi.output.checkpoints import KEPT
from sifrk_mpi.output.contents import Contents
from sifrk_mpi.output.history import history_columns
from sifrk_mpi.output.layout import Series
from sifrk_mpi.stepping.control import StepControl
from sifrk_mpi.stepping.schedule import full_steps_time
from sifrk_mpi.stepping.setup import Setup, prepare

_NUMBER_BYTES = 20  # in a CSV file
_FILE_BYTES = 6000  # an HDF5 file's header, and its entry in the series
_PIECE_CELLS = 2**20
_MOST_PIECES = 256


def step_count(case: Case, control: StepControl) -> int | None:
    """About how many steps the run takes to its end; None if they adapt."""
    if control.tolerances:
        return None
    steps, time = 0.0, 0.0
    if control.ramp and control.ramp[0] < control.step:
        # In the ramp τ(t) = max(first, growth t), until that reaches the full step.
        first, growth = control.ramp
        early, time = (min(step / growth, case.end) for step in (first, control.step))
        steps = early / first + math.log(time / early) / math.log1p(growth)
    times = landings(case)
    if control.schedule:
        times = [full_steps_time(control.schedule, each) for each in times]
    spans = pairwise(sorted({time, *(each for each in times if each > time)}))
    whole = sum(math.ceil((until - start) / control.step - 1e-6) for start, until in spans)
    return math.ceil(steps) + sum(0 < each <= time for each in times) + whole


def landings(case: Case) -> list[float]:
    slices = case.slices.times if case.slices else ()
    return sorted({*case.snapshot_times, *case.analysis_times, *slices})


def series_contents(case: Case, series: Series) -> Contents:
    """What each snapshot holds, or each slice."""
    plane = (case.slices.axis, case.slices.index) if case.slices and series == "slice" else None
    formulas, grains = case.output_fields, [f"grain({n})" for n in tracked_families(case.problem)]
    if formulas:
        grains = [name for name in grains if any(name in tree.names for tree in formulas.values())]
    return Contents(case.problem, np.dtype(case.output_precision), formulas, plane, grains)


def stored_series(case: Case) -> dict[str, tuple[int, int]]:
    """The number of files of each kind that the run keeps, and the bytes of values in one."""
    series = {"snapshots": (len(case.snapshot_times), series_contents(case, "snapshot").bytes)}
    if case.slices:
        series["slices"] = len(case.slices.times), series_contents(case, "slice").bytes
    return series


def disk_bytes(case: Case, setup: Setup) -> int:
    """The most that the folder holds: a new checkpoint is written before the oldest goes.

    Left out, since only the run can tell: domains' volumes, and the history of adaptive steps.
    """
    checkpoint = field_bytes(case) + checkpoint_bytes(case.problem, case.accuracy)
    files = [*stored_series(case).values(), (KEPT + 1, checkpoint)]
    rows = (step_count(case, setup.control) or 0) // case.history_every + 2
    numbers = rows * len(history_columns(case.problem))
    if case.analysis:
        shells = max(case.problem.grid.points)
        numbers += len(case.analysis_times) * (len(case.analysis.columns) + shells)
    return sum(count * (size + _FILE_BYTES) for count, size in files) + numbers * _NUMBER_BYTES


def dry_setup(case: Case, method: Method) -> tuple[Setup, str | None, bool]:
    """A run's set-up, the error in an early look, and whether a huge grid was only sampled."""
    with dry_data(case, method) as (setup, readers, sampled):
        return *early_look(setup, readers, landings(case), case.accuracy), sampled


@contextmanager
def dry_data(case: Case, method: Method) -> Iterator[tuple[Setup, Sequence[Reader], bool]]:
    problem, shape = case.problem, case.problem.grid.shape
    cells = _PIECE_CELLS // len(problem.components)
    sampled = math.prod(shape) > _MOST_PIECES * cells
    boxes = list(_sample(shape, cells) if sampled else pieces(shape, _PIECE_CELLS))
    with ExitStack() as stack:
        fields = [stack.enter_context(closing(f)) for f in open_components(case.initial, problem)]
        readers, extent = survey(fields, [field.read for field in fields], problem, boxes)
        warnings = [warning for field in fields for warning in field.warnings]
        setup = prepare(problem, case.options, method, extent, case.end, warnings)
        yield setup, readers, sampled and not all(f.known_range or f.rescale for f in fields)


def _sample(shape: tuple[int, ...], cells: int) -> Iterator[Box]:
    """Blocks on a lattice that takes in the corners and the centre of the grid."""
    side, blocks = round(cells ** (1 / len(shape))), 5
    starts = [{max(n - side, 0) * k // (blocks - 1) for k in range(blocks)} for n in shape]
    cuts = (
        [slice(at, min(at + side, n)) for at in sorted(along)]
        for along, n in zip(starts, shape, strict=True)
    )
    return product(*cuts)
