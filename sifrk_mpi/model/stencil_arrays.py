"""Stencil formulas by NumPy, on arrays with ghost layers."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from sifrk_mpi.core.arrays import Array, Box
from sifrk_mpi.formula.tree import Node, applied, evaluate, fold, together
from sifrk_mpi.model.equations import Component
from sifrk_mpi.model.grid import AXES, Grid


def ghost_coordinates(grid: Grid, box: Box, depth: int) -> dict[str, Array]:
    """x, y, z of a box and its ghosts. They wrap on periodic axes, and go on beyond walls."""
    centres = []
    for axis, part in enumerate(box[::-1]):
        cells = np.arange(part.start - depth, part.stop + depth)
        if grid.walls[axis][0] == "periodic":
            cells %= grid.points[axis]
        centres.append(grid.lower[axis] + (cells + 0.5) * grid.spacing[axis])
    return dict(zip(AXES, np.ix_(*centres[::-1])[::-1], strict=False))


def with_ghosts(
    u: Array, component: Component, depth: int, value: Callable[[Array], Array] | None, time: float
) -> Array:
    """A whole field. Beyond a Dirichlet wall, 2 value(b) - the mirror image; with None, no sign."""
    grid = component.grid
    u = np.pad(u, depth)
    at = ghost_coordinates(grid, tuple(slice(0, n) for n in grid.shape), depth) | {"t": time}
    for axis, n in enumerate(grid.points):
        layers = np.moveaxis(u, -1 - axis, 0)
        for layer in range(depth):  # from the inside out, since an image may be of another ghost
            ghosts = depth - 1 - layer, depth + n + layer
            images = depth + layer, depth + n - 1 - layer
            for side, kind in enumerate(grid.walls[axis]):
                layers[ghosts[side]] = layers[images[1 - side if kind == "periodic" else side]]
                if kind == "dirichlet" and value:
                    b = np.broadcast_to(evaluate(component.boundary_value(axis, side), at), u.shape)
                    b = value(np.moveaxis(b, -1 - axis, 0)[0])
                    layers[ghosts[side]] = 2 * b - layers[ghosts[side]]
    return u


def evaluate_stencils(
    trees: Sequence[Node],
    variables: Mapping[str, Any],
    shape: tuple[int, ...],
    depth: int,
    normal: Callable[[int], Array] | None = None,
) -> Array:
    """[tree, *shape], from variables that broadcast to that shape with `depth` ghost layers."""
    padded, inner = [n + 2 * depth for n in shape], tuple(slice(depth, depth + n) for n in shape)

    def visit(node: Node, args: list[Any]) -> Any:
        if node.op == "all":
            return np.array([np.broadcast_to(each, padded)[inner] for each in args])
        if node.op == "shift":  # What rolls round spoils only ghosts that are no longer needed.
            assert isinstance(node.value, tuple)
            offsets = {-1 - axis: -offset for axis, offset in enumerate(node.value) if offset}
            return (
                np.roll(args[0], [*offsets.values()], [*offsets]) if np.ndim(args[0]) else args[0]
            )
        if node.op == "normal":
            assert normal and isinstance(node.value, tuple)
            return normal(node.value[0])
        if node.op == "name":
            return variables[str(node.value)]
        return node.value if node.op == "number" else applied(node.op, args)

    with np.errstate(all="ignore"):
        return np.asarray(fold(together(trees), visit), float)
