"""The area of the surface where a field changes sign.

Between cell centres the field is taken as linear. In each cube of neighbouring centres the surface
then has a vector area, which by the divergence theorem is the difference between the parts of
opposite faces that lie in the phase. Its length is what marching cubes would add up, which is 5%
too much for the staircase of a sharp image. So it is projected on the mean normal of the cubes
around it. That takes out the steps, and changes a smooth surface only in second order.

Cells outside a domain hold NaN. Like those beyond a wall, they mirror their neighbours in the cube,
which then counts by its share of cells inside. So the domain's surface is no interface.
"""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import product
from operator import add

import numpy as np

from sifrk_mpi.analysis.blocks import HALO, part_of, tiles
from sifrk_mpi.core.arrays import Array
from sifrk_mpi.jit import Code, Pointer, Value, bind, maximum, where

TILE_CELLS = 2**17
_OWN_WEIGHT = 4 / 3  # against 1 for a neighbour: with less the staircase comes out too small

Corner = tuple[int, ...]


def area(padded: Array, spacing: Sequence[float]) -> float:
    """This block's share. `spacing` is in the array's order."""
    finest = min(spacing)
    weights = tuple(finest / h for h in spacing)
    total = 0.0
    for tile in tiles(part_of(padded).shape, TILE_CELLS):
        values = part_of(padded, tile, HALO).copy()
        if np.fmin.reduce(values, None) <= 0 < np.fmax.reduce(values, None):
            total += _tile_area(values, weights)
    return total * math.prod(spacing) / finest


def _tile_area(values: Array, weights: tuple[float, ...]) -> float:
    """Overwrites `values`. A cube has the flat index of its lowest corner."""
    strides = [math.prod(values.shape[axis + 1 :]) for axis in range(values.ndim)]
    vectors = list(np.empty((values.ndim, values.size), values.dtype))
    shared = {"values": values, "vectors": vectors, "strides": strides}
    end, in_domain = values.size - sum(strides), bool(np.isnan(values).any())
    bind(_vector_areas, **shared, end=end, weights=weights, in_domain=in_domain)()
    bind(_projections, **shared, end=values.size - 2 * sum(strides))()
    areas = values[(slice(1, -2),) * values.ndim]
    # The outermost cubes lie half in this tile, and half in the next or beyond the wall.
    for _ in strides:
        areas = areas.sum(0, float) - areas[0] / 2 - areas[-1] / 2
    return float(areas)


def _vector_areas(
    code: Code,
    values: Pointer,
    vectors: list[Pointer],
    strides: list[Value],
    end: Value,
    *,
    weights: tuple[float, ...],
    in_domain: bool,
) -> None:
    tiny = float(np.finfo(values.dtype).tiny)
    for cube, lanes in code.vectors(0, end, values.width):
        corners = {
            corner: values.load(_moved(cube, corner, strides), lanes)
            for corner in product((0, 1), repeat=len(strides))
        }
        inside: Value | float = 1.0
        if in_domain:
            corners, inside = _mirrored(corners)
        for axis, vector in enumerate(vectors):
            lower, upper = (
                _share([corners[corner] for corner in corners if corner[axis] == side], tiny)
                for side in (0, 1)
            )
            vector.store(cube, (lower - upper) * weights[axis] * inside)


def _mirrored(corners: dict[Corner, Value]) -> tuple[dict[Corner, Value], Value]:
    """A cube without NaN, and how much it counts. Cells that share no face have no interface."""
    zero = next(iter(corners.values())).constant(0)
    inside = reduce(add, (where(_is_inside(each), zero + 1, 0) for each in corners.values()))
    crossed, filled = zero, corners
    for axis in range(len(next(iter(corners)))):
        across = {at: (*at[:axis], 1 - at[axis], *at[axis + 1 :]) for at in corners}
        for at, own in corners.items():
            other = corners[across[at]]
            crossed = where(own > 0, where(other.compare("<=", 0), zero + 1, crossed), crossed)
        filled = {at: where(_is_inside(own), own, filled[across[at]]) for at, own in filled.items()}
    filled = {at: where(_is_inside(own), own, 0) for at, own in filled.items()}
    return filled, crossed * inside * (1 / len(corners))


def _is_inside(value: Value) -> Value:
    return value.compare("==", value)


def _share(corners: list[Value], tiny: float) -> Value:
    """How much of a square, an edge or a point lies in the phase."""
    match corners:
        case [a, b, c, d]:
            across = _share([a, b], tiny) + _share([c, d], tiny)
            up = _share([a, c], tiny) + _share([b, d], tiny)
            triangle = across * up * 0.5
            return where(across + up > 2, across + up - 1 - triangle, triangle)
        case [a, b]:
            return (maximum(a, 0) + maximum(b, 0)) / maximum(abs(a) + abs(b), tiny)
    return where(corners[0] > 0, corners[0].constant(1), 0)


def _projections(
    code: Code, values: Pointer, vectors: list[Pointer], strides: list[Value], end: Value
) -> None:
    tiny = float(np.finfo(values.dtype).tiny)
    for cube, lanes in code.vectors(reduce(add, strides), end, values.width):
        normal = [_smoothed(vector, cube, lanes, strides) for vector in vectors]
        along = (vector.load(cube, lanes) * n for vector, n in zip(vectors, normal, strict=True))
        length = maximum(reduce(add, (n * n for n in normal)), tiny).intrinsic("sqrt")
        values.store(cube, abs(reduce(add, along)) / length)


def _smoothed(vector: Pointer, cube: Value, lanes: int, strides: list[Value]) -> Value:
    if not strides:
        return vector.load(cube, lanes)
    stride, *others = strides
    before, own, after = (
        _smoothed(vector, at, lanes, others) for at in (cube - stride, cube, cube + stride)
    )
    return before + after + own * _OWN_WEIGHT


def _moved(cube: Value, steps: Sequence[int], strides: list[Value]) -> Value:
    return sum((stride for step, stride in zip(steps, strides, strict=True) if step), cube)
