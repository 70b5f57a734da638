"""The CF conventions: what the attributes and dimensions of a NetCDF variable say of its values.

Classic NetCDF, HDF5 (and so NetCDF-4) and xarray's arrays in memory all go through `cf_array`.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sifrk_mpi.core.arrays import Array, Box, Reader
from sifrk_mpi.initial.formats.stored_array import FileAxis, StoredArray, even_step, file_error
from sifrk_mpi.initial.formats.units import metres

_FILL_KEYS = ("_FillValue", "missing_value", "fill_value", "FillValue", "nodata")
_ROLES = {
    "x": "x[hi]?|r?lon|longitude|east|easting|degrees?e|col|column|width",
    "y": "y[hi]?|r?lat|latitude|north|northing|degrees?n|row",
    "z": "z[hi]?|depth|lev|level|altitude|top|slice|plane",
    "t": "t|time|date|since|frame|step|timestep",
    "c": "c(?!m)|ch|channel|band|component|member",
}
_DECORATED = r"(n|dim)?({})s?(dim|axis|coord|pos|c|[nuµm]?m)?"
# What NetCDF leaves in cells that were never written. Unsigned types' are common as data.
_UNWRITTEN = {"i2": -32767, "i4": -2147483647, "f4": 9.969209968386869e36}
_UNWRITTEN |= {"i8": -9223372036854775806, "f8": _UNWRITTEN["f4"]}


class Dimension(NamedTuple):
    name: str
    length: int
    coordinates: Array | None = None
    attrs: Mapping[str, Any] = {}
    """Those of the coordinates."""


def cf_array(
    path: object,
    read: Reader,
    dtype: np.dtype[Any],
    attrs: Mapping[str, Any],
    dimensions: Sequence[Dimension],
    is_netcdf: bool = True,
) -> StoredArray:
    """`read` gives the values as they are stored. In NetCDF, unwritten cells count as missing."""
    if dtype.kind not in "biuf":
        raise file_error(path, f"holds {str(dtype)[:70]} values, not real numbers")
    if is_netcdf and attrs.get("_FillValue") is None:
        attrs = {**attrs, "_FillValue": _UNWRITTEN.get(dtype.str[1:])}
    warnings: list[str] = []
    axes = tuple(_axis(path, each, warnings) for each in dimensions)
    return StoredArray(
        axes,
        decoded(path, read, dtype, attrs),
        warnings=tuple(warnings),
        order_warning=_order_warning([each.name for each in dimensions], axes),
    )


def text(value: Any) -> str:
    """An attribute as text, however it was stored."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def numbers(value: Any) -> Array:
    """An attribute as a vector, however it was stored; empty unless it is all numbers."""
    found = np.ravel(value)
    if found.dtype.kind in "iuf":
        return found
    try:
        words = re.findall(r"[^\s,;()[\]]+", " ".join(map(text, found)))
        return np.array([float(re.sub(r"(?<=[\d.])[fF]$", "", word)) for word in words])
    except ValueError:
        return np.empty(0)


def auxiliary_names(attrs: Mapping[str, Any]) -> list[str]:
    """The arrays that an array names as its coordinates, or as the edges of its cells."""
    return [word for key in ("coordinates", "bounds") for word in text(attrs.get(key, "")).split()]


def role(name: str) -> str:
    """By its words, as in "x [um]", "ocean_time" or "degrees_east". In "slice_x" the x wins."""
    name = re.sub(r"(?<=degree)s?[_ ](?=[en]$)", "", name.lower())
    for word in sorted(re.findall(r"[^\W_]+", name), key=lambda each: each not in "xyz"):
        for letter, words in _ROLES.items():
            if re.fullmatch(_DECORATED.format(words), word):
                return letter
    return "?"


def decoded(path: object, read: Reader, dtype: np.dtype[Any], attrs: Mapping[str, Any]) -> Reader:
    """Masks missing cells, and unpacks the others: value = stored * scale_factor + add_offset."""
    scale, offset = _packing(path, attrs)
    is_unsigned = dtype.kind == "i" and text(attrs.get("_Unsigned", "")).lower() == "true"

    def as_stored(values: Array) -> Array:
        """Rounded to the array's type, and with its sign."""
        if is_unsigned and np.isfinite(values).all():
            return values.astype(np.int64).astype(f"u{dtype.itemsize}")
        with np.errstate(over="ignore"):
            return values.astype(dtype, copy=False) if dtype.kind == "f" else values

    fills = [as_stored(each) for key in _FILL_KEYS if (each := numbers(attrs.get(key))).size]
    limits = [numbers(attrs.get(key))[:1] for key in ("valid_min", "valid_max")]
    if (both := numbers(attrs.get("valid_range"))).size == 2:
        limits = [both[:1], both[1:]]

    def read_decoded(box: Box) -> Array:
        values = as_stored(np.asarray(read(box)))
        unpacked = values.astype(float) * scale + offset if (scale, offset) != (1, 0) else values
        missing = np.zeros(values.shape, bool)
        for fill in fills:
            missing |= np.isin(values, fill)
        for limit, is_past in zip(limits, (np.less, np.greater), strict=True):
            if limit.size and limit.dtype.kind == "f" and dtype.kind != "f":
                missing |= is_past(unpacked, limit)  # some writers give the limits unpacked
            elif limit.size:
                missing |= is_past(values, as_stored(limit))
        return np.ma.array(unpacked, mask=missing) if missing.any() else unpacked

    return read_decoded


def _packing(path: object, attrs: Mapping[str, Any]) -> list[float]:
    found = []
    for key, default in (("scale_factor", 1), ("add_offset", 0)):
        given = attrs.get(key, default)
        values = np.unique(numbers(given) if np.size(given) and text(given) else default)
        if values.size != 1:
            raise file_error(path, f"has {key} = {text(given)[:40]}, which is not one number")
        found.append(float(str(values[0])))  # its shortest digits turn a float32 0.01 into 0.01
    return found


def _axis(path: object, dimension: Dimension, warnings: list[str]) -> FileAxis:
    name, length, values, attrs = dimension
    stated, standard = (text(attrs.get(key, "")) for key in ("axis", "standard_name"))
    unit = next((text(attrs[key]) for key in attrs if re.fullmatch("(?i)units?", str(key))), "")
    roles = (letter for letter in map(role, (stated, name, standard, unit)) if letter != "?")
    suffixes = re.findall(r"[^\W_]+", name)[1:]  # as in "x_um" or "z [nm]"
    unit = unit or next((word for word in suffixes if word != "in" and metres(word)), "")
    axis = FileAxis(length, next(roles, "?"), unit=unit)
    if values is not None and values.dtype == "S1" and values.ndim == 2:  # rows of letters
        values = np.array([b"".join(row) for row in values])
    if values is None or values.shape != (length,) or length < 2:
        return axis
    if values.dtype.kind not in "iuf" or axis.role == "c":
        names = tuple(map(text, values)) if values.dtype.kind in "OSUT" else ()
        return axis._replace(role="c" if axis.role == "?" else axis.role, names=names)
    if axis.role == "t":
        return axis
    scale = _packing(path, attrs)[0]
    steps = np.diff(values.astype(float)) * scale
    if not ((steps > 0).all() or (steps < 0).all()):
        raise file_error(path, f"has coordinates along {name} that neither rise nor fall; sort it")
    if (step := even_step(values)) is None:
        warnings.append(
            f"has uneven steps along {name}, from {abs(steps).min():g} to {abs(steps).max():g},"
            " but its values are put on even cells; resample it first"
        )
    return axis._replace(step=step and abs(step * scale), descending=bool(steps[0] < 0))


def _order_warning(names: Sequence[str], axes: Sequence[FileAxis]) -> str | None:
    """If the axes have names, but none by which x, y and z can be told apart."""
    long = [(name, axis.role) for name, axis in zip(names, axes, strict=True) if axis.length > 1]
    spatial = [(name, role) for name, role in long if role in "xyz?"]
    roles = [role for _, role in spatial]
    is_ambiguous = any(
        roles.count(role) > 1 if role != "?" else not re.fullmatch(r"((phony_)?dim_?\d+)?", name)
        for name, role in spatial
    )
    if not is_ambiguous or len(spatial) < 2:
        return None
    listed = ", ".join(name[:30] or "?" for name, _ in long)
    return f"names its axes {listed}, so which is x, y or z is a guess; say it with initial.axes"
