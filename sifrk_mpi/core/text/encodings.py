"""Text files in whatever encoding they were saved."""

import codecs
import re
from os import PathLike

from sifrk_mpi.core.errors import InputError, located

MAX_FILE_BYTES = 2**20

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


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
