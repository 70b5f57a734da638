"""The built-in cases, and finding the file that a case's name stands for."""

import os
from pathlib import Path

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief, nearest, plain, read_text

BUILTIN = Path(__file__).with_name("builtin")


def builtin_cases() -> dict[str, str]:
    """Each built-in case's name and one-line summary."""
    return {path.stem: summary(path) for path in sorted(BUILTIN.glob("*.toml"))}


def summary(path: Path) -> str:
    """A case file's first line, if that is a comment."""
    line = read_text(path).partition("\n")[0]
    return line.lstrip("# ") if line.startswith("#") else ""


def find_case(name_or_path: str | os.PathLike[str]) -> Path:
    """The file of that name if there is one, or else the built-in case."""
    name = os.fspath(name_or_path)
    path = Path(os.path.expanduser(name))
    if os.path.exists(path) and not path.is_dir():
        return path
    builtins = {plain(file.stem): file for file in sorted(BUILTIN.glob("*.toml"))}
    if plain(name) in builtins:
        return builtins[plain(name)]
    if os.path.isdir(path):
        raise InputError(f"{name} is a folder; name a case file, such as {path / 'case.toml'}")
    neighbours = sorted(path.parent.glob("*.toml")) if os.path.isdir(path.parent) else []
    options = [file.stem for file in builtins.values()] + [str(file) for file in neighbours[:20]]
    raise InputError(f"{brief(name)} is no file and no built-in case; {nearest(name, options)}")
