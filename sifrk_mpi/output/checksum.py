"""A checksum of a field that does not depend on how the field is cut into pieces.

Each cell's bits, folded, are multiplied by one odd weight for each of its indices, and all is
summed modulo 2⁶⁴. So the sums of any pieces add up to that of the whole, and a change to any one
cell is certain to show. In a file's checksum, dataset k counts 2k + 1 times. This is part of the
stored format.
"""

from collections.abc import Iterable

import h5py
import numpy as np
from numpy.typing import NDArray

from sifrk_mpi.core.arrays import Box, pieces
from sifrk_mpi.initial.field import Values
from sifrk_mpi.output.header import field_names, grain_names

MODULUS = 2**64
_CACHED_CELLS = 2**15


def checksum(box: Box, values: Values) -> int:
    """What the cells in `box` add to their field's checksum."""
    weights = [_weights(part, axis) for axis, part in enumerate(reversed(box))]
    unsigned = values.view(f"{values.dtype.byteorder}u{values.itemsize}")
    total = 0
    for piece in pieces(values.shape, _CACHED_CELLS):
        bits = unsigned[piece].astype(np.uint64, copy=False)
        folded = bits ^ (bits >> np.uint64(32))  # else two flipped signs would cancel
        for along, part in zip(weights, reversed(piece), strict=True):
            folded = folded @ along[part]
        total += int(folded)
    return total % MODULUS


def file_checksum(dataset: int, box: Box, values: Values) -> int:
    """What the cells in `box` of the file's dataset with that number add to its checksum."""
    return (2 * dataset + 1) * checksum(box, values)


def stored_checksum(file: h5py.File, places: Iterable[tuple[int, Box]]) -> int:
    datasets = [file[name] for name in field_names(file) + grain_names(file)]
    return sum(file_checksum(k, box, datasets[k][box]) for k, box in places) % MODULUS


def _weights(part: slice, axis: int) -> NDArray[np.uint64]:
    """SplitMix64's output number 3 × index + axis + 1 for the seed 0, made odd."""
    z = (3 * np.arange(part.start, part.stop, dtype=np.uint64) + axis + 1) * 0x9E3779B97F4A7C15
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9
    z = (z ^ (z >> 27)) * 0x94D049BB133111EB
    return np.asarray((z ^ (z >> 31)) | 1, dtype=np.uint64)
