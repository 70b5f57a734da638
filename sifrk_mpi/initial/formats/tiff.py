"""TIFF images and stacks: which pages make the array, and what its axes are."""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from sifrk_mpi.core.arrays import Array, Box, Reader, box_shape
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.initial.formats.access import check_size, mapped, stacked, unpacked_whole
from sifrk_mpi.initial.formats.stored_array import (
    FileAxis,
    ReadOptions,
    StoredArray,
    file_error,
    unnamed,
)
from sifrk_mpi.initial.formats.tiff_metadata import with_metadata


def open_tiff(path: Path, options: ReadOptions) -> StoredArray:
    """Programs that crop a stack, or save one plane of it, may keep its old description."""
    import tifffile

    try:
        return _open_described(path, options)
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:
        undescribed = {"is_imagej": False, "is_shaped": False, "is_ome": False}
        with _damage_raised(), tifffile.TiffFile(path, **undescribed) as tiff:  # type: ignore[arg-type]
            if _has_unlisted_planes(tiff):
                raise
            options.refuse_dataset(path)
            stored = with_metadata(_in_file_order(path, tiff), tiff, 0, options)
        reason = str(error).replace(" or corrupted file", "")[:100]
        warning = (
            f"has a description that does not fit its pages, and is read without it ({reason})"
        )
        return replace(stored, warnings=(*stored.warnings, warning))


def _has_unlisted_planes(tiff: Any) -> bool:
    """A stack may list only its first page, and store all planes after it."""
    if len(tiff.pages) != 1:
        return False
    page = tiff.pages.first
    end = page.dataoffsets[-1] + page.databytecounts[-1]
    # Writers may pad the file by a few bytes, or put the page's tags after its data.
    return bool(page.is_final and tiff.filehandle.size > end + 16 and page.offset < end)


def _open_described(path: Path, options: ReadOptions) -> StoredArray:
    with _damage_raised() as warnings, _opened(path) as tiff:
        every = tiff.series
        if every[0].kind == "ome" and len(every) > 1:
            names = {str(number): each.shape for number, each in enumerate(every)}
            if len({each.name for each in every}) == len(every):
                names = {each.name: each.shape for each in every}
            number = list(names).index(options.choose_dataset(path, names))
        else:
            options.refuse_dataset(path)
            number = 0
        series = every[number]
        is_undescribed = series.kind in ("generic", "uniform") or (
            series.kind == "shaped" and len(every) > 1
        )
        stored = _in_file_order(path, tiff) if is_undescribed else _as_described(path, series)
        stored = with_metadata(stored, tiff, number, options)
    return replace(stored, warnings=(*stored.warnings, *warnings))


def _opened(path: Path) -> Any:
    """With the OME description from a companion file, if it points to one."""
    import tifffile

    tiff = tifffile.TiffFile(path)
    pointer = re.search(r'<(\w+:)?BinaryOnly[^>]*MetadataFile="([^"]+)"', tiff.ome_metadata or "")
    if not pointer:
        return tiff
    tiff.close()
    companion = path.parent / pointer[2]
    if not companion.is_file():
        raise file_error(path, f"is described by {pointer[2]}, which is missing")
    if companion.suffix.lower() in (".tif", ".tiff"):
        return tifffile.TiffFile(companion)
    return tifffile.TiffFile(path, omexml=companion.read_text("utf-8"))


def _axes(lengths: tuple[int, ...], letters: str, page: Any) -> tuple[FileAxis, ...]:
    """Those longer than 1."""
    colours = page.samplesperpixel - len(page.extrasamples)
    is_rgb = page.photometric == 2 or (page.photometric == 6 and page.compression == 7)  # JPEG
    has_alpha = page.extrasamples in ((1,), (2,))
    is_picture = colours == (3 if is_rgb else 1) and (has_alpha or not page.extrasamples)
    roles = {letter: letter.lower() for letter in "XYZTC"} | {"S": "s" if is_picture else "c"}
    axes = (FileAxis(n, roles.get(letter, "?")) for n, letter in zip(lengths, letters, strict=True))
    return tuple(axis for axis in axes if axis.length > 1)


def _in_file_order(path: Path, tiff: Any) -> StoredArray:
    """Without a description, each page is a plane, however its neighbours are compressed."""
    pages = [tiff.pages.get(index).aspage() for index in range(len(tiff.pages))]
    pages = [page for page in pages if not (page.is_reduced or page.is_mask)] or pages[:1]
    first = pages[0]
    for page in pages:
        if (page.shaped, page.dtype) != (first.shaped, first.dtype):
            found = " and ".join(f"{p.dtype} {p.shape} on page {p.index}" for p in (first, page))
            raise file_error(path, f"is not one stack of equal pages; it holds {found}")
    stacks = [each for each in tiff.series if each.kind == "shaped" and each.size > first.size]
    if any(each.is_truncated for each in stacks):
        raise file_error(path, "holds several stacks; save one of them")
    warnings = ["holds several stacks, which are joined along z"] if stacks else []
    numbers = [np.ravel(page.tags.valueof("PageNumber", 0))[0] for page in pages]
    if len(set(numbers)) == len(pages) and numbers != sorted(numbers):
        pages = [pages[index] for index in np.argsort(numbers)]
        warnings.append("stores its pages out of order, and they are sorted by their numbers")
    leading = [len(pages)] if len(pages) > 1 else []
    return StoredArray(
        (*unnamed(leading), *_axes(first.shape, first.axes, first)),
        _page_reader(path, pages, leading),
        warnings=tuple(warnings),
    )


def _as_described(path: Path, series: Any) -> StoredArray:
    first, letters = series.keyframe, series.axes
    if series.kind in ("imagej", "shaped") and not _has_unlisted_planes(series.parent):
        planes, count = series.size // first.size, len(series.parent.pages)
        if planes > count:
            raise ValueError(f"it describes {planes} pages and has {count}")
    if series.kind == "shaped" and "axes" not in series.parent.shaped_metadata[0]:
        letters = re.sub("[XYZ]", "Q", letters)  # only tifffile's guess
    axes = _axes(series.shape, letters, first)
    shape = tuple(axis.length for axis in axes)
    if series.dataoffset is not None and not series.is_multifile:
        dtype = series.dtype.newbyteorder(series.parent.byteorder)
        home = Path(first.parent.filehandle.path)
        return StoredArray(axes, mapped(home, dtype, shape or (1,), series.dataoffset))
    pages = list(series)
    if lacking := sum(page is None for page in pages):
        cause = f"lacks {lacking} of the {len(pages)} planes that it describes"
        raise file_error(path, f"{cause}; are its companion files in the same folder?")
    inner = tuple(length for length in first.shaped if length > 1)
    leading = shape[: len(shape) - len(inner)]
    if (*leading, *inner) != shape or math.prod(leading) != len(pages):
        read = unpacked_whole(
            path, series.nbytes, "a reshaped TIFF", lambda: _unpack(path).reshape(shape)
        )
        return StoredArray(axes, read)
    parts = frozenset(Path(page.parent.filehandle.path).resolve() for page in pages)
    return StoredArray(axes, _page_reader(path, pages, leading), parts=parts)


def _unpack(path: Path) -> Any:
    with _damage_raised(), _opened(path) as tiff:
        return tiff.asarray()


@contextmanager
def _damage_raised() -> Iterator[list[str]]:
    """tifffile only logs a broken chain of pages or a false description, and goes on."""
    faults, warnings = [], []

    def keep_quiet(record: logging.LogRecord) -> bool:
        message = record.getMessage().partition("> ")[2]
        if record.levelno >= logging.ERROR and "TiffTag" not in record.getMessage():
            faults.append(message)
        elif record.levelno >= logging.WARNING and "series" in message:
            warnings.append(f"has a description that does not fit its pages ({message[:100]})")
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(keep_quiet)
    try:
        yield warnings
    finally:
        logger.removeFilter(keep_quiet)
    if faults:
        raise ValueError(faults[0])


def _page_reader(path: Path, pages: Sequence[Any], leading: Sequence[int]) -> Reader:
    """Decodes only the strips or tiles that a box touches.

    The `leading` axes run over the pages. The axes of a page follow, if longer than 1.
    """
    first = pages[0].keyframe
    if not first.is_final:
        check_size(path, math.prod(first.chunks) * first.dtype.itemsize, "a TIFF's strip or tile")

    def read_page(index: int, box: Box) -> Array:
        parts = iter(box)
        # tifffile's form of any page: [separate samples, depth, y, x, interleaved samples]
        full = tuple(next(parts) if length > 1 else slice(0, 1) for length in first.shaped)
        return _page_box(pages[index], full).reshape(box_shape(box))

    return stacked(read_page, leading, first.dtype)


def _page_box(page: Any, box: Box) -> Array:
    layout, path = page.keyframe, Path(page.parent.filehandle.path)  # maybe a companion file
    if layout.is_final and page.is_contiguous:
        dtype = layout.dtype.newbyteorder(page.parent.byteorder)
        return mapped(path, dtype, layout.shaped, page.dataoffsets[0])(box)
    tile = (layout.tiledepth, layout.tilelength, layout.tilewidth)
    sizes = (1, *(tile if layout.is_tiled else (1, layout.rowsperstrip, layout.imagewidth)))
    counts = [-(-length // size) for length, size in zip(layout.shaped, sizes, strict=False)]
    values = np.full(box_shape(box), layout.nodata, layout.dtype)
    # The decoder of JPEG looks at the first page's data when it is made.
    layout.parent.filehandle.open()
    with closing(layout.parent.filehandle), path.open("rb") as file:
        for place in product(*map(_covering, box, sizes)):
            index = int(np.ravel_multi_index(place, counts))
            if page.databytecounts[index]:  # an empty segment stands for no data
                file.seek(page.dataoffsets[index])
                data = file.read(page.databytecounts[index])
                if len(data) < page.databytecounts[index]:
                    raise EOFError("a strip or tile is missing")
                segment = layout.decode(data, index, jpegtables=page.jpegtables)[0]
                source, target = zip(*map(_overlap, box, place, sizes), strict=True)
                values[target] = segment[np.newaxis][*source, box[-1]]
    return values


def _covering(cells: slice, size: int) -> range:
    return range(cells.start // size, (cells.stop - 1) // size + 1)


def _overlap(cells: slice, place: int, size: int) -> tuple[slice, slice]:
    """The cells that a segment has of a box, counted from the start of each."""
    corner = place * size
    start, stop = max(cells.start, corner), min(cells.stop, corner + size)
    return slice(start - corner, stop - corner), slice(start - cells.start, stop - cells.start)
