"""ITK's MetaImage: an .mhd header with raw files beside it, or an .mha with the data inside."""

import math
import re
import zlib
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from sifrk_mpi.core.arrays import Array, Reader
from sifrk_mpi.initial.formats.access import mapped, stacked, unpacked_whole
from sifrk_mpi.initial.formats.cf import decoded, numbers
from sifrk_mpi.initial.formats.stored_array import (
    FileAxis,
    ReadOptions,
    StoredArray,
    file_error,
    oriented,
    spaced,
)

_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8"}
_TYPES |= {f"U{name}": f"u{code[1]}" for name, code in _TYPES.items()}
_TYPES |= {"FLOAT": "f4", "DOUBLE": "f8"}


class _Header(dict[str, str]):
    """By lower-case key. It ends with ElementDataFile, at the byte `end`."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            while "elementdatafile" not in self and (line := file.readline(2**16)):
                key, _, value = line.decode(errors="surrogateescape").partition("=")
                self[key.strip().lower()] = value.strip()
            self.end = file.tell()
        for key in ("DimSize", "ElementType", "ElementDataFile"):
            if not self.get(key.lower()):
                raise file_error(path, f"is a MetaImage header without {key}")

    def numbers(self, *keys: str) -> list[float]:
        """Of the first key that has any. A program's own entries may use these names for text."""
        found = (numbers(self.get(key)) for key in keys)
        return next(([*map(float, each)] for each in found if each.size), [])

    def says(self, key: str, default: str = "false") -> bool:
        return self.get(key, default).lower().startswith(("t", "1"))


def open_metaimage(path: Path, options: ReadOptions) -> StoredArray:
    options.refuse_dataset(path)
    header = _Header(path)
    lengths = [int(n) for n in header.numbers("dimsize")]
    if [len(lengths)] != header.numbers("ndims") or len(lengths) > 4:
        raise file_error(path, f"has NDims = {header['ndims']} and DimSize = {header['dimsize']}")
    code = _TYPES.get(header["elementtype"].upper().removeprefix("MET_").removesuffix("_ARRAY"))
    if not code:
        raise file_error(path, f"holds {header['elementtype']}, not real numbers")
    is_big = header.says("binarydatabyteordermsb") or header.says("elementbyteordermsb")
    dtype = np.dtype(code).newbyteorder(">" if is_big else "<")
    axes = spaced(lengths, header.numbers("elementspacing", "elementsize"))
    if (channels := int(header.get("elementnumberofchannels", 1))) > 1:
        axes.append(FileAxis(channels, "s" if code == "u1" and channels in (3, 4) else "c"))
    read = _data(path, header, dtype, [axis.length for axis in axes])
    scaling = {
        "scale_factor": header.get("elementtointensityfunctionslope", 1),
        "add_offset": header.get("elementtointensityfunctionoffset", 0),
    }
    stored = StoredArray(tuple(axes), decoded(path, read, dtype, scaling))
    turn = header.numbers("transformmatrix", "orientation", "rotation")
    if len(turn) != len(lengths) ** 2 or not any(turn):
        return stored
    return oriented(stored, np.reshape(turn, (len(lengths), -1))[:3, :3])


def _data(path: Path, header: _Header, dtype: np.dtype[Any], shape: Sequence[int]) -> Reader:
    source = header["elementdatafile"]
    if source.upper() == "LOCAL":
        return _one_file(path, header.end, header, dtype, shape)
    if re.fullmatch(r"LIST(\s+\dD?)?", source):
        lines = path.read_bytes()[header.end :].decode(errors="surrogateescape").splitlines()
        names = [line.strip() for line in lines if line.strip()]
    elif counted := re.fullmatch(r"(.*%\d*d.*?)(?:\s+(\d+)(?:\s+(\d+)(?:\s+(\d+))?)?)?", source):
        first, step = int(counted[2] or 1), int(counted[4] or 1)
        last = int(counted[3] or first + shape[0] - 1)
        names = [counted[1] % n for n in range(first, last + 1, step)[: shape[0] + 1]]
    else:
        return _one_file(_beside(path, source), 0, header, dtype, shape)
    if len(names) != shape[0]:
        raise file_error(path, f"names {len(names)} files for its {shape[0]} slices")

    @lru_cache(maxsize=1)
    def plane(index: int) -> Reader:
        return _one_file(_beside(path, names[index]), 0, header, dtype, shape[1:])

    return stacked(lambda index, box: plane(index)(box), shape[:1], dtype)


def _beside(path: Path, name: str) -> Path:
    if not (path.parent / name).is_file():
        raise file_error(path, f"has its data in {name}, which is missing")
    return path.parent / name


def _one_file(
    path: Path, start: int, header: _Header, dtype: np.dtype[Any], shape: Sequence[int]
) -> Reader:
    size, found = math.prod(shape) * dtype.itemsize, path.stat().st_size
    is_packed, skipped = header.says("compresseddata"), int(header.get("headersize", 0))
    if skipped < 0:  # the data are the file's last bytes
        skipped = found - (int(header.get("compresseddatasize", found)) if is_packed else size)
    start = max(start, skipped)

    def inflate() -> Array:
        stream = zlib.decompressobj(zlib.MAX_WBITS + 32)
        data = stream.decompress(np.memmap(path, offset=start, mode="r").data, size + 1)
        if len(data) != size or not stream.eof:
            raise ValueError(f"it does not unpack to the {size:,} bytes that the header describes")
        return np.frombuffer(data, dtype).reshape(shape)

    def parse() -> Array:
        return np.fromstring(path.read_bytes()[start:], sep=" ").reshape(shape)

    if is_packed:
        return unpacked_whole(path, size, "a compressed MetaImage", inflate)
    if not header.says("binarydata", "true"):
        return unpacked_whole(
            path, max(found, 8 * math.prod(shape)), "a MetaImage in text form", parse
        )
    if found - start > size + 2 * (start == header.end):  # an .mha may end with a line break
        cause = f"has {found - start:,} bytes of data, but the header describes {size:,}"
        raise file_error(path, f"{cause}; check DimSize, ElementType and HeaderSize")
    return mapped(path, dtype, shape, start)
