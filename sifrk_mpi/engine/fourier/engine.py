"""The Fourier engine: a field in spectral space, and the sweeps that advance, load and read it.

Each stage is one spectral sweep and one physical sweep over a single work array. Between steps,
register 0 holds the state and the work array holds its N, ready for the next first stage.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from sifrk_mpi.engine.clock import Clock
from sifrk_mpi.engine.contract import Reader, Sums, Task
from sifrk_mpi.engine.fourier.axis import Axis
from sifrk_mpi.engine.fourier.decomposition import as_three_axes
from sifrk_mpi.engine.fourier.exchange import Exchange, can_share_memory, fastest_exchange
from sifrk_mpi.engine.fourier.pencils import Pencils
from sifrk_mpi.engine.fourier.physical import PhysicalSide
from sifrk_mpi.engine.fourier.spectral import SpectralSide
from sifrk_mpi.engine.memory import CACHE_LINE, padded
from sifrk_mpi.engine.pointwise.operations import Pointwise
from sifrk_mpi.formula.tree import Array
from sifrk_mpi.initial.field import box_shape
from sifrk_mpi.model.stabilization import Stabilization
from sifrk_mpi.schemes.plan import NONLINEAR, Stage, StepPlan, Term, merged


class FourierEngine:
    """The registers hold v = u - centre - lift, where the lift is the harmonic field that takes
    unequal Dirichlet values on the walls, if there are any.
    """

    def __init__(
        self,
        task: Task,
        stabilization: Stabilization,
        comm: MPI.Intracomm,
        process_grid: Sequence[int],
    ) -> None:
        (self._component,), (limits,) = task.components, stabilization.limits
        self._centre, self._plan = limits.centre, task.plan
        grid, operator = task.grid, self._component.operator
        self._pencils = pencils = Pencils(comm, grid.points, process_grid)
        self.box, self.clock = pencils.box(pencils.planes), Clock()
        pair = np.result_type(task.dtype, np.complex64)
        axes = as_three_axes(list(map(Axis, grid.points, grid.boundary)), Axis(1, "periodic"))
        self._work = _work_array(pencils, pair)
        self._physical = PhysicalSide(*axes[1:], pencils, self._work.by_rows, self.clock)
        self._spectral = SpectralSide(
            axes, pencils, self._work, pair, self.clock, operator.symbol, operator.additive
        )
        forcing, registers = self._component.wall_forcing, task.plan.registers
        self._spectral.add_registers(registers + (forcing is not None))
        self._pointwise = Pointwise(task, stabilization)
        self._pinned_mean: float | None = None
        self._has_n = False  # whether the work array holds the state's N
        self._put_off: Stage | None = None  # a splitting's last stage: the state is its value
        self._lift: int | None = None  # its register
        self._lift_energy = 0.0
        if forcing is not None:
            self._make_lift(forcing, registers)

    def load(self, read: Sequence[Reader]) -> None:
        self._fill(lambda box: read[0](box) - self._centre)
        lift = () if self._lift is None else (Term(self._lift, -1.0, 0.0),)
        self._spectral.sweep(_copy(Term(NONLINEAR, 1.0, 0.0), *lift, into=0), 0.0, measure=False)
        if self._component.conserve_mass and self._spectral.holds_mean:
            self._pinned_mean = float(self._spectral.registers[0][0, 0].real)

    def blocks(self) -> Iterator[Array]:
        self.clock.start()
        self._stage(self._state())
        for values in self._read():
            values += self._centre
            yield values

    def measure(self, time: float) -> Sums:
        self.clock.start()
        sums = self._conclude(self._state(), time, measure=True)
        assert sums
        return sums

    def step(self, plans: Sequence[StepPlan], time: float, dt: float, measure: bool) -> Sums | None:
        last = self._inner_stages(plans[0], time, dt)
        if plans[0].splits and not measure:
            self._put_off = last
            return None
        return self._conclude(last, time + dt, measure)

    def attempt(self, plans: Sequence[StepPlan], time: float, dt: float) -> Array:
        self._stage(self._inner_stages(plans[0], time, dt), is_error=True)
        return np.array([np.max([(v.max(), -v.min()) for v in self._read()])])

    def accept(self, time: float, measure: bool) -> Sums | None:
        return self._conclude(_copy(Term(1, 1.0, 0.0), into=0), time, measure)

    def looks_finite(self) -> bool:
        """A transform spreads one bad value over all modes, so a few of them tell."""
        if self._put_off:
            return bool(np.isfinite(self._work.by_rows[:, 0, 0]).all())
        return bool(np.isfinite(self._spectral.registers[0][0, :8]).all())

    def close(self) -> None:
        self._physical.close()
        self._work.close()
        self._pencils.close()

    def _state(self) -> Stage:
        """The stage whose value is the state, which it leaves in register 0."""
        stage, self._put_off = self._put_off, None
        return stage or _copy(Term(0, 1.0, 0.0), into=0)

    def _inner_stages(self, plan: StepPlan, time: float, dt: float) -> Stage:
        """Carries out all stages but the last, and returns that."""
        self.clock.start()
        if plan is not self._plan:
            self._plan = plan
            self._spectral.forget_stages()
        *stages, last = plan.stages
        if self._put_off:
            stages[0] = merged(self._state(), stages[0])
        elif not (self._has_n or plan.splits):
            self._evaluate(self._state(), time)
        for stage in stages:
            self._evaluate(stage, time + stage.abscissa * dt)
        return last

    def _conclude(self, stage: Stage, time: float, measure: bool) -> Sums | None:
        """Forms the state. Unless the scheme splits, the next step will start from its N."""
        u_lu = self._evaluate(stage, time, measure, operate=not self._plan.splits)
        if not measure:
            return None
        gradient = self._lift_energy - u_lu / 2 * self._component.grid.cell_volume
        return self._pointwise.take_sums(self.box, gradient * self._component.energy_weight)

    def _evaluate(
        self, stage: Stage, time: float, measure: bool = False, operate: bool = True
    ) -> float:
        """Forms a stage's value, and leaves its N or its flow in the work array."""
        u_lu, pointwise = self._stage(stage, measure), self._pointwise
        self._has_n = operate
        if not (operate or measure):
            return u_lu
        pointwise.prepare(time, [self._plan.kappa], stage.flow)
        for planes, batch in self._physical.sweep(inverse=True, forward=operate):
            box = self._pencils.box(planes)
            if pointwise.is_compiled(measure):
                if pointwise.uses_cells:
                    batch.locate(box)
                visits = [pointwise.measurement(batch.lines)] if measure else []
                visits += [pointwise.operation(batch.lines)] if operate else []
                batch.along_x(*visits, inverse=True, forward=operate)
                continue
            batch.along_x(batch.values.from_line, inverse=True, forward=False)
            v = batch.values.array.reshape(1, *box_shape(box))
            pointwise.on_arrays(v, box, measure, operate)
            self.clock.charge("pointwise")
            if operate:
                batch.along_x(batch.values.to_line, inverse=False, forward=True)
        return u_lu

    def _stage(self, stage: Stage, measure: bool = False, is_error: bool = False) -> float:
        plan = self._plan
        if self._lift is not None:
            share = 1.0 if plan.splits else plan.kappa
            stage = _lifted(stage, self._lift, share, add_lift=not is_error)
        # Taking the mean off f changes only the constant mode, which then stays as it was.
        mean = self._pinned_mean and (0.0 if is_error else self._pinned_mean)
        return self._spectral.sweep(stage, plan.shift, measure, mean)

    def _read(self) -> Iterator[Array]:
        self._has_n = False
        for planes, batch in self._physical.sweep(inverse=True, forward=False):
            batch.along_x(batch.values.from_line, inverse=True, forward=False)
            yield batch.values.array.reshape(1, *box_shape(self._pencils.box(planes)))
            self.clock.start()

    def _fill(self, read: Reader) -> None:
        self._has_n = False
        for planes, batch in self._physical.sweep(inverse=False, forward=True):
            box = self._pencils.box(planes)
            batch.values.array.reshape(box_shape(box))[...] = read(box)
            batch.along_x(batch.values.to_line, inverse=False, forward=True)

    def _make_lift(self, forcing: Reader, register: int) -> None:
        """Solves L g + forcing = 0. The energy of u is then that of v plus that of g."""
        spectral = self._spectral
        self._fill(forcing)
        spectral.sweep(_copy(Term(NONLINEAR, 1.0, 0.0), into=register), 0.0, measure=False)
        spectral.apply(spectral.registers[register], lambda b, eigenvalue: -b / eigenvalue)
        g_lg = spectral.sweep(_copy(Term(register, 1.0, 0.0)), 0.0, measure=True)
        self._lift_energy = g_lg / 2 * self._component.grid.cell_volume
        self._lift_energy += self._component.wall_energy * spectral.holds_mean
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


def _lifted(stage: Stage, lift: int, share: float, add_lift: bool) -> Stage:
    """The stage for v = u - lift: the points need u, and gave back `share` lifts too many."""

    def corrected(terms: tuple[Term, ...]) -> tuple[Term, ...]:
        from_n = (t for t in terms if t.source == NONLINEAR)
        return (*terms, *(replace(t, source=lift, weight=-share * t.weight) for t in from_n))

    stores = tuple((register, corrected(terms)) for register, terms in stage.stores)
    value = corrected(stage.value) + (Term(lift, 1.0, 0.0),) * add_lift
    return replace(stage, value=value, stores=stores)
