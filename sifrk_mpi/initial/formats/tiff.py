"""TIFF images and stacks: which pages make the array, and what its axes are."""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sifrk_mpi.initial.formats.access import mapped, whole
from sifrk_mpi.initial.formats.stored_array import Axis, Stored, Wish, refusal
from sifrk_mpi.initial.formats.tiff_metadata import annotated
from sifrk_mpi.initial.formats.tiff_pages import paged


def open_tiff(path: Path, wish: Wish) -> Stored:
    with _damage_raised() as doubts, _opened(path) as tiff:
        every = tiff.series
        if every[0].kind == "ome" and len(every) > 1:
            names = {str(number): each.shape for number, each in enumerate(every)}
            if len({each.name for each in every}) == len(every):
                names = {each.name: each.shape for each in every}
            number = list(names).index(wish.pick(path, names))
        else:
            wish.no_dataset(path)
            number = 0
        series = every[number]
        is_loose = series.kind in ("generic", "uniform") or (
            series.kind == "shaped" and len(every) > 1
        )
        stored = _in_file_order(path, tiff) if is_loose else _as_described(path, series)
        stored = annotated(stored, tiff, number, wish)
    return replace(stored, warnings=(*stored.warnings, *doubts))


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
        raise refusal(path, f"is described by {pointer[2]}, which is missing")
    if companion.suffix.lower() in (".tif", ".tiff"):
        return tifffile.TiffFile(companion)
    return tifffile.TiffFile(path, omexml=companion.read_text("utf-8"))


def _axes(lengths: tuple[int, ...], letters: str, page: Any) -> tuple[Axis, ...]:
    """Those longer than 1."""
    colours = page.samplesperpixel - len(page.extrasamples)
    is_rgb = page.photometric == 2 or (page.photometric == 6 and page.compression == 7)  # JPEG
    has_alpha = page.extrasamples in ((1,), (2,))
    is_picture = colours == (3 if is_rgb else 1) and (has_alpha or not page.extrasamples)
    roles = {letter: letter.lower() for letter in "XYZTC"} | {"S": "s" if is_picture else "c"}
    axes = (Axis(n, roles.get(letter, "?")) for n, letter in zip(lengths, letters, strict=True))
    return tuple(axis for axis in axes if axis.length > 1)


def _in_file_order(path: Path, tiff: Any) -> Stored:
    """Without a description, each page is a plane, however its neighbours are compressed."""
    pages = [tiff.pages.get(index).aspage() for index in range(len(tiff.pages))]
    pages = [page for page in pages if not (page.is_reduced or page.is_mask)] or pages[:1]
    first = pages[0]
    for page in pages:
        if (page.shaped, page.dtype) != (first.shaped, first.dtype):
            found = " and ".join(f"{p.dtype} {p.shape} on page {p.index}" for p in (first, page))
            raise refusal(path, f"is not one stack of equal pages; it holds {found}")
    stacks = [each for each in tiff.series if each.kind == "shaped" and each.size > first.size]
    if any(each.is_truncated for each in stacks):
        raise refusal(path, "holds several stacks; save one of them")
    warnings = ("holds several stacks, which are joined along z",) * bool(stacks)
    numbers = [np.ravel(page.tags.valueof("PageNumber", 0))[0] for page in pages]
    if len(set(numbers)) == len(pages) and numbers != sorted(numbers):
        pages = [pages[index] for index in np.argsort(numbers)]
        warnings += ("stores its pages out of order, and they are sorted by their numbers",)
    leading = (Axis(len(pages)),) * (len(pages) > 1)
    return Stored(
        (*leading, *_axes(first.shape, first.axes, first)),
        paged(path, pages, [len(pages)] * len(leading)),
        warnings=warnings,
    )


def _as_described(path: Path, series: Any) -> Stored:
    first, letters = series.keyframe, series.axes
    if series.kind == "shaped" and "axes" not in series.parent.shaped_metadata[0]:
        letters = re.sub("[XYZ]", "Q", letters)  # only tifffile's guess
    axes = _axes(series.shape, letters, first)
    shape = tuple(axis.length for axis in axes)
    if series.dataoffset is not None and not series.is_multifile:
        dtype = series.dtype.newbyteorder(series.parent.byteorder)
        home = Path(first.parent.filehandle.path)
        return Stored(axes, mapped(home, dtype, shape or (1,), series.dataoffset))
    pages = list(series)
    if lacking := sum(page is None for page in pages):
        cause = f"lacks {lacking} of the {len(pages)} planes that it describes"
        raise refusal(path, f"{cause}; are its companion files in the same folder?")
    inner = tuple(length for length in first.shaped if length > 1)
    leading = shape[: len(shape) - len(inner)]
    if (*leading, *inner) != shape or math.prod(leading) != len(pages):
        read = whole(path, series.nbytes, "a reshaped TIFF", lambda: _unpack(path).reshape(shape))
        return Stored(axes, read)
    parts = frozenset(Path(page.parent.filehandle.path).resolve() for page in pages)
    return Stored(axes, paged(path, pages, leading), parts=parts)


def _unpack(path: Path) -> Any:
    with _damage_raised(), _opened(path) as tiff:
        return tiff.asarray()


@contextmanager
def _damage_raised() -> Iterator[list[str]]:
    """tifffile only logs a broken chain of pages or a false description, and goes on."""
    faults, doubts = [], []

    def keep_quiet(record: logging.LogRecord) -> bool:
        message = record.getMessage().partition("> ")[2]
        if record.levelno >= logging.ERROR and "TiffTag" not in record.getMessage():
            faults.append(message)
        elif record.levelno >= logging.WARNING and "series" in message:
            doubts.append(f"has a description that does not fit its pages ({message[:100]})")
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(keep_quiet)
    try:
        yield doubts
    finally:
        logger.removeFilter(keep_quiet)
    if faults:
        raise ValueError(faults[0])
