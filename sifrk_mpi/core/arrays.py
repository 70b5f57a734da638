"""Arrays, and boxes of their cells. Both are indexed [z, y, x]."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Box = tuple[slice, ...]
Range = tuple[float, float]
Reader = Callable[[Box], Array]
"""Gives a field's values in a box."""


def hull(spans: Sequence[Range]) -> Range:
    return min(low for low, _ in spans), max(high for _, high in spans)


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def pieces(shape: tuple[int, ...], cells: int) -> Iterator[Box]:
    """Boxes of at most `cells` cells that cover an array in the order of its memory."""
    cuts = []
    for axis, length in enumerate(shape):
        stride = max(1, cells // max(1, math.prod(shape[axis + 1 :])))
        cuts.append([slice(at, min(at + stride, length)) for at in range(0, length, stride)])
    return product(*cuts)


def shifted(box: Box, by: Array) -> Box:
    return tuple(slice(p.start + n, p.stop + n) for p, n in zip(box, by.tolist(), strict=True))


def corner(box: Box) -> Array:
    return np.array([part.start for part in box])


def overlap(one: Box, other: Box) -> tuple[Box, Box] | None:
    """The cells of both, as an index of each one's array."""
    pairs = zip(one, other, strict=True)
    both = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs)
    places = shifted(both, -corner(one)), shifted(both, -corner(other))
    return places if min(box_shape(both)) > 0 else None


def among(cells: Array, box: Box) -> Array:
    """Which of cells[axis, n] lie in the box."""
    return np.asarray(((corner(box) <= cells.T) & (corner(box) + box_shape(box) > cells.T)).all(1))


def readers(values: Array, box: Box) -> list[Reader]:
    """Of values[component, *box]."""
    return [partial(lambda u, part: u[shifted(part, -corner(box))], u) for u in values]
