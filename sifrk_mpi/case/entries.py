"""A case as its author gave it, file and `--set` together, as one flat table of known keys."""

import os
from pathlib import Path
from typing import Any

from sifrk_mpi.case.keys import FORMAT_VERSION, INITIAL_KINDS, KEYS, SECTIONS
from sifrk_mpi.case.values import names_in
from sifrk_mpi.errors import InputError
from sifrk_mpi.formula.tokens import loosely
from sifrk_mpi.text import brief, nearest, parse_value, plain

MAX_PATH_LENGTH = 4096

Entries = dict[str, Any]


def flatten(document: dict[str, Any], folder: Path) -> Entries:
    """The document's values under keys such as `time.step`, with paths taken from `folder`."""
    entries: Entries = {}
    versions = [value for name, value in document.items() if plain(name) == "format_version"]
    if any(version not in (FORMAT_VERSION, str(FORMAT_VERSION)) for version in versions):
        cause = f"this program reads format {FORMAT_VERSION}, not {brief(versions[0])}; upgrade it"
        raise InputError(cause, "format_version")
    for section, table in document.items():
        if plain(section) == "format_version":
            continue
        if plain(section) not in SECTIONS or not isinstance(table, dict):
            raise _misplaced(section, table)
        for name, value in table.items():
            key = _known_key(section, name)
            if key in entries:
                raise InputError("is given twice, in different spellings; keep one", key)
            entries[key] = _anchored(key, value, folder)
    return entries


def override(entries: Entries, assignment: str) -> str:
    """Apply one `section.key=value`, and return the key that it set."""
    name, equals, typed = assignment.partition("=")
    if not equals or not name.strip():
        raise InputError(f"{brief(assignment)} is not of the form time.step=0.05")
    section, dot, rest = name.strip().partition(".")
    if not dot or plain(section) not in SECTIONS:
        raise _unknown(name.strip())
    rest, _, item = rest.partition(".")
    key = _known_key(section, rest)
    if not typed.strip():
        raise InputError("needs a value after the =, or none to go back to the default", key)
    try:
        value = parse_value(typed)
    except InputError as error:
        raise InputError(error.cause, key) from None
    if key.startswith("parameters."):
        key = _parameter_meant(key, entries)
    if item:
        table = entries[key] if isinstance(entries.get(key), dict) else {}
        value = {old: table[old] for old in table if plain(old) != plain(item)} | {item: value}
    if plain(typed) == "none":
        entries.pop(key, None)
        return key
    if key == "grid.points" and not isinstance(value, list) and isinstance(entries.get(key), list):
        value = [value] * len(entries[key])
    for rival in _rivals(key):
        entries.pop(rival, None)
    entries[key] = _anchored(key, value, Path())
    return key


def check_used(key: str, entries: Entries) -> None:
    """Refuse a parameter that nothing uses: from `--set` that is a typing mistake."""
    name = key.removeprefix("parameters.")
    if loosely(name) not in map(loosely, names_in(entries)):
        known = [other for other in entries if other.startswith("parameters.") and other != key]
        hint = nearest(key, known) if known else "it has no parameters"
        raise InputError(f"no expression of the case uses this name; {hint}", key)


def _known_key(section: str, name: str) -> str:
    if plain(section) == "parameters":
        return f"parameters.{name.strip()}"
    key = f"{plain(section)}.{plain(name)}"
    if key not in KEYS:
        raise _unknown(f"{section}.{name}")
    return key


def _unknown(key: str) -> InputError:
    section, _, name = plain(key).rpartition(".")
    homes = {known.partition(".")[2]: known for known in KEYS}
    siblings = [short for short, known in homes.items() if known.startswith(f"{section}.")]
    if name in homes:
        hint = f"did you mean {homes[name]}?"
    elif siblings:
        hint = nearest(name, siblings).replace("you mean ", f"you mean {section}.")
    else:
        hint = nearest(key, KEYS)
    return InputError(f"unknown key; {hint}", brief(key)[1:-1])


def _misplaced(name: str, value: Any) -> InputError:
    if plain(name) in SECTIONS:
        return InputError(f"must be a section: a line [{plain(name)}], then its keys", plain(name))
    if isinstance(value, dict):
        return InputError(f"unknown section; {nearest(name, SECTIONS)}", brief(name)[1:-1])
    homes = [key.partition(".")[0] for key in KEYS if key.endswith(f".{plain(name)}")]
    if homes:
        return InputError(f"belongs under a line [{homes[0]}]", plain(name))
    return _unknown(name)


def _parameter_meant(key: str, entries: Entries) -> str:
    same_letters = [other for other in entries if loosely(other) == loosely(key)]
    return same_letters[0] if len(same_letters) == 1 else key


def _rivals(key: str) -> list[str]:
    """The keys that give way when `--set` names `key`."""
    if key in INITIAL_KINDS:
        return [k for kind, keys in INITIAL_KINDS.items() if kind != key for k in (kind, *keys)]
    return {"initial.map": ["initial.rescale"], "initial.rescale": ["initial.map"]}.get(key, [])


def _anchored(key: str, value: Any, folder: Path) -> Any:
    """Paths made absolute, so that the filled-in case finds them from anywhere."""
    if key not in ("initial.file", "time.scheme") or not isinstance(value, str):
        return value
    if not value.strip() or "\0" in value:
        return value
    if len(value) > MAX_PATH_LENGTH:
        raise InputError(f"a path may have at most {MAX_PATH_LENGTH} characters", key)
    path = folder / os.path.expanduser(value)
    is_path = key == "initial.file" or os.path.isfile(path) or value.lower().endswith(".toml")
    return os.path.join(os.path.realpath(path.parent), path.name) if is_path else value
