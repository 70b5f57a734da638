"""What every kind of initial data offers the solver, and the checks they share."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sifrk_mpi.errors import InputError
from sifrk_mpi.model.grid import Box
from sifrk_mpi.text import brief

Values = NDArray[np.floating[Any]]


class InitialField:
    """Values on a grid. Reading is not collective, and any box may be read at any time."""

    known_range: tuple[float, float] | None = None
    """Limits of the values, if they are known without reading."""

    rescale: tuple[float, float] | None = None
    """The interval onto which the reader is to stretch the values' global range."""

    warnings: tuple[str, ...] = ()
    """What the user should know of how the data were read."""

    def read(self, box: Box) -> Values:
        """The values in `box`, a tuple of slices in [z, y, x] order."""
        raise NotImplementedError

    def close(self) -> None:
        """Release any open file."""


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def pieces(shape: tuple[int, ...], cells: int) -> Iterator[Box]:
    """Boxes of at most `cells` cells that cover an array in the order of its memory."""
    cuts = []
    for axis, length in enumerate(shape):
        stride = max(1, cells // max(1, math.prod(shape[axis + 1 :])))
        cuts.append([slice(at, min(at + stride, length)) for at in range(0, length, stride)])
    return product(*cuts)


def finite(values: NDArray[Any], box: Box, origin: str, key: str) -> Values:
    """`values` as a new float64 array of the box's shape, or an error that says where not."""
    if values.dtype.kind not in "biuf":
        raise InputError(f"{origin} holds {values.dtype} values, not real numbers", key)
    result = np.empty(box_shape(box))
    result[...] = values
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        first = np.unravel_index(np.argmin(np.isfinite(result)), result.shape)
        cell = [int(part.start + index) for part, index in zip(box, first, strict=True)]
        axes = ", ".join("zyx"[-len(box) :])
        raise InputError(
            f"{origin} is {str(result[first]).replace('nan', 'NaN')} in the cell [{axes}] = {cell};"
            " every value must be finite",
            key,
        )
    return result


def interval(ends: Any, key: str) -> tuple[float, float]:
    """Two finite numbers whose distance is finite too."""
    if (
        not isinstance(ends, Sequence | np.ndarray)
        or len(ends) != 2
        or not all(isinstance(end, Real) for end in ends)
        or not np.isfinite(float(ends[1]) - float(ends[0]))
    ):
        raise InputError(f"needs two finite numbers, such as [-1, 1], not {brief(ends)}", key)
    return float(ends[0]), float(ends[1])
