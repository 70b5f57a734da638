"""Classic NetCDF. NetCDF-4 files are HDF5."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sifrk_mpi.core.arrays import Box
from sifrk_mpi.initial.formats.cf import ATTRIBUTES, decoded, dimension, helpers, unclear
from sifrk_mpi.initial.formats.stored_array import ReadOptions, StoredArray, file_error


def open_netcdf(path: Path, options: ReadOptions) -> StoredArray:
    with path.open("rb") as file:
        if file.read(4) == b"CDF\x05":
            raise file_error(path, "is in NetCDF's CDF-5 form; convert it with `nccopy -k nc4`")
    with _variables(path) as variables:
        attrs = {
            name: {key: getattr(each, key) for key in ATTRIBUTES if hasattr(each, key)}
            for name, each in variables.items()
        }
        aside = {name for each in attrs.values() for name in helpers(each)} - {options.dataset}
        shapes = {
            name: each.shape
            for name, each in variables.items()
            if each.typecode() != "c" and each.dimensions != (name,) and name not in aside
        }
        name = options.choose_dataset(path, shapes)
        axes = []
        warnings: list[str] = []
        for label, length in zip(variables[name].dimensions, shapes[name], strict=True):
            along = np.array(variables[label].data) if label in variables else None
            axis, found = dimension(path, label, length, along, attrs.get(label, {}))
            axes.append(axis)
            warnings += found
        dtype, order = variables[name].data.dtype, unclear(variables[name].dimensions, axes)

    def read(box: Box) -> NDArray[Any]:
        with _variables(path) as variables:  # anew each time, since mapped pages count as memory
            return np.array(variables[name].data[box])

    values = decoded(read, dtype, attrs[name], True)
    return StoredArray(tuple(axes), values, warnings=tuple(warnings), order_warning=order)


@contextmanager
def _variables(path: Path) -> Iterator[dict[str, Any]]:
    from scipy.io import netcdf_file

    # SciPy's own close warns while any view lives; this way the map ends with the last view.
    with path.open("rb") as file:
        netcdf = netcdf_file(file, mmap=True)
        yield netcdf.variables
