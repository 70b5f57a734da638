"""PNG images: grey, colour or palette, of any depth."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sifrk_mpi.core.arrays import Box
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
    # Image.open would apply a size limit of its own.
    from PIL.Image import Exif
    from PIL.PngImagePlugin import PngImageFile

    options.refuse_dataset(path)
    with path.open("rb") as file:
        bits, colour_type = file.read(26)[24:]
    with PngImageFile(path) as image:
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

    def unpack() -> NDArray[Any]:
        with PngImageFile(path) as image:
            image.verify()
        if bits == 16 and samples > 1:  # Pillow would drop the lower byte
            import imagecodecs

            found = np.asarray(imagecodecs.png_decode(path.read_bytes()))
            return found[..., :samples].reshape(shape)
        with PngImageFile(path) as image:
            return np.stack([_frame(image, index) for index in range(frames)]).reshape(shape)

    size = math.prod(shape) * math.ceil(bits / 8)
    stored = StoredArray(
        axes, unpacked_whole(path, size, "a PNG image", unpack, 5), palette=palette
    )
    exif = Exif()
    exif.load(info.get("exif", b""))
    if directions := ORIENTATIONS.get(exif.get(_ORIENTATION_TAG, 1)):
        stored = oriented(stored, np.array(directions))
    if palette:
        return _with_palette(stored, options, info.get("transparency"))
    return (
        _with_transparency(stored, info["transparency"], bits) if "transparency" in info else stored
    )


def _with_transparency(stored: StoredArray, colour: Any, bits: int) -> StoredArray:
    """A PNG with no alpha may name one grey or colour as transparent."""
    # Pillow stretches 2 and 4 bits to 8, but not this colour.
    clear = colour > 0 if bits == 1 else np.multiply(colour, 255 // (2**bits - 1) or 1)

    def read(box: Box) -> NDArray[Any]:
        values = stored.read(box)
        if np.ndim(clear):
            hidden = (stored.read((*box[:-1], slice(0, 3))) == clear).all(-1, keepdims=True)
        else:
            hidden = values == clear
        return np.ma.array(values, mask=np.broadcast_to(hidden, values.shape))

    return replace(stored, read=read)


def _frame(image: Any, index: int) -> NDArray[Any]:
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
