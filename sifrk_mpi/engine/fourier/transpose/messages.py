"""Transposes by messages: pipelined along z, and all-to-all along y."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from sifrk_mpi.engine.fourier.pencils import subranges
from sifrk_mpi.engine.fourier.transpose.base import Shape, Sides, Transpose
from sifrk_mpi.engine.memory import aligned, padded

_EARLY_SHARE = 0.625  # of the way back that is sent during the sweep over the columns
_POLL_BYTES = 512 * 1024  # Messages over TCP advance only inside MPI's calls.
# Enough to keep a link busy. Given all messages at once, MPI would finish the first with the last.
_BYTES_AT_ONCE, _ROUNDS_AT_ONCE = 2 * 2**20, 2


@dataclass(frozen=True, eq=False)
class Round:
    """One message from each peer, and one to each."""

    receives: list[MPI.Prequest]
    sends: list[MPI.Prequest]
    sent_bytes: int


class RequestQueue:
    """Keeps rounds of persistent requests moving, in their order."""

    def __init__(self) -> None:
        self._waiting: deque[Round] = deque()
        self._sending: deque[Round] = deque()
        self._expected: deque[Round] = deque()
        self._bytes = 0  # of those being sent

    def expect(self, each: Round) -> None:
        _IN_USE.add(self)
        MPI.Prequest.Startall(each.receives)
        self._expected.append(each)

    def send(self, each: Round) -> None:
        self._waiting.append(each)
        self.poll()

    def poll(self) -> None:
        waiting, sending, expected = self._waiting, self._sending, self._expected
        while sending and MPI.Prequest.Testall(sending[0].sends):
            self._bytes -= sending.popleft().sent_bytes
        while waiting and (len(sending) < _ROUNDS_AT_ONCE or self._bytes < _BYTES_AT_ONCE):
            MPI.Prequest.Startall(waiting[0].sends)
            self._bytes += waiting[0].sent_bytes
            sending.append(waiting.popleft())
        while expected and MPI.Prequest.Testall(expected[0].receives):
            expected.popleft()

    def wait(self, each: Round) -> None:
        """Until that round has been sent and received."""
        while each in self._expected or each in self._sending or each in self._waiting:
            self.poll()

    def finish(self) -> None:
        while self._expected or self._sending or self._waiting:
            self.poll()
        _IN_USE.discard(self)

    @property
    def in_use(self) -> bool:
        return self in _IN_USE


# After an exception in a sweep, messages may still arrive. Their memory must outlive the engine.
_IN_USE: set[RequestQueue] = set()


class Pipelined(Transpose):
    """Sends each piece as it is finished, and works on each as it arrives. Needs a batch of one.

    Nothing is packed, and a rank's own part stays put. Each rank's rows form `rounds` groups, which
    go to the columns one by one. On the way back, no row is whole before the last column is done.
    So the early groups, which are needed first, travel in strips of columns while the others are
    worked on; the late groups follow whole, while the early ones are worked on.
    """

    def __init__(
        self, comm: MPI.Intracomm, shape: Shape, dtype: np.dtype[Any], unit: int, rounds: int
    ) -> None:
        self._rounds, self._early = rounds, math.ceil(_EARLY_SHARE * rounds)
        self._types: list[MPI.Datatype] = []
        self._queue = RequestQueue()
        self._needed = self._sent = 0  # groups
        super().__init__(comm, shape, dtype, unit)

    def _allocate(self) -> Sides:
        components, rows, _, columns = self._shape
        own, width = self._rows, len(self.columns)
        self._own_rows = mine = aligned((components, len(own), columns), self._dtype)
        shape = components, rows - len(own), padded(width, self._dtype)
        self._other_rows = aligned(shape, self._dtype)
        below, above = np.split(self._other_rows[..., :width], [own.start], axis=1)
        here = mine[..., self.columns.start : self.columns.stop]

        self._shares = self._comm.allgather((own, self.columns))
        rounds, early = self._rounds, self._early
        self._groups = _cut(range(len(own)), rounds)
        self._strips = _cut(range(width), early, self._unit)
        self._out = [self._round(range(n, n + 1), None, True, n) for n in range(rounds)]
        self._back = [self._round(range(early), n, False, rounds + n) for n in range(early)]
        self._back += [
            self._round(range(n, n + 1), None, False, rounds + n) for n in range(early, rounds)
        ]
        return mine[:, :, np.newaxis], [below, here, above]

    def to_columns(self) -> None:
        self._send_and_wait(self._out)

    def to_rows(self) -> None:
        self._send_and_wait(self._back)

    def column_pieces(self, send: bool) -> Iterator[range]:
        if not send:
            yield range(len(self.columns))
            return
        for each in self._back:
            self._queue.expect(each)
        column_bytes = self._shape[0] * self._shape[1] * self._dtype.itemsize
        size = max(_POLL_BYTES // column_bytes // self._unit, 1) * self._unit
        for strip, each in zip(self._strips, self._back[: self._early], strict=True):
            for columns in subranges(strip, size):
                self.poll()
                yield columns
            self._queue.send(each)
        for each in self._back[self._early :]:
            self._queue.send(each)

    def wait_for_rows(self, stop: int, send: bool) -> None:
        while self._needed < self._rounds and self._groups[self._needed].start < stop:
            n, self._needed = self._needed, self._needed + 1
            for each in self._back[n : n + 1] if n else self._back[: self._early]:
                self._queue.wait(each)
            if send:
                self._queue.expect(self._out[n])

    def send_rows(self, stop: int) -> None:
        while self._sent < self._rounds and self._groups[self._sent].stop <= stop:
            self._queue.send(self._out[self._sent])
            self._sent += 1
        self.poll()

    def poll(self) -> None:
        self._queue.poll()

    def finish(self) -> None:
        self._queue.finish()
        self._needed = self._sent = 0

    def close(self) -> None:
        if self._queue.in_use:
            return
        for each in (*self._out, *self._back):
            for request in each.receives + each.sends:
                request.Free()
        for kind in self._types:
            kind.Free()

    def _send_and_wait(self, rounds: list[Round]) -> None:
        for each in rounds:
            self._queue.expect(each)
            self._queue.send(each)
        self.finish()

    def _round(self, groups: range, strip: int | None, outward: bool, tag: int) -> Round:
        """Those groups of every rank's rows, in one strip of every rank's columns or in all."""

        def tile(rows: range, columns: range) -> tuple[range, range]:
            cuts = _cut(rows, self._rounds)
            part = columns if strip is None else _cut(columns, self._early, self._unit)[strip]
            return range(cuts[groups[0]].start, cuts[groups[-1]].stop), part

        comm, own = self._comm, self._rows
        receives, sends, nbytes = [], [], 0
        # Each rank begins with its next neighbour, so that not all turn to the same one.
        for peer in (*range(comm.rank + 1, comm.size), *range(comm.rank)):
            rows, columns = self._shares[peer]
            start = rows.start - len(own) * (peer > comm.rank)
            near = self._buffer(self._own_rows, *tile(range(len(own)), columns))
            its_rows = range(start, start + len(rows))
            far = self._buffer(self._other_rows, *tile(its_rows, range(len(self.columns))))
            source, target = (near, far) if outward else (far, near)
            receives.append(comm.Recv_init(target, peer, tag))
            sends.append(comm.Send_init(source, peer, tag))
            nbytes += source[1] * source[2].size
        return Round(receives, sends, nbytes)

    def _buffer(self, array: NDArray[Any], rows: range, columns: range) -> Any:
        if not (rows and columns):
            return array, 0, MPI.BYTE
        start, tile = _tile(array, (slice(None), _slice(rows), _slice(columns)))
        self._types.append(tile)
        return array.reshape(-1)[start:], 1, tile


class AllToAll(Transpose):
    """For batches of planes. It goes only the whole way at once.

    mpi4py-fft's `Transfer` serves the way to the columns, where each tile is strided. On the way
    back a tile can be contiguous, and needs the datatypes of `_tile`.
    """

    def _allocate(self) -> Sides:
        first, second = self._pencils
        self._transfer = first.transfer(second, self._dtype)
        self._sides = aligned(first.subshape, self._dtype), aligned(second.subshape, self._dtype)
        by_rows = self._sides[0].reshape(*first.subshape[:3], -1)
        by_columns = self._sides[1].reshape(*second.subshape[:2], -1)
        rows, columns = zip(*self._comm.allgather((self._rows, self.columns)), strict=True)
        self._way_back = (
            _tiles(by_columns, [np.s_[:, _slice(each)] for each in rows]),
            _tiles(by_rows, [np.s_[..., _slice(each)] for each in columns]),
        )
        return by_rows, [by_columns]

    def to_columns(self) -> None:
        self._transfer.forward(*self._sides)

    def to_rows(self) -> None:
        self._comm.Alltoallw(*self._way_back)

    def close(self) -> None:
        self._transfer.destroy()
        for *_, datatypes in self._way_back:
            for datatype in datatypes:
                datatype.Free()


def by_messages(
    comm: MPI.Intracomm, shape: Shape, dtype: np.dtype[Any], unit: int = 1, rounds: int = 1
) -> Transpose:
    if comm.size == 1:
        return Transpose(comm, shape, dtype, unit)
    if shape[2] > 1:
        return AllToAll(comm, shape, dtype, unit)
    return Pipelined(comm, shape, dtype, unit, rounds)


def _tile(array: NDArray[Any], index: tuple[Any, ...]) -> tuple[int, MPI.Datatype]:
    """array[index] as the place of its first number, and a datatype that starts there.

    A datatype must not hold that offset itself. If it is contiguous, Open MPI 4.1.4's cm layer
    drops the offset in persistent sends and in Alltoallw (github.com/open-mpi/ompi/issues/11751).
    """
    tile, number = array[index], MPI.Datatype.fromcode(array.dtype.char)
    datatype = number.Create_subarray(array.shape, tile.shape, [0] * array.ndim).Commit()
    return (tile.ctypes.data - array.ctypes.data) // array.itemsize, datatype


def _tiles(array: NDArray[Any], indices: Sequence[tuple[Any, ...]]) -> Any:
    """A buffer for Alltoallw, with one tile for each rank."""
    starts, datatypes = zip(*(_tile(array, index) for index in indices), strict=True)
    return array, [1] * len(starts), [start * array.itemsize for start in starts], datatypes


def _slice(whole: range) -> slice:
    return slice(whole.start, whole.stop)


def _cut(whole: range, count: int, unit: int = 1) -> Sequence[range]:
    """Nearly equal parts, of whole units."""
    ends = (len(whole) // unit * n // count * unit for n in range(count + 1))
    return [whole[start:stop] for start, stop in pairwise(ends)]
