"""The inner loop of both sides: transform a line, work on it, and transform it back.

Lines are fetched one cache line's width at a time, so that all of this happens in the first-level
cache.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sifrk_mpi.engine.memory import CACHE_LINE, aligned, padded
from sifrk_mpi.jit import Callee, Code, Given, Pointer, Routine, Value, bind, minimum

_TIMED_EVERY = 16  # Reading the cycle counter round every line would itself cost 3%.


class Sweep:
    """Holds the `lines` of length `n` in hand, which the routines (first, count) fetch and put."""

    def __init__(self, n: int, dtype: np.dtype[Any]) -> None:
        self.pitch = padded(n, dtype)
        self.lines = aligned((CACHE_LINE // dtype.itemsize + 1, self.pitch), dtype)
        self._ticks = np.zeros(2, np.int64)

    def over(
        self,
        total: int,
        inward: tuple[Routine, Routine] | None,
        visits: Sequence[Routine],
        outward: tuple[Routine, Routine] | None,
        prefetch: Routine | None = None,
    ) -> Routine:
        """A routine that does, for each of `total` lines, as much as is given of:
        `inward` (fetch, transform), each visit (line, index), `outward` (transform, put).

        prefetch(count) is called before each of a line's two transforms, with a count from 0.
        """
        return bind(
            _sweep,
            total=total,
            lines=self.lines,
            pitch=self.pitch,
            inward=list(inward or ()),
            visits=list(visits),
            outward=list(outward or ()),
            ahead=[prefetch] if prefetch else [],
            ticks=self._ticks,
        )

    def copies(self, kernel: Callable[..., None], **arguments: Any) -> tuple[Routine, Routine]:
        """The routines (first, count) that fetch the lines in hand and put them back."""
        own = {"first": Given(), "count": Given(), "lines": self.lines, "pitch": self.pitch}
        return bind(kernel, **own, **arguments, fetch=True), bind(
            kernel, **own, **arguments, fetch=False
        )

    def take_pointwise_share(self) -> float:
        """The share of the time since the last call that went to visits, from a sample."""
        visits, whole = self._ticks.tolist()
        self._ticks.fill(0)
        return float(visits / whole) if 0 < visits < whole else 0.0


def _sweep(
    code: Code,
    total: Value,
    lines: Pointer,
    pitch: Value,
    inward: list[Callee],
    visits: list[Callee],
    outward: list[Callee],
    ahead: list[Callee],
    ticks: Pointer,
) -> None:
    width = CACHE_LINE // lines.dtype.itemsize
    transformed = lines + width * pitch
    for first in code.range(0, total, width):
        count = minimum(total - first, width)
        timed = (first & (_TIMED_EVERY - 1) * width) < 1

        def count_ticks(slot: int, sign: int, timed: Value = timed) -> None:
            with code.when(timed):
                ticks.store(slot, ticks[slot] + sign * code.ticks())

        count_ticks(1, -1)
        if inward:
            inward[0](first, count)
        for i in code.range(0, count):
            index, line = first + i, lines + i * pitch
            for prefetch in ahead:
                prefetch(2 * index)
            if inward:
                inward[1](line, transformed)
            count_ticks(0, -1)
            for visit in visits:
                visit(transformed, index)
            count_ticks(0, 1)
            for prefetch in ahead:
                prefetch(2 * index + 1)
            if outward:
                outward[0](transformed, line)
        if outward:
            outward[1](first, count)
        count_ticks(1, 1)
