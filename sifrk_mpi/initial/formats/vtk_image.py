"""What VTK's two forms of image data share: arrays on the points or the cells of a lattice."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sifrk_mpi.core.arrays import Box, Reader
from sifrk_mpi.initial.formats.stored_array import FileAxis, ReadOptions, StoredArray, oriented

NO_IMAGE = "not image data; in ParaView, apply Resample To Image and save that as .vti"
_VALID, _GHOSTS = "vtkValidPointMask", "vtkGhostType"


class VtkArray(NamedTuple):
    name: str
    on_cells: bool
    components: int
    open: Callable[[tuple[int, ...]], Reader]
    """Takes the shape [z, y, x, component]."""
    is_colour: bool = False


def image(
    path: Path,
    options: ReadOptions,
    arrays: Sequence[VtkArray],
    points: Sequence[int],
    spacing: Sequence[float],
    direction: Sequence[float],
) -> StoredArray:
    """Each of the array's values becomes a cell, whether VTK has it on a point or on a cell."""

    def shape_of(array: VtkArray) -> tuple[int, ...]:
        return (*(max(1, n - array.on_cells) for n in points[::-1]), array.components)

    names = [array.name for array in arrays]
    by_name = {
        ("cell/" if each.on_cells else "point/") * (names.count(each.name) > 1) + each.name: each
        for each in arrays
        if each.name not in (_VALID, _GHOSTS)
    }
    array = by_name[
        options.choose_dataset(path, {name: shape_of(each) for name, each in by_name.items()})
    ]
    shape = shape_of(array)
    values = array.open(shape)
    masks = {
        each.name: each.open(shape_of(each))
        for each in arrays
        if each.name in (_VALID, _GHOSTS) and each.on_cells == array.on_cells
    }

    def read(box: Box) -> NDArray[Any]:
        box = box if array.components > 1 else (*box, slice(0, 1))
        found = values(box)
        for name, mask in masks.items():
            flags = mask((*box[:3], slice(0, 1))).astype(int)
            hidden = flags == 0 if name == _VALID else flags & (32 if array.on_cells else 2) > 0
            found = np.ma.array(found, mask=np.broadcast_to(hidden, found.shape))
        return found if array.components > 1 else found[..., 0]

    axes = [
        FileAxis(length, letter, abs(step) or None, descending=step < 0)
        for length, letter, step in zip(shape, "zyx", spacing[::-1], strict=False)
    ]
    if array.components > 1:
        axes.append(FileAxis(array.components, "s" if array.is_colour else "c"))
    return oriented(StoredArray(tuple(axes), read), np.reshape(direction or np.eye(3), (3, 3)).T)
