"""The kinds of value that case keys take. Each reader checks one and returns what it means."""

import re
from collections.abc import Callable, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

from sifrk_mpi.errors import InputError
from sifrk_mpi.formula.expression import count, real
from sifrk_mpi.formula.tokens import loosely
from sifrk_mpi.text import brief, choose

MAX_PARAMETERS = 200
MAX_SNAPSHOTS = 100_000

# (64, 64), 64×64 and periodic,neumann
_LIST_WITHOUT_BRACKETS = re.compile(
    r"\([^(),]*,[^()]*\)|\d+( ?[x×] ?\d+)+|[a-zA-Z]+(, ?[a-zA-Z]+)+"
)

Parameters = Mapping[str, float]
Reader = Callable[[Any, Parameters, str], Any]


def number(value: Any, parameters: Parameters, key: str) -> float:
    return real(_single(value, "a number", key), parameters, key)


def positive(value: Any, parameters: Parameters, key: str) -> float:
    result = number(value, parameters, key)
    if result <= 0:
        raise InputError(f"must be greater than 0, not {result:g}", key)
    return result


def whole(least: int) -> Reader:
    def read(value: Any, parameters: Parameters, key: str) -> int:
        result = count(_single(value, "a whole number", key), parameters, key)
        if result < least:
            raise InputError(f"must be {least} or more, not {result}", key)
        return result

    return read


def text(value: Any, parameters: Parameters, key: str) -> str:
    return str(_single(value, "text in quotes", key))


def flag(value: Any, parameters: Parameters, key: str) -> bool:
    return choose(str(value), ("true", "false"), key) == "true"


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


def pair(value: Any, parameters: Parameters, key: str) -> tuple[float, float]:
    if not isinstance(value, list) or len(value) != 2:
        split = isinstance(value, list) and len(value) in (3, 4)
        advice = "; write decimals with a point, not a decimal comma" * split
        raise InputError(f"needs two numbers, as in [-0.5, 0.5], not {brief(value)}{advice}", key)
    return number(value[0], parameters, key), number(value[1], parameters, key)


def wall_values(value: Any, parameters: Parameters, key: str) -> dict[str, tuple[float, float]]:
    walls = {
        choose(axis, "xyz", key): pair(
            ends if isinstance(ends, list) else [ends] * 2, parameters, key
        )
        for axis, ends in _table(value, "{ y = [1, 0] }", key).items()
    }
    if len(walls) < len(value):
        raise InputError("an axis is given twice; keep one", key)
    return walls


def labels(value: Any, parameters: Parameters, key: str) -> dict[float, float]:
    table = _table(value, "{ 0 = -1, 255 = 1 }", key)
    if any(isinstance(target, dict) for target in table.values()):
        raise InputError('put a label with a decimal point in quotes, as in { "0.5" = 1 }', key)
    mapping = {number(label, {}, key): number(table[label], parameters, key) for label in table}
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
