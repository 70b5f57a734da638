"""The Fourier engine: fields in spectral space, and the sweeps that advance, load and read them.

Each stage is one spectral sweep and one physical sweep over a single work array. Between steps,
register 0 holds the state and the work array holds its N, ready for the next first stage.

Stencils need the field whole at the points. For them the physical sweep is cut in two, with a copy
of the field and a trade of its ghosts between the halves.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from sifrk_mpi.core.arrays import Array, Box, Reader, box_shape
from sifrk_mpi.engine.clock import Clock
from sifrk_mpi.engine.contract import Sums, Task
from sifrk_mpi.engine.exchange_check import require_intact
from sifrk_mpi.engine.fourier.decomposition import as_three_axes, message_count, work_columns
from sifrk_mpi.engine.fourier.fftw import require_fftw
from sifrk_mpi.engine.fourier.pencils import Pencils
from sifrk_mpi.engine.fourier.physical import Batch, PhysicalSweep
from sifrk_mpi.engine.fourier.spectral import Instruction, Role, SpectralSweep
from sifrk_mpi.engine.fourier.transforms import AxisTransform
from sifrk_mpi.engine.fourier.transpose.base import Transpose
from sifrk_mpi.engine.fourier.transpose.messages import by_messages
from sifrk_mpi.engine.fourier.transpose.shared_memory import Node
from sifrk_mpi.engine.pointwise.operations import Pointwise
from sifrk_mpi.engine.stencil.formulas import Formulas
from sifrk_mpi.engine.stencil.operations import StencilOperations
from sifrk_mpi.model.bounds.stabilization import Stabilization
from sifrk_mpi.schemes.plan import NONLINEAR, Flow, Stage, StepPlan, Term, merged

Stages = Sequence[Stage]  # the same stage of each component's plan
_MOST_GROWTH = 3  # e-foldings of the rounding errors that N cannot see


class FourierEngine:
    def __init__(
        self,
        task: Task,
        stabilization: Stabilization,
        comm: MPI.Intracomm,
        process_grid: Sequence[int],
    ) -> None:
        for component, limits in zip(task.components, stabilization.limits, strict=True):
            if (walls := component.wall_values) and limits.centre != (
                walls[0] if len(walls) == 1 else 0
            ):
                raise ValueError("the centre must be the walls' one value, or 0 if they differ")
        pair = np.result_type(task.dtype, np.complex64)
        require_fftw(pair, comm)
        grid, self._count = task.grid, len(task.components)
        self._plans: Sequence[StepPlan] = [task.plan] * self._count
        self._pencils = pencils = Pencils(comm, grid.points, process_grid)
        self.box, self.clock = pencils.box(pencils.planes), Clock()
        axes = as_three_axes(list(map(AxisTransform, grid.points, grid.walls)), AxisTransform(1))
        with closing(Node(comm)) as node:
            self._work = _work_array(pencils, node, self._count, pair)
            self._physical = PhysicalSweep(*axes[1:], pencils, self._work, node, self.clock)
        self._transposes = [*self._physical.transposes, self._work]
        delivered = [transpose.delivers_pattern() for transpose in self._transposes]
        self._formulas = formulas = Formulas(task, stabilization)
        self._stencils: StencilOperations | None = None
        if formulas.are_needed:
            self._stencils = StencilOperations(task, formulas, comm, self.box, self.clock)
            delivered.append(self._stencils.ghosts.delivers_pattern())
            self._at_points = self._stencils.zeros(self._count)
        require_intact(all(delivered), "a test of the transposes", comm, self.close)
        self._spectral = SpectralSweep(task, axes, pencils, self._work, self.clock)
        self._spectra = self._spectral.spectra
        self._pointwise = Pointwise(formulas.pointwise_task, stabilization)
        self._cells = math.prod(box_shape(self.box)), math.prod(grid.points)
        self._totals: dict[str, float] = {}  # of the last measurement by stencils
        self._growth = 0.0  # of such errors, since the state came from the points
        self._has_n = False  # whether the work array holds the state's N
        # A splitting's last half step waits to fuse with the next: exp(aL) exp(bL) = exp((a + b)L).
        self._deferred: Stages | None = None
        forcings = [component.wall_forcing for component in task.components]
        if any(forcings):
            self._fill([forcing or _zeros for forcing in forcings])
            for spectrum in self._spectra:
                spectrum.make_lift()

    def load(self, read: Sequence[Reader]) -> None:
        centres = self._pointwise.centres.tolist()
        self._fill([partial(_minus, *each) for each in zip(read, centres, strict=True)])

    def blocks(self) -> Iterator[Array]:
        self.clock.start()
        self._spectral_sweep(self._state_stages())
        self._work.finish()  # The caller may take its time, and make collective calls.
        for values in self._read():
            for component, centre in zip(values, self._pointwise.centres.tolist(), strict=True):
                component += centre
            yield values

    def edit(self, change: Callable[[Box, Array], None]) -> None:
        self.clock.start()
        self._spectral_sweep(self._state_stages())
        self._has_n = False
        for box, batch in self._physical.batches(inverse=True, forward=True):
            self._pointwise.edit(change, box, batch.values())
            self._keep(batch)
            batch.write_values()
        self._take_as_state()

    def measure(self, time: float) -> Sums:
        self.clock.start()
        sums = self._finish_step(self._state_stages(), time, measure=True)
        assert sums
        return sums

    def step(
        self, plans: Sequence[StepPlan], time: float, dt: float, measure: bool, number: int = 0
    ) -> Sums | None:
        if self._stencils:
            self._stencils.begin_step(number, dt)
        last = self._inner_stages(plans, time, dt)
        if plans[0].splits and not measure:
            self._deferred = last
            return None
        return self._finish_step(last, time + dt, measure)

    def attempt(self, plans: Sequence[StepPlan], time: float, dt: float) -> Array:
        self._spectral_sweep(self._inner_stages(plans, time, dt), role="error")
        largest = np.zeros(self._count)
        for values in self._read():
            flat = values.reshape(self._count, -1)
            largest = np.maximum(largest, np.maximum(flat.max(axis=1), -flat.min(axis=1)))
        return largest

    def accept(self, time: float, measure: bool) -> Sums | None:
        return self._finish_step([_ACCEPT] * self._count, time, measure)

    def looks_finite(self) -> bool:
        """A transform spreads one bad value over all modes, so a few of them tell."""
        if self._deferred:
            return bool(np.isfinite(self._work.by_rows[:, :, 0, 0]).all())
        return bool(np.isfinite([each.registers[0][0, :8] for each in self._spectra]).all())

    def close(self) -> None:
        for transpose in self._transposes:
            transpose.close()
        if self._stencils:
            self._stencils.close()
        self._pencils.close()

    def _state_stages(self) -> Stages:
        """The stages that give the state and store it in register 0: a deferred one, or a copy."""
        stages, self._deferred = self._deferred, None
        return stages or [_KEEP] * self._count

    def _inner_stages(self, plans: Sequence[StepPlan], time: float, dt: float) -> Stages:
        """Carries out all stages but the last, and returns that."""
        self.clock.start()
        # In a pattern's equation only N checks the growth by L. The way through the points drops
        # whatever is no part of a real field, and a splitting takes that way in every stage.
        if self._growth > _MOST_GROWTH and not plans[0].splits:
            self.edit(lambda *_: None)
        self._growth += dt * self._spectral.redundant_growth
        if any(new.kappa != old.kappa for new, old in zip(plans, self._plans, strict=True)):
            self._has_n = False  # as at the first step: the task's plan does not know κ
        self._plans = plans
        *inner, last = zip(*(plan.stages for plan in plans), strict=True)
        if self._deferred:
            inner[0] = tuple(map(merged, self._state_stages(), inner[0]))
        elif not (self._has_n or plans[0].splits):
            self._evaluate(self._state_stages(), time)
        for stages in inner:
            self._evaluate(stages, time + stages[0].abscissa * dt)
        return last

    def _finish_step(self, stages: Stages, time: float, measure: bool) -> Sums | None:
        """Forms the state. The next step will start from its N, unless it splits or draws noise."""
        operate = not (self._plans[0].splits or self._formulas.is_noisy)
        self._evaluate(stages, time, measure, operate)
        if not measure:
            return None
        gradient = 0.0
        if "energy" not in self._totals:
            gradient = sum(spectrum.gradient_energy() for spectrum in self._spectra)
        sums = self._pointwise.take_sums(*self._cells, gradient)
        return self._stencils.completed(sums, self._totals) if self._stencils else sums

    def _evaluate(
        self, stages: Stages, time: float, measure: bool = False, operate: bool = True
    ) -> None:
        """Forms a stage's value, and leaves its N or its flow in the work array."""
        self._spectral_sweep(stages, measure, "value" if operate or measure else "store")
        self._has_n, stencils, flow = operate, self._stencils, stages[0].flow
        if not (operate or measure):
            return
        by_stencils = operate and bool(self._formulas.stencils.rates)
        kappas = [plan.kappa for plan in self._plans]
        self._pointwise.prepare(time, kappas, None if by_stencils else flow)
        keep = by_stencils or (measure and self._formulas.measures)
        self._pointwise_sweep(measure, keep, operate and not by_stencils)
        if stencils and measure:
            self._totals = stencils.measure(self._at_points, time)
        if stencils and by_stencils:
            self._stencil_sweep(stencils, time, kappas, flow)

    def _pointwise_sweep(self, measure: bool, keep: bool, operate: bool) -> None:
        """Takes a stage's value to the points; to `operate`, it then takes the result back."""
        pointwise = self._pointwise
        for box, batch in self._physical.batches(inverse=True, forward=operate):
            if pointwise.is_compiled(measure):
                if pointwise.uses_cells and (measure or operate):
                    batch.locate(box)
                operations = [pointwise.measurement(batch.lines)] if measure else []
                operations += [batch.copy(self._at_points, fetch=False)] if keep else []
                operations += [pointwise.operation(batch.lines)] if operate else []
                batch.apply(*operations, inverse=True, forward=operate)
                continue
            values = batch.values()
            if keep:
                self._keep(batch)
            pointwise.on_arrays(values, box, measure, operate)
            self.clock.charge("pointwise")
            if operate:
                batch.write_values()

    def _stencil_sweep(
        self, stencils: StencilOperations, time: float, kappas: list[float], flow: Flow | None
    ) -> None:
        """From the values that were kept at the points, to their N or their flow."""
        v, weights = self._at_points, np.array([np.ones(self._count), kappas])
        if flow:
            stencils.flow(v, time, flow)
        else:
            stencils.prepare(v, time)
        for _, batch in self._physical.batches(inverse=False, forward=True):
            if flow:
                batch.apply(batch.copy(v, fetch=True), inverse=False, forward=True)
            else:
                stencils.add_rates(batch.values(read=False), [v], weights, batch.planes)
                batch.write_values()

    def _spectral_sweep(self, stages: Stages, measure: bool = False, role: Role = "value") -> None:
        self._spectral.run(
            [
                Instruction(
                    stage,
                    plan.shift,
                    1.0 if plan.splits else plan.kappa,
                    role,
                    measure,
                    plan.damping,
                )
                for stage, plan in zip(stages, self._plans, strict=True)
            ]
        )

    def _read(self) -> Iterator[Array]:
        self._has_n = False
        for _, batch in self._physical.batches(inverse=True, forward=False):
            yield batch.values()
            self.clock.start()

    def _fill(self, readers: Sequence[Reader]) -> None:
        """Puts what the readers give, minus the lift, into register 0."""
        self._has_n, self._deferred = False, None
        for box, batch in self._physical.batches(inverse=False, forward=True):
            for values, read in zip(batch.values(read=False), readers, strict=True):
                values[...] = read(box)
            self._keep(batch)
            batch.write_values()
        self._take_as_state()

    def _take_as_state(self) -> None:
        self._growth = 0.0
        self._spectral.run([Instruction(_LOAD, role="load")] * self._count)
        for spectrum in self._spectra:
            spectrum.note_mean()
        if self._stencils:
            self._stencils.load(self._at_points)

    def _keep(self, batch: Batch) -> None:
        """Copies the batch's values to where stencils can read them."""
        if self._stencils:
            planes = slice(batch.planes.start, batch.planes.stop) if len(self.box) > 1 else ...
            self._at_points[:, planes] = batch.values(read=False)


def _work_array(pencils: Pencils, node: Node, components: int, dtype: np.dtype[Any]) -> Transpose:
    """[component, z, x mode × y mode], split by planes or by columns over the ranks along z."""
    (nz, ny, _), comm = pencils.shape, pencils.along_z
    columns, unit = work_columns(len(pencils.x_modes) * ny, comm.size, dtype)
    shape = components, nz, 1, columns
    rounds = message_count(components * columns * dtype.itemsize, nz, comm.size)
    window = node.shared_window(comm, shape, dtype, unit)
    return window or by_messages(comm, shape, dtype, unit, rounds)


def _minus(read: Reader, centre: float, box: Box) -> Array:
    return read(box) - centre


def _zeros(box: Box) -> Array:
    return np.zeros(box_shape(box))


def _into_the_state(source: int) -> Stage:
    terms = (Term(source, 1.0, 0.0),)
    return Stage(terms, ((0, terms),), 0.0)


_LOAD, _KEEP = map(_into_the_state, (NONLINEAR, 0))
# Registers 0 and 1 change places, so that accepting again brings the old state back.
_ATTEMPT = (Term(1, 1.0, 0.0),)
_ACCEPT = Stage(_ATTEMPT, ((0, _ATTEMPT), (1, _KEEP.value)), 0.0)
