"""The range of the initial data, found box by box. Needs no MPI, so it also serves `check`."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from sifrk_mpi.core.arrays import Array, Box, Range, Reader
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.initial.field import Gather, InitialField
from sifrk_mpi.model.bounds.stabilization import Extent
from sifrk_mpi.model.equations import Equations


def survey(
    fields: Sequence[InitialField],
    reads: Sequence[Reader],
    problem: Equations,
    boxes: Sequence[Box],
    largest: Callable[[Array], Array] = np.asarray,
    gather: Gather = lambda item: [item],
) -> tuple[list[Reader], Extent]:
    """Each component's reader, rescaled and with noise if it asks for that, and their extent.

    `boxes` is this rank's share of the grid, and `largest` takes the greatest over all ranks.
    """
    domain = fields[0].domain
    occupied = domain.survey(boxes, gather) if domain else boxes
    for field in fields:
        field.prepare(boxes, gather)
    readers, ranges, radii = list(reads), [], {}
    for name, places in problem.fields.items():
        found = [fields[k].known_range or _range(reads[k], occupied, largest) for k in places]
        # A family's members are stretched alike, so that they keep their proportions.
        whole = min(low for low, _ in found), max(high for _, high in found)
        for k, ends in zip(places, found, strict=True):
            if stretch := fields[k].rescale:
                if whole[0] == whole[1]:
                    cause = f"cannot rescale: every value is {whole[0]:g}"
                    raise InputError(cause, f"{fields[k].key}.rescale")
                readers[k] = partial(_rescaled, reads[k], whole, stretch)
                ends = tuple(sorted(_stretched(np.array(ends), whole, stretch).tolist()))
            if noise := fields[k].noise:
                readers[k] = partial(_sum, readers[k], noise.read)
                ends = _range(readers[k], occupied, largest)
            ranges.append(ends)
        if name in problem.families:
            first, norm = fields[places[0]], partial(_norm, [readers[k] for k in places])
            known = None if first.noise else first.known_radius
            radii[name] = known or _range(norm, occupied, largest)[1]
    return readers, Extent(tuple(ranges), radii)


def _range(read: Reader, boxes: Sequence[Box], largest: Callable[[Array], Array]) -> Range:
    peaks = np.full(2, -np.inf)
    for values in map(read, boxes):
        least, most = np.fmin.reduce(values, None), np.fmax.reduce(values, None)  # NaN is outside
        peaks = np.fmax(peaks, (-least, most))
    minus_low, high = largest(peaks).tolist()
    return -minus_low + 0.0, high + 0.0  # adding 0 turns -0 into 0


def _rescaled(read: Reader, old: Range, new: Range, box: Box) -> Array:
    return _stretched(read(box), old, new)


def _stretched(values: Array, old: Range, new: Range) -> Array:
    fraction = (values - old[0]) / (old[1] - old[0])
    return np.asarray((1 - fraction) * new[0] + fraction * new[1])  # exact at both ends


def _sum(first: Reader, second: Reader, box: Box) -> Array:
    return first(box) + second(box)


def _norm(reads: Sequence[Reader], box: Box) -> Array:
    return np.asarray(np.sqrt(sum(np.square(read(box)) for read in reads)))
