"""From whatever a user gives as initial data to a field."""

from collections.abc import Callable
from numbers import Real
from pathlib import PurePath
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sifrk_mpi.errors import InputError
from sifrk_mpi.formula.expression import parse
from sifrk_mpi.formula.tree import evaluate
from sifrk_mpi.initial.field import InitialField, Values, box_shape, finite
from sifrk_mpi.initial.files import File, FileField, check_shape
from sifrk_mpi.initial.random import Random, RandomField
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.model.grid import Box, Grid
from sifrk_mpi.text import brief

Initial = InitialField | Random | File | str | float | Callable[..., ArrayLike] | ArrayLike


def open_components(initial: Any, problem: Equations) -> list[InitialField]:
    """One field for each component. A list of fields is taken as it is."""
    if (
        isinstance(initial, list)
        and initial
        and all(isinstance(each, InitialField) for each in initial)
    ):
        return initial
    return [open_initial(initial, problem)]


def open_initial(initial: Initial, problem: Equations) -> InitialField:
    """The field for noise, a file, an expression, a number, a function or a whole array."""
    grid = problem.grid
    if isinstance(initial, InitialField):
        return initial
    if isinstance(initial, Random):
        return RandomField(initial, grid.shape)
    if isinstance(initial, File):
        return FileField(initial, grid.shape)
    if isinstance(initial, PurePath):
        return FileField(File(initial), grid.shape)
    if isinstance(initial, Real):
        return FunctionField(lambda *_: float(initial), grid, "the value", "initial.expression")
    if isinstance(initial, str):
        names = tuple("xyz"[: grid.ndim])
        node = parse(initial, names, problem.parameters, key="initial.expression")

        def expression(*coordinates: Values) -> Any:
            return evaluate(node, dict(zip(names, coordinates, strict=True)))

        return FunctionField(expression, grid, brief(initial), "initial.expression")
    if callable(initial):
        return FunctionField(initial, grid, "the function's result", "initial")
    return ArrayField(initial, grid)


class FunctionField(InitialField):
    """A function of the cell centres' coordinates, which come as arrays that broadcast."""

    def __init__(self, function: Callable[..., Any], grid: Grid, origin: str, key: str) -> None:
        self._function, self._grid, self._origin, self._key = function, grid, origin, key

    def read(self, box: Box) -> Values:
        shape = box_shape(box)
        if 0 in shape:
            return np.empty(shape)
        values = np.asarray(self._function(*self._grid.coordinates(box)))
        try:
            np.broadcast_to(values, shape)
        except ValueError:
            raise InputError(
                f"{self._origin} has the shape {values.shape} for coordinates of the shape {shape};"
                " it is called piece by piece, so compute it from the coordinates it is given",
                self._key,
            ) from None
        return finite(values, box, self._origin, self._key)


class ArrayField(InitialField):
    """A whole array, indexed [z, y, x]."""

    def __init__(self, array: Any, grid: Grid) -> None:
        self._array = np.asarray(array)
        if self._array.dtype == object:
            raise InputError(
                f"{brief(array)} is not initial data; give Random, File, an expression,"
                " a function of the coordinates or an array",
                "initial",
            )
        check_shape(self._array.shape, grid.shape, "the array", "initial")
        self._array = self._array.reshape(grid.shape)

    def read(self, box: Box) -> Values:
        return finite(self._array[box], box, "the array", "initial")
