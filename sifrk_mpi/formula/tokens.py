"""Split an expression into numbers, names and signs, in all the ways people type them."""

import re
import unicodedata
from typing import NamedTuple

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_ONE_FOR_ONE = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-")
    | dict.fromkeys("×·⋅∗", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("\u200b\ufeff", " ")
)
_SYNONYMS = {"^": "**", "≤": "<=", "≥": ">=", "≠": "!=", "~": "not", "!": "not"}
_SYNONYMS |= {"&": "and", "&&": "and", "|": "or", "||": "or"}
_SYNONYMS |= {".^": "**", ".*": "*", "./": "/", "~=": "!="}  # MATLAB's
NAME = re.compile(rf"[^\W\d{_SUPERSCRIPTS}][^\W{_SUPERSCRIPTS}]*")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?)"
    rf"|(?P<raised>⁻?[{_SUPERSCRIPTS}]+)"
    rf"|(?P<name>{NAME.pattern})"
    r"|(?P<sign>\*\*|\.[*/^]|[<>=!~]=|&&|\|\||\S)"
)


class Token(NamedTuple):
    kind: str  # number, name, sign or end
    text: str
    at: int


def tokenize(text: str) -> list[Token]:
    tokens = []
    for match in _TOKEN.finditer(text.translate(_ONE_FOR_ONE)):
        kind, word, at = str(match.lastgroup), match[0], match.start()
        if kind == "raised":
            digits = unicodedata.normalize("NFKC", word).translate(_ONE_FOR_ONE)
            tokens += [Token("sign", "**", at), Token("number", digits, at)]
        elif kind == "number":
            tokens.append(Token(kind, word.lower().replace("d", "e"), at))
        elif kind == "sign" or word.lower() in ("and", "or", "not"):
            tokens.append(Token("sign", _SYNONYMS.get(word, word.lower()), at))
        else:
            tokens.append(Token(kind, word, at))
    return [*tokens, Token("end", "", len(text))]


def loosely(name: str) -> str:
    """A name without its letter case or the variant of a Greek letter (ϵ or ε)."""
    return unicodedata.normalize("NFKC", name).casefold()
