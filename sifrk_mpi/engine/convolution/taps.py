"""The kernels that convolve a chunk along one axis. No kernel depends on the radius.

Both copy lines into a buffer, with margins from the mirror images and the halo, so they can work
in place. A block of outputs stays in registers while the taps go by in small groups. The taps of
a group lie one output apart, so that most of what is loaded serves each of them.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import product
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.engine.convolution.layout import PANEL_BYTES
from sifrk_mpi.engine.memory import CACHE_LINE
from sifrk_mpi.jit import Code, Pointer, Value, Variable, minimum, where
from sifrk_mpi.jit.values import matched

BLOCK, GROUP = 8, 2  # Sums, weights and the values in passing just fill 16 registers.
_ROWS_AHEAD = 16
Word = TypeVar("Word", int, Value)


class Arguments(NamedTuple, Generic[Word]):
    """A kernel's arguments: addresses, counts, and strides in reals."""

    source: Word
    target: Word
    length: Word
    stride: Word
    outer: Word
    """Between lines. The chunk has `outer` × `inner` of them, along its other axes, x last."""
    outer_stride: Word
    inner: Word
    inner_stride: Word
    onward: Word
    """From one row of the chunk to the cells that come after it."""
    layers: Word
    """The address of each layer of the halo, an array [component, outer, inner]."""
    halo_first: Word
    halo_stride: Word
    radius: Word
    margins: Word
    """For each place before and after a line: its cell, or `length` + its layer of the halo."""
    signs: Word
    offsets: Word
    """A place holds its sign times its cell, plus its offset."""
    groups: Word
    weights: Word
    buffer: Word
    spare: Word


@lru_cache(maxsize=16)
def grouping(radius: int, apart: int, tap_bytes: int) -> tuple[Array, Array]:
    """The argument `groups`, and the taps in the order of `weights`: small ones first.

    The table holds, in bytes, where its groups of each size end, and then how far each reaches.
    """
    chains = (range(first, radius + 1, apart) for first in range(1, apart + 1))
    groups = [chain[at : at + GROUP] for chain in chains for at in range(0, len(chain), GROUP)]
    groups.sort(key=lambda group: (len(group), -group[0]))
    ends = [sum(len(group) <= size for group in groups) for size in range(1, GROUP + 1)]
    table = np.array(
        [*(8 * (GROUP + n) for n in ends), *(tap_bytes * g[0] for g in groups)], np.int64
    )
    return table, np.array([*(tap for group in groups for tap in group), 0])


class _Lines:
    """What both kernels do, with the arguments at `words`."""

    def __init__(self, code: Code, words: Pointer, dtype: np.dtype[Any]) -> None:
        self.code, self.dtype, self._words = code, dtype, words
        self.args = Arguments(*(words[n] for n in range(len(Arguments._fields))))
        self.width, self.unit = code.vector_bytes // dtype.itemsize, CACHE_LINE // dtype.itemsize
        table = words.moved_to(self.args.groups)
        self._ends = [table.address + end for end in (8 * GROUP, *(table[n] for n in range(GROUP)))]

    def reals(self, address: Value) -> Pointer:
        return Pointer(self.code, address, self.dtype)

    def margins(self, outer: Value, inner: Value) -> Iterator[tuple[Value, Pointer, Value, Value]]:
        """A loop over the places beyond a line's ends, with cell, sign and offset."""
        args = self.args
        own = self.reals(args.source) + (outer * args.outer_stride + inner * args.inner_stride)
        layers = self._words.moved_to(args.layers)
        within = args.halo_first + outer * args.halo_stride
        cells, signs = self._words.moved_to(args.margins), self.reals(args.signs)
        for first, shift in ((0, 0 - args.radius), (args.radius, args.length - args.radius)):
            for n in self.code.range(first, first + args.radius):
                cell, image = cells[n], (signs[n], self.reals(args.offsets)[n])
                with self.code.when(cell < args.length):
                    yield n + shift, own + cell * args.stride, *image
                with self.code.when(cell > args.length - 1):
                    yield (
                        n + shift,
                        self.reals(layers[cell - args.length]) + (within + inner),
                        *image,
                    )

    def plain_margins(self, row: Pointer, line: Pointer) -> None:
        """Those of a row by whole vectors, where each lies within one image of that row."""
        args, width, backwards = self.args, self.width, range(self.width)[::-1]
        signs, offsets = self.reals(args.signs), self.reals(args.offsets)
        is_mirrored = self._words.moved_to(args.margins)[args.radius] > 0
        for n in self.code.range(0, args.radius, width):
            first, last = row.load(n, width), row.load(args.length - n - width, width)
            below = where(is_mirrored, first.shuffled(backwards), last)
            above = where(is_mirrored, last.shuffled(backwards), first)
            line.store(0 - n - width, signs[0] * below + offsets[0])
            line.store(args.length + n, signs[args.radius] * above + offsets[args.radius])

    def convolved(self, centre: Pointer, step: int) -> list[Value]:
        """A block of vectors that lie `step` reals apart."""
        code, table = self.code, self._words.moved_to(self.args.groups)
        zero = centre.load(0, self.width).constant(0)
        sums, weights = [Variable(zero) for _ in range(BLOCK)], Variable(self.args.weights)
        for size in range(1, GROUP + 1):
            for entry in code.range(self._ends[size - 1], self._ends[size], 8):
                reach, these = table.moved_to(entry)[0], self.reals(weights.value)
                lower = _Loads(self.reals(centre.address - reach), step)
                upper = _Loads(self.reals(centre.address + reach), step)
                factors = [matched(these[n], zero)[0] for n in range(size)]
                # In this order few values wait in registers, and no sum waits for itself.
                for i, n in sorted(
                    product(range(BLOCK), range(size)), key=lambda p: (sum(p), p[1])
                ):
                    sums[i].value += factors[n] * (lower[i - n] + upper[i + n])
                    code.keep_order()
                weights.value = (these + size).address
        middle, values = self.reals(weights.value)[0], _Loads(centre, step)
        return [total.value + middle * values[i] for i, total in enumerate(sums)]

    def store(self, target: Pointer, step: Value | int, block: Sequence[Value], n: Value) -> None:
        """The first `n` of the block."""
        with self.code.when(n > BLOCK - 1):
            for place, vector in zip(_walk(target, step), block, strict=False):
                place.store(0, vector)
        with self.code.when(n < BLOCK):
            for i, vector in enumerate(block[:-1]):
                with self.code.when(n > i):
                    target.store(i * step, vector)


def _walk(place: Pointer, step: Value | int, count: int = BLOCK) -> Iterator[Pointer]:
    for _ in range(count):
        yield place
        place += step


class _Loads(dict[int, Value]):
    """The vectors that lie multiples of `step` from a place. Each is loaded when first needed."""

    def __init__(self, place: Pointer, step: int) -> None:
        self._place, self._step = place, step

    def __missing__(self, n: int) -> Value:
        self[n] = self._place.load(n * self._step, self._place.width)
        return self[n]


def along_rows(code: Code, words: Pointer, *, dtype: np.dtype[Any]) -> None:
    """Along x. Each row is copied one row early: a load must wait for stores that it straddles."""
    lines = _Lines(code, words, dtype)
    args, width, unit = lines.args, lines.width, lines.unit
    is_plain = (args.layers < 1) & (args.radius > 0) & (args.radius + width < args.length)

    def buffer(row: Value) -> Pointer:
        return lines.reals(where((row & 1) > 0, args.spare, args.buffer))

    with code.flushing_subnormals():
        for outer in code.range(0, args.outer):
            for inner in code.range(0, args.inner + 1):
                first = outer * args.outer_stride + inner * args.inner_stride
                source, line = lines.reals(args.source) + first, buffer(inner)
                with code.when(inner < args.inner):
                    for x in code.range(0, args.length, unit):
                        line.store(x, source.load(x, unit))
                    with code.when(is_plain):
                        lines.plain_margins(source, line)
                    with code.when(is_plain.compare("==", 0)):
                        for place, seen, sign, offset in lines.margins(outer, inner):
                            line.store(place, sign * seen[0] + offset)
                line = buffer(inner - 1)
                target = lines.reals(args.target) + (first - args.inner_stride)
                for x in code.range(0, where(inner > 0, args.length, 0), BLOCK * width):
                    for ahead in range(0, BLOCK * width, unit):
                        source.prefetch(2 * args.inner_stride + x + ahead)
                    left = (args.length - x + (width - 1)) // width
                    lines.store(target + x, width, lines.convolved(line + x, width), left)


def across_rows(code: Code, words: Pointer, *, dtype: np.dtype[Any], pitch: int) -> None:
    """Along y or z, in panels a few cache lines wide. The buffer's rows lie `pitch` apart."""
    lines = _Lines(code, words, dtype)
    args, unit, panel = lines.args, lines.unit, PANEL_BYTES // dtype.itemsize
    buffer = lines.reals(args.buffer)
    with code.flushing_subnormals():
        for outer in code.range(0, args.outer):
            for inner in code.range(0, args.inner, panel):
                columns = minimum(args.inner - inner, panel)
                for place, seen, sign, offset in lines.margins(outer, inner):
                    for x in code.range(0, columns, unit):
                        buffer.store(place * pitch + x, sign * seen.load(x, unit) + offset)
                        seen.prefetch(x + panel)
                following = where(inner + panel < args.inner, panel, args.onward - inner)
                _panel(lines, outer * args.outer_stride + inner, columns, following, pitch)


def _panel(lines: _Lines, first: Value, columns: Value, following: Value, pitch: int) -> None:
    """While a block is computed, the next one's rows are copied and later ones are prefetched."""
    code, args, width, unit = lines.code, lines.args, lines.width, lines.unit
    source, target = lines.reals(args.source) + first, lines.reals(args.target) + first
    buffer, copied = lines.reals(args.buffer), Variable(code.index(0))
    share = BLOCK * width // unit  # The vectors of a cache line share the prefetching.
    for row in code.range(0, args.length, BLOCK):
        needed = minimum(row + BLOCK + args.radius, args.length)
        for new in code.range(copied.value, needed):
            for x in code.range(0, columns, unit):
                buffer.store(new * pitch + x, source.load(new * args.stride + x, unit))
        has_more = needed + BLOCK < args.length + 1
        copied.value = needed + where(has_more, code.index(BLOCK), 0)
        later = row + minimum(args.radius + _ROWS_AHEAD, args.length) // BLOCK * BLOCK
        past = later - (args.length + (BLOCK - 1)) // BLOCK * BLOCK
        later = where(past < 0, later * args.stride, past * args.stride + following)
        for x in code.range(0, columns, width):
            with code.when(has_more):
                coming = _walk(source + (needed * args.stride + x), args.stride)
                for old, copy in zip(
                    coming, _walk(buffer + (needed * pitch + x), pitch), strict=True
                ):
                    copy.store(0, old.load(0, width))
            mine = later + (x & (unit - 1)) // width * share * args.stride + x
            for place in _walk(source + mine, args.stride, share):
                place.prefetch(0)
            block = lines.convolved(buffer + (row * pitch + x), pitch)
            lines.store(target + (row * args.stride + x), args.stride, block, args.length - row)
