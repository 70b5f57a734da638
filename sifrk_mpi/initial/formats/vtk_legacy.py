"""VTK's legacy files of STRUCTURED_POINTS or an even RECTILINEAR_GRID, as text or binary."""

import math
import mmap
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO
from urllib.parse import unquote

import numpy as np

from sifrk_mpi.core.arrays import Reader
from sifrk_mpi.initial.formats.access import check_size, mapped, unpacked_whole
from sifrk_mpi.initial.formats.stored_array import ReadOptions, StoredArray, file_error
from sifrk_mpi.initial.formats.vtk_image import NO_IMAGE, VtkArray, image, rectilinear_step

_TYPES = {"char": "i1", "short": "i2", "int": "i4", "long": "i8", "long_long": "i8"}
_TYPES |= {f"unsigned_{name}": f"u{code[1]}" for name, code in _TYPES.items()}
_TYPES |= {"signed_char": "i1", "float": "f4", "double": "f8", "vtkidtype": "i4"}
_TYPES |= {"bit": "u1", "colour": "u1"}
_TYPES |= {f"vtktype{u}int{8 * n}": f"{u or 'i'}{n}" for u in ("", "u") for n in (1, 2, 4, 8)}
_TYPES |= {"vtktypefloat32": "f4", "vtktypefloat64": "f8"}
# How many numbers follow each keyword of the grid, and how many components each attribute has.
_GEOMETRY = dict.fromkeys(("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"), 3)
_GEOMETRY |= {"EXTENT": 6, "DIRECTION": 9}
_COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
_COMPONENTS |= dict.fromkeys(("GLOBAL_IDS", "PEDIGREE_IDS", "EDGE_FLAGS"), 1)


def open_vtk_legacy(path: Path, options: ReadOptions) -> StoredArray:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as contents:
        parser = _Parser(path, file, contents)
        arrays = list(parser.arrays())
    geometry = parser.geometry
    if "EXTENT" in geometry:
        geometry["DIMENSIONS"] = list(np.diff(geometry["EXTENT"])[::2] + 1)
    points = [int(n) for n in geometry["DIMENSIONS"]]
    spacing = geometry.get("SPACING") or geometry.get("ASPECT_RATIO") or []
    if parser.is_rectilinear:
        digits = 6 if parser.is_text else None  # of a float, as VTK prints it
        axes = zip("xyz", points, strict=True)
        spacing = [rectilinear_step(path, x, parser.coordinates[x], n, digits) for x, n in axes]
    return image(path, options, arrays, points, spacing, geometry.get("DIRECTION", ()))


class _Parser:
    """Goes word by word, as VTK does: only the title, strings and METADATA are bound to lines."""

    def __init__(self, path: Path, file: BinaryIO, contents: mmap.mmap) -> None:
        self._path, self._file, self._contents, self._at = path, file, contents, 0
        self.geometry: dict[str, list[float]] = {}
        self.coordinates: dict[str, VtkArray] = {}
        self._on_cells = False
        self._count: int | None = None  # of the points or cells whose arrays follow
        self._take(rb"\s*.*\n.*\n")  # the version and the title
        self.is_text = self._word().upper() == "ASCII"
        self._take(rb"\s*DATASET\b")
        if (kind := self._word().upper()) not in ("STRUCTURED_POINTS", "RECTILINEAR_GRID"):
            raise file_error(path, f"holds a {kind[:30]}, {NO_IMAGE}")
        self.is_rectilinear = kind == "RECTILINEAR_GRID"
        if self.is_text:
            check_size(path, len(contents), "a .vtk file in text form", 8)

    def arrays(self) -> Iterator[VtkArray]:
        """Those of numbers that have an entry for each point or cell."""
        while keyword := self._take(rb"[\s\0]*([^\s\0]{1,1024})").upper():
            if keyword in _GEOMETRY:
                self.geometry[keyword] = [float(self._word()) for _ in range(_GEOMETRY[keyword])]
            elif keyword in ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES"):
                count, kind = int(self._word()), self._word()
                for array in self._array(keyword, kind, 1, count):
                    self.coordinates[keyword[0].lower()] = array
            elif keyword in ("POINT_DATA", "CELL_DATA"):
                self._on_cells, self._count = keyword == "CELL_DATA", int(self._word())
            elif keyword == "LOOKUP_TABLE":
                self._array(self._word(), "colour", 4, int(self._word()))
            elif keyword == "FIELD":
                yield from self._field()
            else:
                yield from self._attribute(keyword)

    def _attribute(self, keyword: str) -> list[VtkArray]:
        name = self._word()
        if keyword == "SCALARS":
            kind, components = self._word(), int(self._take(rb"[ \t]+(\d+)") or 1)
            self._take(rb"\s*(\d+\s+)?LOOKUP_TABLE\s+\S+")
        elif keyword == "COLOR_SCALARS":
            kind, components = "colour", int(self._word())
        elif keyword == "TEXTURE_COORDINATES":
            components, kind = int(self._word()), self._word()
        elif keyword in _COMPONENTS:
            kind, components = self._word(), _COMPONENTS[keyword]
        else:
            raise ValueError(f"{keyword[:30]!r} stands where a keyword should")
        return self._array(name, kind, components, self._count or 0)

    def _field(self) -> Iterator[VtkArray]:
        self._word()  # its name
        for _ in range(int(self._word())):
            if (name := self._word()) != "NULL_ARRAY":
                components, count = int(self._word()), int(self._word())
                arrays = self._array(name, self._word(), components, count)
                yield from arrays if count == self._count else ()

    def _array(self, name: str, kind: str, components: int, count: int) -> list[VtkArray]:
        """Moves past the values that follow. Gives their array, unless they are strings."""
        kind, size = kind.lower(), components * count
        if not self.is_text or kind not in _TYPES:
            self._line()
        if kind in ("string", "utf8_string", "variant"):
            for _ in range(min(size, len(self._contents))):
                self._skip_string(is_line=self.is_text or kind == "variant")
            self._component_names(components)
            return []
        if kind not in _TYPES:
            raise file_error(self._path, f"holds {name} as {kind[:30]}; save it as .vti instead")
        dtype, start, values = np.dtype(">" + _TYPES[kind]), self._at, None
        if self.is_text:
            self._file.seek(start)
            values = np.fromfile(self._file, sep=" ", count=min(size, len(self._contents)))
            values = np.rint(values * 255).astype(dtype) if kind == "colour" else values
            values = values.astype(dtype) if dtype.kind == "f" else values
            self._at = self._file.tell()
        else:
            self._at += math.ceil(size / 8) if kind == "bit" else size * dtype.itemsize
        path, stop = self._path, self._at

        def open_array(shape: tuple[int, ...]) -> Reader:
            if math.prod(shape) != size:
                raise ValueError(f"{name} has {size:,} values for the shape {shape}")
            if values is not None:
                read: Reader = values.reshape(shape).__getitem__
                return read
            if kind != "bit":
                return mapped(path, dtype, shape, start)
            packed = np.memmap(path, "u1", "r", start, stop - start)
            return unpacked_whole(
                path, size, "an array of bits", lambda: np.unpackbits(packed)[:size].reshape(shape)
            )

        names = self._component_names(components)
        is_colour = kind == "colour"
        return [VtkArray(unquote(name), self._on_cells, components, open_array, is_colour, names)]

    def _skip_string(self, is_line: bool) -> None:
        if is_line:
            self._line()
            return
        width = 8 >> (self._contents[self._at] >> 6)  # of its length, from that length's top bits
        length = int.from_bytes(self._contents[self._at : self._at + width])
        self._at += width + length % 2 ** (8 * width - 2)

    def _component_names(self, components: int) -> tuple[str, ...]:
        """Moves past any METADATA. A blank line ends it, unless it is an empty name or string."""
        names: tuple[str, ...] = ()
        if self._take(rb"\s*(METADATA)[ \t\r]*\n"):
            while line := self._line():
                if line.upper() == "COMPONENT_NAMES":
                    names = tuple(unquote(self._line()) for _ in range(components))
                elif count := re.fullmatch(r"DATA (\d{1,6})", line):  # may count lines of strings
                    self._take(rb"(?:\S*\r?\n){%d}(?=NAME |\r?\n)" % int(count[1]))
        return names

    def _take(self, pattern: bytes) -> str:
        """Moves past the pattern if it comes next, and gives its group."""
        match = re.compile(pattern, re.IGNORECASE).match(self._contents, self._at)
        if not match:
            return ""
        self._at = match.end()
        return match[1].decode(errors="replace") if match.lastindex else ""

    def _word(self) -> str:
        if word := self._take(rb"\s*(\S{1,1024})"):
            return word
        raise EOFError("it ends where a word should follow")

    def _line(self) -> str:
        return self._take(rb"(.*)\n?").strip()
