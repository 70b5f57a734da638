"""The Fourier engine: fields in spectral space, and the sweeps that advance, load and read them.

Each stage is one spectral sweep and one physical sweep over a single work array. Between steps,
register 0 holds the state and the work array holds its N, ready for the next first stage.
"""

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
from sifrk_mpi.engine.fourier.axis import Axis
from sifrk_mpi.engine.fourier.decomposition import as_three_axes, message_count, work_columns
from sifrk_mpi.engine.fourier.fftw import require_fftw
from sifrk_mpi.engine.fourier.pencils import Pencils
from sifrk_mpi.engine.fourier.physical import PhysicalSide
from sifrk_mpi.engine.fourier.spectral import SpectralSide
from sifrk_mpi.engine.fourier.spectrum import Order, Role
from sifrk_mpi.engine.fourier.transpose.exchange import Exchange
from sifrk_mpi.engine.fourier.transpose.messages import by_messages
from sifrk_mpi.engine.fourier.transpose.shared_memory import Node
from sifrk_mpi.engine.pointwise.operations import Pointwise
from sifrk_mpi.model.bounds.stabilization import Stabilization
from sifrk_mpi.schemes.plan import NONLINEAR, Stage, StepPlan, Term, merged

Stages = Sequence[Stage]  # the same stage of each component's plan


class FourierEngine:
    def __init__(
        self,
        task: Task,
        stabilization: Stabilization,
        comm: MPI.Intracomm,
        process_grid: Sequence[int],
    ) -> None:
        for component, limits in zip(task.components, stabilization.limits, strict=True):
            if (walls := component.wall_values) and limits.centre != walls[0] * (len(walls) == 1):
                raise ValueError("the centre must be the walls' one value, or 0 if they differ")
        pair = np.result_type(task.dtype, np.complex64)
        require_fftw(pair, comm)
        grid, self._count = task.grid, len(task.components)
        self._plans: Sequence[StepPlan] = [task.plan] * self._count
        self._pencils = pencils = Pencils(comm, grid.points, process_grid)
        self.box, self.clock = pencils.box(pencils.planes), Clock()
        axes = as_three_axes(list(map(Axis, grid.points, grid.walls)), Axis(1))
        with closing(Node(comm)) as node:
            self._work = _work_array(pencils, node, self._count, pair)
            self._physical = PhysicalSide(*axes[1:], pencils, self._work, node, self.clock)
        self._exchanges = [*self._physical.exchanges, self._work]
        delivered = [exchange.delivers_pattern() for exchange in self._exchanges]
        require_intact(all(delivered), "a test of the transposes", comm, self.close)
        self._spectral = SpectralSide(task, axes, pencils, self._work, self.clock)
        self._spectra = self._spectral.spectra
        self._pointwise = Pointwise(task, stabilization)
        self._has_n = False  # whether the work array holds the state's N
        self._put_off: Stages | None = None  # a splitting's last stage: the state is its value
        forcings = [component.wall_forcing for component in task.components]
        if any(forcings):
            self._fill([forcing or _nothing for forcing in forcings])
            for spectrum in self._spectra:
                spectrum.make_lift()

    def load(self, read: Sequence[Reader]) -> None:
        centres = self._pointwise.centres.tolist()
        self._fill([partial(_less, *each) for each in zip(read, centres, strict=True)])

    def blocks(self) -> Iterator[Array]:
        self.clock.start()
        self._stage(self._state())
        self._work.finish()  # The caller may take its time, and make collective calls.
        for values in self._read():
            for component, centre in zip(values, self._pointwise.centres.tolist(), strict=True):
                component += centre
            yield values

    def edit(self, change: Callable[[Box, Array], None]) -> None:
        self.clock.start()
        self._stage(self._state())
        self._has_n = False
        for planes, batch in self._physical.sweep(inverse=True, forward=True):
            batch.visit(batch.values.from_line, inverse=True, forward=False)
            box = self._pencils.box(planes)
            self._pointwise.edit(change, box, batch.values.array.reshape(-1, *box_shape(box)))
            batch.visit(batch.values.to_line, inverse=False, forward=True)
        self._take_as_state()

    def measure(self, time: float) -> Sums:
        self.clock.start()
        sums = self._conclude(self._state(), time, measure=True)
        assert sums
        return sums

    def step(self, plans: Sequence[StepPlan], time: float, dt: float, measure: bool) -> Sums | None:
        last = self._inner_stages(plans, time, dt)
        if plans[0].splits and not measure:
            self._put_off = last
            return None
        return self._conclude(last, time + dt, measure)

    def attempt(self, plans: Sequence[StepPlan], time: float, dt: float) -> Array:
        self._stage(self._inner_stages(plans, time, dt), role="error")
        largest = np.zeros(self._count)
        for values in self._read():
            flat = values.reshape(self._count, -1)
            largest = np.maximum(largest, np.maximum(flat.max(axis=1), -flat.min(axis=1)))
        return largest

    def accept(self, time: float, measure: bool) -> Sums | None:
        return self._conclude([_ACCEPT] * self._count, time, measure)

    def looks_finite(self) -> bool:
        """A transform spreads one bad value over all modes, so a few of them tell."""
        if self._put_off:
            return bool(np.isfinite(self._work.by_rows[:, :, 0, 0]).all())
        return bool(np.isfinite([each.registers[0][0, :8] for each in self._spectra]).all())

    def close(self) -> None:
        for exchange in self._exchanges:
            exchange.close()
        self._pencils.close()

    def _state(self) -> Stages:
        """The stages whose value is the state, which they leave in register 0."""
        stages, self._put_off = self._put_off, None
        return stages or [_KEEP] * self._count

    def _inner_stages(self, plans: Sequence[StepPlan], time: float, dt: float) -> Stages:
        """Carries out all stages but the last, and returns that."""
        self.clock.start()
        if any(new.kappa != old.kappa for new, old in zip(plans, self._plans, strict=True)):
            self._has_n = False  # as at the first step: the task's plan does not know κ
        self._plans = plans
        *inner, last = zip(*(plan.stages for plan in plans), strict=True)
        if self._put_off:
            inner[0] = tuple(map(merged, self._state(), inner[0]))
        elif not (self._has_n or plans[0].splits):
            self._evaluate(self._state(), time)
        for stages in inner:
            self._evaluate(stages, time + stages[0].abscissa * dt)
        return last

    def _conclude(self, stages: Stages, time: float, measure: bool) -> Sums | None:
        """Forms the state. Unless the scheme splits, the next step will start from its N."""
        self._evaluate(stages, time, measure, operate=not self._plans[0].splits)
        if not measure:
            return None
        gradient = sum(spectrum.gradient_energy() for spectrum in self._spectra)
        return self._pointwise.take_sums(self.box, gradient)

    def _evaluate(
        self, stages: Stages, time: float, measure: bool = False, operate: bool = True
    ) -> None:
        """Forms a stage's value, and leaves its N or its flow in the work array."""
        self._stage(stages, measure, "value" if operate or measure else "store")
        self._has_n, pointwise = operate, self._pointwise
        if not (operate or measure):
            return
        pointwise.prepare(time, [plan.kappa for plan in self._plans], stages[0].flow)
        for planes, batch in self._physical.sweep(inverse=True, forward=operate):
            if pointwise.is_compiled(measure):
                if pointwise.uses_cells:
                    batch.locate(self._pencils.box(planes))
                visits = [pointwise.measurement(batch.lines)] if measure else []
                visits += [pointwise.operation(batch.lines)] if operate else []
                batch.visit(*visits, inverse=True, forward=operate)
                continue
            batch.visit(batch.values.from_line, inverse=True, forward=False)
            box = self._pencils.box(planes)
            v = batch.values.array.reshape(self._count, *box_shape(box))
            pointwise.on_arrays(v, box, measure, operate)
            self.clock.charge("pointwise")
            if operate:
                batch.visit(batch.values.to_line, inverse=False, forward=True)

    def _stage(self, stages: Stages, measure: bool = False, role: Role = "value") -> None:
        self._spectral.sweep(
            [
                Order(stage, plan.shift, 1.0 if plan.splits else plan.kappa, role, measure)
                for stage, plan in zip(stages, self._plans, strict=True)
            ]
        )

    def _read(self) -> Iterator[Array]:
        self._has_n = False
        for planes, batch in self._physical.sweep(inverse=True, forward=False):
            batch.visit(batch.values.from_line, inverse=True, forward=False)
            yield batch.values.array.reshape(self._count, *box_shape(self._pencils.box(planes)))
            self.clock.start()

    def _fill(self, readers: Sequence[Reader]) -> None:
        """Puts what the readers give, less the lift, into register 0."""
        self._has_n, self._put_off = False, None
        for planes, batch in self._physical.sweep(inverse=False, forward=True):
            box = self._pencils.box(planes)
            for values, read in zip(batch.values.array, readers, strict=True):
                values.reshape(box_shape(box))[...] = read(box)
            batch.visit(batch.values.to_line, inverse=False, forward=True)
        self._take_as_state()

    def _take_as_state(self) -> None:
        self._spectral.sweep([Order(_LOAD, role="load")] * self._count)
        for spectrum in self._spectra:
            spectrum.note_mean()


def _work_array(pencils: Pencils, node: Node, components: int, dtype: np.dtype[Any]) -> Exchange:
    """[component, z, x mode × y mode], split by planes or by columns over the ranks along z."""
    (nz, ny, _), comm = pencils.shape, pencils.along_z
    columns, unit = work_columns(len(pencils.x_modes) * ny, comm.size, dtype)
    shape = components, nz, 1, columns
    rounds = message_count(components * columns * dtype.itemsize, nz, comm.size)
    window = node.shared_window(comm, shape, dtype, unit)
    return window or by_messages(comm, shape, dtype, unit, rounds)


def _less(read: Reader, centre: float, box: Box) -> Array:
    return read(box) - centre


def _nothing(box: Box) -> Array:
    return np.zeros(box_shape(box))


def _into_the_state(source: int) -> Stage:
    terms = (Term(source, 1.0, 0.0),)
    return Stage(terms, ((0, terms),), 0.0)


_LOAD, _KEEP = map(_into_the_state, (NONLINEAR, 0))
# Registers 0 and 1 change places, so that accepting again brings the old state back.
_ATTEMPT = (Term(1, 1.0, 0.0),)
_ACCEPT = Stage(_ATTEMPT, ((0, _ATTEMPT), (1, _KEEP.value)), 0.0)
