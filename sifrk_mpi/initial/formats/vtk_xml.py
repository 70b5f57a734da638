"""VTK's .vti and .vtr files: text, base64 or appended, with or without compression."""

import base64
import lzma
import math
import mmap
import zlib
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, fromstring

import numpy as np

from sifrk_mpi.core.arrays import Reader
from sifrk_mpi.initial.formats import access
from sifrk_mpi.initial.formats.access import Bytes, check_size, ranged
from sifrk_mpi.initial.formats.stored_array import ReadOptions, StoredArray, file_error
from sifrk_mpi.initial.formats.vtk_image import NO_IMAGE, VtkArray, image, rectilinear_step

_TYPES = {f"{kind}{bits}" for kind in ("Int", "UInt", "Float") for bits in (8, 16, 32, 64)}


def _lz4(data: bytes, size: int) -> bytes:
    import imagecodecs

    return bytes(imagecodecs.lz4_decode(data, out=size))


_UNPACKERS: dict[str, Callable[[bytes, int], bytes]] = {
    "vtkZLibDataCompressor": lambda data, size: zlib.decompressobj().decompress(data, size + 1),
    "vtkLZMADataCompressor": lambda data, size: lzma.LZMADecompressor().decompress(data, size + 1),
    "vtkLZ4DataCompressor": _lz4,
}


def open_vtk_xml(path: Path, options: ReadOptions) -> StoredArray:
    file = _File(path)
    kind = file.root.get("type", "ImageData")
    if kind in ("PImageData", "PRectilinearGrid"):
        raise file_error(path, "lists a grid's pieces; open it in ParaView and save it as one file")
    lattice = file.root.find(kind) if kind in ("ImageData", "RectilinearGrid") else None
    if lattice is None:
        raise file_error(path, f"holds a {kind[:30]}, {NO_IMAGE}")
    extent, pieces = _numbers(lattice, "WholeExtent"), lattice.findall("Piece")
    if len(pieces) != 1 or _numbers(pieces[0], "Extent") != extent:
        raise file_error(path, "holds an image in pieces, or one piece of it; save it as one piece")
    if len(_numbers(lattice, "TimeValues")) > 1:
        raise file_error(path, "holds several times; save one of them")
    arrays = [
        file.array(each, place == "CellData")
        for place in ("PointData", "CellData")
        for each in pieces[0].findall(f"{place}/DataArray")
        if each.get("type") in _TYPES
    ]
    points = [int(high - low) + 1 for low, high in zip(extent[::2], extent[1::2], strict=True)]
    spacing = _numbers(lattice, "Spacing")
    if kind == "RectilinearGrid":
        axes = zip("xyz", pieces[0].findall("Coordinates/DataArray"), points, strict=True)
        spacing = [rectilinear_step(path, x, file.array(each), n) for x, each, n in axes]
    return image(path, options, arrays, points, spacing, _numbers(lattice, "Direction"))


def _numbers(element: Element, name: str) -> list[float]:
    return [float(word) for word in element.get(name, "").split()]


class _File:
    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as text:
            # Appended data are no XML, so the document is closed before them.
            cut = text.find(b"<AppendedData", 0, access.WHOLE_BYTES)
            if cut < 0:
                check_size(path, len(text), "a VTK file whose data are not appended", 8)
            self.root = fromstring(text[:cut] + b"</VTKFile>" if cut >= 0 else text[:])
            self._appended = text.find(b"_", text.find(b">", cut)) + 1 if cut >= 0 else 0
            self._is_raw = cut >= 0 and b"base64" not in text[cut : self._appended]
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._header_type = self._dtype(self.root.get("header_type", "UInt32"))

    def array(self, element: Element, on_cells: bool = False) -> VtkArray:
        count = int(element.get("NumberOfComponents", 1))
        is_colour = element.get("type") == "UInt8" and count in (3, 4)
        names = tuple(element.get(f"ComponentName{k}", "") for k in range(min(count, 2**12)))
        opener = partial(self._open, element)
        return VtkArray(element.get("Name", ""), on_cells, count, opener, is_colour, names)

    def _open(self, array: Element, shape: tuple[int, ...]) -> Reader:
        dtype, form = self._dtype(array.attrib["type"]), array.get("format", "ascii")
        text = "".join([array.text or "", *(child.tail or "" for child in array)])
        if form == "ascii":
            values = np.fromstring(text, dtype.newbyteorder("="), sep=" ").reshape(shape)
            return values.__getitem__
        if form == "appended":
            source = _shifted(self._bytes, self._appended + int(array.attrib["offset"]))
        else:
            source = partial(_between, "".join(text.split()).encode())
        is_raw = form == "appended" and self._is_raw
        size = math.prod(shape) * dtype.itemsize
        return ranged(self._payload(source, is_raw, size), dtype, shape)

    def _payload(self, source: Bytes, is_raw: bool, size: int) -> Bytes:
        """An array's bytes, which follow a header of counts."""
        plain, width = (
            source if is_raw else partial(_from_base64, source),
            self._header_type.itemsize,
        )
        compressor = self.root.get("compressor")
        first = int(np.frombuffer(plain(0, width), self._header_type)[0])
        length = (3 + first) * width if compressor else width
        check_size(self._path, length, "a table of blocks")
        counts = np.frombuffer(plain(0, length), self._header_type).astype(np.int64)
        data, letters = _shifted(plain, length), 4 * math.ceil(length / 3)
        if not is_raw and source(letters - 1, letters) == b"=":  # the header was encoded apart
            data = partial(_from_base64, _shifted(source, letters))
        found = (first - 1) * counts[1] + (counts[2] or counts[1]) if compressor else first
        if found != size:
            raise ValueError(f"an array has {found:,} bytes where its extent needs {size:,}")
        if not compressor:
            return data
        if compressor not in _UNPACKERS:
            raise file_error(self._path, f"uses the unknown compressor {compressor[:40]}")
        block, ends = int(counts[1]), np.append(0, counts[3:].cumsum()).tolist()
        check_size(self._path, min(block, size), "a compressed block")

        @lru_cache(maxsize=1)
        def unpacked(index: int) -> bytes:
            wanted = min(block, size - index * block)
            values = _UNPACKERS[compressor](data(ends[index], ends[index + 1]), wanted)
            if len(values) != wanted:
                raise ValueError("a block has the wrong length")
            return values

        def read(start: int, stop: int) -> bytes:
            return b"".join(
                unpacked(index)[max(0, start - index * block) : stop - index * block]
                for index in range(start // block, math.ceil(stop / block))
            )

        return read

    def _dtype(self, name: str) -> np.dtype[Any]:
        return np.dtype(name.lower()).newbyteorder(self._order)  # type: ignore[arg-type]

    def _bytes(self, start: int, stop: int) -> bytes:
        with self._path.open("rb") as file:
            file.seek(start)
            return file.read(stop - start)


def _between(data: bytes, start: int, stop: int) -> bytes:
    return data[start:stop]


def _shifted(source: Bytes, offset: int) -> Bytes:
    return lambda start, stop: source(offset + start, offset + stop)


def _from_base64(source: Bytes, start: int, stop: int) -> bytes:
    """Four letters hold three bytes, so any range can be decoded alone."""
    letters = source(start // 3 * 4, math.ceil(stop / 3) * 4)
    return base64.b64decode(letters, validate=True)[start % 3 :][: stop - start]
