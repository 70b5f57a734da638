"""Changes to a case from `--set`, or from `set=` in Python."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from sifrk_mpi.case.entries import (
    Entries,
    anchored,
    below,
    field_names,
    from_python,
    is_table,
    leaves,
    under,
    unknown,
)
from sifrk_mpi.case.keys import NAMED, SECTIONS
from sifrk_mpi.case.values import names_in
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief, nearest, parse_value, plain
from sifrk_mpi.formula.tokens import loosely
from sifrk_mpi.initial.kinds import COMPANIONS
from sifrk_mpi.model.grid import AXES

Overrides = Sequence[str] | Mapping[str, Any]

_OWN_NAMES = ("output.fields", "analysis.integrals", "analysis.probes")
_READINGS = ("map", "rescale", "grains")  # of a file's values; one at most


def apply_overrides(entries: Entries, overrides: Overrides) -> tuple[str, ...]:
    """Change the entries, and return the keys that were set."""
    declared, fields = set(entries), field_names(entries)
    changed: list[str] = []
    for name, value in assignments(overrides):
        path, item = _resolved(name, entries)
        if item:
            value = _with_item(_as_table(entries, path), path, item, value)
        if value is None or (is_table(path) and path.count(".") == 2):
            for key in [path, *(f"{path}.{each}" for each in under(entries, path))]:
                entries.pop(key, None)
        for key, each in leaves(path, value) if value is not None else ():
            _assign(entries, key, each, changed)
        changed.append(path)
    for key in changed:
        if key.partition(".")[0] in NAMED and key not in declared:
            _check_used(key, entries)
        elif key.startswith("fields.") and key.split(".")[1] not in fields:
            _check_new_field(key.split(".")[1], fields, entries)
    return tuple(changed)


def assignments(overrides: Overrides) -> Iterator[tuple[str, Any]]:
    """Each name with its value; None stands for the default."""
    if isinstance(overrides, Mapping):
        for name, value in overrides.items():
            typed = isinstance(value, str) and (
                value.startswith(("[", "{")) or plain(value) == "none"
            )
            if typed:
                yield str(name), _parsed(str(name), value)
            else:
                yield str(name), None if value is None else from_python(value, str(name))
        return
    for assignment in [overrides] if isinstance(overrides, str) else overrides:
        name, equals, text = str(assignment).partition("=")
        if not equals or not name.strip():
            raise InputError(f"{brief(assignment)} is not of the form time.step=0.05")
        yield name.strip(), _parsed(name.strip(), text)


def _parsed(name: str, typed: str) -> Any:
    key = brief(name)[1:-1]
    if not typed.strip() and plain(name) != "time.stop_when":
        raise InputError("needs a value after the =, or none to go back to the default", key)
    try:
        return None if plain(typed) == "none" else parse_value(typed)
    except InputError as error:
        raise InputError(error.cause, key) from None


def _resolved(name: str, entries: Entries) -> tuple[str, str]:
    """The key or table that `name` stands for, and the item of that key's value, if it has one."""
    section, *rest = name.split(".")
    path = plain(section)
    if path not in SECTIONS:
        raise unknown(name)
    while rest and is_table(path):
        word = rest.pop(0).strip()
        if path in (*NAMED, "fields"):
            names = {key.partition(".")[0] for key in under(entries, path)}
            same_letters = [each for each in names if loosely(each) == loosely(word)]
            word = same_letters[0] if len(same_letters) == 1 else word
        path = below(path, word)
    return path, ".".join(rest)


def _as_table(entries: Entries, key: str) -> dict[str, Any]:
    value, points = entries.get(key), entries.get("grid.points")
    if key == "output.fields" and isinstance(value, list):
        return {str(name): name for name in value}
    if key != "grid.boundary" or not isinstance(value, str | list) or value == "periodic":
        return value if isinstance(value, dict) else {}
    kinds = value if isinstance(value, list) else [value]
    if len(kinds) == 1 and not isinstance(points, list):
        raise InputError("is one kind for all axes in this case; set all of it at once", key)
    return dict(zip(AXES, kinds if len(kinds) > 1 else kinds * len(points or ()), strict=False))


def _with_item(table: dict[str, Any], key: str, item: str, value: Any) -> dict[str, Any] | None:
    """A key's table with one entry changed."""
    spelled = str if key in _OWN_NAMES else plain
    gives_way = {*AXES} if key == "output.slices" and plain(item) in AXES else {spelled(item)}
    kept = {name: table[name] for name in table if spelled(name) not in gives_way}
    return (kept if value is None else kept | {item: value}) or None


def _assign(entries: Entries, key: str, value: Any, changed: list[str]) -> None:
    if key == "grid.points" and not isinstance(value, list) and isinstance(entries.get(key), list):
        value = [value] * len(entries[key])
    path, _, name = key.rpartition(".")
    if path.rpartition(".")[2] == "initial" and is_table(path) and key not in entries:
        for other in under(entries, path):
            goes_along = f"{path}.{other}" in changed and other in COMPANIONS.get(name, ())
            if (name in COMPANIONS and not goes_along) or {name, other} <= {*_READINGS}:
                del entries[f"{path}.{other}"]
    entries[key] = anchored(key, value, Path())
    changed.append(key)


def _check_used(key: str, entries: Entries) -> None:
    """Refuse a parameter that nothing uses: from `--set` that is a typing mistake."""
    section, _, name = key.partition(".")
    if loosely(name) not in map(loosely, names_in(entries)):
        known = [other for other in entries if other.startswith(f"{section}.") and other != key]
        hint = nearest(key, known) if known else f"it has no {section}"
        raise InputError(f"no expression of the case uses this name; {hint}", key)


def _check_new_field(name: str, fields: Sequence[str], entries: Entries) -> None:
    """So is a new field that is not given whole."""
    if not any(f"fields.{name}.initial.{kind}" in entries for kind in COMPANIONS):
        hint = nearest(name, fields) if fields else "it has [equation] and [initial] instead"
        raise InputError(f"the case has no such field; {hint}", f"fields.{name}")
