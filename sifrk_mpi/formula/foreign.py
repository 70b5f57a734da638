"""Formulas from other languages: SymPy's objects, and signs that NumPy reads otherwise."""

from collections.abc import Iterator
from typing import Any

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief
from sifrk_mpi.formula.tokens import Token, tokenize
from sifrk_mpi.formula.tree import COMPARISONS, TRUTHS

_INFIX = {"Add": " + ", "Mul": "*", "Pow": "**", "And": " and ", "Or": " or "}
_TRUTH_VALUES = {"BooleanTrue": "1", "BooleanFalse": "0"}


def as_text(value: Any, key: str | None = None) -> Any:
    """A SymPy expression as a formula, without importing SymPy. Anything else is left as it is."""
    if not any(kind.__module__ == "sympy.core.basic" for kind in type(value).__mro__):
        return value
    try:
        return _written(value)
    except (TypeError, RecursionError):
        raise InputError(f"{brief(value)} cannot be read as a real formula", key) from None


def _written(expression: Any) -> str:
    kind = type(expression).__name__
    if kind in _TRUTH_VALUES:
        return _TRUTH_VALUES[kind]
    if kind == "Indexed":
        return f"{expression.base}[{_written(expression.indices[0])}]"
    if expression.is_Symbol:
        return str(expression.name)
    if expression.is_number:
        return f"({float(expression)!r})"
    if kind == "Piecewise":
        *others, (value, condition) = expression.args
        if type(condition).__name__ != "BooleanTrue":
            raise TypeError("no value where all conditions fail")
        tests = "".join(f"where({_written(test)}, {_written(then)}, " for then, test in others)
        return tests + _written(value) + ")" * len(others)
    if kind == "Pow" and expression.exp.is_number and float(expression.exp) == 0.5:
        return f"sqrt({_written(expression.base)})"
    args = [_written(arg) for arg in expression.args]
    if expression.is_Relational or kind in _INFIX:
        return f"({(_INFIX.get(kind) or expression.rel_op).join(args)})"
    return f"(not {args[0]})" if kind == "Not" else f"{kind}({', '.join(args)})"


def cautions(text: object, key: str | None) -> list[str]:
    """Warnings about the signs that mean something else in NumPy."""
    if not isinstance(text, str):
        return []
    found = dict.fromkeys(_misreadings(text, tokenize(text)))
    return [f"{key}: {cause}" if key else cause for cause in found]


def _misreadings(text: str, tokens: list[Token]) -> Iterator[str]:
    closing = _closing_brackets(tokens)
    opening = {end: start for start, end in closing.items()}
    for at, token in enumerate(tokens[:-1]):
        sign = text[token.at]
        leads = at == 0 or tokens[at - 1].text in ("(", ",", "and", "or", "not")
        if token.text == "not" and sign in "~!" and leads:
            after = tokens[_end_of_factor(tokens, at + 1, closing)].text
            if after in ("+", "-", "*", "/", *COMPARISONS):
                yield (
                    f"{sign} negates all that follows it, so {sign}a {after} b is "
                    f"{sign}(a {after} b), where NumPy reads ({sign}a) {after} b; "
                    "add brackets to say which you mean"
                )
        if sign == "^" and all(
            _is_test(tokens, start, closing) for start in (opening.get(at - 1), at + 1)
        ):
            yield "^ is a power here, where NumPy reads exclusive or; for that, write a != b"


def _closing_brackets(tokens: list[Token]) -> dict[int, int]:
    closing, open_ones = {}, []
    for at, token in enumerate(tokens):
        if token.text in ("(", "["):
            open_ones.append(at)
        elif token.text in (")", "]") and open_ones:
            closing[open_ones.pop()] = at
    return closing


def _end_of_factor(tokens: list[Token], at: int, closing: dict[int, int]) -> int:
    while tokens[at].kind != "end":
        if tokens[at].text in ("not", "+", "-", "**") or (
            tokens[at].kind == "name" and at + 1 in closing
        ):
            at += 1
            continue
        at = closing.get(at, at) + 1
        if tokens[at].text != "**":
            break
    return at


def _is_test(tokens: list[Token], start: int | None, closing: dict[int, int]) -> bool:
    """Whether a negation starts here, or a bracket that holds a truth value."""
    if start is None or start not in closing:
        return start is not None and tokens[start].text == "not"
    if start and tokens[start - 1].kind == "name":
        return False
    while closing.get(start + 1) == closing[start] - 1:
        start += 1
    at = start + 1
    while at < closing[start] and tokens[at].text not in TRUTHS:
        at = closing.get(at, at) + 1
    return at < closing[start]
