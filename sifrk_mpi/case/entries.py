"""A case as its author gave it, as one flat table of known keys such as `fields.a.initial.seed`."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sifrk_mpi.case.keys import FIELD_KEYS, KEYS, NAMED, SCALAR_FORMAT, SECTIONS, SYSTEM_FORMAT
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief, nearest, plain
from sifrk_mpi.core.text.toml import MAX_NESTING
from sifrk_mpi.formula.foreign import as_text
from sifrk_mpi.formula.tokens import NAME

MAX_PATH_LENGTH = 4096
_FILE_ENDING = re.compile(r"\.(?![ed]\d+$)[a-z]\w*$", re.IGNORECASE)

Entries = dict[str, Any]


def flatten(document: Mapping[str, Any], folder: Path) -> Entries:
    """The document's values under their keys, with paths taken from `folder`."""
    _check_version(document)
    entries: Entries = {}
    for heading, table in document.items():
        if plain(heading) == "format_version":
            continue
        if plain(heading) not in SECTIONS or not isinstance(table, dict):
            raise _misplaced(heading, table)
        for key, value in leaves(plain(heading), table):
            if key in entries:
                raise InputError("is given twice, in different spellings; keep one", key)
            entries[key] = anchored(key, value, folder)
    return entries


def leaves(path: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The keys and values at `path`, which is a key or a table of keys."""
    if not is_table(path):
        yield path, value
    elif isinstance(value, dict):
        if path == "analysis" and not value:
            yield "analysis.every", []
        if path.startswith("fields.") and not value:
            raise InputError("is empty; a field needs at least its initial data", path)
        for name, item in value.items():
            yield from leaves(below(path, name), item)
    elif path.count(".") == 2:
        if isinstance(value, list | bool) or _FILE_ENDING.search(str(value)[-10:]):
            forms = 'a table such as { random = [0, 1] } or { file = "scan.tif" }, or an expression'
            raise InputError(f"needs {forms}, not {brief(value)}", path)
        yield f"{path}.expression", value
    else:
        heading = "fields.NAME" if path.startswith("fields") else path
        raise InputError(f"must be a section: a line [{heading}], then its keys", path)


def is_table(path: str) -> bool:
    """Whether keys stand under `path`: a section, a field, or a field's initial data."""
    section, *rest = path.split(".")
    return not rest or (section == "fields" and rest[1:] in ([], ["initial"]))


def below(path: str, name: str) -> str:
    """The standard spelling of `name` in the table at `path`. Users' own names keep theirs."""
    if path in NAMED:
        return f"{path}.{name.strip()}"
    if path == "fields":
        if not NAME.fullmatch(name.strip()):
            cause = f"{brief(name)} cannot be a field's name; use letters, then also digits and _"
            raise InputError(cause, path)
        return f"{path}.{name.strip()}"
    key = f"{path}.{plain(name)}"
    in_field = path.startswith("fields.") and key.split(".", 2)[2] in (*FIELD_KEYS, "initial")
    if key not in KEYS and not in_field:
        raise unknown(f"{path}.{name}")
    return key


def under(entries: Entries, path: str) -> dict[str, Any]:
    prefix = f"{path}."
    return {key.removeprefix(prefix): entries[key] for key in entries if key.startswith(prefix)}


def field_names(entries: Entries) -> list[str]:
    return list(dict.fromkeys(key.partition(".")[0] for key in under(entries, "fields")))


def unknown(key: str) -> InputError:
    path, _, name = key.rpartition(".")
    known = list(KEYS)
    if path.startswith("fields."):
        field = ".".join(path.split(".")[:2])
        known += [f"{field}.{each}" for each in (*FIELD_KEYS, "initial")]
    siblings = [each.rpartition(".")[2] for each in known if each.rpartition(".")[0] == path]
    homes = [each for each in known if each.endswith(f".{plain(name)}")]
    if homes:
        hint = f"did you mean {' or '.join([h for h in homes if h not in KEYS] or homes)}?"
    elif plain(name) in FIELD_KEYS:
        hint = "it belongs to a field of a system, under a line [fields.NAME]"
    elif siblings:
        hint = nearest(name, siblings).replace("you mean ", f"you mean {path}.")
    else:
        hint = nearest(key, KEYS)
    return InputError(f"unknown key; {hint}", brief(key)[1:-1])


def anchored(key: str, value: Any, folder: Path) -> Any:
    """Paths made absolute, so that the filled-in case finds them from anywhere."""
    if key == "grid.domain" and isinstance(value, dict):
        files = (name for name in value if plain(name) == "file")
        return value | {name: anchored("initial.file", value[name], folder) for name in files}
    is_file = key.endswith("initial.file")
    if not (is_file or key == "time.scheme") or not isinstance(value, str):
        return value
    if not value.strip() or "\0" in value:
        return value
    if len(value) > MAX_PATH_LENGTH:
        raise InputError(f"a path may have at most {MAX_PATH_LENGTH} characters", key)
    path = folder / os.path.expanduser(value)
    is_path = is_file or os.path.isfile(path) or value.lower().endswith(".toml")
    return os.path.join(os.path.realpath(path.parent), path.name) if is_path else value


def from_python(value: Any, key: str = "") -> Any:
    """A Python value as TOML would give it. A key whose value is None is left out."""
    if key.count(".") > 2 * MAX_NESTING:
        raise InputError("is nested too deeply", key.partition(".")[0])
    value = as_text(value, key)
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim < 2):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {
            str(name): from_python(item, f"{key}.{name}".lstrip("."))
            for name, item in value.items()
            if item is not None
        }
    if isinstance(value, list | tuple | range):
        return [from_python(item, f"{key}.") for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.dtype) or value is np.float32 or value is np.float64:
        return np.dtype(value).name
    if not isinstance(value, str | int | float):
        cause = f"a case holds numbers, text, lists and tables, not {type(value).__name__}"
        raise InputError(f"{cause}; for functions and arrays, use Solver", key.rstrip("."))
    return value


def _check_version(document: Mapping[str, Any]) -> None:
    for name, version in document.items():
        readable = [form(each) for each in (SCALAR_FORMAT, SYSTEM_FORMAT) for form in (int, str)]
        if plain(name) == "format_version" and version not in readable:
            cause = f"this program reads formats up to {SYSTEM_FORMAT}, not {brief(version)}"
            raise InputError(f"{cause}; upgrade it", "format_version")


def _misplaced(name: str, value: Any) -> InputError:
    if plain(name) in SECTIONS:
        heading = "fields.NAME" if plain(name) == "fields" else plain(name)
        return InputError(f"must be a section: a line [{heading}], then its keys", plain(name))
    if isinstance(value, dict):
        return InputError(f"unknown section; {nearest(name, SECTIONS)}", brief(name)[1:-1])
    homes = [f"[{key.partition('.')[0]}]" for key in KEYS if key.endswith(f".{plain(name)}")]
    if homes:
        return InputError(f"belongs under a line {' or '.join(homes)}", plain(name))
    return unknown(name)
