"""PNG images: grey, colour or palette, of any depth."""

import io
import math
import os
import struct
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from warnings import catch_warnings

import numpy as np

from sifrk_mpi.core.arrays import Array, Box
from sifrk_mpi.initial.formats.access import unpacked_whole
from sifrk_mpi.initial.formats.stored_array import (
    ORIENTATIONS,
    FileAxis,
    ReadOptions,
    StoredArray,
    coloured,
    file_error,
    oriented,
)

_SAMPLES = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}  # by colour type
_ORIENTATION_TAG = 274


def open_png(path: Path, options: ReadOptions) -> StoredArray:
    from PIL.Image import Exif

    options.refuse_dataset(path)
    with path.open("rb") as file:
        bits, colour_type = file.read(26)[24:]
    with _opened(_image_chunks(path, with_pixels=False)) as image:
        (width, height), frames, info = image.size, image.n_frames, image.info
        palette = bytes(image.palette.palette) if image.mode == "P" and image.palette else b""
    across, down = info.get("dpi") or info.get("aspect") or (1, 1)
    # Dots per inch say nothing of a voxel's size, only of its shape.
    steps = (across / down, 1.0) if across != down and across * down else (None, None)
    samples = _SAMPLES[colour_type]
    if bits == 16 and samples > 1 and frames > 1:
        raise file_error(path, "is an animation in 16-bit colour; save one of its frames")
    plane = (FileAxis(height, "y", steps[0]), FileAxis(width, "x", steps[1]))
    every = (FileAxis(frames, "t"), *plane, FileAxis(samples, "s"))
    axes = tuple(axis for axis in every if axis.length > 1 or axis in plane)
    shape = tuple(axis.length for axis in axes)

    # Pillow stretches greys of 2 and 4 bits to 0..255. A case may name them so, or by colours.
    levels = range(2**bits)
    is_label = all(each in levels for each in options.labels)
    stretch = 255 // levels[-1] if colour_type == 0 and bits in (2, 4) else 1

    def unpack() -> Array:
        data = _image_chunks(path)
        with _opened(data) as image:
            image.verify()
        if bits == 16 and samples > 1:  # Pillow would drop the lower byte
            import imagecodecs

            return np.asarray(imagecodecs.png_decode(data))[..., :samples].reshape(shape)
        with _opened(data) as image:
            values = np.stack([_frame(image, index) for index in range(frames)]).reshape(shape)
        return values // stretch if is_label and stretch > 1 else values

    read = unpacked_whole(path, math.prod(shape) * math.ceil(bits / 8), "a PNG image", unpack, 5)
    stored = StoredArray(axes, read, palette=palette)
    with catch_warnings(action="ignore"), suppress(SyntaxError, struct.error):  # unreadable EXIF
        exif = Exif()
        exif.load(info.get("exif", b""))
        if directions := ORIENTATIONS.get(exif.get(_ORIENTATION_TAG, 1)):
            stored = oriented(stored, np.array(directions))
    if palette:
        return _with_palette(stored, options, info.get("transparency"))
    if (clear := info.get("transparency")) is None:
        return stored
    clear = clear > 0 if bits == 1 else np.multiply(clear, 1 if is_label else stretch)
    return _with_transparency(stored, clear)


def _image_chunks(path: Path, with_pixels: bool = True) -> bytes:
    """The file without its texts and colour profile.

    Pillow refuses long ones, and files a text under its keyword, which may be "dpi" or "exif".
    """
    with path.open("rb") as file:
        kept = [file.read(8)]
        while len(head := file.read(8)) == 8:
            length, kind = struct.unpack(">I4s", head)
            if kind in (b"tEXt", b"zTXt", b"iTXt", b"iCCP"):
                file.seek(length + 4, os.SEEK_CUR)
            elif kind == b"IDAT" and not with_pixels:
                return b"".join([*kept, head])
            else:
                kept += [head, file.read(min(length + 4, path.stat().st_size))]
    return b"".join(kept)


def _opened(data: bytes) -> Any:
    from PIL.PngImagePlugin import PngImageFile  # Image.open would apply a size limit of its own

    return PngImageFile(io.BytesIO(data))


def _with_transparency(stored: StoredArray, clear: Any) -> StoredArray:
    """A PNG with no alpha may name one grey or colour as transparent."""

    def read(box: Box) -> Array:
        values = stored.read(box)
        if np.ndim(clear):
            hidden = (stored.read((*box[:-1], slice(0, 3))) == clear).all(-1, keepdims=True)
        else:
            hidden = values == clear
        return np.ma.array(values, mask=np.broadcast_to(hidden, values.shape))

    return replace(stored, read=read)


def _frame(image: Any, index: int) -> Array:
    image.seek(index)
    values = np.asarray(image)
    return values.view(np.uint8) > 0 if values.dtype == bool else values


def _with_palette(stored: StoredArray, options: ReadOptions, transparency: Any) -> StoredArray:
    """Programs that shrink a PNG turn its greys into a palette, so those count as greys."""
    table = np.frombuffer(stored.palette, np.uint8).reshape(-1, 3)
    are_greys = (table == table[:, :1]).all() and set(options.labels) <= set(table[:, 0].tolist())
    if options.colours or are_greys:
        alpha = np.full(256, 255, np.uint8)
        if isinstance(transparency, bytes):
            alpha[: len(transparency)] = list(transparency)
        elif transparency is not None:
            alpha[transparency] = 0
        return coloured(stored, np.column_stack([table, alpha[: len(table)]]))
    warning = (
        "has a palette, and each cell's value is its place in that palette; to give the colours"
        ' their values, use map, as { "#ff0000" = 1 }'
    )
    return stored if options.labels or options.grains else replace(stored, warnings=(warning,))
