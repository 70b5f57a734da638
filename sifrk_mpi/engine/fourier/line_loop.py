"""The inner loop of both sweeps: transform a line, work on it, and transform it back.

Lines are fetched one cache line's width at a time, so that all of this happens in the first-level
cache.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sifrk_mpi.engine.memory import CACHE_LINE, aligned, padded
from sifrk_mpi.jit import Callee, Code, Given, Pointer, Routine, Value, bind, minimum

_TIMED_EVERY = 16  # Reading the cycle counter round every line would itself cost 3%.

Copies = Sequence[Routine]  # (first, count), one for each component


class LineLoop:
    """Holds the `lines` in the cache: a few of length `n` for each component."""

    def __init__(self, n: int, dtype: np.dtype[Any], components: int = 1) -> None:
        self._pitch = padded(n, dtype)
        self.lines = aligned((components, CACHE_LINE // dtype.itemsize, self._pitch), dtype)
        self._ticks = np.zeros(2, np.int64)

    def buffer(self, lines: int = 1, components: int = 1) -> NDArray[Any]:
        """For transformed lines, as [component, line, place]. A single line is reused."""
        # With an odd number, the components do not compete for the same places in the cache.
        return aligned((components, lines | 1, self._pitch), self.lines.dtype)

    def over(
        self,
        buffer: NDArray[Any],
        components: range,
        there: tuple[Copies, Routine] | None,
        operations: Sequence[Routine],
        back: tuple[Routine, Copies] | None,
        prefetch: Routine | None = None,
    ) -> Routine:
        """A routine (start, stop) that takes each of those lines through three parts, all optional:
        `there` (fetch, transform), the `operations` (line, index), and `back` (transform, put).

        Only those `components` are transformed into `buffer` and back; operations see all of it.
        prefetch(count) is called before each of a line's two transforms, with a count from 0.
        """
        return bind(
            _loop,
            start=Given(),
            stop=Given(),
            lines=self.lines,
            pitch=self._pitch,
            buffer=buffer,
            line_stride=self._pitch if buffer.shape[1] > 1 else 0,
            stride=buffer[0].size,
            offset=components.start * buffer[0].size,
            components=len(components),
            fetch=[_table(there[0])] if there else [],
            there=[there[1]] if there else [],
            operations=list(operations),
            back=[back[0]] if back else [],
            put=[_table(back[1])] if back else [],
            prefetches=[prefetch] if prefetch else [],
            ticks=self._ticks,
        )

    def copies(
        self, kernel: Callable[..., None], rows: NDArray[Any], **arguments: Any
    ) -> tuple[Copies, Copies]:
        """The routines that fetch `lines` from rows[component], and those that put them back.

        The caller keeps both for as long as it uses a routine made from them.
        """
        arguments |= {"first": Given(), "count": Given(), "pitch": self._pitch}
        places = [{"rows": a, "lines": b} for a, b in zip(rows, self.lines, strict=True)]
        return (
            [bind(kernel, **place, **arguments, fetch=True) for place in places],
            [bind(kernel, **place, **arguments, fetch=False) for place in places],
        )

    def take_pointwise_share(self) -> float:
        """The share of the time since the last call that went to operations, from a sample."""
        operations, whole = self._ticks.tolist()
        self._ticks.fill(0)
        return float(operations / whole) if 0 < operations < whole else 0.0


def _table(routines: Copies) -> NDArray[Any]:
    """Unlike a list, a table lets one kernel serve any number of routines."""
    return np.array([(each.function, each.operands) for each in routines], np.int64)


def _loop(
    code: Code,
    start: Value,
    stop: Value,
    lines: Pointer,
    pitch: Value,
    buffer: Pointer,
    line_stride: Value,
    stride: Value,
    offset: Value,
    components: Value,
    fetch: list[Pointer],
    there: list[Callee],
    operations: list[Callee],
    back: list[Callee],
    put: list[Pointer],
    prefetches: list[Callee],
    ticks: Pointer,
) -> None:
    width = CACHE_LINE // lines.dtype.itemsize
    apart = width * pitch
    for first in code.range(start, stop, width):
        count = minimum(stop - first, width)
        timed = (first - start & (_TIMED_EVERY - 1) * width) < 1

        def count_ticks(slot: int, sign: int, timed: Value = timed) -> None:
            with code.when(timed):
                ticks.store(slot, ticks[slot] + sign * code.ticks())

        count_ticks(1, -1)
        for table in fetch:
            for k in code.range(0, components):
                Callee(table[2 * k], table[2 * k + 1])(first, count)
        for i in code.range(0, count):
            index, line = first + i, lines + i * pitch
            transformed = buffer + index * line_stride
            for prefetch in prefetches:
                prefetch(2 * index)
            for transform in there:
                for k in code.range(0, components):
                    transform(line + k * apart, transformed + (offset + k * stride))
            count_ticks(0, -1)
            for operation in operations:
                operation(transformed, index)
            count_ticks(0, 1)
            for prefetch in prefetches:
                prefetch(2 * index + 1)
            for transform in back:
                for k in code.range(0, components):
                    transform(transformed + (offset + k * stride), line + k * apart)
        for table in put:
            for k in code.range(0, components):
                Callee(table[2 * k], table[2 * k + 1])(first, count)
        count_ticks(1, 1)
