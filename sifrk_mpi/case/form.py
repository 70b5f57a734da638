"""Which keys a case must have and which exclude one another, and the defaults of the rest."""

from sifrk_mpi.case.entries import Entries, field_names, under
from sifrk_mpi.case.keys import KEYS
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.initial.kinds import COMPANIONS
from sifrk_mpi.problem.field import check_component_count
from sifrk_mpi.stepping.options import DEFAULT_STEP

SCALAR_SECTIONS = ("equation", "initial")


def completed(entries: Entries) -> Entries:
    """The entries with their defaults, but for those of the grid, which a file may give."""
    if isinstance(condition := entries.get("time.stop_when"), str) and not condition.strip():
        del entries["time.stop_when"]
    check_component_count(len(field_names(entries)))
    _check_one_form(entries)
    for path in initial_paths(entries):
        _check_initial(path, under(entries, path))
    has_file = any(f"{path}.file" in entries for path in initial_paths(entries))
    if not (has_file or isinstance(entries.get("grid.domain"), dict)):
        _require("grid.points", entries)
    _require("time.end", entries)
    unused = ("grid.upper", *(SCALAR_SECTIONS if field_names(entries) else ()))
    defaults = {
        name: key.default
        for name, key in KEYS.items()
        if key.default is not None and not name.startswith(unused)
    }
    if "equation.rate" in entries:
        del defaults["equation.diffusivity"], defaults["equation.reaction"]
    if "initial.random" in entries:
        defaults["initial.seed"] = 0
    if not entries.keys() & {"time.tolerance", "accuracy.target"}:
        defaults["time.step"] = DEFAULT_STEP
    if under(entries, "analysis"):
        defaults["analysis.every"] = []
    return defaults | entries


def initial_paths(entries: Entries) -> list[str]:
    """The table of initial data of each field."""
    return [f"fields.{name}.initial" for name in field_names(entries)] or ["initial"]


def _require(name: str, entries: Entries) -> None:
    if name not in entries:
        section, _, short = name.partition(".")
        raise InputError(
            f"is missing; add `{short} = {KEYS[name].example}` under [{section}]", name
        )


def _check_one_form(entries: Entries) -> None:
    fields = field_names(entries)
    if not fields and under(entries, "energy"):
        cause = "needs its fields, each under a line such as [fields.c], in place of [equation]"
        raise InputError(f"{cause} and [initial]", "energy.density")
    for key in entries if fields else ():
        if key.partition(".")[0] in SCALAR_SECTIONS:
            meant = f"fields.{fields[0]}.{key.removeprefix('equation.')}"
            cause = "a case has either [equation] and [initial], or [fields.NAME] tables, not both"
            raise InputError(f"{cause}; remove this key, or make it a field's, as {meant}", key)


def _check_initial(path: str, given: Entries) -> None:
    if not given.keys() & COMPANIONS.keys():
        example = "`random = [-0.9, 0.9]` under [initial]"
        if field := path.rpartition(".")[0]:
            example = f"`initial = {{ random = [-0.9, 0.9] }}` under [{field}]"
        cause = f"needs one of {', '.join(COMPANIONS)}, but has none"
        raise InputError(f"{cause}; add, say, {example}", path)
    if "seed" in given and not given.keys() & {"random", "noise", "voronoi", "grains"}:
        cause = f"goes with {path}.random or {path}.noise, and nothing here is random; remove it"
        raise InputError(cause, f"{path}.seed")
