"""The convolution engine: fields at the grid's points, and the sweeps that advance them."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from sifrk_mpi.core.arrays import Array, Box, Reader, box_shape
from sifrk_mpi.engine.clock import Clock
from sifrk_mpi.engine.contract import Sums, Task
from sifrk_mpi.engine.convolution.energy import GradientEnergy
from sifrk_mpi.engine.convolution.integrating_factor import IntegratingFactor
from sifrk_mpi.engine.convolution.layout import Block
from sifrk_mpi.engine.convolution.lift import Lift
from sifrk_mpi.engine.convolution.program import (
    LIFT,
    Diffuse,
    Program,
    React,
    Sum,
    from_state,
    program,
)
from sifrk_mpi.engine.convolution.row_operations import RowKernels, RowOperations
from sifrk_mpi.engine.exchange_check import require_intact
from sifrk_mpi.engine.pointwise.operations import Pointwise
from sifrk_mpi.model.bounds.stabilization import Stabilization
from sifrk_mpi.schemes.plan import Flow, Stage, StepPlan, merged

Finisher = Callable[[RowOperations, Block], None]
"""Adds what is done with a program's result: a check, a measurement or an error estimate."""
_EMPTY = Program([], 0, {}, 1)


class _BoundProgram(NamedTuple):
    """A program on actual arrays: row operations, and then convolutions with those after each."""

    program: Program
    first: RowOperations
    rest: list[tuple[Diffuse, RowOperations]]


class ConvolutionEngine:
    """Array 0 holds v = u - centre. While a stage is deferred, v is that stage applied to it."""

    def __init__(
        self,
        task: Task,
        stabilization: Stabilization,
        comm: MPI.Intracomm,
        process_grid: Sequence[int],
    ) -> None:
        self._task, self.clock = task, Clock()
        self._pointwise = Pointwise(task, stabilization)
        self._centres = centres = self._pointwise.centres.tolist()
        self._factor = factor = IntegratingFactor(task, centres, comm, process_grid, self.clock)
        self.box = factor.box[-task.grid.ndim :]
        self._rows = RowKernels(factor.layout, self.box, self._pointwise, self.clock)
        self._lift = Lift(task, centres, factor)
        self._arrays = [Block(factor.layout)]
        self._plans: Sequence[StepPlan] = ()
        self._bound: dict[object, _BoundProgram] = {}
        # A splitting's last half step waits to fuse with the next: exp(aL) exp(bL) = exp((a + b)L).
        self._deferred: Stage | None = None
        self._attempted = 0  # the array of the last attempt
        self._errors = np.zeros(len(centres))
        self._times = 0.0, 0.0  # the start and the length of the present step
        self._prepared: tuple[float, Flow | None] | None = None
        spans = [term.span for stage in task.plan.stages for term in stage.value]
        longest = sum(spans) if task.plan.splits else max(spans)
        intact = factor.delivers_pattern(longest, self._arrays[0])
        require_intact(intact, "a test of the halos", comm, self.close)

    def load(self, read: Sequence[Reader]) -> None:
        def fill(chunk: Box) -> None:
            box = self._rows.in_grid(chunk)
            for cells, each, centre in zip(self._arrays[0].cells, read, self._centres, strict=True):
                cells[chunk] = each(box) - centre

        self._deferred = None
        self._factor.for_each_chunk(fill)

    def blocks(self) -> Iterator[Array]:
        self._form_state(0.0, self._check)
        shape = box_shape(self.box)
        v = self._on_own_axes(self._arrays[0].cells)
        depth = max(self._factor.layout.chunk_cells // math.prod(shape[1:]), 1)
        centres = np.array(self._centres, v.dtype).reshape(-1, *[1] * len(shape))
        slab = np.empty_like(v[:, :depth])
        for at in range(0, shape[0], depth):
            yield np.add(v[:, at : at + depth], centres, out=slab[:, : shape[0] - at])

    def edit(self, change: Callable[[Box, Array], None]) -> None:
        def edit_chunk(chunk: Box) -> None:
            v = self._on_own_axes(self._arrays[0].cells[:, *chunk])
            self._pointwise.edit(change, self._rows.in_grid(chunk), v)

        self._form_state(0.0, self._check)
        self._factor.for_each_chunk(edit_chunk)

    def measure(self, time: float) -> Sums:
        self._form_state(time, self._measure)
        return self._sums()

    def step(
        self, plans: Sequence[StepPlan], time: float, dt: float, measure: bool, number: int = 0
    ) -> Sums | None:
        before, (first, *stages) = self._deferred, plans[0].stages
        self._deferred = from_state(stages.pop()) if plans[0].splits and not measure else None

        def build() -> Program:
            if not plans[0].splits:
                return program(plans, self._lift.exists)
            start = merged(before, first) if before else first
            return self._program((start, *stages))

        finisher = self._measure if measure else self._check
        self._swap_with_state(self._run(plans, before, build, finisher, time, dt).value)
        return self._sums() if measure else None

    def attempt(self, plans: Sequence[StepPlan], time: float, dt: float) -> Array:
        self._errors.fill(0)
        build = partial(program, plans, self._lift.exists, estimate=True)
        self._attempted = self._run(plans, None, build, self._estimate, time, dt).registers[1]
        return self._errors.copy()

    def accept(self, time: float, measure: bool) -> Sums | None:
        self._swap_with_state(self._attempted)
        return self.measure(time) if measure else None

    def looks_finite(self) -> bool:
        return not self._rows.not_finite[0]

    def close(self) -> None:
        self._factor.close()
        self._bound.clear()
        self._arrays.clear()

    def _program(self, stages: tuple[Stage, ...]) -> Program:
        """Of a splitting, whose stages are the same for all components."""
        plans = [StepPlan(stages, 0.0, 1, 0.0)] * len(self._centres)
        return program(plans, self._lift.exists)

    def _form_state(self, time: float, finisher: Finisher) -> None:
        """Carries out the deferred stage, if there is one, and measures if `finisher` does."""
        stage, self._deferred = self._deferred, None
        if stage or finisher == self._measure:
            build = partial(self._program, (stage,)) if stage else lambda: _EMPTY
            done = self._run(self._plans, (stage, "alone"), build, finisher, time, 0.0)
            self._swap_with_state(done.value)

    def _swap_with_state(self, array: int) -> None:
        self._arrays[0], self._arrays[array] = self._arrays[array], self._arrays[0]

    def _run(
        self,
        plans: Sequence[StepPlan],
        variant: object,
        build: Callable[[], Program],
        finisher: Finisher,
        time: float,
        dt: float,
    ) -> Program:
        """Carries out a program, which is built only if this `variant` of the plans is new."""
        self.clock.start()
        if plans is not self._plans or len(self._bound) > 32:
            self._plans, self._bound = plans, {}
        key = (variant, finisher, *self._arrays)
        if key not in self._bound:
            self._bound[key] = self._bind(build(), finisher)
        bound, self._times, self._prepared = self._bound[key], (time, dt), None
        before = bound.first or None
        for each, after in bound.rest:
            self._lift.prepare(each.span)
            source, target = self._arrays[each.sources[0]], self._arrays[each.target]
            self._factor.apply(each.span, each.walls, source, target, before, after or None)
            before = None
        if before:
            self._factor.for_each_chunk(before)
        return bound.program

    def _bind(self, program: Program, finisher: Finisher) -> _BoundProgram:
        rows, lift = self._rows, self._lift
        self._arrays += [Block(rows.layout) for _ in range(program.arrays - len(self._arrays))]
        arrays = self._arrays
        bound = _BoundProgram(program, operations := RowOperations(rows), [])
        for each in program.operations:
            target = arrays[each.target]
            match each:
                case Diffuse(walls=walls):
                    bound.rest.append((each, operations := RowOperations(rows)))
                    if (shares := walls * lift.needs_inflow).any():
                        weights = np.array([np.ones_like(shares), shares])
                        operations.on_rows(target, rows.sum(target, [target, lift.inflow], weights))
                case Sum(weights=weights):
                    sources = [lift.field if n == LIFT else arrays[n] for n in each.sources]
                    operations.on_rows(target, rows.sum(target, sources, weights))
                case React(stage=stage):
                    operations.prepare = partial(self._prepare, stage.abscissa, stage.flow)
                    self._at_points(operations, target, measure=False)
        finisher(operations, arrays[program.value])
        return bound

    def _prepare(self, abscissa: float, flow: Flow | None) -> None:
        if self._prepared != (abscissa, flow):
            self._prepared, (time, dt) = (abscissa, flow), self._times
            kappas = [plan.kappa for plan in self._plans]
            self._pointwise.prepare(time + abscissa * dt, kappas, flow)

    def _at_points(self, operations: RowOperations, array: Block, measure: bool) -> None:
        pointwise = self._pointwise

        def by_numpy(v: Array, chunk: Box) -> None:
            box = self._rows.in_grid(chunk)
            pointwise.on_arrays(self._on_own_axes(v), box, measure, not measure)

        if pointwise.is_compiled(measure):
            operations.on_rows(array, pointwise.measurement if measure else pointwise.operation)
        else:
            operations.on_arrays(array, by_numpy)

    def _on_own_axes(self, cells: Array) -> Array:
        return cells.squeeze(tuple(range(1, 4 - len(self.box))))

    def _check(self, operations: RowOperations, array: Block) -> None:
        operations.on_rows(array, self._rows.check_finite)

    def _measure(self, operations: RowOperations, array: Block) -> None:
        operations.prepare = partial(self._prepare, 1.0, None)
        self._at_points(operations, array, measure=True)
        operations.on_arrays(array, self._energy.include)

    def _estimate(self, operations: RowOperations, array: Block) -> None:
        def include(v: Array, _: Box) -> None:
            largest = np.maximum(v.max(axis=(1, 2, 3)), -v.min(axis=(1, 2, 3)))
            np.maximum(self._errors, largest, out=self._errors)

        operations.on_arrays(array, include)

    @cached_property
    def _energy(self) -> GradientEnergy:
        return GradientEnergy(self._task, self._centres, self._factor)

    def _sums(self) -> Sums:
        gradient = self._energy.take(self._arrays[0].cells)
        self.clock.charge("reductions")
        return self._pointwise.take_sums(self.box, gradient)
