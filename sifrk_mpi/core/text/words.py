"""Words that nearly match, and values as messages show them."""

import difflib
import re
from collections.abc import Iterable

from sifrk_mpi.core.errors import InputError

MAX_KEY_LENGTH = 200
LOOKALIKES = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-")
    | dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000\f", " ")
    | dict.fromkeys("\u200b\ufeff\x1a", "")
)


def plain(word: str) -> str:
    """A key or a choice without the differences that do not matter: case, dashes, spaces."""
    return re.sub(r"[-\s]+", "_", word.translate(LOOKALIKES).strip().casefold())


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
