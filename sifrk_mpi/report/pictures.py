"""Pictures of one snapshot. Each reads a thinned part of it, so memory does not follow the grid."""

import math
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, hsv_to_rgb, to_rgba
from matplotlib.figure import Figure
from PIL import Image

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.model.grid import Grid
from sifrk_mpi.report.raycast import CORNERS, View, project, render

COLOURS = LinearSegmentedColormap.from_list(
    "phases", ["#d9772b", "#f5c98b", "#f7f6f2", "#7cc4e0", "#17508f"]
)
MUTED = "#64707d"
OUTSIDE = "#3b4048"
VOLUME_CELLS = 256  # along each axis, at most
GRAIN_CELLS = 192
LONGEST_ASPECT = 8
DPI = 140


def thinned(cells: int, most: int) -> slice:
    """At most `most` evenly spaced cells, each from the middle of those it stands for."""
    stride = math.ceil(cells / most)
    return slice((stride - 1) // 2, cells, stride)


def drawn_sides(grid: Grid) -> Array:
    """The box's sides with the longest as 1, and none too thin to see."""
    sides = np.subtract(grid.upper, grid.lower)
    return np.asarray(np.maximum(sides / sides.max(), 1 / LONGEST_ASPECT))


def slice_png(values: Array, limits: tuple[float, float]) -> bytes:
    """A 2D array with its first row at the bottom. NaN is dark."""
    levels = np.nan_to_num(np.interp(values, limits, (0, 254)), nan=255).round()
    return _png(levels, np.vstack([COLOURS(np.linspace(0, 1, 255)), to_rgba(OUTSIDE)]))


def grains_png(numbers: Array) -> bytes:
    return _png(_colour_index(numbers), _grain_palette())


def grain_colours(numbers: Array) -> Array:
    """RGBA. NaN is pale."""
    return np.asarray(_grain_palette()[_colour_index(numbers)])


def _colour_index(numbers: Array) -> Array:
    """251 is prime, so labels in even steps still get different colours."""
    return np.nan_to_num((numbers - 1.0) % 251 + 1, posinf=0, neginf=0).astype(int)


def _grain_palette() -> Array:
    """Hues are a golden angle apart, which tells any count of grains apart."""
    each = np.arange(256)
    hsv = each * 0.381966 % 1, 0.42 + 0.17 * (each % 3), 0.96 - 0.11 * (each % 4)
    colours = np.insert(hsv_to_rgb(np.stack(hsv, axis=-1)), 3, 1, axis=-1)
    colours[0] = COLOURS(0.5)
    return colours


def _png(indices: Array, palette: Array) -> bytes:
    picture = Image.fromarray(indices[::-1].astype(np.uint8))
    picture.putpalette((255 * palette[:, :3]).astype(np.uint8).tobytes())
    file = BytesIO()
    picture.save(file, "png")
    return file.getvalue()


def read_volume(snapshot: Any, most: int = VOLUME_CELLS, *member: int) -> Array:
    z, y, x = (thinned(cells, most) for cells in snapshot.shape[-3:])
    # Whole rows come from HDF5 several times faster than every n-th value of them.
    planes = range(z.start, z.stop, z.step)
    return np.stack([snapshot[*member, plane, y, :][:, x].astype(np.float32) for plane in planes])


def smaller_phase(volume: Array, level: float) -> int:
    """+1 to draw where u is above `level`, or -1 if that would fill most of the box."""
    return -1 if np.mean(volume > level) > 0.6 else 1


def interface_figure(
    volume: Array, grid: Grid, limits: tuple[float, float], phase: int, pixels: int
) -> Figure:
    """One phase as a solid body in the box: the side `phase` of the middle of `limits`."""
    sides, half = drawn_sides(grid), (limits[1] - limits[0]) / 2
    view = render((volume - (limits[0] + half)) * (phase / half), sides, pixels)
    colour = COLOURS(0.5 + phase * np.where(view.cut, 0.25 + 0.23 * view.value, 0.19))
    return _boxed(view, colour, sides, pixels)


def domain_figure(volume: Array, grid: Grid, limits: tuple[float, float], pixels: int) -> Figure:
    """The cells that are not NaN as a solid body, in the colours of their values."""
    from scipy.ndimage import uniform_filter

    sides, inside = drawn_sides(grid), np.isfinite(volume).astype(np.float32)
    near = uniform_filter(inside, 3, mode="nearest")
    # The surface is seen between the cells, so those just outside get their neighbours' mean.
    around = uniform_filter(np.nan_to_num(volume), 3, mode="nearest") / np.maximum(near, 1e-3)
    # Smoothing takes out the steps, but a cell on its own stays.
    solid = 0.4 * inside + 0.6 * near - 0.41
    view = render(solid, sides, pixels, np.where(inside, volume, around))
    return _boxed(view, COLOURS(np.interp(view.value, limits, (0, 1))), sides, pixels)


def grains_figure(numbers: Array, solid: Array, grid: Grid, pixels: int) -> Figure:
    """The body where `solid` is positive, in the colours of the cells' `numbers`."""
    sides = drawn_sides(grid)
    view = render(solid, sides, pixels)
    return _boxed(view, grain_colours(numbers.ravel()[view.cell]), sides, pixels)


def _boxed(view: View, colour: Array, sides: Array, pixels: int) -> Figure:
    colour[..., :3] = colour[..., :3] * view.light[..., None] + view.gloss[..., None]
    colour[..., 3] = view.covered

    figure = Figure(figsize=(pixels / DPI, pixels / DPI), dpi=DPI)
    axes = figure.add_axes((0, 0, 1, 1))
    axes.set_axis_off()
    axes.imshow(colour.clip(0, 1), origin="lower", extent=view.extent, zorder=2)
    farthest = np.array([0, 1, 0])
    for corner in CORNERS.T:
        for axis in np.flatnonzero(corner == 0):
            ends = np.stack([corner, corner + np.eye(3)[axis]])
            behind = (ends == farthest).all(axis=1).any()
            line = project((ends * sides).T)
            axes.plot(*line, color=MUTED, linewidth=0.5, alpha=0.6, zorder=1 if behind else 3)
    for name, middle, shift in (
        ("x", (0.5, 0, 0), (-6, -8)),
        ("y", (1, 0.5, 0), (7, -7)),
        ("z", (0, 0, 0.5), (-6, 0)),
    ):
        axes.annotate(
            name,
            tuple(project(np.multiply(middle, sides))),
            shift,
            textcoords="offset points",
            color=MUTED,
            fontsize=10,
            ha="center",
            va="center",
        )
    left, right, bottom, top = view.extent
    margin = 0.05 * max(right - left, top - bottom)
    axes.set(xlim=(left - margin, right + margin), ylim=(bottom - margin, top + margin))
    return figure


def saved(figure: Figure, kind: str, **options: Any) -> bytes:
    file = BytesIO()
    figure.savefig(file, format=kind, **options)
    return file.getvalue()
