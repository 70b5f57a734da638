"""The commented case that `init` writes: a case's own values, and every other key to uncomment."""

from collections.abc import Iterable, Iterator
from typing import Any

from sifrk_mpi.case.case import Case, load_case
from sifrk_mpi.case.entries import field_names, under
from sifrk_mpi.case.filled import quoted
from sifrk_mpi.case.keys import FIELD_KEYS, KEYS, key_of
from sifrk_mpi.case.library import BUILTIN, find_case, summary
from sifrk_mpi.core.text import toml_text
from sifrk_mpi.model.grid import AXES

COMMENT_COLUMN = 36
# The built-in demo keeps the paper's scheme. A case of one's own starts better from a target.
TARGET = {"time.scheme": None, "time.step": None, "accuracy.target": 1e-3}

_SCALAR = "The equation is u_t = L u + f(u) + source."
_SYSTEM = "Each field obeys NAME_t = L NAME + reaction, or descends the [energy]."
_NOTES = """\
Lists are in x, y, z order.
# Any real number may be an expression in quotes, such as "sqrt(2)*eps/4"."""
_AS_SYSTEM = "# For several fields, put a table for each in place of [equation] and [initial]:"
_FAMILY_KEYS = ("initial.voronoi", "initial.grains", "initial.background")
_OWN_FIELD_KEYS = (
    *("reaction", "boundary_values", "conserved", "gradient", "mobility", "count", "remap"),
    *("initial.random", *_FAMILY_KEYS),
)
_SECTION_HELP = {
    "parameters": "names that every expression may use",
    "definitions": "named formulas, which may use fields, place, time and derivatives",
    "initial": "one of random, expression and file",
    "energy": "in place of reactions: the program differentiates it",
    "accuracy": "a target chooses the steps and the method",
    "analysis": "measures during the run; this line turns them on",
    "fields.a": "also takes every key of [equation], and those of [initial] as below",
}


def commented_case(name: str) -> str:
    path, case = find_case(name), load_case(name)
    if path == BUILTIN / "demo.toml":
        case = load_case(name, TARGET)
    elif (
        path.parent == BUILTIN and field_names(case.entries) and "solver.method" not in case.entries
    ):
        case = load_case(name, {"solver.method": "auto"})
    return "\n".join(_Template(case).lines(summary(path) or "A case for sifrk-mpi")) + "\n"


class _Template:
    def __init__(self, case: Case) -> None:
        self._case, self._given = case, dict(case.entries)
        if self._given.get("initial.seed") == 0:
            del self._given["initial.seed"]  # it would be in the way of any other initial data
        self._examples = _fitting_examples(case)

    def lines(self, title: str) -> Iterator[str]:
        is_system = bool(field_names(self._given))
        yield from (f"# {title}", "#", f"# {_SYSTEM if is_system else _SCALAR} {_NOTES}", "")
        yield f"format_version = {self._case.settings['format_version']}"
        yield from self._heading("parameters", True)
        yield from (_pair(quoted(k), v) for k, v in under(self._given, "parameters").items())
        definitions = under(self._given, "definitions")
        yield from self._heading("definitions", bool(definitions))
        yield from (_pair(quoted(name), text) for name, text in definitions.items())
        yield from self._section("grid")
        yield from self._fields() if is_system else self._equation()
        for section in ("time", "accuracy", "output", "analysis", "solver"):
            yield from self._section(section)

    def _equation(self) -> Iterator[str]:
        yield from self._section("equation")
        yield from self._section("initial")
        yield from ("", _AS_SYSTEM)
        yield from list(self._table("fields.a", _OWN_FIELD_KEYS))[1:]
        yield from self._section("energy")

    def _fields(self) -> Iterator[str]:
        """The first field shows every key, and the others their own."""
        yield from self._section("energy")
        for number, name in enumerate(self._case.problem.fields):
            path, heading = f"fields.{name}", f"fields.{quoted(name)}"
            keys = [key for key in FIELD_KEYS if not number or f"{path}.{key}" in self._given]
            own = [key for key in keys if not key.startswith("initial.")]
            yield from ("", f"[{heading}]", *self._keys(path, own))
            initial = [key.removeprefix("initial.") for key in keys if key not in own]
            yield from ("", f"[{heading}.initial]", *self._keys(f"{path}.initial", initial))

    def _section(self, section: str) -> Iterator[str]:
        return self._table(section, under({k: 0 for k in KEYS if k not in _FAMILY_KEYS}, section))

    def _table(self, path: str, keys: Iterable[str]) -> Iterator[str]:
        yield from self._heading(path, bool(under(self._given, path)))
        yield from self._keys(path, keys)

    def _heading(self, path: str, active: bool) -> Iterator[str]:
        yield from ("", _line(f"[{path}]", active, _SECTION_HELP.get(path, "")))

    def _keys(self, path: str, keys: Iterable[str]) -> Iterator[str]:
        for short in keys:
            name = f"{path}.{short}"
            value = self._given.get(name, self._examples.get(name, key_of(name).shown))
            yield _line(_pair(short, value), name in self._given, key_of(name).help)


def _fitting_examples(case: Case) -> dict[str, Any]:
    """Those that name a field or a point must fit the case, to work when uncommented."""
    problem, grid = case.problem, case.problem.grid
    field, first = next(iter(problem.fields)), problem.components[0].name
    centre = [(low + high) / 2 for low, high in zip(grid.lower, grid.upper, strict=True)]
    return {
        "time.stop_when": f"{problem.view.column(field, 'mean')} > 0.99",
        f"fields.{field}.potential": f"(1 - {field}**2)**2/4",
        **{f"{path}.velocity": [1, 0, 0][: grid.ndim] for path in ("equation", f"fields.{field}")},
        f"fields.{field}.rate": f"lap({field})",
        "output.fields": {"phase": f"{first} > 0"},
        "output.slices": {"every": case.end / 100, AXES[grid.ndim - 1]: centre[-1]},
        "analysis.every": case.end / 20,
        "analysis.of": field,
        "analysis.integrals": {"moment": f"x*{first}"},
        "analysis.probes": {"centre": centre},
    }


def _pair(key: str, value: Any) -> str:
    return key + toml_text({"section": {"key": value}}).removeprefix("[section]\nkey").rstrip()


def _line(text: str, active: bool, comment: str) -> str:
    text = text if active else f"# {text}"
    return f"{text:<{COMMENT_COLUMN}}  # {comment}" if comment else text
