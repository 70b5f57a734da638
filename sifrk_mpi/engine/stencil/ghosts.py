"""Fills the ghost layers round a rank's block: from its neighbours, or by boundary conditions.

The axes go in turn, each with the ghosts of the others, so that edges and corners come out right.
Where a block is thinner than the ghosts, it passes on in a later round what it got in an earlier.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from sifrk_mpi.core.arrays import Array, Box, box_shape
from sifrk_mpi.engine.exchange_check import take_pattern, write_pattern
from sifrk_mpi.engine.stencil.storage import with_ghosts
from sifrk_mpi.formula.tree import Node, evaluate
from sifrk_mpi.jit import Code, Pointer, Routine, Value, bind, where
from sifrk_mpi.model.equations import Component
from sifrk_mpi.model.grid import Grid
from sifrk_mpi.model.stencil_arrays import ghost_coordinates


class Dirichlet:
    """A component's values b on those faces of the box that a block touches.

    A ghost there is 2b - its mirror image. `offsets[axis, side]` holds that 2b, for v = u - centre.
    """

    def __init__(
        self, component: Component, centre: float, box: Box, depth: int, dtype: np.dtype[Any]
    ) -> None:
        grid, self._centre = component.grid, centre
        self._at = ghost_coordinates(grid, box, depth)
        self.offsets: dict[tuple[int, int], Array] = {}
        self._faces: list[tuple[Node, Array]] = []
        for axis, side, _ in grid.held_faces():
            part, shape = box[-1 - axis], [n + 2 * depth for n in box_shape(box)]
            if (part.start, part.stop)[side] == side * grid.points[axis]:
                shape[-1 - axis] = 1
                self._faces.append((component.boundary_value(axis, side), np.zeros(shape, dtype)))
                self.offsets[axis, side] = self._faces[-1][1].squeeze(-1 - axis)
        self._changes = any("t" in value.names for value, _ in self._faces)
        self._set_for: tuple[float, ...] | None = None
        self._values_at = lru_cache(maxsize=2)(self._values)

    def set(self, time: float, share: float = 1.0, later: float = 0.0, way: float = 0.0) -> None:
        """The values count `share` times, and go on linearly that `way` to those of `later`."""
        if not self._changes:
            time = later = way = 0.0
        if self._set_for != (wanted := (time, share, later, way)):
            self._set_for, first = wanted, self._values_at(time)
            last = self._values_at(later) if way else first
            for (_, offsets), a, b in zip(self._faces, first, last, strict=True):
                offsets[...] = 2 * share * (a + way * (b - a) - self._centre)

    def _values(self, time: float) -> list[Array]:
        return [evaluate(value, self._at | {"t": time}) for value, _ in self._faces]


class _Copy(NamedTuple):
    """target = source, or else offset - source, on one layer of one component."""

    axis: int
    target: Array
    source: Array
    offset: Array | None = None


class _Message(NamedTuple):
    """What goes to the neighbour on one side, and what comes from there."""

    peer: int
    side: int
    sent: Array
    received: Array


class Ghosts:
    """For arrays of up to `count` components. The ranks' boxes must form a grid of blocks."""

    def __init__(
        self,
        comm: MPI.Intracomm,
        grid: Grid,
        box: Box,
        depth: int,
        count: int,
        dtype: np.dtype[Any],
    ) -> None:
        self._comm, self._grid, self._depth = comm.Dup(), grid, depth
        boxes = comm.allgather(own := tuple((part.start, part.stop) for part in box[::-1]))
        self._messages: list[list[_Message]] = []
        self._layers_at_once = []
        for axis, (start, stop) in enumerate(own):
            others = [k for k in range(grid.ndim) if k != axis]
            along = {
                each[axis]: rank
                for rank, each in enumerate(boxes)
                if all(each[k] == own[k] for k in others)
            }
            layers = min(depth, *(high - low for low, high in along))
            shape = layers, count, *(own[k][1] - own[k][0] + 2 * depth for k in others[::-1])
            # Round a periodic axis, the last block ends where the first begins.
            length = grid.points[axis] + (grid.walls[axis][0] != "periodic")
            self._messages.append(
                [
                    _Message(rank, side, np.zeros(shape, dtype), np.zeros(shape, dtype))
                    for side, end in enumerate((start, stop))
                    for ends, rank in along.items()
                    if (ends[1 - side] - end) % length == 0 and rank != comm.rank
                ]
            )
            self._layers_at_once.append(layers)
        self._rounds: dict[tuple[object, ...], list[tuple[Routine, list[_Message]]]] = {}
        self._known: list[Array] = []  # So their ids stay theirs.

    def fill(self, cells: Array, dirichlet: Sequence[Dirichlet] = ()) -> None:
        """Collective. For the components that have `dirichlet`; without, all walls are mirrors."""
        if (key := (id(cells), *dirichlet)) not in self._rounds:
            self._known.append(cells)
            self._rounds[key] = self._plan(cells[: len(dirichlet) or None], dirichlet)
        for copies, messages in self._rounds[key]:
            copies()
            if messages:
                self._exchange(messages)

    def delivers_pattern(self) -> bool:
        """Whether a known pattern arrives here by those messages. Collective."""
        intact = True
        for messages in self._messages:
            for _, side, sent, _ in messages:
                write_pattern(sent.reshape(1, 1, -1), (self._comm.rank, side, 0))
            self._exchange(messages)
            for peer, side, _, received in messages:
                intact &= take_pattern(received.reshape(1, 1, -1), (peer, 1 - side, 0))
        return intact

    def close(self) -> None:
        self._rounds, self._known = {}, []
        self._comm.Free()

    def _exchange(self, messages: Sequence[_Message]) -> None:
        comm = self._comm
        requests = [comm.Irecv(each.received, each.peer, 1 - each.side) for each in messages]
        requests += [comm.Isend(each.sent, each.peer, each.side) for each in messages]
        MPI.Request.Waitall(requests)

    def _plan(
        self, cells: Array, dirichlet: Sequence[Dirichlet]
    ) -> list[tuple[Routine, list[_Message]]]:
        """Copies, each followed by an exchange."""
        depth, rounds, copies = self._depth, [], list[_Copy]()
        for axis, at_once in enumerate(self._layers_at_once):
            layers = np.moveaxis(with_ghosts(cells, depth), -1 - axis, 0)
            outwards = layers[::-1], layers  # by side
            ghosts = [each[-depth:] for each in outwards]
            images = [each[-depth - 1 :: -1] for each in outwards]
            for first in range(0, depth, at_once):
                turn = range(first, min(first + at_once, depth))
                messages = [_cut(each, len(turn), len(cells)) for each in self._messages[axis]]
                arrivals = {each.side: each.received for each in messages}
                for _, side, sent, _ in messages:
                    copies += [
                        _Copy(axis, sent[n - first, k, ...], images[side][n, k, ...])
                        for n in turn
                        for k in range(len(cells))
                    ]
                if messages:
                    rounds.append((_routine(copies, cells), messages))
                    copies = []
                for n, k, side in np.ndindex(len(turn), len(cells), 2):
                    ghost, offset = ghosts[side][first + n, k, ...], None
                    if side in arrivals:
                        source = arrivals[side][n, k, ...]
                    elif self._grid.walls[axis][side] == "periodic":
                        source = images[1 - side][first + n, k, ...]
                    else:
                        source = images[side][first + n, k, ...]
                        offset = dirichlet[k].offsets.get((axis, side)) if dirichlet else None
                    copies.append(_Copy(axis, ghost, source, offset))
        return [*rounds, (_routine(copies, cells), [])]


def _cut(message: _Message, layers: int, count: int) -> _Message:
    """The same with the beginning of its buffers, for so many layers and components."""
    shape = layers, count, *message.sent.shape[2:]
    sent, received = (each.ravel()[: np.prod(shape)].reshape(shape) for each in message[2:])
    return message._replace(sent=sent, received=received)


def _routine(copies: Sequence[_Copy], cells: Array) -> Routine:
    def words(layer: Array | None) -> list[int]:
        if layer is None:
            return [0, 0, 0]
        strides = [0, 0, *(stride // layer.itemsize for stride in layer.strides)]
        return [layer.ctypes.data, *strides[-2:]]

    # Copies of one shape go row by row together, so that ghosts along x are fetched only once.
    runs, first = [], 0
    for shape, alike in groupby(copies, lambda each: (each.axis, each.target.shape)):
        runs.append([first, first := first + len(list(alike)), *(1, 1, *shape[1])[-2:]])
    routine = bind(
        _copy_layers,
        runs=np.array(runs, np.int64),
        count=len(runs),
        table=np.array([[*map(words, each[1:])] for each in copies], np.int64),
        like=cells,
    )
    routine.keep(copies)
    return routine


def _copy_layers(code: Code, runs: Pointer, count: Value, table: Pointer, like: Pointer) -> None:
    """A run is a range of copies and their shape. `table` is [copy, part, address and strides]."""
    for run in code.range(0, count):
        first, stop, rows, length = (runs[4 * run + column] for column in range(4))
        for row in code.range(0, rows):
            for n in code.range(first, stop):
                parts = [[table[9 * n + 3 * part + k] for k in range(3)] for part in range(3)]
                target, source, offset = (like.moved_to(at) + row * far for at, far, _ in parts)
                (_, _, to_step), (_, next_row, step), (is_held, _, _) = parts
                edge = where((to_step * step).compare("==", 1), length & -like.width, 0)
                for start, end, width in ((0, edge, like.width), (edge, length, 1)):
                    for x in code.range(start, end, width):
                        source.prefetch(x * step + next_row)
                        target.store(x * to_step, value := source.load(x * step, width))
                        with code.when(is_held.compare("!=", 0)):
                            target.store(x * to_step, offset.load(x, width) - value)
