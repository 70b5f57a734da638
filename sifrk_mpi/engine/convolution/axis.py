"""The convolution along one axis of a rank's block."""

import math
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from sifrk_mpi.engine.contract import Task
from sifrk_mpi.engine.convolution import taps
from sifrk_mpi.engine.convolution.halos import Halos, reach
from sifrk_mpi.engine.convolution.layout import Layout, X, Y, edges
from sifrk_mpi.engine.convolution.needs import (
    buffer_pitch,
    halo_bytes,
    kernels,
    mirrors_suffice,
    most_layers,
)
from sifrk_mpi.engine.convolution.storage import Block
from sifrk_mpi.engine.convolution.weights import image_offset
from sifrk_mpi.engine.memory import aligned
from sifrk_mpi.formula.tree import Array
from sifrk_mpi.jit import bind
from sifrk_mpi.jit.compiler import vector_lanes
from sifrk_mpi.model.grid import AXES, Box

_TURNS = range(-2, 3)  # A wrapped kernel reaches two lengths of the axis at most.


class Axis:
    """`comm` holds the ranks along it, and `largest` is the layout of the fullest of all ranks."""

    def __init__(
        self,
        task: Task,
        centres: Sequence[float],
        index: int,
        comm: MPI.Intracomm,
        layout: Layout,
        largest: Layout,
    ) -> None:
        self._task, self.index, self.comm, self._layout = task, index, comm, layout
        self.walls, length = task.grid.walls[X - index], task.grid.points[X - index]
        self._edges, self._largest = tuple(edges(length, comm.size)), largest
        self._halo_bytes = halo_bytes(task, index, largest)
        self.halos = Halos(comm, index, layout, self._halo_bytes) if comm.size > 1 else None
        self._others = [axis for axis in range(3) if axis != index]
        self._pitch = 1 if index == X else buffer_pitch(layout)
        self._apart = vector_lanes(task.dtype) if index == X else 1
        self._job = np.zeros(len(taps.Job._fields), np.int64)
        self._buffer = aligned((0, 0), task.dtype)
        self._span: float | None = None
        self._images = np.zeros((len(centres), len(_TURNS)))
        for offsets, component, centre in zip(self._images, task.components, centres, strict=True):
            values = component.grid.boundary_values.get(AXES[X - index])
            if values and mirrors_suffice(component):
                held = [value - centre for value in values]
                offsets[:] = [image_offset(turn, self.walls, held) for turn in _TURNS]
        self._has_values = self._images.any()
        if index == X:
            self._routine = bind(taps.along_rows, words=self._job, dtype=task.dtype)
        else:
            self._routine = bind(
                taps.across_rows, words=self._job, dtype=task.dtype, pitch=self._pitch
            )

    def prepare(self, span: float, walls: Array | float) -> None:
        """For exp(span L), between walls that hold `walls[component]` times their values."""
        if span != self._span:
            self._make_tables(span)
        if self._has_values:
            self._offsets.T[...] = self._images[:, self.reach.turns - _TURNS.start].T * walls

    def _make_tables(self, span: float) -> None:
        self._span, dtype = span, self._task.dtype
        each = kernels(self._task, self.index, span)
        self.radii = [len(weights) - 1 for weights in each]
        self.reach = needs = reach(max(self.radii), self._edges, self.comm.rank, self.walls, dtype)
        margin = self._layout.whole_lines(needs.radius * self._pitch)
        spare = taps.BLOCK * max(self._pitch, self._layout.whole_lines(1))
        size = 2 * margin + self._layout.shape[self.index] * self._pitch + spare
        if size > self._buffer.shape[1]:
            del self._buffer
            self._buffer = aligned((1 + (self.index == X), self._layout.whole_lines(size)), dtype)
        buffers = [self._buffer[n, margin:].ctypes.data for n in (0, -1)]
        self._offsets = np.zeros((len(each), 2 * needs.radius), dtype)
        self._tables, self._words = [], []
        for weights, radius, offsets in zip(each, self.radii, self._offsets, strict=True):
            groups, order = taps.grouping(radius, self._apart)
            margins = (t[needs.radius - radius :] for t in (needs.margins, needs.signs, offsets))
            self._tables.append(tables := (*margins, groups, weights[order]))
            self._words.append((radius, *(table.ctypes.data for table in tables), *buffers))

    @property
    def trades(self) -> bool:
        return bool(self.halos and self.reach.radius)

    @property
    def room(self) -> float:
        """For the halos of how many lines."""
        if not self.trades:
            return math.inf
        layers = most_layers(self._edges[-1], self.reach.radius)
        return self._halo_bytes // (layers * self._layout.components * self._task.dtype.itemsize)

    def chunks(self, whole_rows: bool) -> list[Box]:
        """Boxes that span this axis, and x if asked. All ranks along it cut theirs alike."""
        layout, axes = self._layout, (self.index, X) if whole_rows else (self.index,)
        row = layout.strides[Y] if whole_rows else 1
        lines = max(layout.chunk_cells // self._largest.shape[self.index], layout.panel)
        return layout.chunks(axes, int(min(lines, self.room)) // row)

    def sends_from(self, chunk: Box) -> bool:
        part = chunk[self.index]
        runs = (run for runs in self.reach.sends.values() for run in runs)
        return any(run.start < part.stop and part.start < run.stop for run in runs)

    def convolve(self, source: Block, target: Block, chunk: Box, halo: Array | None) -> None:
        layout, (outer, inner) = self._layout, self._others
        strides, offset, step = layout.strides, layout.offset(chunk), source.rows.strides[0]
        counts = [part.stop - part.start for part in chunk]
        lines = [n for axis in (self.index, outer, inner) for n in (counts[axis], strides[axis])]
        lines.append(strides[outer] if counts[X] == layout.shape[X] else counts[X])
        for k, words in enumerate(self._words):
            if source is target and not self.radii[k]:
                continue
            beyond = (0, 0, 0)
            if halo is not None:
                beyond = halo[0, k].ctypes.data, halo[0].size, halo.shape[-1]
            places = source.address + offset + k * step, target.address + offset + k * step
            self._job[:] = (*places, *lines, *beyond, *words)
            self._routine()
