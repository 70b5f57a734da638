"""TOML as people type it, read forgivingly and written back."""

import json
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from typing import Any

from sifrk_mpi.core.errors import InputError, located
from sifrk_mpi.core.text.encodings import read_text
from sifrk_mpi.core.text.words import LOOKALIKES, MAX_KEY_LENGTH, brief

MAX_NESTING = 8

_QUOTED = re.compile(
    r'"""(?:[^\\]|\\.)*?"{3,5}|\'\'\'.*?\'{3,5}|"(?:[^"\\\n]|\\[^\n])*"|\'[^\'\n]*\'', re.DOTALL
)
_CURLY_QUOTED = re.compile("[“„‘]([^\n“”„‘’]*)[“”’]")
_COMMENT = re.compile(r"#.*|^ *```.*", re.MULTILINE)  # a pasted Markdown fence counts as one
_KEY = re.compile(r"[^=\n#\"'{}]+")
_NUMBER = re.compile(r"[+-]?(\d+(?P<fraction>\.\d*)?|(?P<point>\.)\d+)(?P<power>[ed][+-]?\d+)?")
_GROUPED_DIGITS = re.compile(r"(?<=\d)_(?=\d)")
_COMMA_NUMBERS = re.compile(r"[-+\d.e ]*\d[,;] ?[-+\d.e,; ]+")
# Lists such as [0,5, 1,5] and [0,05], which would otherwise pass for four and two numbers.
_DECIMAL_COMMA_LIST = re.compile(
    r"\[(?=(?=[^][]*[,;] )[-+\d.e,; ]*?(?<![\d.])\d+,\d+(?![\d.])|[-+\d.e,; ]*?\d,0\d)[^][]*\]?"
)


def read_toml(path: str | PathLike[str]) -> dict[str, Any]:
    """A TOML file's tables. See `parse_toml` for what it forgives."""
    with located(path):
        return parse_toml(read_text(path))


def parse_toml(text: str) -> dict[str, Any]:
    """Parse TOML, also with unquoted text, curly quotes, pasted dashes, `.5` and `True`.

    A table in braces may span lines, and end with a comma.
    """
    try:
        return tomllib.loads("".join(_with_tables_on_one_line(_standard_toml(text))))
    except tomllib.TOMLDecodeError as error:
        cause, _, position = str(error).rpartition(" (at ")
        line = re.match(r"line (\d+)", position)
        if "overwrite" in cause or "twice" in cause:
            cause = "this is given twice; keep one"
        elif "Unescaped" in cause or "hex value" in cause:
            cause = "a backslash in double quotes starts an escape; write / in paths"
        else:
            cause = f"not valid TOML ({cause}); lines read `key = value` or `[section]`"
        raise _line_error(text, int(line[1]) if line else text.count("\n") + 1, cause) from None


def parse_value(text: str) -> Any:
    """One value as typed on a command line, where text needs no quotes."""
    text = text.strip()
    if text.startswith(("[", "{")) or _QUOTED.fullmatch(text) or _CURLY_QUOTED.fullmatch(text):
        try:
            return parse_toml(f"value = {text}")["value"]
        except InputError as error:
            raise InputError(re.sub(r"^line \d+, `value = ", "`", error.cause)) from None
    return _unquoted_value(text)


def toml_text(tables: Mapping[str, Any]) -> str:
    """TOML with a key on each line: plain values first, then a section for each dictionary."""
    sections = {name: table for name, table in tables.items() if isinstance(table, Mapping)}
    blocks = [_pairs({key: tables[key] for key in tables if key not in sections})]
    blocks += [[f"[{_toml_key(name)}]", *_pairs(table)] for name, table in sections.items()]
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"


def _line_error(text: str, line: int, cause: str) -> InputError:
    return InputError(
        f"line {line}, `{brief(text.split(chr(10))[line - 1].strip())[1:-1]}`: {cause}"
    )


def _with_tables_on_one_line(pieces: Iterable[tuple[str, bool]]) -> Iterator[str]:
    """Line ends that are taken out follow at the next one, so later lines keep their numbers."""
    taken_out, comma_due, last = 0, False, ""
    for piece, in_table in pieces:
        if in_table and piece in (",", "\n"):
            taken_out += piece == "\n"
            comma_due = last != "{"
        elif piece == "\n":
            yield piece * (1 + taken_out)
            taken_out = 0
        elif piece.strip():
            yield "," * (comma_due and piece != "}") + piece
            comma_due, last = False, piece
        else:
            yield piece


def _standard_toml(text: str) -> Iterator[tuple[str, bool]]:
    """The text piece by piece as standard TOML, and whether each stands directly within braces."""
    brackets: list[str] = []
    in_value = False
    at = key_length = 0
    while at < len(text):
        char, end = text[at], at + 1
        piece = char.translate(LOOKALIKES)
        try:
            if match := _COMMENT.match(text, at):
                piece, end = "", match.end()
            elif match := _QUOTED.match(text, at):
                piece, end = match[0], match.end()
            elif char in "\"'":
                raise InputError("the quotation mark is not closed")
            elif match := _CURLY_QUOTED.match(text, at):
                piece, end = _toml_value(match[1]), match.end()
            elif char == "\n":
                in_value, key_length = in_value and brackets[-1:] == ["["], 0
            elif not piece.strip():
                pass
            elif char == "=":
                in_value, key_length = True, 0
            elif brackets and char in "]}":
                brackets.pop()
                in_value = True
            elif brackets and char == ",":
                in_value = brackets[-1] == "["
            elif not in_value:
                end = match.end() if (match := _KEY.match(text, at)) else end
                piece = text[at:end].translate(LOOKALIKES)
                key_length += len(piece)
                if key_length > MAX_KEY_LENGTH:
                    raise InputError(f"a key may have at most {MAX_KEY_LENGTH} characters")
            elif char in "[{":
                brackets.append(char)
                in_value = char == "["
                if len(brackets) > MAX_NESTING:
                    raise InputError(f"brackets may nest at most {MAX_NESTING} deep")
                if match := _DECIMAL_COMMA_LIST.match(text, at):
                    raise InputError(_comma_cause(match[0]))
            else:
                end = _unquoted_end(text, at, bool(brackets))
                piece = _toml_value(_unquoted_value(text[at:end]))
        except InputError as error:
            raise _line_error(text, text.count("\n", 0, at) + 1, error.cause) from None
        yield piece, brackets[-1:] == ["{"]
        at = end


def _unquoted_end(text: str, start: int, in_brackets: bool) -> int:
    depth = 0
    for at in range(start, len(text)):
        depth += (text[at] == "(") - (text[at] == ")")
        if text[at] in "#\n" or (in_brackets and depth <= 0 and text[at] in ",]}"):
            return at
    return len(text)


def _unquoted_value(text: str) -> bool | int | float | str:
    word = text.translate(LOOKALIKES).strip().lower()
    if word in ("true", "false"):
        return word == "true"
    if _COMMA_NUMBERS.fullmatch(word[:MAX_KEY_LENGTH]):
        raise InputError(_comma_cause(text.strip()))
    number = _NUMBER.fullmatch(_GROUPED_DIGITS.sub("", word))
    if not number:
        return text.strip()
    whole = not any(number.groupdict().values()) and len(word) <= MAX_KEY_LENGTH
    return int(number[0]) if whole else float(number[0].replace("d", "e"))


def _comma_cause(text: str) -> str:
    return (
        f"{brief(text)} may hold a decimal comma; write a number with a point, as 0.05, "
        "and a list in brackets with a space after each comma, as [1, 2]"
    )


def _pairs(table: Mapping[str, Any]) -> list[str]:
    return [f"{_toml_key(key)} = {_toml_value(value)}" for key, value in table.items()]


def _toml_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _on_one_line(key)


def _toml_value(value: object) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_pairs(value))} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml_value, value))}]"
    if isinstance(value, str) and "\n" in value:
        return '"""\n' + "\n".join(_on_one_line(line)[1:-1] for line in value.split("\n")) + '"""'
    if isinstance(value, str | bool):
        return _on_one_line(value)
    return repr(float(value)) if isinstance(value, float) else str(value)


def _on_one_line(value: str | bool) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
