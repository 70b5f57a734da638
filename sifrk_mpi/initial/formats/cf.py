"""What NetCDF's attributes and dimensions say of an array. HDF5 files often follow suit."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sifrk_mpi.core.arrays import Box, Reader
from sifrk_mpi.initial.formats.stored_array import FileAxis, file_error

_MARKS = ("_FillValue", "missing_value", "fill_value", "FillValue", "nodata")
ATTRIBUTES = (
    *("scale_factor", "add_offset", "_Unsigned", "valid_min", "valid_max", "valid_range", *_MARKS),
    *("units", "axis", "standard_name", "bounds", "coordinates"),
)

_ROLES = {
    "x": "x[hi]?|r?lon|longitude|east|easting|col|column|width",
    "y": "y[hi]?|r?lat|latitude|north|northing|row",
    "z": "z[hi]?|depth|lev|level|altitude|top|slice|plane",
    "t": "t|time|date|since|frame|step|timestep",
    "c": "c(?!m)|ch|channel|band|component|member",
}
_DECORATED = r"(n|dim)?({})s?(dim|axis|coord|pos|c|[nuµm]?m)?"
# What NetCDF leaves in cells that were never written. Unsigned types' are common as data.
_UNWRITTEN = {"i2": -32767, "i4": -2147483647, "f4": 9.969209968386869e36}
_UNWRITTEN |= {"i8": -9223372036854775806, "f8": _UNWRITTEN["f4"]}


def text(value: Any) -> str:
    """An attribute as text, however it was stored."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def helpers(attrs: Mapping[str, Any]) -> list[str]:
    """The arrays that an array names as its coordinates, or as the edges of its cells."""
    return [word for key in ("coordinates", "bounds") for word in text(attrs.get(key, "")).split()]


def role(name: str) -> str:
    """By its words, as in "x [um]", "ocean_time" or "degrees_east". In "slice_x" the x wins."""
    for word in sorted(re.findall(r"[^\W_]+", name.lower()), key=lambda each: each not in "xyz"):
        for letter, words in _ROLES.items():
            if re.fullmatch(_DECORATED.format(words), word):
                return letter
    return "?"


def unclear(names: Sequence[str], axes: Sequence[FileAxis]) -> str | None:
    """A warning if someone has named the axes, but not so that x, y and z can be told."""
    long = [(name, axis.role) for name, axis in zip(names, axes, strict=True) if axis.length > 1]
    spatial = [(name, role) for name, role in long if role in "xyz?"]
    roles = [role for _, role in spatial]
    is_odd = any(
        roles.count(role) > 1 if role != "?" else not re.fullmatch(r"((phony_)?dim_?\d+)?", name)
        for name, role in spatial
    )
    if not is_odd or len(spatial) < 2:
        return None
    listed = ", ".join(name[:30] or "?" for name, _ in long)
    return f"names its axes {listed}, so which is x, y or z is a guess; say it with initial.axes"


def dimension(
    path: Path, name: str, length: int, coordinates: NDArray[Any] | None, attrs: Mapping[str, Any]
) -> tuple[FileAxis, tuple[str, ...]]:
    """An axis from its name, its coordinates and their attributes; and any warning."""
    stated, standard, unit = (text(attrs.get(k, "")) for k in ("axis", "standard_name", "units"))
    roles = (letter for letter in map(role, (stated, name, standard, unit)) if letter != "?")
    axis = FileAxis(length, next(roles, "?"), unit=unit)
    if coordinates is None or coordinates.shape != (length,) or length < 2:
        return axis, ()
    if coordinates.dtype.kind not in "iuf" or axis.role == "c":
        names = tuple(map(text, coordinates)) if coordinates.dtype.kind in "OSU" else ()
        return axis._replace(role="c" if axis.role == "?" else axis.role, names=names), ()
    if axis.role == "t":
        return axis, ()
    steps = np.diff(coordinates.astype(float)) * _number(attrs, "scale_factor", 1.0)
    if not ((steps > 0).all() or (steps < 0).all()):
        raise file_error(path, f"has coordinates along {name} that neither rise nor fall; sort it")
    axis, sizes = axis._replace(descending=bool(steps[0] < 0)), np.abs(steps)
    rounding = np.spacing(np.abs(coordinates).max()) if coordinates.dtype.kind == "f" else 0
    if np.ptp(sizes) <= 0.01 * sizes.mean() + 2 * rounding:
        return axis._replace(step=float(sizes.mean())), ()
    warning = (
        f"has uneven steps along {name}, from {sizes.min():g} to {sizes.max():g}, but its values"
        " are put on even cells; resample it first"
    )
    return axis, (warning,)


def decoded(read: Reader, dtype: np.dtype[Any], attrs: Mapping[str, Any], netcdf: bool) -> Reader:
    """With missing cells masked, and packed values scaled."""
    marks = [attrs[name] for name in _MARKS if name in attrs]
    if netcdf and "_FillValue" not in attrs and dtype.str[1:] in _UNWRITTEN:
        marks.append(_UNWRITTEN[dtype.str[1:]])
    scale, offset = _number(attrs, "scale_factor", 1.0), _number(attrs, "add_offset", 0.0)
    unsigned = dtype.kind == "i" and text(attrs.get("_Unsigned", "")).lower() == "true"

    def as_meant(values: Any) -> NDArray[Any]:
        found: NDArray[Any] = np.asarray(values)
        return found.astype(f"u{dtype.itemsize}") if unsigned else found

    ends = [attrs.get("valid_min"), attrs.get("valid_max")]
    if np.size(attrs.get("valid_range", ())) == 2:
        ends = list(np.ravel(attrs["valid_range"]))

    def read_decoded(box: Box) -> NDArray[Any]:
        values = as_meant(read(box))
        if values.dtype.kind not in "iuf":
            return values
        missing = np.zeros(values.shape, bool)
        for mark in marks:
            missing |= np.isin(values, as_meant(_like(mark, dtype)))
        for end, is_past in zip(ends, (np.less, np.greater), strict=True):
            if end is not None:
                # Some writers give a packed array's limits as they are after unpacking.
                after = dtype.kind != "f" and np.asarray(end).dtype.kind == "f"
                limit = end if after else as_meant(_like(end, dtype))
                missing |= is_past(values * scale + offset if after else values, limit)
        if (scale, offset) != (1, 0):
            values = values.astype(float) * scale + offset
        return np.ma.array(values, mask=missing) if missing.any() else values

    return read_decoded


def _like(mark: Any, dtype: np.dtype[Any]) -> NDArray[Any]:
    """A number as the array's type rounds it."""
    found = np.asarray(mark)
    found = found if found.dtype.kind in "iuf" else np.asarray(float(text(mark)))
    with np.errstate(over="ignore"):
        return found.astype(dtype) if dtype.kind == "f" else found


def _number(attrs: Mapping[str, Any], name: str, default: float) -> float:
    """Through its shortest digits, which turns a single-precision 0.01 into 0.01."""
    value = np.ravel(attrs.get(name, default))[0]
    return float(text(value))
