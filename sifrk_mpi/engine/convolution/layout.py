"""Which cells a rank holds, and how they lie in its memory. Needs no MPI.

Here axes are counted as arrays have them, z, y, x, and a grid with fewer has axes of one cell.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, TypeVar

import numpy as np

from sifrk_mpi.core.arrays import Box
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.engine.contract import Task
from sifrk_mpi.engine.memory import CACHE_LINE, aligned, padded
from sifrk_mpi.engine.stencil.storage import strides_with_ghosts, zeros_with_ghosts
from sifrk_mpi.model.grid import AXES

T = TypeVar("T")
ChunkOperation = Callable[[Box], None]
Z, Y, X = range(3)
PANEL_BYTES = 8 * CACHE_LINE  # Memory is slow to give less of a row than this.
CHUNK_BYTES = 3 * 2**20  # A chunk stays in the cache from one piece of work to the next.
_LEAST_CHUNK_BYTES = 2**18  # of one component, to be worth a call from Python
_LEAST_HALO_BYTES = 8 * 2**20
_HALO_COST = (6, 6, 20)  # of a cut across z, y and x, in layers of cells' worth of work
_SWEEP_COST = 0.15  # A cut across x also takes one more sweep over memory.


def as_zyx(values: Sequence[T], missing: T) -> tuple[T, ...]:
    """From x, y, z order."""
    return (missing,) * (3 - len(values)) + tuple(values[::-1])


def splits(process_grid: Sequence[int], ndim: int) -> tuple[int, ...]:
    """The ranks along z, y and x. A process grid leaves x out, unless x is split or alone."""
    return as_zyx([1] * (ndim - len(process_grid)) + list(process_grid), 1)


def edges(length: int, ranks: int) -> list[int]:
    return [length * rank // ranks for rank in range(ranks + 1)]


def own_box(points: Sequence[int], split: Sequence[int], rank: int) -> Box:
    """Ranks are numbered along x, then y, then z."""
    cuts = zip(as_zyx(points, 1), split, np.unravel_index(rank, split), strict=True)
    return tuple(slice(*edges(n, parts)[at : at + 2]) for n, parts, at in cuts)


def choose_process_grid(
    points: Sequence[int], ranks: int, requested: Sequence[int] | None = None
) -> list[int]:
    shape, ndim, size = as_zyx(points, 1), len(points), " x ".join(map(str, points))
    usable = list(_usable(shape, ranks))
    if not usable:
        counts = range(min(ranks, math.prod(points)), 0, -1)
        fewer = next(n for n in counts if any(_usable(shape, n)))
        cause = f"a grid of {size} points cannot be split over {ranks} ranks"
        raise InputError(f"{cause}; use {fewer}", "grid.points")
    best = min(usable, key=lambda split: _cost(shape, split))
    usual = max(ndim - 1, 1)
    chosen = list(best[::-1][:ndim][-usual if best[X] == 1 else 0 :])
    if requested is None:
        return chosen
    requested = list(requested)
    if len(requested) not in (usual, ndim) or min(requested) < 1 or math.prod(requested) != ranks:
        along = " and along ".join(AXES[ndim - usual : ndim])
        cause = f"{requested} must list the ranks along {along}, for {ranks} in all"
    elif splits(requested, ndim) not in usable:
        cause = f"{requested} leaves a rank without any of the {size} points"
    else:
        return requested
    raise InputError(f"{cause}; use {chosen}, or leave it out", "solver.process_grid")


def _usable(shape: Sequence[int], ranks: int) -> Iterator[tuple[int, ...]]:
    divisors = [n for n in range(1, ranks + 1) if ranks % n == 0]
    for x, y in product(divisors, repeat=2):
        z, left = divmod(ranks, x * y)
        if not left and z <= shape[Z] and y <= shape[Y] and x <= shape[X]:
            yield z, y, x


def _cost(shape: Sequence[int], split: Sequence[int]) -> float:
    block = [math.ceil(n / ranks) for n, ranks in zip(shape, split, strict=True)]
    cuts = (_HALO_COST[axis] / block[axis] for axis in range(3) if split[axis] > 1)
    return round(math.prod(block) * (1 + sum(cuts) + _SWEEP_COST * (split[X] > 1)), 3)


@dataclass(frozen=True)
class BlockLayout:
    """How a block's components lie in memory: as [component, z, y, x], with padding."""

    components: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    axes: int
    """How many the grid has."""
    ghosts: int
    """Layers of them, along those axes."""

    @classmethod
    def largest(cls, task: Task, split: Sequence[int], ghosts: int) -> "BlockLayout":
        lengths = zip(as_zyx(task.grid.points, 1), split, strict=True)
        shape = tuple(math.ceil(n / ranks) for n, ranks in lengths)
        return cls(len(task.components), shape, task.dtype, task.grid.ndim, ghosts)

    @cached_property
    def strides(self) -> tuple[int, ...]:
        """Of z, y and x, in reals. Odd counts of cache lines spread a column over the cache."""
        if self.ghosts:
            return (self.pitch, self.pitch, *self._strides_with_ghosts[1:])[-3:]
        _, ny, nx = self.shape
        row = padded(nx, self.dtype) if nx > self.panel else self.whole_lines(nx)
        return padded(ny * row, self.dtype), row, 1

    @cached_property
    def pitch(self) -> int:
        """From one component to the next."""
        if self.ghosts:
            return self._strides_with_ghosts[0]
        return padded(self.shape[Z] * self.strides[Z], self.dtype)

    @property
    def _strides_with_ghosts(self) -> list[int]:
        return strides_with_ghosts(self.shape[-self.axes :], self.ghosts, self.dtype)

    @property
    def panel(self) -> int:
        return PANEL_BYTES // self.dtype.itemsize

    @property
    def nbytes(self) -> int:
        return self.components * self.pitch * self.dtype.itemsize

    def halo_bytes(self, needed: int) -> int:
        """What the halos of one axis may take at a time, however long the kernel is."""
        return max(min(needed, self.nbytes // 2), _LEAST_HALO_BYTES)

    @property
    def chunk_cells(self) -> int:
        return max(CHUNK_BYTES // self.components, _LEAST_CHUNK_BYTES) // self.dtype.itemsize

    def whole_lines(self, reals: int) -> int:
        """Rounded up to cache lines."""
        return reals + -reals % (CACHE_LINE // self.dtype.itemsize)

    def offset(self, chunk: Box) -> int:
        """Of the chunk's first cell, in bytes."""
        z, y, x = chunk
        reals = z.start * self.strides[Z] + y.start * self.strides[Y] + x.start
        return int(reals * self.dtype.itemsize)

    def chunks(self, whole: Sequence[int], lines: int) -> list[Box]:
        """Boxes that span the axes `whole`. Their cross-section has at most `lines` cells with
        padding, or else is one cell or one cache line.
        """
        cuts: list[list[slice]] = []
        for axis in (X, Y, Z):
            size = n = self.shape[axis]
            if axis not in whole:
                size = max(lines, 1)
                if axis == X:
                    unit = self.panel if size >= self.panel else self.whole_lines(1)
                    size = n if size >= self.whole_lines(n) else max(size - size % unit, unit)
                lines //= self.whole_lines(n) if axis == X else n
            cuts.insert(0, [slice(at, min(at + size, n)) for at in range(0, n, size)])
        return list(product(*cuts))

    def for_each_chunk(self, operation: ChunkOperation | None) -> None:
        """The whole block, in the order of its memory."""
        if operation:
            for chunk in self._all_chunks:
                operation(chunk)

    @cached_property
    def _all_chunks(self) -> list[Box]:
        return self.chunks((), self.chunk_cells)


class Block:
    """One array of all components on a rank's block.

    `cells` is [component, z, y, x]. In `rows`, x goes on to the end of its last cache line.
    `on_grid` has only the grid's own axes.
    """

    def __init__(self, layout: BlockLayout) -> None:
        own = layout.components, *layout.shape[-layout.axes :]
        if layout.ghosts:
            flat = zeros_with_ghosts(own[0], own[1:], layout.ghosts, layout.dtype)
        else:
            flat = aligned((layout.components * layout.pitch,), layout.dtype)
        *others, nx = layout.shape
        shape = (layout.components, *others, layout.whole_lines(nx))
        strides = [stride * flat.itemsize for stride in (layout.pitch, *layout.strides)]
        self.rows = np.lib.stride_tricks.as_strided(flat, shape, strides)
        self.cells = self.rows[..., :nx]
        self.on_grid = self.cells.squeeze(tuple(range(1, 4 - layout.axes)))
        self.address: int = flat.ctypes.data
