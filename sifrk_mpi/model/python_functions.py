"""Users' Python functions. A run hands one its cells in pieces, so it must not look at others."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from sifrk_mpi.core.arrays import Array, Range
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief
from sifrk_mpi.formula.tree import Node, evaluate
from sifrk_mpi.model.equations import Function
from sifrk_mpi.model.grid import Grid

_CAUSE = "must be pointwise, since it is called on pieces of the grid, but its value in one cell "
_CAUSE += "depends on the others"


def on_arrays(
    function: Node | Function, variable: str, key: str, others: Mapping[str, Any] | None = None
) -> Callable[[Array], Array]:
    """An expression or a user's function, as a map from an array to floats of the same shape."""

    def values(points: Array) -> Array:
        if isinstance(function, Node):
            return np.broadcast_to(
                evaluate(function, {**(others or {}), variable: points}), points.shape
            )
        try:
            with np.errstate(all="ignore"):
                return _real_array(function(points.copy()), points.shape)
        except (TypeError, ValueError) as error:
            span = f"{variable} from {points.min():g} to {points.max():g}"
            cause = f"must map a NumPy array to real numbers, but failed for {span}: {error}"
            raise InputError(cause, key) from error

    return values


def _real_array(result: Any, shape: tuple[int, ...]) -> Array:
    if np.asarray(result).dtype.kind not in "biuf":
        raise TypeError(f"it returned {brief(result)}")
    return np.broadcast_to(np.asarray(result, float), shape)


def require_pointwise_reaction(f: Callable[[Array], Array], span: Range, key: str) -> None:
    u = np.linspace(*span, 24)[np.arange(24) * 7 % 24]
    in_pieces = np.concatenate([f(u[:5]), f(u[5:9]), f(u[9:][::-1])[::-1]])
    if _differs(f(u), f(u), in_pieces, 1e-14 * abs(u).max()):
        advice = "to take the mean off a reaction, set conserve_mass"
        raise InputError(f"{_CAUSE}, as with u.mean() or np.roll; {advice}", key)


def require_pointwise_source(source: Function, grid: Grid, key: str) -> None:
    def values(start: int, stop: int, time: float) -> Array:
        at = grid.coordinates(tuple(slice(min(start, n - 1), stop) for n in grid.shape))
        shape = np.broadcast_shapes(*(each.shape for each in at))
        return np.broadcast_to(np.asarray(source(*at, time), float), shape)

    for time in (0.0, 0.37):
        with (
            suppress(ArithmeticError, LookupError, TypeError, ValueError),
            np.errstate(all="ignore"),
        ):
            piece = values(2, 4, time)
            place = tuple(slice(min(2, n - 1), 4) for n in grid.shape)
            if _differs(values(0, 7, time)[place], values(0, 7, time)[place], piece, 0.0):
                break
    else:
        return
    raise InputError(f"{_CAUSE}, as with x.mean() or x.max(); use the grid's own ends", key)


def _differs(whole: Array, again: Array, in_pieces: Array, noise: float) -> bool:
    """A function that draws random numbers differs anyway, and is let through."""
    apart = abs(whole - in_pieces).max() > 1e-6 * abs(whole).max() + noise
    return bool(apart and np.array_equal(whole, again))
