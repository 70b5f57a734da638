"""An xarray DataArray in memory, described as its NetCDF file would describe it."""

from typing import Any

import numpy as np

from sifrk_mpi.core.arrays import Array, Box
from sifrk_mpi.initial.formats.cf import Dimension, cf_array, numbers
from sifrk_mpi.initial.formats.stored_array import StoredArray


def is_data_array(given: Any) -> bool:
    """Without importing xarray, which is optional."""
    return all(hasattr(given, name) for name in ("dims", "attrs", "encoding", "dtype"))


def from_data_array(name: str, array: Any) -> StoredArray:
    """An array that xarray keeps on disk or in Dask is read box by box too."""
    for axis in "xyz":
        if axis in getattr(array, "indexes", ()) and not _is_monotonic(array.indexes[axis]):
            array = array.sortby(axis)

    def read(box: Box) -> Array:
        return np.asarray(array[box].values)

    dimensions = [_dimension(array, each) for each in array.dims]
    return cf_array(name, read, array.dtype, _attributes(array), dimensions)


def _is_monotonic(index: Any) -> bool:
    return bool(index.is_monotonic_increasing or index.is_monotonic_decreasing)


def _dimension(array: Any, name: Any) -> Dimension:
    if name not in getattr(array, "coords", ()):
        return Dimension(str(name), array.sizes[name])
    values, attrs = array.coords[name].values, array.coords[name].attrs
    if values.dtype.kind == "M" or any(hasattr(each, "calendar") for each in values[:1]):
        values, attrs = None, attrs | {"units": "days since"}  # as a file has dates
    elif values.dtype.kind == "m":
        values = values.astype(np.int64)
    return Dimension(str(name), array.sizes[name], values, attrs)


def _attributes(array: Any) -> dict[str, Any]:
    """When xarray unpacks values, it moves the packing to `encoding`, but not the valid range."""
    attrs, encoding = dict(array.attrs), array.encoding
    if not {"scale_factor", "add_offset", "_Unsigned"} & set(encoding):
        return {key: encoding.get(key) for key in ("_FillValue", "missing_value")} | attrs
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    packed = np.dtype(encoding.get("dtype", array.dtype))
    limits = [*numbers(attrs.pop("valid_range", None))]
    ends = [numbers(attrs.pop(key, None))[:1] for key in ("valid_min", "valid_max")]
    for end, side in zip(limits or ends, (-1, 1), strict=False):
        if end.size and end.dtype.kind == "i" and str(encoding.get("_Unsigned")).lower() == "true":
            end = end.astype(f"u{packed.itemsize}")
        if end.size and (end.dtype.kind != "f" or packed.kind == "f"):
            margin = 1e-6 * abs(end) if packed.kind == "f" else 0.5  # for the rounding of values
            end, side = (end + side * margin) * scale + offset, side * np.sign(scale)
        attrs["valid_min" if side < 0 else "valid_max"] = end
    return attrs
