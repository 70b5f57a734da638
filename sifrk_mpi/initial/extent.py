"""How far initial data reach, found piece by piece. Needs no MPI, so it also serves dry runs."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from sifrk_mpi.errors import InputError
from sifrk_mpi.formula.tree import Array
from sifrk_mpi.initial.field import InitialField
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.model.grid import Box
from sifrk_mpi.model.stabilization import Extent, Range

Reader = Callable[[Box], Array]


def survey(
    fields: Sequence[InitialField],
    reads: Sequence[Reader],
    problem: Equations,
    boxes: Sequence[Box],
    largest: Callable[[Array], Array] = np.asarray,
) -> tuple[list[Reader], Extent]:
    """Each component's reader, rescaled if its field asks for that, and the extent of them all.

    `boxes` is this rank's share of the grid, and `largest` takes the greatest over all ranks.
    """
    readers, ranges = [], []
    for field, read in zip(fields, reads, strict=True):
        low, high = field.known_range or _range(read, boxes, largest)
        if field.rescale and low == high:
            raise InputError(f"cannot rescale: every value is {low:g}", "initial.rescale")
        stretch = field.rescale
        readers.append(partial(_rescaled, read, (low, high), stretch) if stretch else read)
        ranges.append((min(stretch), max(stretch)) if stretch else (low, high))
    radii = {
        name: _range(partial(_norm, [readers[k] for k in places]), boxes, largest)[1]
        for name, places in problem.fields.items()
        if name in problem.families
    }
    return readers, Extent(tuple(ranges), radii)


def _range(read: Reader, boxes: Sequence[Box], largest: Callable[[Array], Array]) -> Range:
    peaks = np.full(2, -np.inf)
    for values in map(read, boxes):
        peaks = np.maximum(peaks, (-values.min(), values.max()))
    depth, height = largest(peaks).tolist()
    return -depth + 0.0, height + 0.0


def _rescaled(read: Reader, old: Range, new: Range, box: Box) -> Array:
    fraction = (read(box) - old[0]) / (old[1] - old[0])
    return np.asarray((1 - fraction) * new[0] + fraction * new[1])  # exact at both ends


def _norm(reads: Sequence[Reader], box: Box) -> Array:
    return np.asarray(np.sqrt(sum(np.square(read(box)) for read in reads)))
