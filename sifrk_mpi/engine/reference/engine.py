"""Carries out plans on whole NumPy arrays, always in float64."""

import math
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np

from sifrk_mpi.core.arrays import Array, Box, Reader
from sifrk_mpi.engine.clock import Clock
from sifrk_mpi.engine.contract import Sums, Task
from sifrk_mpi.engine.pointwise.arrays import ArrayOperations
from sifrk_mpi.engine.reference.modes import along_axes, axis_modes, phi
from sifrk_mpi.engine.reference.stencils import StencilArrays
from sifrk_mpi.model.bounds.stabilization import Stabilization
from sifrk_mpi.model.operators import Laplace
from sifrk_mpi.schemes.plan import NONLINEAR, Flow, StepPlan, Term


class Register(NamedTuple):
    values: Array
    shares: Array
    """For each component, how many times it holds the boundary data."""
    time: float
    """To which L has carried it."""


class ReferenceEngine:
    """Arrays are [component, z, y, x].

    Where L has constant coefficients, the state is the modes of u - centre - g. The lift g solves
    L g + b = 0, where b is what unequal Dirichlet values add to L u. Otherwise it is u - centre.
    """

    def __init__(self, task: Task, stabilization: Stabilization) -> None:
        self._task, self.clock = task, Clock()
        grid, components = task.grid, task.components
        self.box = tuple(slice(0, n) for n in grid.shape)
        self._pointwise = ArrayOperations(components, stabilization)
        self._stencils = StencilArrays(task, stabilization)
        self._centres = self._by_component([limits.centre for limits in stabilization.limits])
        self._has_modes = not (task.plan.explicit or self._stencils.formulas.operators)
        zeros = np.zeros((len(components), *grid.shape))
        self._eigenvalues, self._mobility, self._forcing = zeros.copy(), zeros + 1, zeros.copy()
        if self._has_modes:
            angles, self._modes = zip(*map(axis_modes, grid.points, grid.walls), strict=True)
            angles = np.ix_(*angles[::-1])[::-1]
            self._waves = -Laplace((1.0,) * grid.ndim, grid.spacing).symbol(angles)
            for k, each in enumerate(components):
                self._eigenvalues[k] = each.operator.symbol(angles)
                self._mobility[k] = -each.mobility.symbol(angles) if each.mobility else 1
                self._forcing[k] = each.wall_forcing(self.box) if each.wall_forcing else 0
        self._forcing = self._to_modes(self._forcing)
        self._lift = self._forcing / np.where(self._eigenvalues, -self._eigenvalues, np.inf)
        self._state = self._attempted = zeros
        self._plans: Sequence[StepPlan] = ()
        self._factors: dict[tuple[float, int], Array] = {}

    def load(self, read: Sequence[Reader]) -> None:
        u = np.array([np.broadcast_to(each(self.box), self._task.grid.shape) for each in read])
        self._inside = (
            np.isfinite(u[0]) if self._task.components[0].in_domain else np.ones(u[0].shape, bool)
        )
        self._stencils.load(u)
        self._state = self._to_modes(u - self._centres) - self._lift

    def edit(self, change: Callable[[Box, Array], None]) -> None:
        u = self._at_points(self._state) + self._centres
        change(self.box, u)
        self.load([each.__getitem__ for each in u])

    def blocks(self) -> Iterator[Array]:
        yield (self._at_points(self._state) + self._centres).astype(self._task.dtype)

    def step(
        self, plans: Sequence[StepPlan], time: float, dt: float, measure: bool, number: int = 0
    ) -> Sums | None:
        self._stencils.step = number, dt
        self._state = self._stages(plans, time, dt)[1][0].values
        return self.measure(time + dt) if measure else None

    def attempt(self, plans: Sequence[StepPlan], time: float, dt: float) -> Array:
        estimate, registers = self._stages(plans, time, dt)
        self._attempted = registers[1].values
        return np.asarray(np.abs(self._to_cells(estimate))[:, self._inside].max(axis=1, initial=0))

    def accept(self, time: float, measure: bool) -> Sums | None:
        self._state, self._attempted = self._attempted, self._state
        return self.measure(time) if measure else None

    def measure(self, time: float) -> Sums:
        task, inside, formulas = self._task, self._inside, self._stencils.formulas
        whole = self._at_points(self._state) + self._centres
        u, v, volume = whole[:, inside], (whole - self._centres)[:, inside], task.grid.cell_volume
        at = [np.broadcast_to(each, inside.shape)[inside] for each in task.grid.coordinates()]
        with np.errstate(all="ignore"):
            energy = volume * self._pointwise.potential(v, at, time)
            if formulas.energy is None:
                energy += self._quadratic_energy()
            else:
                energy += volume * self._stencils([formulas.energy], whole, time)[0, inside].sum()
            if formulas.monitors:
                values = self._stencils(formulas.monitors, whole, time)[:, inside]
                peaks = np.fmax.reduce(values, axis=1, initial=-math.inf)
            else:
                peaks = self._pointwise.peaks(task.monitors, v, at, time)
            return Sums(u.min(axis=1), u.max(axis=1), u.mean(axis=1), float(energy), peaks)

    def looks_finite(self) -> bool:
        return bool(np.isfinite(self._state[:, self._inside]).all())

    def close(self) -> None:
        self._factors.clear()

    def _quadratic_energy(self) -> float:
        """-½ (v, L v) - (v, b) + a constant."""
        modes, volume = self._state + self._lift, self._task.grid.cell_volume
        parts = -(modes * (self._eigenvalues * modes / 2 + self._forcing)).reshape(len(modes), -1)
        sums = zip(self._task.components, parts.sum(axis=1).tolist(), strict=True)
        return float(sum(each.energy_weight * (volume * s + each.wall_energy) for each, s in sums))

    def _stages(
        self, plans: Sequence[StepPlan], time: float, dt: float
    ) -> tuple[Array, dict[int, Register]]:
        """The last stage's value, and the registers after it."""
        if plans is not self._plans:
            self._plans, self._factors = plans, {}
            self._kappas = self._by_component([plan.kappa for plan in plans])
            self._shifts = self._by_component([plan.shift for plan in plans])
            orders = enumerate(np.transpose([plan.damping for plan in plans]), 1)
            self._damping = sum(self._by_component(c) * self._waves**j for j, c in orders)
        registers = {0: Register(self._state, np.ones_like(self._kappas), time)}
        with np.errstate(all="ignore"):
            if not plans[0].splits:
                registers[NONLINEAR] = self._nonlinear(registers[0], time, None)
            for n, stages in enumerate(zip(*(plan.stages for plan in plans), strict=True), 1):
                rows = [[stage.value, *(terms for _, terms in stage.stores)] for stage in stages]
                sums = {each: self._sum(each, registers) for each in {*zip(*rows, strict=True)}}
                value, *stored = (sums[each] for each in zip(*rows, strict=True))
                registers |= {
                    at: new for (at, _), new in zip(stages[0].stores, stored, strict=True)
                }
                if n < len(plans[0].stages):
                    now = time + stages[0].abscissa * dt
                    registers[NONLINEAR] = self._nonlinear(value, now, stages[0].flow)
        return value.values, registers

    def _sum(self, sums: Sequence[Sequence[Term]], registers: dict[int, Register]) -> Register:
        """Σ weight × φ(span (G (L - shift) - damping)) × source, from each component's terms."""
        total, total_share = np.zeros_like(self._state), np.zeros_like(self._kappas)
        for terms in zip(*sums, strict=True):
            key = span, order = terms[0].span, terms[0].phi
            if key not in self._factors:
                rates = self._mobility * (self._eigenvalues - self._shifts) - self._damping
                self._factors[key] = phi(order, span * rates)
            source, shares, time = registers[terms[0].source]
            if self._stencils.formulas.operators:
                each = enumerate(zip(source, shares.ravel().tolist(), strict=True))
                source = np.array(
                    [self._stencils.diffused(k, v, span, share, time) for k, (v, share) in each]
                )
            weights = self._by_component([term.weight for term in terms])
            total += weights * self._factors[key] * source
            total_share += weights * np.exp(-span * self._shifts) * shares
        return Register(total, total_share, time + span)

    def _nonlinear(self, value: Register, time: float, flow: Flow | None) -> Register:
        """G (κv + N) + damping × v, or else the flow's result."""
        v = self._at_points(state := value.values)
        if flow:
            h = flow.span / flow.substeps

            def slopes(start: float, stage: list[Array], abscissa: Fraction) -> list[Array]:
                return [self._slope(stage[0], start + float(abscissa) * h)]

            for n in range(flow.substeps):
                (v,) = Flow.substep(partial(slopes, time + n * h), [v], h)
            return value._replace(values=self._to_modes(v) - self._lift)
        f = self._slope(v, time)
        for each, component in zip(f, self._task.components, strict=True):
            if component.conserve_mass:
                each -= each.mean()
        modes = self._mobility * (self._to_modes(f) + self._kappas * state)
        return Register(modes + self._damping * state, self._kappas, value.time)

    def _slope(self, v: Array, time: float) -> Array:
        if rates := self._stencils.formulas.rates:
            return self._stencils(rates, v + self._centres, time)
        return self._pointwise.slope(v, self._task.grid.coordinates(), time)

    def _at_points(self, state: Array) -> Array:
        """u - centre."""
        return self._to_cells(state + self._lift)

    def _to_modes(self, values: Array) -> Array:
        return along_axes(self._modes, values) if self._has_modes else values

    def _to_cells(self, modes: Array) -> Array:
        return along_axes([each.T for each in self._modes], modes) if self._has_modes else modes

    def _by_component(self, numbers: Sequence[float]) -> Array:
        return np.reshape(numbers, (-1, *[1] * self._task.grid.ndim))
