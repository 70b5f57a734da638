"""What VTK's XML and legacy files share: arrays on the points or the cells of an even grid."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sifrk_mpi.core.arrays import Array, Box, Reader
from sifrk_mpi.initial.formats.stored_array import (
    FileAxis,
    ReadOptions,
    StoredArray,
    even_step,
    file_error,
    oriented,
    spaced,
)

NO_IMAGE = "not an even grid; in ParaView, apply Resample To Image and save that as .vti"
_VALID, _GHOSTS = "vtkValidPointMask", "vtkGhostType"


class VtkArray(NamedTuple):
    name: str
    on_cells: bool
    components: int
    open: Callable[[tuple[int, ...]], Reader]
    """Takes the shape [z, y, x, component]."""
    is_colour: bool = False
    component_names: tuple[str, ...] = ()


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

    def name_of(array: VtkArray) -> str:
        if sum(each.name == array.name for each in arrays) == 1:
            return array.name
        return f"{'cell' if array.on_cells else 'point'}/{array.name}"

    by_name = {name_of(each): each for each in arrays if each.name not in (_VALID, _GHOSTS)}
    shapes = {name: shape_of(each) for name, each in by_name.items()}
    array = by_name[options.choose_dataset(path, shapes)]
    shape = shape_of(array)
    values = array.open(shape)
    masks = {
        each.name: each.open(shape_of(each))
        for each in arrays
        if each.name in (_VALID, _GHOSTS) and each.on_cells == array.on_cells
    }

    def read(box: Box) -> Array:
        box = box if array.components > 1 else (*box, slice(0, 1))
        found = values(box)
        for name, mask in masks.items():
            flags = mask((*box[:3], slice(0, 1))).astype(int)
            # 32 and 2 are the HIDDENCELL and HIDDENPOINT of vtkDataSetAttributes.
            hidden = flags == 0 if name == _VALID else flags & (32 if array.on_cells else 2) > 0
            found = np.ma.array(found, mask=np.broadcast_to(hidden, found.shape))
        return found if array.components > 1 else found[..., 0]

    axes = spaced(shape[2::-1], spacing)
    if array.components > 1:
        role = "s" if array.is_colour else "c"
        names = array.component_names if any(array.component_names) else ()
        axes.append(FileAxis(array.components, role, names=names))
    return oriented(StoredArray(tuple(axes), read), np.reshape(direction or np.eye(3), (3, 3)).T)


def rectilinear_step(
    path: Path, letter: str, array: VtkArray, count: int, digits: int | None = None
) -> float:
    """From an axis' coordinates, which a text may round to so many `digits`. 0 for one point."""
    if count < 2:
        return 0.0
    shape = (1, 1, count, 1)
    values = array.open(shape)(tuple(slice(0, n) for n in shape)).ravel()
    rounding = 0.0
    if digits and values.dtype.itemsize == 4 and values.any():
        rounding = 10 ** (np.floor(np.log10(np.abs(values).max())) + 1 - digits)
    steps = np.diff(values.astype(float))
    if even_step(values, rounding) is None or np.ptp(steps) >= np.abs(steps).min():
        found = f"has uneven steps along {letter}, from {steps.min():g} to {steps.max():g}"
        raise file_error(path, f"{found}, so it is {NO_IMAGE}")
    # The shortest digits turn a float32 0.1 into 0.1.
    return (float(str(values[-1])) - float(str(values[0]))) / (count - 1)
