"""The box, its cells and its boundary conditions."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sifrk_mpi.core.arrays import Array, Box
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief, choose
from sifrk_mpi.formula.expression import count, real
from sifrk_mpi.formula.foreign import as_text

AXES = ("x", "y", "z")
BOUNDARIES = ("periodic", "neumann", "dirichlet", "flux")
_WALLS = {"flux": "neumann"}
MAX_POINTS = 2**31 - 1  # per axis: FFTW's plans and MPI's counts are 32-bit

Walls = str | Sequence[str]
"""Of one axis: one kind, or the kinds at its lower and upper face."""


class Grid:
    """A cell-centred grid on a box with one to three axes: x_i = lower + (i + ½) h.

    Sequences are in x, y, z order, and a single value serves every axis. `boundary` may also go
    by axis, as `{"x": ("dirichlet", "neumann")}`; an axis left out is periodic. `boundary_values`
    gives Dirichlet and flux boundaries their values at the lower and upper face, as
    `{"y": (1, "sin(t)")}`. `domain` chooses the cells to solve in.
    """

    def __init__(
        self,
        points: int | Sequence[int],
        lower: float | Sequence[float] = 0.0,
        upper: float | Sequence[float] = 1.0,
        boundary: str | Sequence[Walls] | Mapping[str, Walls] = "periodic",
        boundary_values: Mapping[str, Any] | None = None,
        domain: Any = None,
    ) -> None:
        self.points = tuple(count(n, key="grid.points") for n in listed(points))
        if not 1 <= self.ndim <= 3:
            raise InputError(f"needs one to three values (x, y, z), not {self.ndim}", "grid.points")
        for n in self.points:
            if not 1 <= n <= MAX_POINTS:
                cause = f"must be between 1 and {MAX_POINTS:,} on each axis, not {brief(n)}"
                raise InputError(cause, "grid.points")
        self.lower = self.reals(lower, "grid.lower")
        self.upper = self.reals(upper, "grid.upper")
        self.spacing = tuple(map(_spacing, AXES, self.points, self.lower, self.upper))
        self.kinds = self._kinds(boundary)
        """Of the lower and upper face of each axis."""
        self.walls = tuple((_WALLS.get(a, a), _WALLS.get(b, b)) for a, b in self.kinds)
        """The same as L sees them: a given flux adds to a wall that has none."""
        self.boundary: tuple[Any, ...] = tuple(a if a == b else (a, b) for a, b in self.kinds)
        self.domain = as_text(domain, "grid.domain")
        self.boundary_values = self._wall_values(boundary_values)

    @property
    def ndim(self) -> int:
        return len(self.points)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a field's array, [z, y, x]."""
        return self.points[::-1]

    @property
    def cell_volume(self) -> float:
        return math.prod(self.spacing)

    def held_faces(self) -> Iterator[tuple[int, int, float]]:
        """For each Dirichlet wall: its axis, its side (0 for the lower), and its value.

        A value that is a formula counts as 0 here.
        """
        for name, values in self.boundary_values.items():
            axis = AXES.index(name)
            for side, kind in enumerate(self.walls[axis]):
                if kind == "dirichlet":
                    yield axis, side, 0.0 if isinstance(values[side], str) else values[side]

    def coordinates(self, box: Box | None = None) -> tuple[Array, ...]:
        """The cell centres x, y, z, as arrays that broadcast to `box` or to the whole grid."""
        box = box or (slice(None),) * self.ndim
        centres = [
            lower + (np.arange(*part.indices(n)) + 0.5) * h
            for part, n, lower, h in zip(
                box[::-1], self.points, self.lower, self.spacing, strict=True
            )
        ]
        return np.ix_(*centres[::-1])[::-1]

    def reals(
        self, value: object, key: str, parameters: Mapping[str, Any] | None = None
    ) -> tuple[float, ...]:
        """One number for each axis, from a sequence of them or from a single one."""
        return tuple(real(each, parameters, key) for each in self.per_axis(value, key))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Grid):
            return False
        mine, its = (vars(each) | {"domain": None} for each in (self, other))
        return mine == its and bool(np.array_equal(self.domain, other.domain))

    def __hash__(self) -> int:
        return hash((self.points, self.lower, self.upper, self.boundary))

    def __repr__(self) -> str:
        walls = f", {self.boundary_values}" if self.boundary_values else ""
        domain = "" if self.domain is None else f", domain={brief(self.domain)}"
        return f"Grid({self.points}, {self.lower}, {self.upper}, {self.boundary}{walls}{domain})"

    def per_axis(self, value: object, key: str) -> list[Any]:
        values = listed(value)
        if len(values) not in (1, self.ndim):
            cause = f"has {len(values)} values, but grid.points has {self.ndim}"
            raise InputError(f"{cause}; give one for each axis, or one for all", key)
        return values * (self.ndim // len(values))

    def _kinds(self, given: object) -> tuple[tuple[str, str], ...]:
        key, axes = "grid.boundary", AXES[: self.ndim]
        if isinstance(given, Mapping):
            named = {choose(name, axes, key): kinds for name, kinds in given.items()}
            given = [named.get(axis, "periodic") for axis in axes]
        elif self.ndim == 1 and len(listed(given)) == 2:
            cause = "has 2 values, but grid.points has 1; for two kinds of wall on one axis"
            raise InputError(f'{cause}, write {{ x = ["dirichlet", "neumann"] }}', key)
        return tuple(map(_wall_pair, axes, self.per_axis(given, key)))

    def _wall_values(self, given: object) -> dict[str, tuple[Any, Any]]:
        key = "grid.boundary_values"
        kinds = dict(zip(AXES, self.boundary, strict=False))
        valued = [axis for axis in kinds if {"dirichlet", "flux"} & {*listed(kinds[axis])}]
        walls: dict[str, tuple[Any, Any]] = dict.fromkeys(valued, (0.0, 0.0))
        if not isinstance(given, Mapping | None):
            raise InputError(f"needs values by axis, as y = [1, 0], not {brief(given)}", key)
        for name, value in (given or {}).items():
            axis = choose(name, kinds, key)
            if axis not in walls:
                cause = (
                    f"only Dirichlet and flux boundaries take values, and {axis} is {kinds[axis]}"
                )
                raise InputError(f"{cause}; change grid.boundary, or remove them", key)
            ends = [number_or_formula(end, {}, key) for end in listed(value)]
            if len(ends) not in (1, 2):
                cause = f"{axis} needs the values at its lower and upper face, not {brief(value)}"
                raise InputError(cause, key)
            walls[axis] = (ends[0], ends[-1])
        return walls


def listed(value: object) -> list[Any]:
    """The items of a sequence, or a single value as a list of one."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def number_or_formula(value: object, parameters: Mapping[str, Any], key: str) -> float | str:
    """Text that is no constant stays text, for whoever knows the names that it may use."""
    try:
        return real(value, parameters, key)
    except InputError:
        if isinstance(text := as_text(value, key), str):
            return text
        raise


def _wall_pair(axis: str, given: object) -> tuple[str, str]:
    key = "grid.boundary"
    kinds = [choose(kind, BOUNDARIES, key) for kind in listed(given)]
    if len(kinds) not in (1, 2):
        cause = f"{axis} needs one kind of wall, or those at its lower and upper face"
        raise InputError(f"{cause}, not {brief(given)}", key)
    if "periodic" in kinds and kinds[0] != kinds[-1]:
        raise InputError(f"{axis} cannot be periodic at one face only", key)
    return kinds[0], kinds[-1]


def _spacing(axis: str, points: int, lower: float, upper: float) -> float:
    if upper <= lower:
        cause = f"must be above grid.lower, but {axis} runs from {lower:g} to {upper:g}"
        raise InputError(cause, "grid.upper")
    spacing = (upper - lower) / points
    if not 1e-100 < spacing < 1e100 or spacing < math.ulp(max(-lower, upper)):
        cause = f"cells of size {spacing:g} along {axis} cannot be represented"
        raise InputError(f"{cause}; use other units, or move the box towards 0", "grid.upper")
    return spacing
