"""What can be said of a case without running it, and the lines that say it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from itertools import product

from sifrk_mpi.case import Case
from sifrk_mpi.engine.contract import Method
from sifrk_mpi.initial import open_components
from sifrk_mpi.initial.extent import survey
from sifrk_mpi.initial.field import pieces
from sifrk_mpi.job.memory import field_bytes
from sifrk_mpi.model.grid import Box
from sifrk_mpi.model.stabilization import Extent
from sifrk_mpi.output.checkpoints import KEPT
from sifrk_mpi.solver.setup import Setup, prepare

_ROW_BYTES = 130
_PIECE_CELLS = 2**20
_MOST_PIECES = 256


def disk_bytes(case: Case) -> int:
    """The most that the folder holds: a new checkpoint is written before the oldest goes."""
    step = case.options.step if case.options.tolerance is None else None
    rows = math.ceil(case.end / step / case.history_every) if step else 0
    return (len(case.snapshot_times) + KEPT + 1) * field_bytes(case) + rows * _ROW_BYTES


def dry_setup(case: Case, method: Method) -> tuple[Setup, Extent, bool]:
    """The set-up of a run, how far its data reach, and whether a huge grid was only sampled."""
    problem, shape = case.problem, case.problem.grid.shape
    sampled = math.prod(shape) > _MOST_PIECES * _PIECE_CELLS
    boxes = list(_sample(shape) if sampled else pieces(shape, _PIECE_CELLS))
    with ExitStack() as stack:
        fields = [stack.enter_context(closing(f)) for f in open_components(case.initial, problem)]
        readers, extent = survey(fields, [field.read for field in fields], problem, boxes)
        warnings = [warning for field in fields for warning in field.warnings]
        setup = prepare(problem, case.options, method, extent, readers, (0.0, case.end), warnings)
    return setup, extent, sampled and not all(f.known_range or f.rescale for f in fields)


def describe(case: Case, process_grid: Sequence[int]) -> dict[str, str]:
    grid, ranks = case.problem.grid, math.prod(process_grid)
    walls = ", ".join(grid.boundary) if len(set(grid.boundary)) > 1 else grid.boundary[0]
    steps = (
        f"step {case.options.step:g}"
        if case.options.tolerance is None
        else f"tolerance {case.options.tolerance:g}"
    )
    return {
        "case": case.name,
        "grid": f"{_product(grid.points)}, {walls}, {case.options.precision}",
        "time": f"{case.options.scheme.name}, {steps}, to t = {case.end:g}",
        "ranks": f"{ranks}, process grid {_product(process_grid)}",
    }


def verdict(bounds: Sequence[float], kappa: float, guaranteed: bool, reason: str) -> dict[str, str]:
    return {
        "bounds": f"[{bounds[0]:.7g}, {bounds[1]:.7g}], kappa = {kappa:.7g}",
        "guaranteed": f"{'yes' if guaranteed else 'no'}: {reason}",
    }


def aligned(lines: Mapping[str, str]) -> str:
    indented = {name: text.replace("\n", f"\n{'':<12}") for name, text in lines.items()}
    return "\n".join(f"{name:<12}{text}" for name, text in indented.items())


def _sample(shape: tuple[int, ...]) -> Iterator[Box]:
    """Blocks on a lattice that takes in the corners and the centre of the grid."""
    side, blocks = round(_PIECE_CELLS ** (1 / len(shape))), 5
    starts = [{max(n - side, 0) * k // (blocks - 1) for k in range(blocks)} for n in shape]
    cuts = (
        [slice(at, min(at + side, n)) for at in sorted(along)]
        for along, n in zip(starts, shape, strict=True)
    )
    return product(*cuts)


def _product(counts: Sequence[int]) -> str:
    return " x ".join(map(str, counts))
