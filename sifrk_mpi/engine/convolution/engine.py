"""The convolution engine: fields at the grid's points, and the sweeps that advance them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from sifrk_mpi.core import features
from sifrk_mpi.core.arrays import Array, Box, Reader, box_shape
from sifrk_mpi.engine.clock import Clock
from sifrk_mpi.engine.contract import Sums, Task
from sifrk_mpi.engine.convolution.energy import GradientEnergy
from sifrk_mpi.engine.convolution.integrating_factor import IntegratingFactor
from sifrk_mpi.engine.convolution.layout import Block, BlockLayout, ChunkOperation, own_box, splits
from sifrk_mpi.engine.convolution.lift import Lift
from sifrk_mpi.engine.convolution.program import (
    LIFT,
    AddRates,
    Diffuse,
    Operation,
    Program,
    React,
    Sum,
    from_state,
    program,
)
from sifrk_mpi.engine.convolution.row_operations import RowKernels, RowOperations
from sifrk_mpi.engine.convolution.series import Series
from sifrk_mpi.engine.exchange_check import require_intact
from sifrk_mpi.engine.pointwise.operations import Pointwise
from sifrk_mpi.engine.stencil.formulas import Formulas
from sifrk_mpi.engine.stencil.operations import StencilOperations
from sifrk_mpi.model.bounds.stabilization import Stabilization
from sifrk_mpi.schemes.plan import Flow, Stage, StepPlan, merged

Finisher = Callable[[RowOperations, Block], None]
"""Adds what is done with a program's result: a check, a measurement or an error estimate."""
_OnBlock = Callable[[ChunkOperation | None, ChunkOperation | None], None]
"""An operation that reads neighbouring cells, with the row operations before and after it."""
_EMPTY = Program([], 0, {}, 1)


class _BoundProgram(NamedTuple):
    """A program on actual arrays: row operations, and then the others with those after each."""

    program: Program
    first: RowOperations
    rest: list[tuple[_OnBlock, RowOperations]]


class ConvolutionEngine:
    """Array 0 holds v = u - centre. While a stage is deferred, v is that stage applied to it.

    exp(θL) is a convolution, or a series where L varies in place. An explicit plan needs neither.
    """

    def __init__(
        self,
        task: Task,
        stabilization: Stabilization,
        comm: MPI.Intracomm,
        process_grid: Sequence[int],
    ) -> None:
        self._task, self._comm, self.clock = task, comm, Clock()
        grid, formulas = task.grid, Formulas(task, stabilization)
        self._centres, self._has_rates = formulas.centres, bool(formulas.stencils.rates)
        self._pointwise = Pointwise(formulas.pointwise_task, stabilization)
        split = splits(process_grid, grid.ndim)
        box = own_box(grid.points, split, comm.rank)
        self.box = box[-grid.ndim :]
        largest = BlockLayout.largest(task, split, formulas.depth)
        self._layout = layout = replace(largest, shape=box_shape(box))
        self._rows = RowKernels(layout, self.box, self._pointwise, self.clock)
        self._arrays = [Block(layout)]
        self._plans: Sequence[StepPlan] = ()
        self._bound: dict[object, _BoundProgram] = {}
        # A splitting's last half step waits to fuse with the next: exp(aL) exp(bL) = exp((a + b)L).
        self._deferred: Stage | None = None
        # Boundary values that change are linear over each half step, but not over two.
        self._fuses = task.plan.splits and features.TIME_VALUES not in task.features
        self._attempted = 0  # the array of the last attempt
        self._errors = np.zeros(len(self._centres))
        self._times = 0.0, 0.0  # the start and the length of the present step
        self._prepared: tuple[float, Flow | None] | None = None
        self._in_domain = task.components[0].in_domain
        self._cells, self._all_cells = math.prod(layout.shape), math.prod(grid.points)

        self._stencils: StencilOperations | None = None
        self._series: Series | None = None
        self._factor: IntegratingFactor | None = None
        self._lift: Lift | None = None
        self._energy: GradientEnergy | None = None
        delivered = []
        if formulas.are_needed:
            self._stencils = StencilOperations(task, formulas, comm, self.box, self.clock)
            delivered.append(self._stencils.ghosts.delivers_pattern())
        if self._stencils and formulas.stencils.operators:
            self._series = Series(task, self._stencils, comm, self.clock)
        elif not task.plan.explicit:
            self._factor = IntegratingFactor(task, self._centres, comm, split, layout, self.clock)
            self._lift = Lift(task, self._centres, self._factor)
            if formulas.stencils.energy is None:
                self._energy = GradientEnergy(task, self._centres, self._factor)
            delivered.append(self._factor.delivers_pattern(task.plan.longest_span, self._arrays[0]))
        require_intact(all(delivered), "a test of the halos", comm, self.close)

    def load(self, read: Sequence[Reader]) -> None:
        state, inside = self._arrays[0], []

        def fill(chunk: Box) -> None:
            box = self._rows.in_grid(chunk)
            for cells, each, centre in zip(state.cells, read, self._centres, strict=True):
                cells[chunk] = each(box) - centre
            if self._in_domain:
                inside.append(np.count_nonzero(~np.isnan(state.cells[0][chunk])))

        self._deferred = None
        self._layout.for_each_chunk(fill)
        if self._in_domain:
            self._cells = int(sum(inside))
            self._all_cells = self._comm.allreduce(self._cells)
        self._take_fixed_fields()

    def blocks(self) -> Iterator[Array]:
        self._form_state(0.0, self._check)
        shape = box_shape(self.box)
        v = self._arrays[0].on_grid
        depth = max(self._layout.chunk_cells // math.prod(shape[1:]), 1)
        centres = np.array(self._centres, v.dtype).reshape(-1, *[1] * len(shape))
        slab = np.empty_like(v[:, :depth])
        for at in range(0, shape[0], depth):
            yield np.add(v[:, at : at + depth], centres, out=slab[:, : shape[0] - at])

    def edit(self, change: Callable[[Box, Array], None]) -> None:
        def edit_chunk(chunk: Box) -> None:
            v = self._on_own_axes(self._arrays[0].cells[:, *chunk])
            self._pointwise.edit(change, self._rows.in_grid(chunk), v)

        self._form_state(0.0, self._check)
        self._layout.for_each_chunk(edit_chunk)
        self._take_fixed_fields()

    def measure(self, time: float) -> Sums:
        self._form_state(time, self._measure)
        return self._sums(time)

    def step(
        self, plans: Sequence[StepPlan], time: float, dt: float, measure: bool, number: int = 0
    ) -> Sums | None:
        if self._stencils:
            self._stencils.begin_step(number, dt)
        before, (first, *stages) = self._deferred, plans[0].stages
        self._deferred = from_state(stages.pop()) if self._fuses and not measure else None

        def build() -> Program:
            if not plans[0].splits:
                return self._program(plans)
            return self._splitting((merged(before, first) if before else first, *stages))

        finisher = self._measure if measure else self._check
        self._swap_with_state(self._run(plans, before, build, finisher, time, dt).value)
        return self._sums(time + dt) if measure else None

    def attempt(self, plans: Sequence[StepPlan], time: float, dt: float) -> Array:
        self._errors.fill(0)
        build = partial(self._program, plans, estimate=True)
        self._attempted = self._run(plans, None, build, self._estimate, time, dt).registers[1]
        return self._errors.copy()

    def accept(self, time: float, measure: bool) -> Sums | None:
        self._swap_with_state(self._attempted)
        return self.measure(time) if measure else None

    def looks_finite(self) -> bool:
        return not self._rows.not_finite[0]

    def close(self) -> None:
        for part in (self._factor, self._stencils):
            if part:
                part.close()
        self._factor = self._lift = self._energy = self._stencils = self._series = None
        self._bound.clear()
        self._arrays.clear()

    def _take_fixed_fields(self) -> None:
        for part in (self._stencils, self._series):
            if part:
                part.load(self._arrays[0].on_grid)

    def _program(self, plans: Sequence[StepPlan], estimate: bool = False) -> Program:
        lifted = bool(self._lift and self._lift.exists)
        return program(plans, lifted, estimate, self._has_rates)

    def _splitting(self, stages: tuple[Stage, ...]) -> Program:
        """Its stages are the same for all components."""
        return self._program([StepPlan(stages, 0.0, 1, 0.0)] * len(self._centres))

    def _form_state(self, time: float, finisher: Finisher) -> None:
        """Carries out the deferred stage, if there is one, and measures if `finisher` does."""
        stage, self._deferred = self._deferred, None
        if stage or finisher == self._measure:
            build = partial(self._splitting, (stage,)) if stage else lambda: _EMPTY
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
        for operation, after in bound.rest:
            operation(before, after or None)
            before = None
        self._layout.for_each_chunk(before)
        if self._in_domain and self._rows.take_count() != self._cells * len(self._centres):
            if finisher == self._estimate:
                self._errors.fill(math.inf)
            else:
                self._rows.not_finite[0] = 1
        return bound.program

    def _bind(self, program: Program, finisher: Finisher) -> _BoundProgram:
        rows, lift = self._rows, self._lift
        self._arrays += [Block(rows.layout) for _ in range(program.arrays - len(self._arrays))]
        arrays = self._arrays
        bound = _BoundProgram(program, operations := RowOperations(rows), [])
        # Padded to one length, the sums with rates share their machine code.
        terms = max(
            (len(op.sources) for op in program.operations if type(op) is AddRates), default=0
        )
        for each in program.operations:
            target = arrays[each.target]
            sources = [lift.field if lift and n == LIFT else arrays[n] for n in each.sources]
            if on_block := self._on_block(each, target, sources, terms):
                bound.rest.append((on_block, operations := RowOperations(rows)))
            match each:
                case Diffuse(walls=walls) if lift and (shares := walls * lift.needs_inflow).any():
                    weights = np.array([np.ones_like(shares), shares])
                    operations.on_rows(target, rows.sum(target, [target, lift.inflow], weights))
                case Sum(weights=weights):
                    operations.on_rows(target, rows.sum(target, sources, weights))
                case React(stage=stage) if not on_block:
                    operations.prepare = partial(self._prepare, stage.abscissa, stage.flow)
                    self._at_points(operations, target, measure=False)
        finisher(operations, arrays[program.value])
        return bound

    def _on_block(
        self, operation: Operation, target: Block, sources: list[Block], terms: int
    ) -> _OnBlock | None:
        """None for an operation on single cells."""
        stencils, series = self._stencils, self._series
        fields = [source.on_grid for source in sources]
        match operation:
            case Diffuse(span=span, walls=walls, start=start) if series:

                def work() -> None:
                    series.apply(self._times[0] + start, span, walls, fields[0], target.on_grid)

            case Diffuse():
                return partial(self._convolve, operation, sources[0], target)
            case AddRates(weights=weights, abscissa=abscissa) if stencils:
                padding = terms - len(fields) if len(fields) > 1 else 0
                fields += fields[:1] * padding
                weights = np.vstack([weights, np.zeros((padding, len(self._centres)))])

                def work() -> None:
                    stencils.prepare(fields[0], self._time_at(abscissa))
                    stencils.add_rates(target.on_grid, fields, weights)

            case React(stage=Stage(abscissa=abscissa, flow=flow)) if stencils and self._has_rates:

                def work() -> None:
                    assert flow
                    stencils.flow(target.on_grid, self._time_at(abscissa), flow)

            case _:
                return None
        return partial(self._between, work)

    def _between(
        self, work: Callable[[], None], before: ChunkOperation | None, after: ChunkOperation | None
    ) -> None:
        self._layout.for_each_chunk(before)
        work()
        self._layout.for_each_chunk(after)

    def _convolve(
        self,
        each: Diffuse,
        source: Block,
        target: Block,
        before: ChunkOperation | None,
        after: ChunkOperation | None,
    ) -> None:
        assert self._factor and self._lift
        self._lift.prepare(each.span)
        self._factor.apply(each.span, each.walls, source, target, before, after)

    def _time_at(self, abscissa: float) -> float:
        return self._times[0] + abscissa * self._times[1]

    def _prepare(self, abscissa: float, flow: Flow | None) -> None:
        if self._prepared != (abscissa, flow):
            self._prepared = abscissa, flow
            kappas = [plan.kappa for plan in self._plans]
            self._pointwise.prepare(self._time_at(abscissa), kappas, flow)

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
        """In a domain, the values that are not finite must be those outside it."""
        rows = self._rows
        operations.on_rows(array, rows.count_finite if self._in_domain else rows.check_finite)

    def _measure(self, operations: RowOperations, array: Block) -> None:
        operations.prepare = partial(self._prepare, 1.0, None)
        if self._in_domain:
            self._check(operations, array)
        self._at_points(operations, array, measure=True)
        if self._energy:
            operations.on_arrays(array, self._energy.include)

    def _estimate(self, operations: RowOperations, array: Block) -> None:
        larger, smaller = (np.fmax, np.fmin) if self._in_domain else (np.maximum, np.minimum)

        def include(v: Array, _: Box) -> None:
            largest = larger(larger.reduce(v, (1, 2, 3)), -smaller.reduce(v, (1, 2, 3)))
            larger(self._errors, largest, out=self._errors)

        if self._in_domain:
            self._check(operations, array)
        operations.on_arrays(array, include)

    def _sums(self, time: float) -> Sums:
        state, stencils = self._arrays[0], self._stencils
        gradient = self._energy.take(state.cells) if self._energy else 0.0
        self.clock.charge("reductions")
        sums = self._pointwise.take_sums(self._cells, self._all_cells, gradient)
        if self._in_domain and not self.looks_finite():
            sums.mean.fill(math.nan)
        return stencils.completed(sums, stencils.measure(state.on_grid, time)) if stencils else sums
