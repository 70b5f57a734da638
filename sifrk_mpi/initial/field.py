"""What every kind of initial data offers the solver, and the checks they share."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from sifrk_mpi.core.arrays import Array, Box, box_shape
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief

if TYPE_CHECKING:
    from sifrk_mpi.initial.domain import Domain

Values = NDArray[np.floating[Any]]
Gather = Callable[[Any], list[Any]]
"""Takes this rank's item, and gives those of all ranks."""


class InitialField:
    """Values on a grid. Reading is not collective, and any box may be read at any time."""

    known_range: tuple[float, float] | None = None
    """Limits of the values, if they are known without reading."""

    rescale: tuple[float, float] | None = None
    """The interval onto which `survey` stretches the values' global range."""

    noise: InitialField | None = None
    """What `survey` adds after that."""

    known_radius: float | None = None
    """Of a family's member: the greatest norm over the members, if known without reading."""

    grains: Any = None
    """Of a family's member: the labelled grains that it starts from."""

    warnings: tuple[str, ...] = ()
    """What the user should know of how the data were read. Complete after `prepare`."""

    working_bytes = 0
    """What reading takes beside the values asked for. A family's members share it."""

    key = "initial"
    """Where the case gives these data."""

    domain: Domain | None = None
    """Outside it the data may be anything. The fields of `open_components` give NaN there."""

    def prepare(self, boxes: Sequence[Box], gather: Gather) -> None:
        """Collective: learn what needs the whole grid, of which `boxes` is this rank's share."""

    def read(self, box: Box) -> Values:
        """The values in `box`, a tuple of slices in [z, y, x] order."""
        raise NotImplementedError

    def close(self) -> None:
        """Release any open file."""

    def outside(self, box: Box) -> Array | None:
        return ~self.domain.inside(box) if self.domain else None


@contextmanager
def keyed(key: str) -> Iterator[None]:
    """Turn an error's `initial.file` into, say, `fields.a.initial.file`."""
    try:
        yield
    except InputError as error:
        if not (error.key or "").startswith("initial"):
            raise
        raise InputError(error.cause, key + str(error.key).removeprefix("initial")) from None


def finite(values: Array, box: Box, origin: str, key: str, outside: Array | None = None) -> Values:
    """`values` as a new float64 array of the box's shape, or an error that says where not.

    The cells `outside` a domain are not looked at.
    """
    if values.dtype.kind not in "biuf":
        raise InputError(f"{origin} holds {values.dtype} values, not real numbers", key)
    if outside is not None:
        values = (np.ma.where if np.ma.is_masked(values) else np.where)(outside, 0, values)
    if np.ma.is_masked(values):
        cell = first_cell(np.ma.getmaskarray(values), box)
        raise InputError(f"{origin} has no value in {cell}; fill the missing cells first", key)
    result = np.empty(box_shape(box))
    result[...] = values
    if values.dtype.kind == "f" and not np.isfinite(result).all():
        bad = ~np.isfinite(result)
        found = str(result[bad][0]).replace("nan", "NaN")
        cause = f"{origin} is {found} in {first_cell(bad, box)}; every value must be finite"
        raise InputError(cause, key)
    return result


def first_cell(marked: NDArray[np.bool_], box: Box) -> str:
    """The first marked cell of a box, as a message names it."""
    first = np.unravel_index(np.argmax(np.broadcast_to(marked, box_shape(box))), box_shape(box))
    cell = [int(part.start + index) for part, index in zip(box, first, strict=True)]
    return f"the cell [{', '.join('zyx'[-len(box) :])}] = {cell}"


def check_whole(value: Any, least: int, key: str) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"must be a whole number, {least} or more, not {brief(value)}", key)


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
