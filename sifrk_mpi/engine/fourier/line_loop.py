"""The inner loop of both sides: transform a line, work on it, and transform it back.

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


class Sweep:
    """Holds the `lines` in hand: a few of length `n` for each component."""

    def __init__(self, n: int, dtype: np.dtype[Any], components: int = 1) -> None:
        self._pitch = padded(n, dtype)
        self.lines = aligned((components, CACHE_LINE // dtype.itemsize, self._pitch), dtype)
        self._ticks = np.zeros(2, np.int64)

    def room(self, lines: int = 1, components: int = 1) -> NDArray[Any]:
        """For transformed lines, as [component, line, place]. Room for one serves each in turn."""
        # With an odd number, the components do not compete for the same places in the cache.
        return aligned((components, lines | 1, self._pitch), self.lines.dtype)

    def over(
        self,
        room: NDArray[Any],
        components: range,
        inward: tuple[Copies, Routine] | None,
        visits: Sequence[Routine],
        outward: tuple[Routine, Copies] | None,
        prefetch: Routine | None = None,
    ) -> Routine:
        """A routine (start, stop) that does, for each of those lines, as much as is given of:
        `inward` (fetch, transform), each visit (line, index), `outward` (transform, put).

        Those `components` are transformed into `room` and out of it. The visits see all of it.
        prefetch(count) is called before each of a line's two transforms, with a count from 0.
        """
        return bind(
            _sweep,
            start=Given(),
            stop=Given(),
            lines=self.lines,
            pitch=self._pitch,
            room=room,
            onward=self._pitch * (room.shape[1] > 1),
            across=room[0].size,
            skipped=components.start,
            components=len(components),
            fetch=[_table(inward[0])] if inward else [],
            inward=[inward[1]] if inward else [],
            visits=list(visits),
            outward=[outward[0]] if outward else [],
            put=[_table(outward[1])] if outward else [],
            ahead=[prefetch] if prefetch else [],
            ticks=self._ticks,
        )

    def copies(
        self, kernel: Callable[..., None], rows: NDArray[Any], **arguments: Any
    ) -> tuple[Copies, Copies]:
        """What fetches the lines in hand from rows[component], and what puts them back.

        The caller keeps both for as long as it uses a routine made from them.
        """
        arguments |= {"first": Given(), "count": Given(), "pitch": self._pitch}
        places = [{"rows": a, "lines": b} for a, b in zip(rows, self.lines, strict=True)]
        return (
            [bind(kernel, **place, **arguments, fetch=True) for place in places],
            [bind(kernel, **place, **arguments, fetch=False) for place in places],
        )

    def take_pointwise_share(self) -> float:
        """The share of the time since the last call that went to visits, from a sample."""
        visits, whole = self._ticks.tolist()
        self._ticks.fill(0)
        return float(visits / whole) if 0 < visits < whole else 0.0


def _table(routines: Copies) -> NDArray[Any]:
    """Unlike a list, a table lets one kernel serve any number of routines."""
    return np.array([(each.function, each.operands) for each in routines], np.int64)


def _sweep(
    code: Code,
    start: Value,
    stop: Value,
    lines: Pointer,
    pitch: Value,
    room: Pointer,
    onward: Value,
    across: Value,
    skipped: Value,
    components: Value,
    fetch: list[Pointer],
    inward: list[Callee],
    visits: list[Callee],
    outward: list[Callee],
    put: list[Pointer],
    ahead: list[Callee],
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
            transformed = room + index * onward
            for prefetch in ahead:
                prefetch(2 * index)
            for transform in inward:
                for k in code.range(0, components):
                    transform(line + k * apart, transformed + (skipped + k) * across)
            count_ticks(0, -1)
            for visit in visits:
                visit(transformed, index)
            count_ticks(0, 1)
            for prefetch in ahead:
                prefetch(2 * index + 1)
            for transform in outward:
                for k in code.range(0, components):
                    transform(transformed + (skipped + k) * across, line + k * apart)
        for table in put:
            for k in code.range(0, components):
                Callee(table[2 * k], table[2 * k + 1])(first, count)
        count_ticks(1, 1)
