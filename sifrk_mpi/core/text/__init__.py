"""Text as people save and type it: encodings, forgiving TOML, and near-miss words."""

from sifrk_mpi.core.text.encodings import read_text
from sifrk_mpi.core.text.toml import parse_toml, parse_value, read_toml, toml_text
from sifrk_mpi.core.text.words import MAX_KEY_LENGTH, brief, choose, nearest, plain

__all__ = [
    "MAX_KEY_LENGTH",
    "brief",
    "choose",
    "nearest",
    "parse_toml",
    "parse_value",
    "plain",
    "read_text",
    "read_toml",
    "toml_text",
]
