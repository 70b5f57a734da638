"""Text as people save and type it: encodings, forgiving TOML, and near-miss names."""

import codecs
import difflib
import json
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from typing import Any

from sifrk_mpi.errors import InputError

MAX_FILE_BYTES = 2**20
MAX_NESTING = 8
MAX_KEY_LENGTH = 200

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-")
    | dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000\f", " ")
    | dict.fromkeys("\u200b\ufeff\x1a", "")
)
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


class PlacedError(InputError):
    """An input error that also says where the input came from: a file, or `--set`."""

    def __init__(self, cause: str, key: str | None, place: str) -> None:
        super().__init__(cause, key)
        self.args = (cause, key, place)
        self.place = place

    def __str__(self) -> str:
        return f"{self.place}: {super().__str__()}"


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` in front of any input error that does not name a place yet."""
    try:
        yield
    except PlacedError:
        raise
    except InputError as error:
        raise PlacedError(error.cause, error.key, str(place)) from None


def read_text(path: str | PathLike[str]) -> str:
    """A small text file's contents, whatever its encoding, with plain line feeds."""
    with located(path):
        try:
            with open(path, "rb") as file:
                data = file.read(MAX_FILE_BYTES + 1)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}") from None
        if len(data) > MAX_FILE_BYTES:
            raise InputError(f"is larger than the limit of {MAX_FILE_BYTES >> 20} MiB")
        text = _decode(data)
        if "\0" in text:
            raise InputError("is not a text file; save it as plain text")
    return re.sub(r"\r+\n?", "\n", text).lstrip("\ufeff")


def read_toml(path: str | PathLike[str]) -> dict[str, Any]:
    """A TOML file's tables. See `parse_toml` for what it forgives."""
    with located(path):
        return parse_toml(read_text(path))


def parse_toml(text: str) -> dict[str, Any]:
    """Parse TOML, also with unquoted text, curly quotes, pasted dashes, `.5` and `True`."""
    try:
        return tomllib.loads("".join(_standard_toml(text)))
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
    """TOML with one line a key: plain values first, then a section for each dictionary."""
    sections = {name: table for name, table in tables.items() if isinstance(table, Mapping)}
    blocks = [_pairs({key: tables[key] for key in tables if key not in sections})]
    blocks += [[f"[{_toml_key(name)}]", *_pairs(table)] for name, table in sections.items()]
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"


def plain(word: str) -> str:
    """A key or a choice without the differences that do not matter: case, dashes, spaces."""
    return re.sub(r"[-\s]+", "_", word.translate(_LOOKALIKES).strip().casefold())


def nearest(word: str, options: Iterable[str]) -> str:
    """A hint for a word that is none of the options: the closest one, or else all of them."""
    spellings = {plain(option): option for option in options}
    close = difflib.get_close_matches(plain(word[:MAX_KEY_LENGTH]), spellings, n=1)
    if close:
        return f"did you mean {spellings[close[0]]}?"
    return f"choose from {', '.join(spellings.values())}"


def choose(word: object, options: Iterable[str], key: str | None) -> str:
    """The option that `word` spells, in any letter case."""
    spellings = {plain(option): option for option in options}
    if isinstance(word, str) and plain(word) in spellings:
        return spellings[plain(word)]
    raise InputError(f"{brief(word)} is not known; {nearest(str(word), spellings.values())}", key)


def brief(value: object) -> str:
    """A value as a message shows it: on one line, and short."""
    text = repr(value)
    return text if len(text) <= 70 else f"{text[:67]}..."


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    if data[:2].count(0) == 1:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # A wrong guess cannot change a result: it garbles a comment, or a name that is refused.
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def _line_error(text: str, line: int, cause: str) -> InputError:
    return InputError(
        f"line {line}, `{brief(text.split(chr(10))[line - 1].strip())[1:-1]}`: {cause}"
    )


def _standard_toml(text: str) -> Iterator[str]:
    """The text piece by piece as standard TOML, without comments, on the same lines."""
    brackets: list[str] = []
    in_value = False
    at = key_length = 0
    while at < len(text):
        char, end = text[at], at + 1
        piece = char.translate(_LOOKALIKES)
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
                in_value, key_length = in_value and bool(brackets), 0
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
                piece = text[at:end].translate(_LOOKALIKES)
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
        yield piece
        at = end


def _unquoted_end(text: str, start: int, in_brackets: bool) -> int:
    depth = 0
    for at in range(start, len(text)):
        depth += (text[at] == "(") - (text[at] == ")")
        if text[at] in "#\n" or (in_brackets and depth <= 0 and text[at] in ",]}"):
            return at
    return len(text)


def _unquoted_value(text: str) -> bool | int | float | str:
    word = text.translate(_LOOKALIKES).strip().lower()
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
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _toml_value(key)


def _toml_value(value: object) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_pairs(value))} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml_value, value))}]"
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return repr(float(value)) if isinstance(value, float) else str(value)
