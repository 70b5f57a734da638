"""A user's tableau: a TOML file with the rows `a` (Butcher), or `alpha` and `beta` (Shu-Osher)."""

import re
import unicodedata
from fractions import Fraction
from math import lcm
from os import PathLike
from typing import Any

from sifrk_mpi.core.errors import InputError, located
from sifrk_mpi.core.text import brief, choose, read_toml
from sifrk_mpi.schemes.elimination import Vector
from sifrk_mpi.schemes.tableau import MAX_STAGES, Rows, ShuOsher, Tableau, short

FORMAT_VERSION = 1
MAX_ENTRY = 10**6
MAX_DENOMINATOR = 10**100  # common to all entries; it limits the cost of the exact arithmetic

_KEYS = ("format_version", "a", "c", "alpha", "beta")
_PASTED = str.maketrans("\u2010\u2011\u2012\u2013\u2014\u2212\u2044\u2215", "------//")
_NUMBER = r"[-+]?(?:\d{1,60}\.?\d{0,60}|\.\d{1,60})(?:e[-+]?\d{1,2})?"
_ENTRY = re.compile(rf"({_NUMBER})(?:/({_NUMBER}))?")


def read_tableau(path: str | PathLike[str]) -> Tableau:
    """The tableau in a file. Any fault is an InputError that names the file and the row."""
    with located(path):
        entries = _by_key(read_toml(path))
        form = {key: _rows(entries[key], key) for key in ("a", "alpha", "beta") if key in entries}
        if form.keys() == {"a"}:
            tableau = Tableau(form["a"])
        elif form.keys() == {"alpha", "beta"}:
            tableau = ShuOsher(**form).butcher()
            _check_size(tableau.a, "beta")
        else:
            raise InputError(
                "needs either `a` (Butcher form) or both `alpha` and `beta` (Shu-Osher form), "
                'as in a = [["1/2"], [0, 1]]'
            )
        if "c" in entries:
            _check_abscissas(_row(entries["c"], "the list", "c"), tableau)
        return tableau


def _by_key(table: dict[str, Any]) -> dict[str, Any]:
    entries = {}
    for spelling, value in table.items():
        key = choose(spelling, _KEYS, None)
        if key in entries:
            raise InputError("is given twice; keep one", key)
        if key == "format_version" and value != FORMAT_VERSION:
            cause = f"is {brief(value)}, but this release reads version {FORMAT_VERSION}"
            raise InputError(cause, key)
        entries[key] = value
    return entries


def _rows(table: object, key: str) -> Rows:
    if not isinstance(table, list):
        raise InputError(f'needs a list of rows, as [["1/2"], [0, 1]], not {brief(table)}', key)
    if len(table) > MAX_STAGES:
        raise InputError(f"row {MAX_STAGES + 1} is past the limit of {MAX_STAGES} stages", key)
    found = []
    for i, entries in enumerate(table, 1):
        row = _row(entries, f"row {i}", key)
        # A row may be padded with zeros to the width of a square table.
        found.append(row if any(row[i:]) else row[:i])
    _check_size(tuple(found), key)
    return tuple(found)


def _row(entries: object, name: str, key: str) -> Vector:
    if not isinstance(entries, list):
        raise InputError(f'{name} needs brackets, as [0, "2/3"], but is {brief(entries)}', key)
    if len(entries) > MAX_STAGES + 1:
        raise InputError(f"{name} is longer than the limit of {MAX_STAGES} stages", key)
    try:
        return tuple(map(_fraction, entries))
    except InputError as error:
        raise InputError(f"{name}: {error.cause}", key) from None


def _fraction(entry: object) -> Fraction:
    """An entry's exact value. A decimal means its digits: 0.1 is 1/10."""
    # NFKC turns ½ into 1⁄2, with a slash of its own. It would also turn 1½ into 11⁄2.
    text = str(entry).strip()
    if len(text.lstrip("-\u2212")) == 1:
        text = unicodedata.normalize("NFKC", text)
    text = " ".join(text.lower().translate(_PASTED).split())
    if "," in text and isinstance(entry, str):
        raise InputError(f"{brief(entry)} may hold a decimal comma; write 0.5 or 1/2")
    match = _ENTRY.fullmatch(re.sub(r" ?/ ?|(?<=^[-+]) ", lambda found: found[0].strip(), text))
    if not match:
        raise InputError(f"{brief(entry)} is not a number or a fraction such as 2/3")
    if not (denominator := Fraction(match[2] or 1)):
        raise InputError(f"{brief(entry)} divides by zero")
    return Fraction(match[1]) / denominator


def _check_size(table: Rows, key: str) -> None:
    denominator = 1
    for i, row in enumerate(table, 1):
        if any(abs(entry) > MAX_ENTRY for entry in row):
            raise InputError(f"row {i} has an entry beyond the limit of ±{MAX_ENTRY:.0e}", key)
        denominator = lcm(denominator, *(entry.denominator for entry in row))
        if denominator > MAX_DENOMINATOR:
            cause = f"row {i} takes the common denominator past the limit of {MAX_DENOMINATOR:.0e}"
            raise InputError(cause, key)


def _check_abscissas(given: Vector, tableau: Tableau) -> None:
    if len(given) != len(tableau.c):
        cause = f"has {len(given)} entries but needs {len(tableau.c)}, from c_0 = 0 to c_s = 1"
        raise InputError(cause, "c")
    for i, (stated, actual) in enumerate(zip(given, tableau.c, strict=True)):
        if stated != actual:
            raise InputError(f"row {i} gives c_{i} = {short(actual)}, not {short(stated)}", "c")
