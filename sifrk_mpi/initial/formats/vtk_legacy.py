"""VTK's legacy files of STRUCTURED_POINTS, as text or binary."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO
from urllib.parse import unquote

import numpy as np

from sifrk_mpi.core.arrays import Reader
from sifrk_mpi.initial.formats.access import check_size, mapped
from sifrk_mpi.initial.formats.stored_array import ReadOptions, StoredArray, file_error
from sifrk_mpi.initial.formats.vtk_image import NO_IMAGE, VtkArray, image

_TYPES = {"char": "i1", "short": "i2", "int": "i4", "long": "i8"}
_TYPES |= {f"unsigned_{name}": f"u{code[1]}" for name, code in _TYPES.items()}
_TYPES |= {"signed_char": "i1", "float": "f4", "double": "f8", "vtkidtype": "i4"}
_TYPES |= {"vtktypeint64": "i8", "vtktypeuint64": "u8"}
_COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1}


def open_vtk_legacy(path: Path, options: ReadOptions) -> StoredArray:
    with path.open("rb") as file:
        while not file.readline(2**16).strip():
            pass
        file.readline(2**16)  # the title
        parser = _Parser(path, file)
        arrays = list(parser.arrays())
    lattice = parser.lattice
    if "EXTENT" in lattice:
        lattice["DIMENSIONS"] = list(np.diff(lattice["EXTENT"])[::2] + 1)
    points = [int(n) for n in lattice["DIMENSIONS"]]
    spacing = lattice.get("SPACING") or lattice.get("ASPECT_RATIO") or [0.0] * 3
    return image(path, options, arrays, points, spacing, lattice.get("DIRECTION", ()))


class _Parser:
    def __init__(self, path: Path, file: BinaryIO) -> None:
        self._path, self._file = path, file
        self.lattice: dict[str, list[float]] = {}
        self._is_text = self._words()[0].upper() == "ASCII"
        self._on_cells, self._count = False, 0
        if (kind := self._words()[-1].upper()) != "STRUCTURED_POINTS":
            raise file_error(path, f"holds a {kind[:30]}, {NO_IMAGE}")
        if self._is_text:
            check_size(path, path.stat().st_size, "a .vtk file in text form", 8)

    def arrays(self) -> Iterator[VtkArray]:
        while words := self._words():
            word, *rest = words
            word = word.upper()
            if word in ("DIMENSIONS", "EXTENT", "ORIGIN", "SPACING", "ASPECT_RATIO", "DIRECTION"):
                self.lattice[word] = [float(each) for each in rest]
            elif word in ("POINT_DATA", "CELL_DATA"):
                self._on_cells, self._count = word == "CELL_DATA", int(rest[0])
            elif word == "SCALARS":
                start = self._file.tell()
                if self._file.readline(2**10).split()[:1] not in (
                    [b"LOOKUP_TABLE"],
                    [b"lookup_table"],
                ):
                    self._file.seek(start)
                yield self._array(rest[0], rest[1], int(rest[2]) if rest[2:] else 1, self._count)
            elif word == "COLOR_SCALARS":
                yield self._array(rest[0], "colour", int(rest[1]), self._count)
            elif word in _COMPONENTS:
                yield self._array(rest[0], rest[1], _COMPONENTS[word], self._count)
            elif word == "LOOKUP_TABLE":
                self._array(rest[0], "colour", 4, int(rest[1]))
            elif word == "FIELD":
                for _ in range(int(rest[1])):
                    name, components, count, kind = self._words()
                    if kind.lower() == "string":
                        self._skip_strings(int(components) * int(count))
                        continue
                    array = self._array(name, kind, int(components), int(count))
                    if self._count:  # before that they belong to no point or cell
                        yield array
            else:
                raise ValueError(f"{word[:30]!r} stands where a keyword should")

    def _words(self) -> list[str]:
        """Those of the next line that has any, past blocks of METADATA."""
        in_notes = False
        while line := self._file.readline(2**16):
            words = line.decode(errors="replace").split()
            in_notes = words == ["METADATA"] or (in_notes and bool(words))
            if words and not in_notes:
                return words
        return []

    def _skip_strings(self, count: int) -> None:
        for _ in range(count):
            if self._is_text:
                self._file.readline()
                continue
            first = self._file.read(1)[0]  # its top two bits give the width of the string's length
            length = bytes([first & 63]) + self._file.read((8 >> (first >> 6)) - 1)
            self._file.seek(int.from_bytes(length), 1)

    def _array(self, name: str, kind: str, components: int, count: int) -> VtkArray:
        """Reads or skips the values that follow."""
        is_colour, size, start = kind == "colour", components * count, self._file.tell()
        if not is_colour and kind.lower() not in _TYPES:
            raise file_error(self._path, f"holds {name} as {kind[:30]}; save it as .vti instead")
        dtype = np.dtype("u1" if is_colour else ">" + _TYPES[kind.lower()])
        values: Any = None
        if self._is_text:
            values = np.fromfile(self._file, sep=" ", count=min(size, self._path.stat().st_size))
            values = np.rint(values * 255).astype(dtype) if is_colour else values
            values = values.astype(dtype) if dtype.kind == "f" else values
        else:
            self._file.seek(start + size * dtype.itemsize)

        def open_array(shape: tuple[int, ...]) -> Reader:
            if math.prod(shape) != size:
                raise ValueError(f"{name} has {size:,} values for the shape {shape}")
            if values is None:
                return mapped(self._path, dtype, shape, start)
            read: Reader = values.reshape(shape).__getitem__
            return read

        return VtkArray(unquote(name), self._on_cells, components, open_array, is_colour)
