"""The linear operators. Each is a symbol: its eigenvalue at a mode's phase advance per cell."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.core.errors import InputError

MAX_NEIGHBOURS = 2**24  # of the nonlocal operator, in one octant


@dataclass(frozen=True)
class Operator:
    """L, with one diffusivity and one spacing per axis, in x, y, z order."""

    diffusivity: tuple[float, ...]
    spacing: tuple[float, ...]

    additive: ClassVar[bool] = False
    """The symbol is a sum of one-axis terms, each zero at angle 0."""

    def symbol(self, angles: Sequence[Array]) -> Array:
        """Eigenvalues. `angles` in [0, π], one array per axis, broadcast."""
        raise NotImplementedError

    @property
    def on_constants(self) -> float:
        """The eigenvalue of a constant field."""
        return float(self.symbol([np.zeros(())] * len(self.spacing)))

    def equals(self, other: "Operator") -> bool:
        mine, its = vars(self), vars(other)
        return type(self) is type(other) and all(np.array_equal(mine[k], its[k]) for k in mine)

    def _summed(self, terms: Sequence[Array]) -> Any:
        factors = zip(self.diffusivity, self.spacing, terms, strict=True)
        return sum(d / h**2 * term for d, h, term in factors)


class Laplace(Operator):
    """D Δ by central differences."""

    additive = True

    def symbol(self, angles: Sequence[Array]) -> Array:
        return np.asarray(self._summed([-4 * np.sin(angle / 2) ** 2 for angle in angles]))


class Spectral(Operator):
    """D Δ, exact on every mode of the grid."""

    additive = True

    def symbol(self, angles: Sequence[Array]) -> Array:
        return np.asarray(self._summed([-np.square(angle) for angle in angles]))


@dataclass(frozen=True)
class Polynomial(Operator):
    """Σ c_α ∂^α over even indices α, such as r - (1 + Δ)². Its `diffusivity` is 0."""

    terms: tuple[tuple[tuple[int, ...], float], ...]
    exact: bool
    """Whether ∂² is exact on every mode, or a central difference."""

    def symbol(self, angles: Sequence[Array]) -> Array:
        second = [
            -np.square((angle if self.exact else 2 * np.sin(angle / 2)) / h)
            for angle, h in zip(angles, self.spacing, strict=True)
        ]
        zero = 0 * sum(second)
        powers = (
            c * math.prod(s ** (n // 2) for s, n in zip(second, index, strict=True))
            for index, c in self.terms
        )
        return np.asarray(sum(powers, zero))

    def equals(self, other: "Operator") -> bool:
        return self == other


@dataclass(frozen=True)
class Fractional(Operator):
    """-D (-Δ)^power, of the central-difference Laplacian."""

    power: float

    def symbol(self, angles: Sequence[Array]) -> Array:
        laplacian = Laplace((1.0,) * len(self.spacing), self.spacing).symbol(angles)
        return np.asarray(-self.diffusivity[0] * (-laplacian) ** self.power)


@dataclass(frozen=True)
class Nonlocal(Operator):
    """D Σ w(|y - x|) (u(y) - u(x)) over the cells y within a horizon. Neumann walls reflect."""

    weights: Array
    """w by offset [x, y, z] >= 0, times the number of that offset's mirror images."""

    def symbol(self, angles: Sequence[Array]) -> Array:
        # Σ w cos(i θx) cos(j θy) cos(k θz), one axis at a time, and once per distinct angle.
        table, places = self.weights, []
        for angle in angles:
            distinct, place = np.unique(angle, return_inverse=True)
            table = np.tensordot(table, np.cos(np.outer(np.arange(len(table)), distinct)), (0, 0))
            places.append(place.reshape(np.shape(angle)))
        values = self.diffusivity[0] * np.minimum(table[tuple(places)] - self.weights.sum(), 0)
        # The mean must not drift by a rounding error of the sum.
        return np.where(sum(angles) == 0, 0.0, values)


def nonlocal_weights(
    spacing: tuple[float, ...], horizon: float, kernel: Callable[[Array], Array], table: str
) -> Array:
    """The kernel on the grid, scaled to the Laplacian's second moment: Σ w r² = 2 × axes."""
    reach = horizon * (1 + 1e-12)  # a cell exactly on the horizon counts, despite rounding
    if reach < max(spacing):
        cause = f"{horizon:g} does not reach the next cell, {max(spacing):g} away"
        raise InputError(f"{cause}; enlarge it, or refine the grid", f"{table}.horizon")
    if math.prod(reach / h + 1 for h in spacing) > MAX_NEIGHBOURS:
        cause = f"{horizon:g} spans more than the limit of {MAX_NEIGHBOURS:,} cells per octant"
        raise InputError(f"{cause}; reduce it", f"{table}.horizon")
    offsets = np.ix_(*(np.arange(int(reach / h) + 1) * h for h in spacing))
    distance = np.sqrt(sum(offset**2 for offset in offsets))
    within = (distance > 0) & (distance <= reach)
    r = np.minimum(distance[within], horizon)
    w = kernel(r)
    if (bad := ~(np.isfinite(w) & (w >= 0))).any():
        cause = f"must be finite and not negative, but is {w[bad][0]:g} at r = {r[bad][0]:g}"
        raise InputError(cause, f"{table}.kernel")
    if not w.any():
        raise InputError("is zero at every cell within the horizon", f"{table}.kernel")
    weights = np.zeros(distance.shape)
    weights[within] = w / w.max()
    for offset in offsets:
        weights *= np.where(offset > 0, 2, 1)
    return np.asarray(weights * (2 * len(spacing) / np.sum(weights * distance**2)))
