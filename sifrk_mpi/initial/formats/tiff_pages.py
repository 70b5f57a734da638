"""Boxes of a TIFF's pages, of which only the strips or tiles in the box are decoded."""

import math
from collections.abc import Sequence
from contextlib import closing
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sifrk_mpi.core.arrays import Box, box_shape
from sifrk_mpi.initial.formats.access import check_size, mapped, stacked
from sifrk_mpi.initial.formats.stored_array import Fetch


def paged(path: Path, pages: Sequence[Any], leading: Sequence[int]) -> Fetch:
    """The `leading` axes run over the pages; a page's own axes follow, if longer than 1."""
    first = pages[0].keyframe
    if not first.is_final:
        check_size(path, math.prod(first.chunks) * first.dtype.itemsize, "a TIFF's strip or tile")

    def read_page(index: int, box: Box) -> NDArray[Any]:
        parts = iter(box)
        # tifffile's form of any page: [separate samples, depth, y, x, interleaved samples]
        full = tuple(next(parts) if length > 1 else slice(0, 1) for length in first.shaped)
        return _page_box(pages[index], full).reshape(box_shape(box))

    return stacked(read_page, leading, first.dtype)


def _page_box(page: Any, box: Box) -> NDArray[Any]:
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
