"""Predictions of what stencils add to a rank's memory, messages and time. Needs no MPI."""

import math
from collections.abc import Sequence
from functools import lru_cache

from sifrk_mpi.engine.contract import Task, Traffic
from sifrk_mpi.engine.stencil.formulas import Formulas, Work
from sifrk_mpi.engine.stencil.passes import Pass, cut_into_passes
from sifrk_mpi.engine.stencil.storage import strides_with_ghosts
from sifrk_mpi.model.grid import AXES

# Nanoseconds on one core of an AMD EPYC Zen 3, in float64: for a cell and each unit of a pass's
# work; for a cell of each array that goes through memory; for a row in a pass; for a ghost cell.
_WORK_NS, _STREAM_NS, _ROW_NS, _GHOST_NS = 0.017, 0.2, 5.0, 2.5
_CALL_SECONDS = 1.5e-5  # Python's part of a sweep
_MONITORS = 2  # evaluations of the rates, that measuring their coefficients is worth
_COMPILER_BYTES, _BYTES_PER_WORK = 6 * 2**20, 2**12
# Arrays along an axis: the coordinates; and with tables in them, and NumPy's work on those.
_COORDINATES, _TABLES = 4, 16


@lru_cache(maxsize=4)
def _formulas_and_passes(task: Task) -> tuple[Formulas, list[Pass], list[Pass], list[Pass]]:
    """Those for the rates, for a term of each component's series, and for a measurement."""
    formulas = Formulas(task)

    def passes(*works: Work) -> list[Pass]:
        return [each for work in works for each in cut_into_passes(work.assignments)]

    stencils = formulas.stencils
    terms = (formulas.chebyshev_term(k, False) for k, op in enumerate(stencils.operators) if op)
    return (
        formulas,
        passes(formulas.sum_with_rates(0)) if stencils.rates else [],
        passes(*terms),
        passes(formulas.measurement()) if formulas.measures else [],
    )


class StencilCost:
    """On a block of this `shape`, along the grid's own axes. All is 0 without stencils."""

    def __init__(self, task: Task, shape: Sequence[int]) -> None:
        self._task, self._shape, self._count = task, shape, len(task.components)
        self.formulas, self._rates, self._series, self._measures = _formulas_and_passes(task)
        self._depth = depth = self.formulas.depth
        strides = strides_with_ghosts(shape, depth, task.dtype)
        self.field_bytes = strides[0] * task.dtype.itemsize if depth else 0
        self._plane_bytes = strides[len(shape) > 1] * task.dtype.itemsize
        cells = math.prod(n + 2 * depth for n in shape)
        self._faces = [cells // (n + 2 * depth) for n in shape]

    @property
    def evaluations(self) -> int:
        """Of the rates, in a step."""
        plan = self._task.plan
        if not self._rates:
            return 0
        if plan.splits:
            return sum(3 * stage.flow.substeps for stage in plan.stages if stage.flow)
        return plan.applications

    def memory(self, split: Sequence[bool]) -> int:
        """Beside the engine's own arrays. `split` tells along which axes there are neighbours."""
        if not self._depth:
            return 0
        formulas, size = self.formulas, self._task.dtype.itemsize
        statics = len(formulas.stencils.statics)
        # The rates have up to two sweeps. Their monitors, not known yet, are about as large.
        passes = [*self._rates * 3, *self._series * 2, *self._measures]
        planes = sum(each.ring for each in passes) + 2 * self._count * (self._depth + 1)
        layers = 4 * self._depth * max(self._count, statics)  # each way, on each side
        messages = sum(layers * face for face, cut in zip(self._faces, split, strict=True) if cut)
        held = (each.grid.held_faces() for each in self._task.components)
        faces = sum(self._faces[-1 - axis] for own in held for axis, *_ in own)
        reads = {name for each in passes for name, _ in each.reads}
        work = sum({each.formulas: each.work for each in passes}.values())
        return (
            (statics + formulas.spare_fields) * self.field_bytes
            + planes * self._plane_bytes
            + (messages + faces) * size
            + (_TABLES if reads.intersection(AXES) else _COORDINATES) * 8 * sum(self._shape)
            + _COMPILER_BYTES
            + _BYTES_PER_WORK * work
        )

    def traffic(self, far_sides: Sequence[int], series_terms: int = 0) -> Traffic:
        """Of a step. Along each axis, so many of a block's sides face another node."""
        rounds = (math.ceil(self._depth / n) for n in self._shape)
        messages = sum(sides * n for sides, n in zip(far_sides, rounds, strict=True))
        cells = sum(sides * face for sides, face in zip(far_sides, self._faces, strict=True))
        one = self._depth * cells * self._task.dtype.itemsize
        trades = Traffic(messages, one * self._count, self.evaluations * bool(messages))
        return joined(trades, Traffic(messages, one, series_terms * bool(messages)))

    def rates_seconds(self, arrays: float) -> float:
        """In a step, if so many arrays go through memory in each evaluation."""
        monitors = _MONITORS * bool(self._task.plan.damping or self._task.plan.explicit)
        return (self.evaluations + monitors) * self._seconds(self._rates, self._count, arrays)

    def series_seconds(self, terms: int) -> float:
        """For so many terms, of whichever component."""
        operators = max(sum(map(bool, self.formulas.stencils.operators)), 1)
        return terms * self._seconds(self._series, operators, 11 / 3) / operators

    def _seconds(self, passes: Sequence[Pass], components: int, arrays: float) -> float:
        cell = _WORK_NS * sum(each.work for each in passes) + _STREAM_NS * components * arrays
        row = cell * self._shape[-1] * self._task.dtype.itemsize / 8 + _ROW_NS * len(passes)
        ghosts = 2 * self._depth * components * sum(self._faces)
        return 1e-9 * (row * math.prod(self._shape[:-1]) + _GHOST_NS * ghosts) + _CALL_SECONDS


def joined(first: Traffic, second: Traffic) -> Traffic:
    """Both kinds of exchange, with their mean size."""
    if not (first.exchanges and second.exchanges):
        return second if second.exchanges else first
    count = first.exchanges + second.exchanges
    messages = sum(each.messages * each.exchanges for each in (first, second))
    sent = sum(each.bytes * each.exchanges for each in (first, second))
    return Traffic(math.ceil(messages / count), sent // count, count)
