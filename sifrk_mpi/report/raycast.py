"""A shaded picture of the region where a 3D field is positive, by marching rays through it.

Points and directions have the shape (3, n) or (3,), in x, y, z order.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from sifrk_mpi.core.arrays import Array

AZIMUTH, ELEVATION = np.radians(-58), np.radians(24)
TOWARDS_EYE = np.array(
    [np.cos(ELEVATION) * np.cos(AZIMUTH), np.cos(ELEVATION) * np.sin(AZIMUTH), np.sin(ELEVATION)]
)
RIGHT = np.array([-np.sin(AZIMUTH), np.cos(AZIMUTH), 0])
UP = np.cross(TOWARDS_EYE, RIGHT)
TOWARDS_LIGHT = np.array([0.2, -0.6, 0.6**0.5])
CORNERS = np.array(list(product((0, 1), repeat=3))).T

STEP = 0.7  # cells between samples near the region
BLOCK = 4  # cells that a ray skips at once where the region is far


@dataclass(frozen=True)
class View:
    """Pictures indexed [row, column], with row 0 at the bottom."""

    extent: tuple[float, float, float, float]
    covered: Array
    cut: Array
    """Where a wall of the box cuts through the region."""
    value: Array
    light: Array
    gloss: Array
    cell: Array
    """The flat index of the cell that is seen."""


def project(points: Array) -> Array:
    """Where points in space fall in the picture."""
    return np.stack([RIGHT @ points, UP @ points])


def render(field: Array, sides: Array, pixels: int, shown: Array | None = None) -> View:
    """View `field[z, y, x]`, which fills the box from 0 to `sides`, from above one corner.

    The view's values are those of `shown`, by default the field's own.
    """
    volume = _Volume(field, sides)
    outline = project(CORNERS * sides[:, None])
    low, high = outline.min(axis=1), outline.max(axis=1)
    counts = np.maximum(np.round(pixels * (high - low) / (high - low).max()), 1).astype(int)
    across, up = (
        a + (b - a) * (np.arange(n) + 0.5) / n for a, b, n in zip(low, high, counts, strict=True)
    )
    on_screen = RIGHT[:, None, None] * across + UP[:, None, None] * up[:, None]
    on_screen = on_screen.reshape(3, -1).astype(np.float32)
    to_walls = (sides[:, None] * (TOWARDS_EYE[:, None] > 0) - on_screen) / TOWARDS_EYE[:, None]
    entries = on_screen + TOWARDS_EYE[:, None] * to_walls.min(axis=0)

    depth = volume.march(entries, -TOWARDS_EYE)
    covered = np.isfinite(depth)
    points = entries[:, covered] - TOWARDS_EYE[:, None] * depth[covered]
    cut = depth[covered] == 0
    normals = (np.eye(3) * np.sign(TOWARDS_EYE))[:, to_walls.argmin(axis=0)[covered]]
    normals[:, ~cut] = volume.normals(points[:, ~cut])
    light, gloss = _shade(volume, points, normals)

    def picture(values: Array) -> Array:
        whole = np.zeros(covered.size, values.dtype)
        whole[covered] = values
        return whole.reshape(counts[::-1])

    cell = np.ravel_multi_index(
        tuple((points / volume.cell).astype(int)[::-1]), field.shape, "clip"
    )
    values = (volume if shown is None else _Volume(shown, sides)).sample(points)
    pictures = map(picture, (np.ones_like(cut), cut, values, light, gloss, cell))
    return View((low[0], high[0], low[1], high[1]), *pictures)


def _shade(volume: "_Volume", points: Array, normals: Array) -> tuple[Array, Array]:
    """A lamp that casts shadows, plus daylight that fades with depth below the box's walls."""
    lifted = points + normals * volume.cell.min()
    facing = np.maximum(TOWARDS_LIGHT @ normals, 0)
    lit = facing > 0
    lit[lit] = np.isinf(volume.march(lifted[:, lit], TOWARDS_LIGHT))
    sky = np.ones(points.shape[1])
    for reach in (0.015, 0.03, 0.06, 0.1):
        probes = points + normals * reach * volume.sides.max()
        blocked = np.clip(0.5 + volume.sample(probes) / volume.peak, 0, 1)
        sky -= 0.1 * blocked * volume.contains(probes)
    headlamp = np.maximum(TOWARDS_EYE @ normals, 0)
    halfway = (TOWARDS_LIGHT + TOWARDS_EYE) / np.linalg.norm(TOWARDS_LIGHT + TOWARDS_EYE)
    light = sky * (0.42 + 0.28 * headlamp + 0.08 * normals[2]) + 0.42 * facing * (0.25 + 0.75 * lit)
    return light, 0.3 * lit * np.maximum(halfway @ normals, 0) ** 40


class _Volume:
    def __init__(self, field: Array, sides: Array) -> None:
        self.sides = sides[:, None].astype(np.float32)
        self._counts = np.array(field.shape[::-1], np.float32)[:, None]
        self.cell = self.sides / self._counts
        self.peak = max(float(field.max()), 1e-30)
        self._padded = np.pad(field.astype(np.float32, copy=False), 1, mode="edge")
        self._near = _near_blocks(field > 0)

    def contains(self, points: Array) -> Array:
        slack = 1e-5 * self.sides.max()
        return np.asarray(((points >= -slack) & (points <= self.sides + slack)).all(axis=0))

    def sample(self, points: Array) -> Array:
        """Trilinear interpolation between the cell centres."""
        position = np.clip(points.astype(np.float32, copy=False) / self.cell, 0, self._counts) + 0.5
        corner = np.floor(position)
        x, y, z = corner.astype(np.intp)
        _, rows, columns = self._padded.shape
        first, flat = (z * rows + y) * columns + x, self._padded.ravel()
        values = [flat[offset:].take(first) for offset in [1, columns, rows * columns] @ CORNERS]
        for weight in (position - corner)[::-1]:
            values = [a + weight * (b - a) for a, b in zip(values[::2], values[1::2], strict=True)]
        return np.asarray(values[0])

    def normals(self, points: Array) -> Array:
        steps = np.diagflat(self.cell).T[:, :, None]
        fall = np.stack([self.sample(points - s) - self.sample(points + s) for s in steps])
        fall = fall / self.cell.astype(float)
        return np.asarray(fall / np.maximum(np.linalg.norm(fall, axis=0), 1e-300))

    def march(self, starts: Array, direction: Array) -> Array:
        """How far each ray goes until the field is positive; infinity if it leaves the box."""
        heading = direction[:, None].astype(np.float32)
        starts = starts.astype(np.float32)
        cell_length = np.abs(self.cell / heading).min()
        exits = ((self.sides * (heading > 0) - starts) / heading).min(axis=0)
        found = np.full(starts.shape[1], np.inf, np.float32)
        rays = np.flatnonzero(self.contains(starts))
        distance = np.zeros(len(rays), np.float32)
        while len(rays):
            points = starts[:, rays] + heading * distance
            x, y, z = np.clip(points / self.cell, 0, self._counts - 1).astype(np.intp) // BLOCK
            near = self._near[z, y, x]
            inside = near.copy()
            inside[near] = self.sample(points[:, near]) > 0
            found[rays[inside]] = distance[inside]
            distance += cell_length * np.where(near, STEP, BLOCK - 1)
            going = ~inside & (distance <= exits[rays])
            rays, distance = rays[going], distance[going]
        # Bisection puts the hits on the surface, which would otherwise show terraces.
        hits = np.flatnonzero(np.isfinite(found) & (found > 0))
        for halving in range(1, 6):
            trial = np.maximum(found[hits] - STEP * cell_length / 2**halving, 1e-9)
            closer = self.sample(starts[:, hits] + heading * trial) > 0
            found[hits[closer]] = trial[closer]
        return found


def _near_blocks(solid: Array) -> Array:
    """For each block of cells, whether it or a neighbour holds a solid one."""
    for axis in range(3):
        solid = np.logical_or.reduceat(solid, np.arange(0, solid.shape[axis], BLOCK), axis=axis)
        line = np.moveaxis(solid, axis, 0)
        line[1:] |= line[:-1].copy()
        line[:-1] |= line[1:].copy()
    return solid
