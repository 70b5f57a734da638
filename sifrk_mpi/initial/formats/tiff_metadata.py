"""What a TIFF's tags and its ImageJ or OME description say of sizes, values and orientation."""

import re
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np

from sifrk_mpi.initial.formats.cf import decoded, numbers
from sifrk_mpi.initial.formats.stored_array import (
    ORIENTATIONS,
    FileAxis,
    ReadOptions,
    StoredArray,
    coloured,
    oriented,
)

Sizes = dict[str, tuple[float, str]]

_RESOLUTION_UNITS = {3: "cm", 4: "mm", 5: "um"}


def with_metadata(stored: StoredArray, tiff: Any, number: int, options: ReadOptions) -> StoredArray:
    """`number` is that of the series."""
    series = tiff.series[number]
    page = series.keyframe
    sizes, channels = _ome(tiff, number) if series.kind == "ome" else ({}, ())
    sizes = sizes or _resolution(page, tiff.imagej_metadata or _like_imagej(tiff))
    directions = ORIENTATIONS.get(page.tags.valueof("Orientation"))
    if sizes or directions:
        stored = _with_roles(stored, page)
    axes = []
    for axis in stored.axes:
        # Whichever other axis turns out to hold the planes has their distance.
        step, unit = sizes.get(axis.role if axis.role in "xy" else "z", (None, ""))
        is_named = axis.role == "c" and len(channels) == axis.length
        axes.append(axis._replace(step=step, unit=unit, names=channels if is_named else ()))
    stored = replace(stored, axes=tuple(axes), layer=FileAxis(1, "z", *sizes.get("z", ())))
    stored = _calibrated(stored, page, tiff.imagej_metadata or {})
    if directions:
        stored = oriented(stored, np.array(directions))
    return _with_colours(stored, page, series.kind, options)


def _with_roles(stored: StoredArray, page: Any) -> StoredArray:
    """Tags speak of a page's rows and columns, so those are y and x."""
    spatial = [place for place, axis in enumerate(stored.axes) if axis.role in "xyz?"]
    lengths = [stored.axes[place].length for place in spatial[-2:]]
    if lengths != [page.imagelength, page.imagewidth]:
        return stored
    axes = list(stored.axes)
    for place, letter in zip(spatial[::-1], "xy", strict=False):
        if axes[place].role == "?":
            axes[place] = axes[place]._replace(role=letter)
    return replace(stored, axes=tuple(axes))


def _ome(tiff: Any, number: int) -> tuple[Sizes, tuple[str, ...]]:
    pixels = ElementTree.fromstring(tiff.ome_metadata).findall(".//{*}Pixels")[number]
    sizes = {
        letter.lower(): (float(size), pixels.get(f"PhysicalSize{letter}Unit", "µm"))
        for letter in "XYZ"
        if (size := pixels.get(f"PhysicalSize{letter}"))
    }
    names = tuple(channel.get("Name", "") for channel in pixels.findall("{*}Channel"))
    return sizes, names if all(names) else ()


def _like_imagej(tiff: Any) -> dict[str, Any]:
    """tifffile takes ImageJ's keys also when it is not asked for ImageJ's format."""
    attrs = (tiff.shaped_metadata or [{}])[0]
    return attrs if isinstance(attrs.get("spacing"), int | float) else {}


def _resolution(page: Any, imagej: dict[str, Any]) -> Sizes:
    if len(scale := numbers(page.tags.valueof("ModelPixelScaleTag"))) > 1:  # GeoTIFF
        return {"x": (scale[0], ""), "y": (scale[1], "")}
    across, down = page.resolution
    if not (across and down):
        return {}
    if "unit" in imagej or "spacing" in imagej:
        steps = {"x": 1 / across, "y": 1 / down}
        if "spacing" in imagej or imagej.get("images", 1) > 1:  # ImageJ leaves out a spacing of 1
            steps["z"] = abs(float(imagej.get("spacing", 1)))
        return {
            letter: (step, str(imagej.get(f"{letter}unit", imagej.get("unit", ""))))
            for letter, step in steps.items()
        }
    # Equal dots per inch are a printer's default, not a voxel's size.
    unit = _RESOLUTION_UNITS.get(page.resolutionunit, "")
    return {"x": (1 / across, unit), "y": (1 / down, unit)} if unit or across != down else {}


def _calibrated(stored: StoredArray, page: Any, imagej: dict[str, Any]) -> StoredArray:
    """ImageJ stores signed 16-bit images this way, among others."""
    attrs: dict[str, Any] = {}
    if imagej.get("cf") == 0:
        attrs = {"add_offset": imagej.get("c0", 0), "scale_factor": imagej.get("c1", 1)}
    elif "cf" in imagej:
        warning = "has a calibration curve that is not a straight line, and is read without it"
        stored = replace(stored, warnings=(*stored.warnings, warning))
    gdal = str(page.tags.valueof("GDAL_METADATA", ""))
    for name, number in re.findall(r'sample="0"[^>]*role="(scale|offset)"[^>]*>([^<]+)', gdal):
        attrs["scale_factor" if name == "scale" else "add_offset"] = number
    if (nodata := page.tags.valueof("GDAL_NODATA")) is not None:
        attrs["_FillValue"] = nodata
    if not attrs:
        return stored
    path = page.parent.filehandle.path
    return replace(stored, read=decoded(path, stored.read, page.dtype, attrs))


def _with_colours(stored: StoredArray, page: Any, kind: str, options: ReadOptions) -> StoredArray:
    """The stored numbers are the data, unless the case speaks of colours."""
    if page.photometric == 3 and page.colormap is not None:
        # Some writers leave 8-bit colours unscaled.
        table = (page.colormap.T >> 8 * (page.colormap.max() > 255)).astype(np.uint8)
        return (
            coloured(stored, table) if options.colours else replace(stored, palette=table.tobytes())
        )
    if page.photometric not in (0, 1) or page.dtype.kind not in "bu" or page.bitspersample > 16:
        return stored
    is_inverted = page.photometric == 0
    is_shallow = page.samplesperpixel == 1 and page.bitspersample in (2, 4)
    if options.colours and (is_inverted or is_shallow):
        greys = np.rint(np.linspace(0, 65535, 2**page.bitspersample)).astype(np.uint16)
        return coloured(stored, greys[:: -1 if is_inverted else 1, np.newaxis])
    if not is_inverted:
        return stored
    warning = (
        "shows 0 as white, and its stored numbers are taken as they are; to go by what it shows,"
        " use map with the labels black and white"
    )
    by_default = kind in ("shaped", "imagej")  # their writers mean the numbers
    return stored if by_default else replace(stored, warnings=(*stored.warnings, warning))
