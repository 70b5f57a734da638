"""The kinds of value that case keys take. Each reader checks one and returns what it means."""

import re
from collections.abc import Callable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief, choose, plain
from sifrk_mpi.formula.expression import count, real
from sifrk_mpi.formula.tokens import loosely
from sifrk_mpi.model.grid import AXES, BOUNDARIES, number_or_formula

MAX_PARAMETERS = 200
MAX_SNAPSHOTS = 100_000

# (64, 64), 64×64 and periodic,neumann
_LIST_WITHOUT_BRACKETS = re.compile(
    r"\([^(),]*,[^()]*\)|\d+( ?[x×] ?\d+)+|[a-zA-Z]+(, ?[a-zA-Z]+)+"
)
_HINT_NAME, _HINT_VALUE = re.compile(r"[!-~]{1,35}"), re.compile(r"[ -~]{0,255}")

Parameters = Mapping[str, Any]
Reader = Callable[[Any, Parameters, str], Any]


def number(value: Any, parameters: Parameters, key: str) -> float:
    return real(_single(value, "a number", key), parameters, key)


def positive(value: Any, parameters: Parameters, key: str) -> float:
    result = number(value, parameters, key)
    if result <= 0:
        raise InputError(f"must be greater than 0, not {result:g}", key)
    return result


def whole(least: int | None = None) -> Reader:
    def read(value: Any, parameters: Parameters, key: str) -> int:
        result = count(_single(value, "a whole number", key), parameters, key)
        if least is not None and result < least:
            raise InputError(f"must be {least} or more, not {result}", key)
        return result

    return read


def member_count(value: Any, parameters: Parameters, key: str) -> int | str:
    is_auto = isinstance(value, str) and plain(value) == "auto" and value not in parameters
    return "auto" if is_auto else whole(1)(value, parameters, key)


def text(value: Any, parameters: Parameters, key: str) -> str:
    return str(_single(value, "text in quotes", key))


def index_or_name(value: Any, parameters: Parameters, key: str) -> int | str:
    is_name = isinstance(value, str) and not value.strip().isdecimal()
    return text(value, parameters, key) if is_name else whole()(value, parameters, key)


def words(value: Any, parameters: Parameters, key: str) -> list[str]:
    items = value if isinstance(value, list) else text(value, parameters, key).split(",")
    return [text(item, parameters, key).strip() for item in items]


def flag(value: Any, parameters: Parameters, key: str) -> bool:
    return choose(str(value), ("true", "false"), key) == "true"


def ramp(value: Any, parameters: Parameters, key: str) -> bool | list[Any]:
    """A schedule is checked with the other options."""
    return value if isinstance(value, list) else flag(value, parameters, key)


def choice(*options: str) -> Reader:
    return lambda value, parameters, key: choose(value, options, key)


def per_axis(reader: Reader) -> Reader:
    """One value for every axis, or a list with one for each."""

    def read(value: Any, parameters: Parameters, key: str) -> Any:
        if isinstance(value, str) and _LIST_WITHOUT_BRACKETS.fullmatch(value):
            raise InputError(f"write a list in square brackets, as [a, b], not {brief(value)}", key)
        if not isinstance(value, list):
            return reader(value, parameters, key)
        if not 1 <= len(value) <= 3:
            raise InputError(f"needs one to three values (x, y, z), not {len(value)}", key)
        return [reader(item, parameters, key) for item in value]

    return read


def listed(reader: Reader) -> Reader:
    """A single value is a list of one."""

    def read(value: Any, parameters: Parameters, key: str) -> list[Any]:
        result = reader(value, parameters, key)
        return result if isinstance(result, list) else [result]

    return read


def pair(value: Any, parameters: Parameters, key: str) -> tuple[float, float]:
    if not isinstance(value, list) or len(value) != 2:
        split = isinstance(value, list) and len(value) in (3, 4)
        advice = "; write decimals with a point, not a decimal comma" if split else ""
        raise InputError(f"needs two numbers, as in [-0.5, 0.5], not {brief(value)}{advice}", key)
    return number(value[0], parameters, key), number(value[1], parameters, key)


def walls(value: Any, parameters: Parameters, key: str) -> Any:
    """A kind of wall for all axes, or by axis a kind or a pair of kinds."""

    def faces(kinds: Any, parameters: Parameters, key: str) -> str | list[str]:
        if isinstance(kinds, str) and re.search("[/,]", kinds):
            cause = 'write a pair of kinds as { x = ["dirichlet", "neumann"] }'
            raise InputError(f"{cause}, not {brief(kinds)}", key)
        if not isinstance(kinds, list):
            return choose(kinds, BOUNDARIES, key)
        if len(kinds) != 2:
            cause = f"needs the kinds of an axis's lower and upper face, not {brief(kinds)}"
            raise InputError(cause, key)
        return [choose(kind, BOUNDARIES, key) for kind in kinds]

    if not isinstance(value, dict):
        return per_axis(faces)(value, parameters, key)
    return {axis: faces(kinds, parameters, key) for axis, kinds in _by(AXES, value, key).items()}


def wall_values(value: Any, parameters: Parameters, key: str) -> dict[str, tuple[Any, ...]]:
    table = _by(AXES, _table(value, "{ y = [1, 0] }", key), key)
    for ends in table.values():
        if isinstance(ends, list) and len(ends) != 2:
            pair(ends, parameters, key)  # which says what is wrong
    return {
        axis: tuple(
            formula(end, parameters, key)
            for end in (ends if isinstance(ends, list) else [ends] * 2)
        )
        for axis, ends in table.items()
    }


def formula(value: Any, parameters: Parameters, key: str) -> float | str:
    """A number; or text that is no constant, which the problem will read."""
    return number_or_formula(_single(value, "a number or a formula", key), parameters, key)


def vector(value: Any, parameters: Parameters, key: str) -> Any:
    """A formula for each axis, or one for the whole vector."""
    return (per_axis(formula) if isinstance(value, list) else text)(value, parameters, key)


def domain(value: Any, parameters: Parameters, key: str) -> Any:
    """A condition, or a table that chooses cells from a file."""
    return value if isinstance(value, dict) else text(value, parameters, key)


def label(value: Any, parameters: Parameters, key: str) -> float | str:
    """A number, or a word such as a colour."""
    word = text(value, parameters, key).strip()
    return word if word.startswith("#") or word.isalpha() else number(value, parameters, key)


def labels(value: Any, parameters: Parameters, key: str) -> dict[float | str, float]:
    table = _table(value, "{ 0 = -1, 255 = 1 }", key)
    if any(isinstance(target, dict) for target in table.values()):
        raise InputError('put a label with a decimal point in quotes, as in { "0.5" = 1 }', key)
    mapping = {label(name, {}, key): number(table[name], parameters, key) for name in table}
    if len(mapping) < len(table):
        raise InputError("a label is given twice; keep one", key)
    return mapping


def times(value: Any, parameters: Parameters, key: str) -> float | list[float]:
    """A list of times, or one number as an interval."""
    if not isinstance(value, list):
        return positive(value, parameters, key)
    if len(value) > MAX_SNAPSHOTS:
        raise InputError(f"lists {len(value):,} times; the limit is {MAX_SNAPSHOTS:,}", key)
    result = [number(item, parameters, key) for item in value]
    if min(result, default=0) < 0:
        raise InputError(f"times must be 0 or more, not {min(result):g}", key)
    return result


def slices(value: Any, parameters: Parameters, key: str) -> dict[str, Any]:
    table = _by(("every", *AXES), _table(value, "{ every = 0.1, z = 0 }", key), key)
    if "every" not in table or len(table) > 2:
        raise InputError("needs `every` and one plane, as in { every = 0.1, z = 0 }", key)
    return {
        name: (times if name == "every" else number)(item, parameters, f"{key}.{name}")
        for name, item in table.items()
    }


def named(reader: Reader, example: str) -> Reader:
    """A table under names of the user's own."""

    def read(value: Any, parameters: Parameters, key: str) -> dict[str, Any]:
        table = _table(value, example, key)
        return {name: reader(item, parameters, f"{key}.{name}") for name, item in table.items()}

    return read


def stored_fields(value: Any, parameters: Parameters, key: str) -> dict[str, str]:
    """Expressions by name; a list of fields stores each under its own."""
    if isinstance(value, list | str):
        value = {name: name for name in words(value, parameters, key)}
    table: dict[str, str] = named(text, '{ grain = "argmax(eta)" }')(value, parameters, key)
    if not table:
        raise InputError("names nothing to store; leave it out to store every field", key)
    return table


def hints(value: Any, parameters: Parameters, key: str) -> dict[str, str]:
    table = {}
    for name, item in _table(value, "{ striping_factor = 16 }", key).items():
        table[name] = str(item).lower() if isinstance(item, bool) else str(item)
        fits = _HINT_NAME.fullmatch(name) and _HINT_VALUE.fullmatch(table[name])
        if not fits or isinstance(item, list | dict):
            cause = "MPI takes a name of up to 35 ASCII characters, and one value of up to 255"
            raise InputError(f"{brief(name)} = {brief(item)} is no hint; {cause}", key)
    return table


def read_parameters(table: Mapping[str, Any]) -> dict[str, float]:
    """The parameters' values. They may use one another, in any order."""
    if len(table) > MAX_PARAMETERS:
        raise InputError(f"there are {len(table):,}; the limit is {MAX_PARAMETERS:,}", "parameters")
    spellings = {loosely(name): name for name in table}
    uses = {}
    for name, value in table.items():
        words = names_in(value)
        in_other_letters = {spellings.get(loosely(word), name) for word in words - table.keys()}
        uses[name] = sorted((words & table.keys()) | (in_other_letters - {name}))
    try:
        order = list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        circle = error.args[1][::-1]
        cause = f"is defined by itself ({' uses '.join(circle[:6])}); give one of them a number"
        raise InputError(cause, f"parameters.{circle[0]}") from None
    values: dict[str, float] = {}
    for name in order:
        values[name] = number(table[name], values, f"parameters.{name}")
    return values


def names_in(value: Any) -> set[str]:
    """Every word in a value that could be the name of a parameter."""
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return {name for item in items for name in names_in(item)}
    return set(re.findall(r"\b[^\W\d]\w*", value)) if isinstance(value, str) else set()


def _single(value: Any, wanted: str, key: str) -> int | float | str:
    blank = isinstance(value, str) and (not value.strip() or "\0" in value)
    if blank or isinstance(value, bool) or not isinstance(value, int | float | str):
        raise InputError(f"needs {wanted}, not {brief(value)}", key)
    return value


def _table(value: Any, example: str, key: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"needs a table such as {example}, not {brief(value)}", key)
    return value


def _by(names: Sequence[str], table: dict[str, Any], key: str) -> dict[str, Any]:
    """The table under the standard spellings of `names`."""
    spelled = {choose(name, names, key): item for name, item in table.items()}
    if len(spelled) < len(table):
        raise InputError("an entry is given twice, in different spellings; keep one", key)
    return spelled
