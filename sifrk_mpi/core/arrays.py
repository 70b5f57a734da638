"""Arrays, and boxes of their cells. Both are indexed [z, y, x]."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any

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
