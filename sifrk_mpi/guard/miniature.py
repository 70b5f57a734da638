"""The equations on a sample, and an engine that takes any scheme's steps on it by NumPy."""

import math
from collections.abc import Sequence
from functools import lru_cache, reduce
from operator import add

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.guard.samples import Sample
from sifrk_mpi.guard.slopes import Slopes
from sifrk_mpi.model.bounds.stabilization import Limits
from sifrk_mpi.model.equations import Component
from sifrk_mpi.schemes.plan import NONLINEAR, Flow, StepPlan

_VALUES_PER_UNIT = 1500  # NumPy takes as long over these as it does to begin an operation.
_SERIES_BELOW = 0.02


class OutOfWork(Exception):
    pass


class Budget:
    """Counts operations on small arrays, so that a verdict never depends on the machine's speed."""

    def __init__(self, operations: float) -> None:
        self.left = operations

    def spend(self, operations: float, values: int = 0) -> None:
        self.left -= operations * (1 + values / _VALUES_PER_UNIT)
        if self.left < 0:
            raise OutOfWork


def phi_functions(z: Array, highest: int) -> list[Array]:
    """exp(z), φ_1(z), ... for z <= 0."""
    found = [np.exp(z)]
    if highest:
        small = z > -_SERIES_BELOW
        near, far = np.where(small, z, 0), np.where(small, -1, z)
    for k in range(1, highest + 1):
        a, b, c, d = (1 / math.factorial(k + n) for n in range(4))
        series = a + near * (b + near * (c + near * d))
        found.append(np.where(small, series, (found[-1] - 1 / math.factorial(k - 1)) / far))
    return found


class Miniature:
    """A state is the modes of u - centre - lift, as [component, run, mode].

    The lift is the field that L leaves at rest between the walls.
    """

    def __init__(
        self,
        sample: Sample,
        components: Sequence[Component],
        limits: Sequence[Limits],
        slopes: Slopes,
        budget: Budget,
    ) -> None:
        self.mesh = mesh = sample.mesh
        self.slopes, self.budget = slopes, budget
        operators = {id(each.operator): each.operator for each in components}
        spectra = {key: mesh.eigenvalues(operator) for key, operator in operators.items()}
        self.eigenvalues = np.array([[spectra[id(each.operator)]] for each in components])
        self.mobility = np.ones_like(self.eigenvalues)
        self.conserved = np.array([each.mobility is not None for each in components])
        self._kept_means = [k for k, each in enumerate(components) if each.conserve_mass]
        forcing = np.zeros_like(self.eigenvalues)
        for k, component in enumerate(components):
            if component.mobility:
                self.mobility[k] = -mesh.eigenvalues(component.mobility)
            if "dirichlet" in sum(mesh.grid.walls, ()):
                forcing[k] = mesh.wall_forcing(component, limits[k].centre)
        lift = mesh.to_modes(forcing) / np.where(self.eigenvalues, -self.eigenvalues, 1)
        self.kappas = np.reshape([each.kappa for each in limits], (-1, 1, 1))
        self._base = mesh.to_cells(lift) + np.reshape([each.centre for each in limits], (-1, 1, 1))
        self.start = self.state(sample.data[:, np.newaxis])

    def values(self, state: Array) -> Array:
        return np.asarray(self.mesh.to_cells(state) + self._base)

    def state(self, values: Array) -> Array:
        return self.mesh.to_modes(values - self._base)

    def slope(self, values: Array, time: float) -> Array:
        self.budget.spend(self.slopes.operations, values[0].size)
        self.budget.spend(20, values.size)
        return self.slopes(values, self.mesh.coordinates, time)

    def nonlinear(self, slope: Array, state: Array, kappas: Array) -> Array:
        """The modes of G (κv + f)."""
        modes: Array = self.mobility * (self.mesh.to_modes(slope) + kappas * state)
        for k in self._kept_means:
            modes[k, :, 0] = kappas[k, 0] * state[k, :, 0]
        return modes


class TinyEngine:
    """Takes steps as a real engine does, by the same plans."""

    def __init__(self, miniature: Miniature) -> None:
        self._miniature = miniature
        self.state = self._attempted = miniature.start
        self._plans: Sequence[StepPlan] = ()

    def step(self, plans: Sequence[StepPlan], time: float, dt: float, measure: bool) -> None:
        self.state = self._stages(plans, time, dt)[1][0]

    def attempt(self, plans: Sequence[StepPlan], time: float, dt: float) -> Array:
        estimate, registers = self._stages(plans, time, dt)
        self._attempted = registers[1]
        return np.asarray(np.abs(self._miniature.mesh.to_cells(estimate)).max(axis=(1, 2)))

    def accept(self, time: float, measure: bool) -> None:
        self.state = self._attempted

    def _stages(
        self, plans: Sequence[StepPlan], time: float, dt: float
    ) -> tuple[Array, dict[int, Array]]:
        miniature = self._miniature
        if plans is not self._plans:
            self._plans, self._sums = plans, self._tabulated(plans)
            self._kappas = np.reshape([plan.kappa for plan in plans], (-1, 1, 1))

        def operated(state: Array, abscissa: float, flow: Flow | None) -> Array:
            values, now = miniature.values(state), time + abscissa * dt
            if flow:
                return miniature.state(self._flowed(values, now, flow))
            return miniature.nonlinear(miniature.slope(values, now), state, self._kappas)

        registers, stages = {0: self.state}, plans[0].stages
        if not plans[0].splits:
            registers[NONLINEAR] = operated(self.state, 0.0, None)
        for stage, sums in zip(stages, self._sums, strict=True):
            miniature.budget.spend(2 * sum(map(len, sums)), self.state.size)
            value, *stored = (
                reduce(add, (m * registers[source] for source, m in each)) for each in sums
            )
            registers |= {at: new for (at, _), new in zip(stage.stores, stored, strict=True)}
            if stage is not stages[-1]:
                registers[NONLINEAR] = operated(value, stage.abscissa, stage.flow)
        return value, registers

    def _tabulated(self, plans: Sequence[StepPlan]) -> list[list[list[tuple[int, Array]]]]:
        """For each stage its value and then its stores, as sources and their multipliers."""
        miniature = self._miniature
        shifts = np.reshape([plan.shift for plan in plans], (-1, 1, 1))
        rates = miniature.mobility * (miniature.eigenvalues - shifts)
        sums = [[[s.value, *(t for _, t in s.stores)] for s in plan.stages] for plan in plans]
        highest = max(term.phi for stage in sums[0] for terms in stage for term in terms)

        @lru_cache
        def functions(span: float) -> list[Array]:
            miniature.budget.spend(5 + 15 * highest, rates.size)
            return phi_functions(span * rates, highest)

        def multiplier(i: int, j: int, n: int) -> tuple[int, Array]:
            miniature.budget.spend(12 + len(plans) / 4)
            term, weights = sums[0][i][j][n], np.array([each[i][j][n].weight for each in sums])
            return term.source, weights.reshape(-1, 1, 1) * functions(term.span)[term.phi]

        return [
            [[multiplier(i, j, n) for n in range(len(terms))] for j, terms in enumerate(stage)]
            for i, stage in enumerate(sums[0])
        ]

    def _flowed(self, u: Array, time: float, flow: Flow) -> Array:
        """The flow's own substeps, but several at once where both ways are nearly exact."""
        slope, substep = self._miniature.slope, flow.span / flow.substeps
        done, count = 0, 1
        while count := min(count, flow.substeps - done):
            h, start = count * substep, time + done * substep
            first = slope(u, start)
            second = slope(u + h * first, start + h)
            change = (
                h / 6 * (first + second + 4 * slope(u + h / 4 * (first + second), start + h / 2))
            )
            if flow.substeps == 1:
                return np.asarray(u + change)
            self._miniature.budget.spend(25, u.size)
            size = np.abs(change).max(axis=(1, 2))
            bend = h * np.abs(second - first).max(axis=(1, 2))
            rest = 1e-7 * np.abs(u).max(axis=(1, 2))
            if count > 1 and not (bend <= 0.3 * size + rest).all():
                count //= 2
                continue
            u, done = u + change, done + count
            if (size * (flow.substeps - done) <= 1e-3 * rest * count).all():
                break
            count *= 2 if (bend <= 0.12 * size + rest / 4).all() else 1
        return u
