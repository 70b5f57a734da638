"""The work between two convolutions. Each row goes through all of it while it is in the cache."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from operator import add

import numpy as np

from sifrk_mpi.core.arrays import Array, Box, box_shape
from sifrk_mpi.engine.clock import Clock
from sifrk_mpi.engine.convolution.layout import Block, BlockLayout
from sifrk_mpi.engine.memory import CACHE_LINE
from sifrk_mpi.engine.pointwise.operations import Lines, Pointwise, first_cells
from sifrk_mpi.jit import (
    Callee,
    Code,
    Given,
    Pointer,
    Reduction,
    Routine,
    Value,
    Variable,
    bind,
    where,
)

OnRows = Callable[[Lines], Routine]
OnArrays = Callable[[Array, Box], None]


class RowOperations:
    """A fused list of operations on arrays. Calling it applies them to one chunk of the block."""

    def __init__(self, rows: "RowKernels") -> None:
        self._rows = rows
        self.prepare: Callable[[], None] = lambda: None
        self._runs: list[list[tuple[Block, OnRows]] | tuple[Block, OnArrays]] = []
        self._bound: dict[tuple[int, Lines], Routine] = {}

    def __bool__(self) -> bool:
        return bool(self._runs)

    def on_rows(self, array: Block, work: OnRows) -> None:
        """`work` gives a routine that is called with a row of the array and its index."""
        if not (self._runs and isinstance(run := self._runs[-1], list)):
            self._runs.append(run := [])
        run.append((array, work))

    def on_arrays(self, array: Block, work: OnArrays) -> None:
        """`work` is called with the array's cells in the chunk, and the chunk."""
        self._runs.append((array, work))

    def __call__(self, chunk: Box) -> None:
        self.prepare()
        rows = self._rows
        lines, (planes, count, _) = rows.lines(chunk), box_shape(chunk)
        for n, run in enumerate(self._runs):
            if isinstance(run, tuple):
                run[1](run[0].cells[:, *chunk], chunk)
                continue
            if (n, lines) not in self._bound:
                self._bound[n, lines] = rows.over(run, lines, planes, count)
            self._bound[n, lines](rows.layout.offset(chunk))
        rows.clock.charge("pointwise")


class RowKernels:
    """Makes the routines that work on rows of the block `box`."""

    def __init__(self, layout: BlockLayout, box: Box, pointwise: Pointwise, clock: Clock) -> None:
        self.layout, self._box, self._pointwise, self.clock = layout, box, pointwise, clock
        self._lines: dict[tuple[int, ...], Lines] = {}
        self.not_finite = np.zeros(1, np.int64)
        self._finite = np.zeros(Reduction.LANES)

    def in_grid(self, chunk: Box) -> Box:
        """The chunk's cells, on the grid's own axes."""
        pairs = zip(chunk[-len(self._box) :], self._box, strict=True)
        return tuple(slice(a.start + b.start, a.stop + b.start) for a, b in pairs)

    def lines(self, chunk: Box) -> Lines:
        planes, count, length = shape = box_shape(chunk)
        if shape not in self._lines:
            cells = np.zeros((planes * count, 1, 3), np.int64)
            weights = np.ones((planes * count, 1), self.layout.dtype)
            self._lines[shape] = Lines(length, self.layout.pitch, cells, weights)
        if self._pointwise.uses_cells:
            self._lines[shape].cells[:, 0] = first_cells(self.in_grid(chunk))
        return self._lines[shape]

    def over(
        self, run: Sequence[tuple[Block, OnRows]], lines: Lines, planes: int, count: int
    ) -> Routine:
        routines = [work(lines) for _, work in run]
        pairs = zip(run, routines, strict=True)
        table = [(each.function, each.operands, array.address) for (array, _), each in pairs]
        plane, row, _ = (stride * self.layout.dtype.itemsize for stride in self.layout.strides)
        routine = bind(
            _over_rows,
            offset=Given(),
            shape=[planes, count, len(table)],
            strides=[plane, row],
            table=np.array(table, np.int64),
        )
        routine.keep(routines)
        return routine

    def sum(self, target: Block, sources: Sequence[Block], weights: Array) -> OnRows:
        """`weights` is [source, component]."""
        table = np.empty((self.layout.components, len(sources)), self.layout.dtype)
        table.T[...] = weights
        apart = [(source.address - target.address) // table.itemsize for source in sources]
        return partial(self._bind, _sum, apart=apart, weights=table)

    def check_finite(self, lines: Lines) -> Routine:
        """Sets `not_finite` if it finds such a value."""
        return self._bind(_check_finite, lines, found=self.not_finite)

    def count_finite(self, lines: Lines) -> Routine:
        return self._bind(_count_finite, lines, counts=self._finite)

    def take_count(self) -> int:
        """Of the finite values that were counted since the last call."""
        count, self._finite[:] = int(self._finite.sum()), 0
        return count

    def _bind(self, kernel: Callable[..., None], lines: Lines, **own: object) -> Routine:
        shape = [self.layout.components, lines.pitch, lines.length]
        return bind(kernel, line=Given(self.layout.dtype), shape=shape, **own)


def _over_rows(
    code: Code, offset: Value, shape: list[Value], strides: list[Value], table: Pointer
) -> None:
    planes, rows, routines = shape
    with code.flushing_subnormals():
        for z in code.range(0, planes):
            for y in code.range(0, rows):
                place = offset + z * strides[0] + y * strides[1]
                for n in code.range(0, 3 * routines, 3):
                    Callee(table[n], table[n + 1])(table[n + 2] + place, z * rows + y)


def _sum(
    code: Code, line: Pointer, shape: list[Value], apart: list[Value], weights: Pointer
) -> None:
    (components, pitch, length), count = shape, CACHE_LINE // line.dtype.itemsize
    for k in code.range(0, components):
        row, factors = line + k * pitch, [weights[k * len(apart) + n] for n in range(len(apart))]
        for x in code.range(0, length, count):
            first, *others = (
                factor * row.load(x + far, count)
                for factor, far in zip(factors, apart, strict=True)
            )
            row.store(x, sum(others, first))


def _check_finite(code: Code, line: Pointer, shape: list[Value], found: Pointer) -> None:
    """Zero times a finite number is zero, and times any other is NaN."""
    (components, pitch, length), wide = shape, 4 * line.width
    zeros = {count: Variable(line.load(0, 1).shuffled([0] * count) * 0) for count in (wide, 1)}
    for k in code.range(0, components):
        for x, count in code.vectors(0, length, wide):
            zeros[count].value += line.load(k * pitch + x, count) * 0
    for zero in zeros.values():
        with code.when(zero.value.compare("!=", 0).any()):
            found.store(0, code.index(1))


def _count_finite(code: Code, line: Pointer, shape: list[Value], counts: Pointer) -> None:
    (components, pitch, length), total = shape, Reduction(counts, add, 0.0)
    for k in code.range(0, components):
        for x, count in code.vectors(0, length, Reduction.LANES):
            v = line.load(k * pitch + x, count)
            total.include(where(abs(v) < math.inf, v.constant(1), 0))
    total.finish()
