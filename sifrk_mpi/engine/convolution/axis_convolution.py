"""The convolution along one axis of a rank's block."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from sifrk_mpi.core.arrays import Array, Box
from sifrk_mpi.engine.contract import Task
from sifrk_mpi.engine.convolution import taps
from sifrk_mpi.engine.convolution.halos import HaloMap, Halos, Layers
from sifrk_mpi.engine.convolution.layout import Block, BlockLayout, X, Y, edges
from sifrk_mpi.engine.convolution.sizes import (
    buffer_pitch,
    halo_bytes,
    kernels,
    mirrors_suffice,
    most_layers,
)
from sifrk_mpi.engine.convolution.weights import image_offset
from sifrk_mpi.engine.exchange_check import take_pattern, write_pattern
from sifrk_mpi.engine.memory import aligned
from sifrk_mpi.jit import bind
from sifrk_mpi.jit.compiler import vector_lanes
from sifrk_mpi.model.grid import AXES

_IMAGES = range(-2, 3)  # A wrapped kernel reaches at most two images of the axis away.
_KEPT_SPANS = 6  # The stages of a step use only a few.


class Stencil(NamedTuple):
    """exp(span L) along an axis, for each component."""

    radii: list[int]
    halo_map: HaloMap
    """Of the widest kernel."""
    offsets: Array
    """[component, place beyond the ends]: what Dirichlet values add to the mirror images."""
    words: list[tuple[int, ...]]
    """The part of `taps.Arguments` from `radius` to `weights`."""
    tables: list[tuple[Array, ...]]
    """The arrays that those words point to."""


class AxisConvolution:
    """`comm` holds the ranks along it, and `largest` is the layout of the fullest of all ranks."""

    def __init__(
        self,
        task: Task,
        centres: Sequence[float],
        index: int,
        comm: MPI.Intracomm,
        layout: BlockLayout,
        largest: BlockLayout,
        share: bool,
    ) -> None:
        self._task, self.index, self.comm, self._layout = task, index, comm, layout
        self.walls, length = task.grid.walls[X - index], task.grid.points[X - index]
        self._edges, self._largest = tuple(edges(length, comm.size)), largest
        self._halo_bytes = halo_bytes(task, index, largest)
        self.halos = Halos(comm, index, layout, self._halo_bytes, share) if comm.size > 1 else None
        self._others = [axis for axis in range(3) if axis != index]
        self._pitch = 1 if index == X else buffer_pitch(layout)
        self._images = self._image_offsets(centres)
        self._stencils: dict[float, Stencil] = {}
        self._margin = -1  # of the buffers
        self._arguments = np.zeros(len(taps.Arguments._fields), np.int64)
        given = {"words": self._arguments, "dtype": task.dtype}
        if index == X:
            self._routine = bind(taps.along_rows, **given)
        else:
            self._routine = bind(taps.across_rows, **given, pitch=self._pitch)

    def prepare(self, span: float, walls: Array | float) -> None:
        """For exp(span L), with the Dirichlet values multiplied by `walls[component]`."""
        if span not in self._stencils:
            if len(self._stencils) == _KEPT_SPANS:
                self._stencils.clear()
            self._stencils[span] = self._stencil(span)
        self.stencil = self._stencils[span]
        self.halo_map = self.stencil.halo_map
        self.uses_halos = bool(self.halos and self.halo_map.radius)
        if self.halo_map.radius > self._margin:
            self._make_buffers(self.halo_map.radius)
        if self._images is not None:
            self.stencil.offsets.T[...] = (
                self._images[self.halo_map.image_numbers - _IMAGES.start] * walls
            )

    @property
    def lines_in_pool(self) -> float:
        """How many lines along this axis can have their halos in the pool at once."""
        if not self.uses_halos:
            return math.inf
        layers = most_layers(self._edges[-1], self.halo_map.radius)
        return self._halo_bytes // (layers * self._layout.components * self._task.dtype.itemsize)

    def chunks(self, whole_rows: bool) -> list[Box]:
        """Boxes that span this axis, and x if asked. All ranks along it cut theirs alike."""
        layout, axes = self._layout, (self.index, X) if whole_rows else (self.index,)
        row = layout.strides[Y] if whole_rows else 1
        lines = max(layout.chunk_cells // self._largest.shape[self.index], layout.panel)
        return layout.chunks(axes, int(min(lines, self.lines_in_pool)) // row)

    def sends_from(self, chunk: Box) -> bool:
        part = chunk[self.index]
        runs = (run for runs in self.halo_map.sends.values() for run in runs)
        return any(run.start < part.stop and part.start < run.stop for run in runs)

    def convolve(self, source: Block, target: Block, chunk: Box, halo: Layers | None) -> None:
        layout, (outer, inner) = self._layout, self._others
        strides, offset, step = layout.strides, layout.offset(chunk), source.rows.strides[0]
        counts = [part.stop - part.start for part in chunk]
        lines = [n for axis in (self.index, outer, inner) for n in (counts[axis], strides[axis])]
        lines.append(strides[outer] if counts[X] == layout.shape[X] else counts[X])
        for k, words in enumerate(self.stencil.words):
            if source is target and not self.stencil.radii[k]:
                continue
            beyond = (0, 0, 0)
            if halo:
                layers, (_, rows, columns) = halo
                beyond = layers.buffer_info()[0], k * rows * columns, columns
            places = source.address + offset + k * step, target.address + offset + k * step
            self._arguments[:] = (*places, *lines, *beyond, *words, *self._buffer_addresses)
            self._routine()

    def face_below(self, top: Array) -> Array | None:
        """Passes each rank's `top` layer to the rank above. None at the lower wall. Collective."""
        comm, beneath = self.comm, np.empty_like(top)
        above, below = comm.rank + 1, comm.rank - 1
        if self.walls[0] == "periodic":
            above, below = above % comm.size, below % comm.size
        to, source = (r if 0 <= r < comm.size else MPI.PROC_NULL for r in (above, below))
        comm.Sendrecv(top, to, recvbuf=beneath, source=source, recvtag=0)
        return None if below < 0 else beneath

    def face_delivers_pattern(self) -> bool:
        """Whether a known pattern arrives by `face_below`. Collective."""
        layout, rank = self._layout, self.comm.rank
        top = np.empty((layout.components, *(layout.shape[n] for n in self._others)), layout.dtype)
        write_pattern(top, (rank, 0, 0))
        beneath = self.face_below(top)
        return beneath is None or take_pattern(beneath, ((rank - 1) % self.comm.size, 0, 0))

    def close(self) -> None:
        if self.halos:
            self.halos.close()
        self.comm.Free()

    def _image_offsets(self, centres: Sequence[float]) -> Array | None:
        """What Dirichlet values add to each image, as [image, component]; None if all are 0."""
        images = np.zeros((len(_IMAGES), len(centres)))
        for k, component in enumerate(self._task.components):
            values = component.grid.boundary_values.get(AXES[X - self.index])
            if values and mirrors_suffice(component):
                centred = [value - centres[k] for value in values]
                images[:, k] = [image_offset(n, self.walls, centred) for n in _IMAGES]
        return images if images.any() else None

    def _stencil(self, span: float) -> Stencil:
        dtype, each = self._task.dtype, kernels(self._task, self.index, span)
        radii = [len(weights) - 1 for weights in each]
        widest = HaloMap(max(radii), self._edges, self.comm.rank, self.walls, dtype)
        stencil = Stencil(radii, widest, np.zeros((len(each), 2 * widest.radius), dtype), [], [])
        apart = vector_lanes(dtype) if self.index == X else 1
        for weights, radius, offsets in zip(each, radii, stencil.offsets, strict=True):
            groups, order = taps.grouping(radius, apart, self._pitch * dtype.itemsize)
            margins = (t[widest.radius - radius :] for t in (widest.margins, widest.signs, offsets))
            stencil.tables.append(tables := (*margins, groups, weights[order]))
            stencil.words.append((radius, *(table.ctypes.data for table in tables)))
        return stencil

    def _make_buffers(self, radius: int) -> None:
        """A line with its margins, and the outputs of a last block that lie past its end."""
        layout, self._margin = self._layout, radius
        margin = layout.whole_lines(radius * self._pitch)
        line = layout.whole_lines(layout.shape[self.index] * self._pitch)
        spare = taps.BLOCK * max(self._pitch, layout.whole_lines(1))
        self._buffers = aligned((1 + (self.index == X), 2 * margin + line + spare), layout.dtype)
        self._buffer_addresses = [self._buffers[n, margin:].ctypes.data for n in (0, -1)]
