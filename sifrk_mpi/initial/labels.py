"""From what a file holds, be it numbers, colours or nothing, to a field's values."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sifrk_mpi.core.arrays import Array, Box
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief
from sifrk_mpi.initial.field import Values, finite, first_cell
from sifrk_mpi.initial.formats.stored_array import file_error

MISSING = "missing"
Label = float | str


def label(given: Any, key: str) -> Label:
    """A finite number, a colour as #rrggbb, or `MISSING`."""
    try:
        if isinstance(given, Real | str) and math.isfinite(number := float(given)):
            return number
    except (ValueError, OverflowError):
        pass
    if isinstance(given, str):
        from PIL import ImageColor

        if given.strip().lower() == MISSING:
            return MISSING
        try:
            return "#{:02x}{:02x}{:02x}".format(*ImageColor.getrgb(given.strip()))
        except ValueError:
            pass
    cause = f'{brief(given)} is no label; give a number, a colour such as "#ff0000", or {MISSING}'
    raise InputError(cause, key)


def checked_map(table: Any) -> dict[Label, float]:
    values = list(table.values()) if isinstance(table, Mapping) else []
    if not values or not all(isinstance(n, Real) and math.isfinite(n) for n in values):
        cause = f"needs a finite number for each label, not {brief(table)}"
        raise InputError(cause, "initial.map")
    checked: dict[Label, float] = {}
    for given, value in table.items():
        if checked.setdefault(label(given, "initial.map"), float(value)) != value:
            raise InputError(f"gives the label {brief(given)} two values", "initial.map")
    return checked


class Labels:
    """Turns the boxes of one file into values.

    A pixel becomes one number first: its grey level, or for a colour -(r 2³² + g 2¹⁶ + b).
    """

    def __init__(self, name: str, table: Mapping[Label, float], are_grains: bool) -> None:
        self._name, self._are_grains = name, are_grains
        self._table = {each: value for each, value in table.items() if each != MISSING}
        self._fill = table.get(MISSING)

    def values(self, stored: Array, box: Box, outside: Array | None = None) -> Values:
        """The cells `outside` a domain count as missing, and need no value."""
        is_picture, dtype = stored.ndim > len(box), stored.dtype
        if dtype.kind not in "biuf":
            raise file_error(self._name, f"holds {str(dtype)[:70]} values, not real numbers")
        missing, found = np.ma.getmaskarray(stored), np.ma.getdata(stored)
        cause = "marks {} as missing; fill such cells first"
        if is_picture:
            missing = np.asarray(missing.any(axis=-1))
            if found.shape[-1] in (2, 4):
                missing = missing | (found[..., -1] == 0)
                cause = "is transparent in {}; choose a channel"
        needed = missing if outside is None else missing & ~outside
        if self._fill is None and needed.any():
            advice = f", or give them a value, as map = {{ {MISSING} = 0 }}"
            if self._are_grains:
                advice = f', or leave them to no grain, with background = "{MISSING}"'
            raise file_error(self._name, cause.format(first_cell(needed, box)) + advice)
        if outside is not None:
            missing = missing | outside
        if is_picture:
            found = self._pixels(found, missing, box)
        if self._fill is not None and dtype.kind == "f":
            missing = missing | np.isnan(found)
        if is_missing := missing.any():
            found = np.where(missing, 0, found)
        values = finite(found, box, self._name, "initial.file")
        if self._table:
            values[~missing] = self._mapped(values[~missing], dtype, is_picture)
        if is_missing and self._fill is not None:
            values[missing] = self._fill
        return values

    def _pixels(self, samples: Array, missing: NDArray[np.bool_], box: Box) -> Array:
        if samples.shape[-1] < 3:
            return samples[..., 0]
        red, green, blue = np.moveaxis(samples[..., :3], -1, 0)
        is_colour = ((red != green) | (red != blue)) & ~missing
        if not is_colour.any():
            return np.asarray(red)
        has_codes = samples.dtype.kind == "u" and samples.itemsize <= 2
        codes = _code(*(part.astype(np.int64) for part in (red, green, blue))) if has_codes else red
        if has_codes and (self._table or self._are_grains):
            return codes
        cause = f"is a colour image, first in {first_cell(is_colour, box)}; choose a channel"
        if has_codes:
            found = listed_labels(np.unique(codes[~missing]), samples.dtype, True)
            cause += f", or give its colours their values with map: {found}"
        raise file_error(self._name, cause)

    def _mapped(self, found: Values, dtype: np.dtype[Any], is_picture: bool) -> Values:
        table = {number_of(each, dtype): value for each, value in self._table.items()}
        labels = np.array(sorted(table))
        index = np.searchsorted(labels[:-1], found)
        if (unmapped := labels[index] != found).any():
            as_colours = any(isinstance(each, str) for each in self._table)
            as_colours |= is_picture and found.min() < 0
            lacking = listed_labels(np.unique(found[unmapped]), dtype, as_colours)
            has = [each if isinstance(each, str) else f"{each:.10g}" for each in self._table]
            cause = (
                f"holds the labels {lacking}, but map has only {_few(has)};"
                " add them, or use rescale for grey values"
            )
            raise file_error(self._name, cause, "map")
        return np.array([table[each] for each in labels])[index]


def number_of(each: Label, dtype: np.dtype[Any]) -> float:
    """The number that stands for a label in a file of this type."""
    if isinstance(each, str):
        return float(
            _code(*(np.int64(part * white(dtype) // 255) for part in bytes.fromhex(each[1:])))
        )
    with np.errstate(over="ignore"):
        return float(dtype.type(each)) if dtype.kind == "f" else each  # 0.1 as the file rounds it


def white(dtype: np.dtype[Any]) -> int:
    """The value of white, and of an opaque pixel's alpha."""
    return {"b": 1, "f": 1, "u": 65535 if dtype.itemsize == 2 else 255}.get(dtype.kind, 255)


def _code(red: Any, green: Any, blue: Any) -> Array:
    is_grey = (red == green) & (red == blue)
    return np.asarray(np.where(is_grey, red, -(red << 32 | green << 16 | blue)))


def listed_labels(numbers: Array, dtype: np.dtype[Any], as_colours: bool) -> str:
    def shown(number: float) -> str:
        if not as_colours or dtype.kind not in "bu":
            return f"{number:.10g}"
        code = int(number)
        parts = [code] * 3 if code >= 0 else [-code >> shift & 0xFFFF for shift in (32, 16, 0)]
        return '"#' + "".join(f"{part * 255 // white(dtype):02x}" for part in parts) + '"'

    return _few([shown(number) for number in numbers[:9]])


def _few(words: list[str], most: int = 8) -> str:
    return ", ".join(words if len(words) <= most else [*words[:most], "..."])
