"""Formulas and numbers, from what users type."""

import math
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief
from sifrk_mpi.formula.families import expand
from sifrk_mpi.formula.foreign import as_text, cautions
from sifrk_mpi.formula.parser import FUNCTIONS, Parser, Scope
from sifrk_mpi.formula.tree import UFUNCS, Node, evaluate, fold
from sifrk_mpi.formula.vectors import NOT_A_NUMBER, is_vector

__all__ = ["FUNCTIONS", "UFUNCS", "Node", "cautions", "count", "evaluate", "parse", "real"]

MAX_LENGTH = 10_000
MAX_DEPTH = 150
MAX_OPERATIONS = 20_000


def parse(
    text: object,
    variables: Iterable[str] = (),
    parameters: Mapping[str, Any] | None = None,
    key: str | None = None,
    families: Mapping[str, int] | None = None,
    axes: int = 0,
) -> Node:
    """The tree of an expression, with parameters and constant parts folded into numbers.

    `families` are the counts of those variables that have members. Their names become `eta[2]`.
    A parameter that is text is a definition. Given the grid's `axes`, derivatives are allowed.
    """
    return parse_each(text, variables, parameters or {}, key, families or {}, None, axes)[0]


def parse_each(
    text: object,
    variables: Iterable[str],
    parameters: Mapping[str, Any],
    key: str | None,
    families: Mapping[str, int],
    family: str | None,
    axes: int = 0,
    vector: bool | None = False,
) -> list[Node]:
    """The tree for each member of `family`; with None, the one tree.

    `vector` says whether it must be one; None allows both.
    """
    text = as_text(text, key)
    if not isinstance(text, str):
        raise InputError(f"needs an expression as text, not {brief(text)}", key)
    if len(text) > MAX_LENGTH:
        raise InputError(f"has {len(text):,} characters; the limit is {MAX_LENGTH:,}", key)
    scope = Scope(tuple(variables), parameters, families, axes)
    tree = Parser(text, scope, key, family is not None).whole()
    if vector is not None and is_vector(tree) != vector:
        cause = (
            f"needs a vector of {axes} components, or a list of them" if vector else NOT_A_NUMBER
        )
        raise InputError(cause, key)
    if fold(tree, lambda _, depths: 1 + max(depths, default=0)) > MAX_DEPTH:
        raise InputError(f"chains more operations than the limit of {MAX_DEPTH}", key)
    # sign(a) and a < b < c use an operand twice, so nesting them can double a tree many times.
    if fold(tree, lambda _, sizes: 1 + sum(sizes)) > MAX_OPERATIONS:
        raise InputError(f"has more operations than the limit of {MAX_OPERATIONS:,}", key)
    return expand(tree, families, family, key) if families else [tree]


def real(
    value: object, parameters: Mapping[str, Any] | None = None, key: str | None = None
) -> float:
    """A finite number, given as such or as a constant expression."""
    if isinstance(value := as_text(value, key), str):
        value = parse(value, (), parameters, key).value
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"needs a number, not {brief(value)}", key)
    try:
        result = float(value)
    except OverflowError:
        result = math.inf
    if not math.isfinite(result):
        raise InputError(f"needs a finite number, not {result}", key)
    return result + 0.0  # never -0


def count(
    value: object, parameters: Mapping[str, Any] | None = None, key: str | None = None
) -> int:
    """A whole number, which may be written as 1e3, 256.0 or a constant expression."""
    result = real(value, parameters, key)
    if isinstance(value, Integral):
        return int(value)
    if abs(result - round(result)) > 4 * math.ulp(result):
        raise InputError(f"needs a whole number, not {result!r}", key)
    return round(result)
