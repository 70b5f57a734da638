"""The area of the surface where a field changes sign.

Between cell centres the field is taken as linear. In each cube of neighbouring centres the surface
then has a vector area, which by the divergence theorem is the difference between the parts of
opposite faces that lie in the phase. Its length is what marching cubes would add up, which is 5%
too much for the staircase of a sharp image. So it is projected on the mean normal of the cubes
around it. That takes out the steps, and changes a smooth surface only in second order.
"""

import math
from collections.abc import Sequence

import numpy as np

from sifrk_mpi.analysis.blocks import HALO, part_of, tiles
from sifrk_mpi.formula.tree import Array

TILE_CELLS = 2**16
_OWN_WEIGHT = 4 / 3  # against 1 for a neighbour: with less the staircase comes out too small


def area(padded: Array, spacing: Sequence[float]) -> float:
    """This block's share. `spacing` is in the array's order."""
    finest = min(spacing)
    weights = [finest / h for h in spacing]
    total = 0.0
    for tile in tiles(part_of(padded).shape, TILE_CELLS):
        values = np.ascontiguousarray(part_of(padded, tile, HALO))
        if values.min() <= 0 < values.max():
            total += _tile_area(values, weights)
    return total * math.prod(spacing) / finest


def _tile_area(values: Array, weights: Sequence[float]) -> float:
    # On the flattened tile a neighbour is a fixed distance away, and every operation is one loop.
    strides = [math.prod(values.shape[axis + 1 :]) for axis in range(values.ndim)]
    vectors = _vector_areas(values.ravel(), strides)
    centre = sum(strides)
    count = values.size - 3 * centre
    along, square = np.zeros(values.size, values.dtype), np.zeros(count, values.dtype)
    for vector, weight in zip(vectors, weights, strict=True):
        vector *= weight
        normal = vector
        for stride in strides:
            middle = _OWN_WEIGHT * normal[stride:-stride]
            middle += normal[: -2 * stride]
            middle += normal[2 * stride :]
            normal = middle
        along[:count] += vector[centre : centre + count] * normal
        square += normal * normal
    along[:count] /= np.sqrt(square + np.finfo(values.dtype).tiny)
    areas = np.abs(along).reshape(values.shape)[(slice(-3),) * values.ndim]
    # The outermost cubes lie half in this tile, and half in the next or beyond the wall.
    for _ in strides:
        areas = areas.sum(0, float) - areas[0] / 2 - areas[-1] / 2
    return float(areas)


def _vector_areas(flat: Array, strides: Sequence[int]) -> list[Array]:
    """Each component, in the cube above each cell, as a share of the cube's face."""
    count = flat.size - sum(strides)
    above, size = np.maximum(flat, 0), np.maximum(np.abs(flat), np.finfo(flat.dtype).tiny)
    edges = [_pairs(above, stride) / _pairs(size, stride) for stride in strides]
    vectors = []
    for axis, stride in enumerate(strides):
        match [other for other in range(len(strides)) if other != axis]:
            case [a, b]:
                faces = _face_shares(_pairs(edges[a], strides[b]), _pairs(edges[b], strides[a]))
            case [a]:
                faces = edges[a]
            case _:
                faces = (flat > 0).astype(flat.dtype)
        vectors.append(faces[:count] - faces[stride : stride + count])
    return vectors


def _face_shares(across: Array, up: Array) -> Array:
    """The share of a square in the phase, from the sums of the shares of its opposite edges."""
    corner, both = across * up / 2, across + up
    return corner + (both > 2) * (both - 1 - 2 * corner)  # type: ignore[no-any-return]


def _pairs(flat: Array, stride: int) -> Array:
    return flat[:-stride] + flat[stride:]
