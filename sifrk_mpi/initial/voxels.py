"""The voxel size that a file records, against the grid's cells."""

from collections.abc import Sequence

import numpy as np

from sifrk_mpi.initial.formats.stored_array import Axis
from sifrk_mpi.model.grid import Grid

_METRES = {"km": 1e3, "m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "pm": 1e-12}
_METRES |= dict.fromkeys(("µm", "μm", "\\u00b5m", "micron", "micrometer", "micrometre"), 1e-6)
_METRES |= {"meter": 1.0, "metre": 1.0, "å": 1e-10, "angstrom": 1e-10}


def voxel_size(spatial: Sequence[Axis]) -> list[float | None]:
    """In x, y, z order and in the unit of x; None where it is not recorded."""
    axes, sizes = spatial[::-1], []
    units = [axis.unit.lower().partition("_")[0].removesuffix("s") for axis in axes]
    for axis, unit in zip(axes, units, strict=True):
        factor = 1.0 if unit == units[0] or not (unit and units[0]) else np.nan
        if {unit, units[0]} <= set(_METRES):
            factor = _METRES[unit] / _METRES[units[0]]
        size = (axis.step or np.nan) * factor
        sizes.append(float(f"{size:.15g}") if 0 < size < np.inf else None)
    return sizes


def distortion(spatial: Sequence[Axis], grid: Grid) -> list[str]:
    """A warning if the cells have another shape than the voxels. Their scale is the user's."""
    along = [axis for axis, count in enumerate(grid.points) if count > 1]
    found = zip(voxel_size(spatial), spatial[::-1], strict=True)
    sizes = dict(zip(along, (size for size, axis in found if axis.length > 1), strict=True))
    known = {axis: size for axis, size in sizes.items() if size}
    counts, cells = np.take(grid.points, list(known)), np.take(grid.spacing, list(known))
    # The box may also end on the first and last sample.
    for spans in (counts, counts - 1):
        scales = cells * counts / (spans * list(known.values()))
        if len(known) < 2 or np.ptp(scales) <= 0.01 * scales.min():
            return []
    upper = [
        grid.lower[axis] + grid.points[axis] * known[axis] if axis in known else grid.upper[axis]
        for axis in range(grid.ndim)
    ]
    voxel, cell = (" × ".join(f"{size:.4g}" for size in each) for each in (known.values(), cells))
    return [
        f"records voxels of {voxel}, but the grid's cells are {cell}, so its shapes are distorted;"
        f" to keep them, set grid.upper = [{', '.join(f'{end:.7g}' for end in upper)}]"
    ]
