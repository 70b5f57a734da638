"""A working range and the reactions' rates, estimated by following a few cells on their own.

Nothing here is proved. The results are rounded, so that every machine derives the same.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sifrk_mpi.core.arrays import Array, Range, hull
from sifrk_mpi.formula.tree import Node, together
from sifrk_mpi.model.bounds.limits import Region
from sifrk_mpi.model.equations import Component, Equations, Function
from sifrk_mpi.model.reactions import Reactions

_MOST_STEPS, _LEAST_STEPS, _MOST_WORK = 200, 32, 40_000
_TOLERANCE = 0.01
_FEW, _VERY_MANY = 16, 200  # components; the work on their matrices grows with the cube
_IMPLICIT = 0.55  # near the trapezoidal rule, which neither feeds nor damps an oscillation


class Estimate(NamedTuple):
    ranges: list[Range]
    falls: list[float]
    """max(-∂f/∂u) once the start is past; of a conserved component, max |∂f/∂u| at first."""
    rate: float
    """The largest eigenvalue, in size, of the reactions that are not of conserved fields."""
    turing: list[float] | None
    """A state of rest that diffusion makes unstable, if one was met."""


class Cells:
    """Some states within the data's ranges, as [component, cell], and each one's coefficients."""

    def __init__(
        self,
        components: Sequence[Component],
        reactions: Sequence[Node | Function],
        ranges: Sequence[Range],
        radii: Mapping[range, float],
        coefficients: Mapping[str, Range],
    ) -> None:
        self._components, self._terms = components, reactions
        self._ranges, self._coefficient_ranges = ranges, coefficients
        self._reactions = Reactions([replace(each, source=None) for each in components], reactions)
        trees = together(tree for _, tree in self._reactions.formulas)
        self._work = len(trees.steps) + len(components) ** 2
        low, high = np.array([*ranges, *coefficients.values()]).T[..., None]
        shares = _shares(len(low), 24 if len(components) <= _FEW else 6)
        self.start, driven = np.split((1 - shares) * low + shares * high, [len(ranges)])
        self.coefficients = dict(zip(coefficients, driven[..., None], strict=True))
        for places, radius in radii.items():
            members = self.start[places.start : places.stop]
            norms = np.linalg.norm(members, axis=0)
            members *= np.divide(radius, norms, out=np.ones_like(norms), where=norms > radius)

    def slopes(self, states: Array) -> Array:
        """f at [component, cell, any]."""
        with np.errstate(all="ignore"):
            return self._reactions(states, (), 0.0, **self.coefficients)

    def estimate(self) -> Estimate:
        found = self._follow()
        if found.turing is None:
            return found
        # No cell on its own leaves that state, but a pattern's troughs and crests lie far from it.
        wider = [
            hull([span, (value / 4, value / 4), (2.5 * value, 2.5 * value)])
            for span, value in zip(self._ranges, found.turing, strict=True)
        ]
        return Cells(self._components, self._terms, wider, {}, self._coefficient_ranges)._follow()

    def _follow(self) -> Estimate:
        with np.errstate(all="ignore"):
            states, falls, rates = map(np.array, zip(*self._steps(), strict=True))
            kept = _ordinary(states, rates)
            turing = self._turing_state(states[-1], states[-2], kept[-1])
        # The data's corners may start with a violent transient, which says little of the run.
        late = kept & (np.cumsum(kept, axis=0) > kept.sum(axis=0) / 2)
        late &= kept[-1] | ~kept[-1].any()
        ranges, steepest = [], []
        for k, component in enumerate(self._components):
            values = states[:, k][late if component.mobility else kept]
            ranges.append(_rounded(values.min(), values.max()))
            # A conserved field may never get near its phases, where a logarithm is very steep.
            met = abs(falls[0, k][kept[0]]) if component.mobility else falls[:, k][late]
            steepest.append(_short(met.max(initial=0)))
        return Estimate(ranges, steepest, _short(rates[kept].max()), turing)

    def _steps(self) -> Iterator[tuple[Array, Array, Array]]:
        """Linearly implicit steps, each cell at its own pace: the states, falls and rates."""
        count = min(max(_MOST_WORK // self._work, _LEAST_STEPS), _MOST_STEPS)
        free = [k for k, each in enumerate(self._components) if not each.mobility]
        keeps_mass = any(each.mobility or each.conserve_mass for each in self._components)
        u, sizes = self.start, abs(self.start).max(axis=1, keepdims=True)
        widths = np.ptp(u, axis=1, keepdims=True) + 1e-6 * np.where(sizes, sizes, sizes.max() or 1)
        scale = widths + 0 * u
        for step in range(count):
            f, jacobian = self._linearised(u, scale)
            values = _eigenvalues(jacobian)
            own = values if len(free) == len(u) else _eigenvalues(jacobian[:, free][..., free])
            rates = np.where(np.isfinite(f).all(axis=0), abs(own).max(axis=1, initial=0), np.nan)
            yield u, -np.diagonal(jacobian, 0, 1, 2).T, rates
            fastest = abs(values).max(axis=1)
            if step == 0 or (keeps_mass and step % (count // 5 + 1) == 0):
                level, h = self._coexistence(u), 0.1 / np.where(fastest, fastest, 1.0)
            # A mode that grows or turns must be resolved; one that only decays need not be.
            lively = np.where(values.real > -abs(values.imag), abs(values), 0).max(axis=1)
            h = np.minimum(h, np.minimum(0.5 / lively, 1e100))
            spans = h[:, None, None]
            inverse = spans * np.linalg.inv(np.eye(len(u)) - _IMPLICIT * spans * jacobian)
            change = _applied(inverse, f - level)
            defect = self.slopes((u + change)[..., None])[..., 0] - f - _applied(jacobian, change)
            error = (abs(_applied(inverse, defect)) / (scale + abs(change))).max(
                axis=0
            ) / _TOLERANCE
            error[~(np.isfinite(error) & (abs(u + change) < 1e100).all(axis=0))] = np.inf
            u = np.where(error <= 2, u + change, u)
            scale = np.maximum(scale, abs(u - self.start))
            # The second limit keeps the matrices far from singular.
            strongest = abs(jacobian * scale.T[:, None] / scale.T[..., None]).max(axis=(1, 2))
            h = np.minimum(h * np.clip(0.9 / np.sqrt(error), 0.1, 3), 1e12 / strongest)

    def _turing_state(self, u: Array, before: Array, kept: Array) -> list[float] | None:
        if any(each.mobility or each.conserve_mass for each in self._components):
            return None
        jacobians = self._linearised(u, abs(self.start).max(axis=1, keepdims=True) + 1e-30)[1]
        angles = [np.geomspace(0.1 / n, math.pi, 40) for n in self._components[0].grid.points]
        decay = np.transpose([each.operator.symbol(angles) for each in self._components])
        if len(u) > _FEW or not np.ptp(decay, axis=1).any():
            return None
        waves = jacobians[:, None] + np.insert(decay, 0, 0, axis=0)[..., None] * np.eye(len(u))
        growth = np.linalg.eigvals(waves).real.max(axis=2)
        rests = kept & (abs(u - before) <= 1e-4 * abs(u)).all(axis=0)
        found = np.flatnonzero(rests & (growth[:, 0] < 0) & (growth.max(axis=1) > 0))
        return [_short(value) for value in u[:, found[0]]] if found.size else None

    def _linearised(self, u: Array, scale: Array) -> tuple[Array, Array]:
        """f, and its Jacobian as [cell, row, column]."""
        nudge = 1e-7 * np.maximum(abs(u), scale)
        f = self.slopes(u[..., None] + nudge[..., None] * np.eye(len(u), len(u) + 1, 1)[:, None])
        jacobian = (f[..., 1:] - f[..., :1]).swapaxes(0, 1) / nudge.T[:, None]
        return f[..., 0], np.where(abs(jacobian) < 1e100, jacobian, 0.0)

    def _coexistence(self, u: Array) -> Array:
        """What is taken off f so that a field whose mass is fixed parts into its two phases.

        It is the slope of the energy from the field's lowest cell to its highest: Maxwell's rule.
        """
        level, shares = np.zeros((len(u), 1)), (np.arange(16) + 0.5) / 16
        weights = np.array([each.energy_weight for each in self._components])
        for k, component in enumerate(self._components):
            if component.mobility or component.conserve_mass:
                low, high = u[:, u[k].argmin()], u[:, u[k].argmax()]
                way = np.outer(low, 1 - shares) + np.outer(high, shares)
                f = self.slopes(np.repeat(way[:, None], u.shape[1], axis=1))
                f = np.nan_to_num(f.reshape(len(u), -1), posinf=0, neginf=0)
                level[k] = f[k].mean()
                if component.mobility and u is not self.start and high[k] > low[k]:
                    slope = (weights * (high - low)) @ f.mean(axis=1) / (high[k] - low[k])
                    level[k] = np.clip(slope, *level[k] + 4 * np.ptp(f[k]) * np.array([-1, 1]))
        return level


def working_range(
    problem: Equations, reach: Sequence[Range], estimate: Estimate, cause: str
) -> Region:
    """In place of a region that cannot be proved, for that `cause`. Given bounds stand."""
    bounds, kappas, rate = [], [], estimate.rate
    for places in problem.fields.values():
        span = hull([spans[k] for k in places for spans in (estimate.ranges, reach)])
        fall = max(estimate.falls[k] for k in places)
        for each in (problem.components[k] for k in places):
            bounds.append(each.bounds or span)
            # Half is enough for stability, and without a proof more only costs accuracy.
            kappas.append(fall / 2 if each.kappa is None else each.kappa)
            rate = max(rate, _spinodal_rate(each, fall))
    return Region(bounds, kappas, rate, unmet=cause, invariant=False)


def _spinodal_rate(component: Component, curvature: float) -> float:
    """Of the wave that an energy of this curvature drives fastest against the gradient term."""
    if component.mobility is None:
        return 0.0
    angles = [np.geomspace(math.pi / n, math.pi, 200) for n in component.grid.points]
    drive = -component.mobility.symbol(angles) * (curvature + component.operator.symbol(angles))
    return _short(max(drive.max(), 0))


def _eigenvalues(matrices: Array) -> Array:
    """Of a very large matrix, the far end of each of Gershgorin's discs has to do."""
    if matrices.shape[-1] <= _VERY_MANY:
        return np.linalg.eigvals(matrices)
    return np.asarray(np.copysign(abs(matrices).sum(axis=-1), np.diagonal(matrices, 0, 1, 2)))


def _applied(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("cij,jc->ic", matrices, vectors))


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
    early, distance = 2 * len(states) // 3, abs(states - states[0])
    wanders = (distance[-1] > np.minimum(1.2 * distance[:early].max(axis=0), 1e90)).any(axis=0)
    explodes = rates[-1] > 4 * rates[:early].max(axis=0)
    size = abs(states[0]).max(axis=1, keepdims=True)
    far = wanders & (distance > 10 * np.where(size, size, 1.0)).any(axis=1)
    far |= explodes & (rates > (30 * np.nanmax(rates[0]) or np.inf))
    return np.asarray(np.isfinite(rates) & ~np.logical_or.accumulate(far))


def _short(value: float) -> float:
    return float(f"{value:.2g}") + 0.0


def _rounded(low: float, high: float) -> Range:
    digits = 1 - math.floor(math.log10(max(high - low, 1e-9 * abs(high), 1e-290) / 2))
    return round(float(low), digits) + 0.0, round(float(high), digits) + 0.0
