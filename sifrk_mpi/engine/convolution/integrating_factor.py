"""exp(θL) on a rank's block, in two sweeps over memory.

The first takes planes through x and y. The second takes columns through z, and hands each chunk
on while it is still in the cache. Planes that other ranks need go first, and travel meanwhile.
"""

from collections.abc import Sequence
from itertools import pairwise

from mpi4py import MPI

from sifrk_mpi.core.arrays import Array, Box
from sifrk_mpi.engine.clock import Clock
from sifrk_mpi.engine.contract import Task
from sifrk_mpi.engine.convolution.axis_convolution import AxisConvolution
from sifrk_mpi.engine.convolution.halos import Halos
from sifrk_mpi.engine.convolution.layout import Block, BlockLayout, ChunkOperation, Y, own_box
from sifrk_mpi.engine.convolution.sizes import halo_bytes
from sifrk_mpi.engine.sharing import has_room, sharing_allowed


class _Sweep:
    """One pass over memory, which convolves along some axes."""

    def __init__(self, axes: list[AxisConvolution]) -> None:
        self.axes = axes
        self.chunks = min(axes, key=lambda axis: axis.index).chunks(whole_rows=len(axes) > 1)
        self.early = 0  # After so many chunks, the next sweep's halos can leave.

    @property
    def halos(self) -> Halos:
        assert self.axes[0].halos
        return self.axes[0].halos


class IntegratingFactor:
    def __init__(
        self,
        task: Task,
        centres: Sequence[float],
        comm: MPI.Intracomm,
        split: Sequence[int],
        layout: BlockLayout,
        clock: Clock,
    ) -> None:
        grid, self.layout, self._clock = task.grid, layout, clock
        self.box = own_box(grid.points, split, comm.rank)
        ranks, largest = comm.Create_cart(split), BlockLayout.largest(task, split, layout.ghosts)
        share, self.axes = _may_share(task, comm, split, largest), []
        for index in range(3 - grid.ndim, 3):
            along = ranks.Sub([n == index for n in range(3)])
            self.axes.append(
                AxisConvolution(task, centres, index, along, self.layout, largest, share)
            )
        ranks.Free()
        self._planned: tuple[tuple[int, ...], list[_Sweep]] = (), []

    def apply(
        self,
        span: float,
        walls: Array | float,
        source: Block,
        target: Block,
        before: ChunkOperation | None,
        after: ChunkOperation | None,
    ) -> None:
        """target = exp(span L) source. Each chunk goes through `before` first and `after` last.

        The Dirichlet values are multiplied by `walls[component]` where mirror images can impose
        them, and are 0 otherwise.
        """
        for axis in self.axes:
            axis.prepare(span, walls)
        sweeps = self._sweeps()
        if sweeps[0].axes[0].uses_halos:
            self.layout.for_each_chunk(before)
            self._send(sweeps[0], source)
            before = None
        for sweep, following in zip(sweeps, [*sweeps[1:], None], strict=True):
            for done, chunk in enumerate(sweep.chunks, 1):
                if before:
                    before(chunk)
                self._convolve(sweep.axes, source, target, chunk)
                if after and not following:
                    after(chunk)
                if following and done == sweep.early:
                    self._send(following, target)
                elif following and done > sweep.early > 0:
                    following.halos.progress()
                    self._clock.charge("transposes")
            source, before = target, None

    def delivers_pattern(self, span: float, zeros: Block) -> bool:
        """Whether a known pattern arrives here by the exchanges of exp(span L). Collective."""
        split = [axis for axis in self.axes if axis.halos]
        if not split:
            return True
        delivered = [axis.face_delivers_pattern() for axis in split]
        for axis in self.axes:
            axis.prepare(span, 0.0)
        corner = [part.start for part in self.box]
        for sweep in self._sweeps():
            if (axis := sweep.axes[0]).uses_halos:
                halos = sweep.halos
                delivered.append(halos.delivers_pattern(zeros, corner, axis.halo_map, sweep.chunks))
        return all(delivered)

    def close(self) -> None:
        while self.axes:
            self.axes.pop().close()

    def _sweeps(self) -> list[_Sweep]:
        """Only the first axis of a sweep may have halos: the others' input does not exist yet."""
        key = tuple(axis.halo_map.radius if axis.uses_halos else 0 for axis in self.axes)
        if key == self._planned[0]:
            return self._planned[1]
        groups = [[axis] for axis in self.axes[::-1]]
        if len(groups) == 3:
            z, y, x = self.axes
            if not x.uses_halos and y.lines_in_pool >= self.layout.strides[Y]:
                groups = [[y, x] if y.uses_halos else [x, y], [z]]
        sweeps = [_Sweep(axes) for axes in groups]
        for sweep, following in pairwise(sweeps):
            if (axis := following.axes[0]).uses_halos:
                sweep.early = sum(map(axis.sends_from, sweep.chunks))
                sweep.chunks.sort(key=axis.sends_from, reverse=True)
        self._planned = key, sweeps
        return sweeps

    def _send(self, sweep: _Sweep, source: Block) -> None:
        sweep.halos.start(source, sweep.axes[0].halo_map, sweep.chunks)
        self._clock.charge("transposes")

    def _convolve(
        self, axes: Sequence[AxisConvolution], source: Block, target: Block, chunk: Box
    ) -> None:
        first, *others = axes
        halos, charge = first.halos if first.uses_halos else None, self._clock.charge
        halo = halos.wait() if halos else None
        charge("transposes" if halos else "transforms")
        first.convolve(source, target, chunk, halo)
        for axis in others:
            axis.convolve(target, target, chunk, None)
        charge("transforms")
        if halos:
            halos.release()
            charge("transposes")


def _may_share(task: Task, comm: MPI.Intracomm, split: Sequence[int], largest: BlockLayout) -> bool:
    """Whether the ranks of this node can keep all their halos in shared memory."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    each = sum(halo_bytes(task, axis, largest) for axis in range(3) if split[axis] > 1)
    share = node.allreduce(sharing_allowed() and has_room(node.size * each), MPI.LAND)
    node.Free()
    return bool(share)
