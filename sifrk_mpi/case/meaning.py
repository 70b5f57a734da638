"""A key's value without the differences that cannot change a result, to compare two cases by."""

from pathlib import Path
from typing import Any

from sifrk_mpi.case.case import Case
from sifrk_mpi.case.keys import key_of
from sifrk_mpi.case.problem import varies
from sifrk_mpi.core.text import plain
from sifrk_mpi.formula.expression import parse_each
from sifrk_mpi.formula.families import INDEX
from sifrk_mpi.formula.tree import Node
from sifrk_mpi.model.grid import AXES

_MAY_BE_FORMULAS = (".diffusivity", ".mobility", ".velocity", ".boundary_values")
_FORMULAS = (".reaction", ".potential", ".kernel", ".source", ".expression", ".density", ".rate")


def meaning(case: Case, key: str) -> Any:
    typed, problem = case.entries.get(key), case.problem
    if key == "time.scheme":
        return type(case.options.scheme), case.options.scheme.tableau
    if key == "time.ramp":
        return case.options.ramp
    if key == "grid.boundary":
        return problem.grid.kinds
    if key.startswith("analysis."):
        name = key.removeprefix("analysis.")
        parts = ("formula", "family") if name == "of" else (name,)
        return [getattr(case.analysis, part) for part in parts]
    if typed is None or typed is False or key.startswith("definitions."):
        return None  # A definition counts through the formulas that use it.
    if key.endswith("initial.file"):
        return Path(typed).name  # the project may have moved
    field = key.split(".")[1] if key.startswith("fields.") else ""

    def trees(text: str) -> list[Node]:
        variables = ("r",) if key.endswith(".kernel") else (*problem.fields, *AXES, "t")
        own = [name for name in variables if name not in problem.parameters]
        family = field if field in problem.families else None
        return parse_each(
            text, own, problem.parameters, key, problem.counts, family, problem.grid.ndim, None
        )

    def parsed(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: parsed(each) for name, each in value.items()}
        if isinstance(value, list | tuple):
            return [parsed(each) for each in value]
        return trees(value) if isinstance(value, str) else value

    if key == "grid.domain" and isinstance(typed, dict):
        return {
            plain(name): Path(each).name if plain(name) == "file" else each
            for name, each in typed.items()
        }
    if key.endswith((*_FORMULAS, "grid.domain")):
        return trees(str(typed))
    members = range(1, 1 + problem.counts[field]) if varies(key, case.entries) else [None]
    indices = ({INDEX: member} if member else {} for member in members)
    values = [_plain(key_of(key).read(typed, problem.parameters | i, key), key) for i in indices]
    return parsed(values) if key.endswith(_MAY_BE_FORMULAS) else values


def _plain(value: Any, key: str) -> Any:
    one_for_all = (
        isinstance(value, list) and all(each == value[0] for each in value) and key != "grid.points"
    )
    return value[0] if one_for_all else value
