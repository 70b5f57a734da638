"""A working range and the reactions' rates, estimated by following a few cells on their own.

Nothing here is proved. The results are rounded, so that every machine derives the same.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sifrk_mpi.formula.tree import Array, Node, evaluator, together
from sifrk_mpi.model.equations import Component
from sifrk_mpi.model.limits import Range

_MOST_STEPS, _LEAST_STEPS, _MOST_WORK = 200, 32, 40_000
_TOLERANCE = 0.01
_IMPLICIT = 0.55  # near the trapezoidal rule, which neither feeds nor damps an oscillation


class Estimate(NamedTuple):
    ranges: list[Range]
    falls: list[float]
    """Each component's max(-∂f/∂u)."""
    rate: float
    """The largest eigenvalue, in size, of the reactions that are not of conserved fields."""


class Cells:
    """Some states within the data's ranges, as [component, cell], and each one's drivers."""

    def __init__(
        self,
        components: Sequence[Component],
        reactions: Sequence[Node],
        ranges: Sequence[Range],
        radii: Mapping[range, float],
        drivers: Mapping[str, Range],
    ) -> None:
        self._components, self._evaluate = components, evaluator(reactions)
        self._work = len(together(reactions).steps) + len(components) ** 2
        low, high = np.array([*ranges, *drivers.values()]).T[..., None]
        shares = _shares(len(low), 24 if len(components) <= 16 else 6)
        self.start, driven = np.split((1 - shares) * low + shares * high, [len(ranges)])
        self._drivers = dict(zip(drivers, driven[..., None], strict=True))
        for places, radius in radii.items():
            members = self.start[places.start : places.stop]
            norms = np.linalg.norm(members, axis=0)
            members *= np.divide(radius, norms, out=np.ones_like(norms), where=norms > radius)

    def slopes(self, states: Array) -> Array:
        """f at [component, cell, any]."""
        variables = {each.name: row for each, row in zip(self._components, states, strict=True)}
        slopes = np.empty_like(states)
        with np.errstate(all="ignore"):
            for k, values in enumerate(self._evaluate(variables | self._drivers)):
                slopes[k] = values
        return slopes

    def follow(self) -> Estimate:
        with np.errstate(all="ignore"):
            states, falls, rates = map(np.array, zip(*self._steps(), strict=True))
            kept = _ordinary(states, rates)
        ranges = [_rounded(row[kept].min(), row[kept].max()) for row in states.swapaxes(0, 1)]
        steepest = [_short(row[kept].max(initial=0)) for row in falls.swapaxes(0, 1)]
        return Estimate(ranges, steepest, _short(rates[kept].max()))

    def _steps(self) -> list[tuple[Array, Array, Array]]:
        """Linearly implicit steps, each cell at its own pace: the states, falls and rates."""
        u, count = self.start.copy(), min(max(_MOST_WORK // self._work, _LEAST_STEPS), _MOST_STEPS)
        free = [k for k, each in enumerate(self._components) if not each.mobility]
        keeps_mass = any(each.mobility or each.conserve_mass for each in self._components)
        identity, low, high = np.eye(len(u)), u.min(axis=1), u.max(axis=1)
        record = []
        for step in range(count):
            f, jacobian = self._linearised(u, high - low)
            values = np.linalg.eigvals(jacobian)
            own = values if len(free) == len(u) else np.linalg.eigvals(jacobian[:, free][..., free])
            rates = np.where(np.isfinite(f).all(axis=0), abs(own).max(axis=1, initial=0), np.nan)
            record.append((u, -np.diagonal(jacobian, 0, 1, 2).T, rates))
            if step == 0 or (keeps_mass and step % (count // 4 + 1) == 0):
                level = self._coexistence(u)
                h = 0.1 / np.where(values.any(axis=1), abs(values).max(axis=1), 1.0)
            # A mode that grows or turns must be resolved; one that only decays need not be.
            lively = np.where(values.real > -abs(values.imag), abs(values), 0).max(axis=1)
            h = np.minimum(h, 0.5 / lively)
            inverse = h[:, None, None] * np.linalg.inv(
                identity - _IMPLICIT * h[:, None, None] * jacobian
            )
            change = np.einsum("cij,jc->ic", inverse, f - level)
            defect = self.slopes((u + change)[..., None])[..., 0] - f
            defect -= np.einsum("cij,jc->ic", jacobian, change)
            scale = (high - low)[:, None] + abs(change) + 1e-9 * abs(u) + 1e-300
            error = (abs(np.einsum("cij,jc->ic", inverse, defect)) / scale).max(axis=0) / _TOLERANCE
            error[~(np.isfinite(error) & (abs(u + change) < 1e100).all(axis=0))] = np.inf
            u = np.where(error <= 2, u + change, u)
            low, high = np.minimum(low, u.min(axis=1)), np.maximum(high, u.max(axis=1))
            h = np.minimum(h * np.clip(0.9 / np.sqrt(error), 0.1, 3), 1e6 / abs(values).max(axis=1))
            h = np.minimum(h, 1e100)
        return record

    def _linearised(self, u: Array, widths: Array) -> tuple[Array, Array]:
        """f, and its Jacobian as [cell, row, column]."""
        size = np.maximum(abs(u), widths[:, None])
        nudge = 1e-7 * np.where(size > 0, size, 1.0)
        f = self.slopes(u[..., None] + nudge[..., None] * np.eye(len(u), len(u) + 1, 1)[:, None])
        jacobian = (f[..., 1:] - f[..., :1]).swapaxes(0, 1) / nudge.T[:, None]
        return f[..., 0], np.where(abs(jacobian) < 1e100, jacobian, 0.0)

    def _coexistence(self, u: Array) -> Array:
        """What is taken off f so that a field whose mass is fixed parts into its two phases.

        It is f's mean on the way from the field's lowest cell to its highest: Maxwell's rule.
        """
        level, shares = np.zeros((len(u), 1)), (np.arange(16) + 0.5) / 16
        for k, component in enumerate(self._components):
            if component.mobility or component.conserve_mass:
                way = np.outer(u[:, u[k].argmin()], 1 - shares) + np.outer(
                    u[:, u[k].argmax()], shares
                )
                f = self.slopes(np.repeat(way[:, None], u.shape[1], axis=1))[k]
                level[k] = f[np.isfinite(f)].mean() if np.isfinite(f).any() else 0.0
        return level


def _shares(axes: int, count: int) -> Array:
    """[axis, point] in the unit cube: two opposite corners, other corners, and inner points."""
    shares = np.random.RandomState(0).random_sample((axes, count))  # a stream that never changes
    corners = 2 * count // 3
    shares[:, :corners] = shares[:, :corners] > 0.5
    if 2**axes <= corners:
        shares[:, :corners] = np.arange(corners) >> np.arange(axes)[:, None] & 1
    shares[:, 0], shares[:, corners] = 0, 1
    return shares


def _ordinary(states: Array, rates: Array) -> Array:
    """[step, cell]. A cell that runs away counts only while it is near the data."""
    early = 2 * len(states) // 3
    distance = abs(states - states[0])
    grows = (distance[-1] > 4 * distance[:early].max(axis=0)).any(axis=0)
    runs_away = (
        grows | (rates[-1] > 4 * rates[:early].max(axis=0)) | (distance[-1] > 1e90).any(axis=0)
    )
    size = abs(states[0]).max(axis=1, keepdims=True)
    near = (distance <= 10 * np.where(size > 0, size, 1.0)).all(axis=1)
    near &= rates <= (30 * np.nanmax(rates[0]) or np.inf)
    return np.asarray(np.isfinite(rates) & (np.logical_and.accumulate(near) | ~runs_away))


def _short(value: float) -> float:
    return float(f"{value:.2g}") + 0.0


def _rounded(low: float, high: float) -> Range:
    digits = 1 - math.floor(math.log10(max(high - low, 1e-9 * abs(high), 1e-290) / 2))
    return round(float(low), digits) + 0.0, round(float(high), digits) + 0.0
