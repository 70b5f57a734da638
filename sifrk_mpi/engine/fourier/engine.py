"""The engine: a field in spectral space, and the sweeps that advance, load and read it.

Each stage is one spectral sweep and one physical sweep over a single work array. Between steps,
register 0 holds the state and the work array holds its N, ready for the next first stage.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sifrk_mpi.engine.clock import Clock
from sifrk_mpi.engine.fourier.axis import Axis
from sifrk_mpi.engine.fourier.decomposition import as_three_axes
from sifrk_mpi.engine.fourier.exchange import Exchange, can_share_memory, fastest_exchange
from sifrk_mpi.engine.fourier.pencils import Pencils
from sifrk_mpi.engine.fourier.physical import PhysicalSide
from sifrk_mpi.engine.fourier.spectral import SpectralSide
from sifrk_mpi.engine.memory import CACHE_LINE, padded
from sifrk_mpi.engine.pointwise import Pointwise
from sifrk_mpi.initial.field import box_shape
from sifrk_mpi.model.grid import Box
from sifrk_mpi.model.problem import Problem
from sifrk_mpi.model.stabilization import Stabilization
from sifrk_mpi.schemes.plan import NONLINEAR, Stage, StepPlan, Term

Reader = Callable[[Box], NDArray[Any]]


@dataclass(frozen=True)
class Sums:
    """This rank's part of a history row."""

    min: float
    max: float
    mean: float
    energy: float


class Engine:
    """Every method is collective. The registers hold v = u - centre - lift, where the lift is the
    harmonic field that takes unequal Dirichlet values on the walls, if there are any.
    """

    def __init__(
        self,
        problem: Problem,
        stabilization: Stabilization,
        pencils: Pencils,
        dtype: np.dtype[Any],
        registers: int,
    ) -> None:
        self._problem, self._pencils = problem, pencils
        self._centre, self._kappa = stabilization.centre, stabilization.kappa
        self.clock = Clock()
        pair = np.result_type(dtype, np.complex64)
        grid, operator = problem.grid, problem.operator
        axes = as_three_axes(list(map(Axis, grid.points, grid.boundary)), Axis(1, "periodic"))
        self._work = _work_array(pencils, pair)
        self._physical = PhysicalSide(*axes[1:], pencils, self._work.by_rows, self.clock)
        self._spectral = SpectralSide(
            axes, pencils, self._work, pair, self.clock, operator.symbol, operator.additive
        )
        self._spectral.add_registers(registers + (problem.wall_forcing is not None))
        self._pointwise = Pointwise(problem.reaction, stabilization, pair)
        self._plan: StepPlan | None = None
        self._pinned_mean: float | None = None
        self._has_n = False  # whether the work array holds the state's N
        self._lift: int | None = None  # its register
        self._lift_energy = 0.0
        if problem.wall_forcing is not None:
            self._make_lift(problem.wall_forcing, registers)

    def load(self, read: Reader) -> None:
        """Sets the state to the u that `read` gives, box by box."""
        self._fill(lambda box: read(box) - self._centre)
        lift = () if self._lift is None else (Term(self._lift, -1.0, 0.0),)
        self._spectral.sweep(_copy(Term(NONLINEAR, 1.0, 0.0), *lift, into=0), 0.0, measure=False)
        if self._problem.conserve_mass and self._spectral.holds_mean:
            self._pinned_mean = float(self._spectral.registers[0][0, 0].real)

    def blocks(self) -> Iterator[tuple[range, NDArray[Any]]]:
        """u, as this rank's part [z, y, x] of a few planes at a time. The array is reused."""
        self.clock.start()
        self._stage(_copy(Term(0, 1.0, 0.0)))
        for planes, values in self._read():
            values += self._centre
            yield planes, values.reshape(len(planes), len(self._pencils.rows), -1)

    def measure(self, time: float) -> Sums:
        self.clock.start()
        sums = self._evaluate(_copy(Term(0, 1.0, 0.0), into=0), 0.0, time, measure=True)
        assert sums
        return sums

    def step(self, plan: StepPlan, time: float, dt: float, measure: bool) -> Sums | None:
        self._inner_stages(plan, time, dt)
        return self._evaluate(plan.stages[-1], plan.shift, time + dt, measure)

    def attempt(self, plan: StepPlan, time: float, dt: float) -> float:
        """A step that leaves the state alone until `accept`. Returns the error estimate."""
        self._inner_stages(plan, time, dt)
        self._stage(plan.stages[-1], plan.shift, is_error=True)
        return float(np.max([(v.max(), -v.min()) for _, v in self._read()]))

    def accept(self, time: float, measure: bool) -> Sums | None:
        return self._evaluate(_copy(Term(1, 1.0, 0.0), into=0), 0.0, time, measure)

    def looks_finite(self) -> bool:
        """A transform spreads one bad value over all modes, so a few of them tell."""
        return bool(np.isfinite(self._spectral.registers[0][0, :8]).all())

    def close(self) -> None:
        self._physical.close()
        self._work.close()

    def _inner_stages(self, plan: StepPlan, time: float, dt: float) -> None:
        self.clock.start()
        if plan is not self._plan:
            self._plan = plan
            self._spectral.forget_stages()
        if not self._has_n:
            self._evaluate(_copy(Term(0, 1.0, 0.0)), 0.0, time, measure=False)
        for stage in plan.stages[:-1]:
            self._evaluate(stage, plan.shift, time + stage.abscissa * dt, measure=False)

    def _evaluate(self, stage: Stage, shift: float, time: float, measure: bool) -> Sums | None:
        """Forms a stage's value, and leaves its N in the work array."""
        u_lu = self._stage(stage, shift, measure)
        source = self._problem.source
        for planes, batch in self._physical.sweep(inverse=True, forward=True):
            values = None
            if source:
                values = self._rows(planes, lambda box: source(box, time))
                self.clock.charge("pointwise")
            self._pointwise.evaluate(batch, values, measure)
        self._has_n = True
        if not measure:
            return None
        low, high, total, potential = self._pointwise.take_totals()
        pencils, centre = self._pencils, self._centre
        total += centre * len(pencils.planes) * len(pencils.rows) * pencils.shape[2]
        energy = (potential - u_lu / 2) * self._problem.grid.cell_volume + self._lift_energy
        return Sums(low + centre, high + centre, total / math.prod(pencils.shape), energy)

    def _stage(
        self, stage: Stage, shift: float = 0.0, measure: bool = False, is_error: bool = False
    ) -> float:
        if self._lift is not None:
            stage = _lifted(stage, self._lift, self._kappa, add_lift=not is_error)
        # Taking the mean off f changes only the constant mode, which then stays as it was.
        mean = self._pinned_mean and (0.0 if is_error else self._pinned_mean)
        return self._spectral.sweep(stage, shift, measure, mean)

    def _read(self) -> Iterator[tuple[range, NDArray[Any]]]:
        self._has_n = False
        for planes, batch in self._physical.sweep(inverse=True, forward=False):
            batch.along_x(batch.values.from_line, inverse=True, forward=False)
            yield planes, batch.values.array
            self.clock.start()

    def _fill(self, read: Reader) -> None:
        self._has_n = False
        for planes, batch in self._physical.sweep(inverse=False, forward=True):
            batch.values.array[...] = self._rows(planes, read)
            batch.along_x(batch.values.to_line, inverse=False, forward=True)

    def _rows(self, planes: range, read: Reader) -> NDArray[Any]:
        box = self._pencils.box(planes)
        shape = box_shape(box)
        return np.broadcast_to(read(box), shape).reshape(-1, shape[-1])

    def _make_lift(self, forcing: Reader, register: int) -> None:
        """Solves L g + forcing = 0. The energy of u is then that of v plus that of g."""
        spectral = self._spectral
        self._fill(forcing)
        spectral.sweep(_copy(Term(NONLINEAR, 1.0, 0.0), into=register), 0.0, measure=False)
        spectral.apply(spectral.registers[register], lambda b, eigenvalue: -b / eigenvalue)
        g_lg = spectral.sweep(_copy(Term(register, 1.0, 0.0)), 0.0, measure=True)
        self._lift_energy = g_lg / 2 * self._problem.grid.cell_volume
        self._lift_energy += self._problem.wall_energy * spectral.holds_mean
        self._lift = register


def _work_array(pencils: Pencils, dtype: np.dtype[Any]) -> Exchange:
    """[z, x mode × y mode], split by planes or by columns over the ranks along z."""
    nz, ny, _ = pencils.shape
    columns, unit = len(pencils.x_modes) * ny, CACHE_LINE // dtype.itemsize
    if columns < 8 * unit * pencils.along_z.size:
        unit = 1
    else:
        columns = padded(columns, dtype)
    nbytes = nz * columns * dtype.itemsize * pencils.along_y.size
    shared = can_share_memory(pencils.along_z, nbytes)
    return fastest_exchange(pencils.along_z, (nz, 1, columns), dtype, shared, unit)


def _copy(*terms: Term, into: int | None = None) -> Stage:
    return Stage(terms, () if into is None else ((into, terms),), 0.0)


def _lifted(stage: Stage, lift: int, kappa: float, add_lift: bool) -> Stage:
    """The stage for v = u - lift: N was formed with κu instead of κv, and the points need u."""

    def corrected(terms: tuple[Term, ...]) -> tuple[Term, ...]:
        from_n = (t for t in terms if t.source == NONLINEAR)
        return (*terms, *(replace(t, source=lift, weight=-kappa * t.weight) for t in from_n))

    stores = tuple((register, corrected(terms)) for register, terms in stage.stores)
    value = corrected(stage.value) + (Term(lift, 1.0, 0.0),) * add_lift
    return replace(stage, value=value, stores=stores)
