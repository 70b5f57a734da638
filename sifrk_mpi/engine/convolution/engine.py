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
from sifrk_mpi.engine.convolution.factor import Factor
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
from sifrk_mpi.engine.convolution.row_operations import Rows, Visits
from sifrk_mpi.engine.convolution.storage import Block
from sifrk_mpi.engine.exchange_check import require_intact
from sifrk_mpi.engine.pointwise.operations import Pointwise
from sifrk_mpi.model.bounds.stabilization import Stabilization
from sifrk_mpi.schemes.plan import Flow, Stage, StepPlan, merged

Ending = Callable[[Visits, Block], None]
_NOTHING = Program([], 0, {}, 1)


class _Script(NamedTuple):
    """A program on actual arrays: visits, and then convolutions with the visits after each."""

    program: Program
    first: Visits
    rest: list[tuple[Diffuse, Visits]]


class ConvolutionEngine:
    """Its first array holds v = u - centre; or that before a splitting's last half step."""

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
        self._factor = factor = Factor(task, centres, comm, process_grid, self.clock)
        self.box = factor.box[-task.grid.ndim :]
        self._rows = Rows(factor.layout, self.box, self._pointwise, self.clock)
        self._lift = Lift(task, centres, factor)
        self._arrays = [Block(factor.layout)]
        self._plans: Sequence[StepPlan] = ()
        self._scripts: dict[object, _Script] = {}
        self._put_off: Stage | None = None  # a splitting's last stage: the state is its value
        self._attempted = 0  # the array of the last attempt
        self._errors = np.zeros(len(centres))
        self._times = 0.0, 0.0  # the start and the length of the step in hand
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

        self._put_off = None
        self._factor.visit(fill)

    def blocks(self) -> Iterator[Array]:
        self._catch_up(0.0, self._check)
        shape = box_shape(self.box)
        v = self._on_own_axes(self._arrays[0].cells)
        depth = max(self._factor.layout.chunk_cells // math.prod(shape[1:]), 1)
        centres = np.array(self._centres, v.dtype).reshape(-1, *[1] * len(shape))
        slab = np.empty_like(v[:, :depth])
        for at in range(0, shape[0], depth):
            yield np.add(v[:, at : at + depth], centres, out=slab[:, : shape[0] - at])

    def edit(self, change: Callable[[Box, Array], None]) -> None:
        def visit(chunk: Box) -> None:
            v = self._on_own_axes(self._arrays[0].cells[:, *chunk])
            self._pointwise.edit(change, self._rows.in_grid(chunk), v)

        self._catch_up(0.0, self._check)
        self._factor.visit(visit)

    def measure(self, time: float) -> Sums:
        self._catch_up(time, self._measure)
        return self._sums()

    def step(self, plans: Sequence[StepPlan], time: float, dt: float, measure: bool) -> Sums | None:
        before, (first, *stages) = self._put_off, plans[0].stages
        self._put_off = from_state(stages.pop()) if plans[0].splits and not measure else None

        def write() -> Program:
            if not plans[0].splits:
                return program(plans, self._lift.exists)
            start = merged(before, first) if before else first
            return self._program((start, *stages))

        ending = self._measure if measure else self._check
        self._become(self._run(plans, before, write, ending, time, dt).value)
        return self._sums() if measure else None

    def attempt(self, plans: Sequence[StepPlan], time: float, dt: float) -> Array:
        self._errors.fill(0)
        write = partial(program, plans, self._lift.exists, estimate=True)
        self._attempted = self._run(plans, None, write, self._estimate, time, dt).registers[1]
        return self._errors.copy()

    def accept(self, time: float, measure: bool) -> Sums | None:
        self._become(self._attempted)
        return self.measure(time) if measure else None

    def looks_finite(self) -> bool:
        return not self._rows.not_finite[0]

    def close(self) -> None:
        self._factor.close()
        self._scripts.clear()
        self._arrays.clear()

    def _program(self, stages: tuple[Stage, ...]) -> Program:
        """Of a splitting, whose stages are the same for all components."""
        plans = [StepPlan(stages, 0.0, 1, 0.0)] * len(self._centres)
        return program(plans, self._lift.exists)

    def _catch_up(self, time: float, ending: Ending) -> None:
        """Forms the state, if it was put off."""
        stage, self._put_off = self._put_off, None
        if stage or ending == self._measure:
            write = partial(self._program, (stage,)) if stage else lambda: _NOTHING
            self._become(self._run(self._plans, (stage, "alone"), write, ending, time, 0.0).value)

    def _become(self, array: int) -> None:
        self._arrays[0], self._arrays[array] = self._arrays[array], self._arrays[0]

    def _run(
        self,
        plans: Sequence[StepPlan],
        variant: object,
        write: Callable[[], Program],
        ending: Ending,
        time: float,
        dt: float,
    ) -> Program:
        """Carries out a program, which is written only if this `variant` of the plans is new."""
        self.clock.start()
        if plans is not self._plans or len(self._scripts) > 32:
            self._plans, self._scripts = plans, {}
        key = (variant, ending, *self._arrays)
        if key not in self._scripts:
            self._scripts[key] = self._script(write(), ending)
        script, self._times, self._prepared = self._scripts[key], (time, dt), None
        before = script.first or None
        for each, after in script.rest:
            self._lift.prepare(each.span)
            source, target = self._arrays[each.sources[0]], self._arrays[each.target]
            self._factor.apply(each.span, each.walls, source, target, before, after or None)
            before = None
        if before:
            self._factor.visit(before)
        return script.program

    def _script(self, program: Program, ending: Ending) -> _Script:
        rows, lift = self._rows, self._lift
        self._arrays += [Block(rows.layout) for _ in range(program.arrays - len(self._arrays))]
        arrays = self._arrays
        script = _Script(program, visits := Visits(rows), [])
        for each in program.operations:
            target = arrays[each.target]
            match each:
                case Diffuse(walls=walls):
                    script.rest.append((each, visits := Visits(rows)))
                    if (shares := walls * lift.needs_inflow).any():
                        weights = np.array([np.ones_like(shares), shares])
                        visits.on_rows(target, rows.sum(target, [target, lift.inflow], weights))
                case Sum(weights=weights):
                    sources = [lift.field if n == LIFT else arrays[n] for n in each.sources]
                    visits.on_rows(target, rows.sum(target, sources, weights))
                case React(stage=stage):
                    visits.prepare = partial(self._prepare, stage.abscissa, stage.flow)
                    self._at_points(visits, target, measure=False)
        ending(visits, arrays[program.value])
        return script

    def _prepare(self, abscissa: float, flow: Flow | None) -> None:
        if self._prepared != (abscissa, flow):
            self._prepared, (time, dt) = (abscissa, flow), self._times
            kappas = [plan.kappa for plan in self._plans]
            self._pointwise.prepare(time + abscissa * dt, kappas, flow)

    def _at_points(self, visits: Visits, array: Block, measure: bool) -> None:
        pointwise = self._pointwise

        def by_numpy(v: Array, chunk: Box) -> None:
            box = self._rows.in_grid(chunk)
            pointwise.on_arrays(self._on_own_axes(v), box, measure, not measure)

        if pointwise.is_compiled(measure):
            visits.on_rows(array, pointwise.measurement if measure else pointwise.operation)
        else:
            visits.on_arrays(array, by_numpy)

    def _on_own_axes(self, cells: Array) -> Array:
        return cells.squeeze(tuple(range(1, 4 - len(self.box))))

    def _check(self, visits: Visits, array: Block) -> None:
        visits.on_rows(array, self._rows.check)

    def _measure(self, visits: Visits, array: Block) -> None:
        visits.prepare = partial(self._prepare, 1.0, None)
        self._at_points(visits, array, measure=True)
        visits.on_arrays(array, self._energy.include)

    def _estimate(self, visits: Visits, array: Block) -> None:
        def include(v: Array, _: Box) -> None:
            largest = np.maximum(v.max(axis=(1, 2, 3)), -v.min(axis=(1, 2, 3)))
            np.maximum(self._errors, largest, out=self._errors)

        visits.on_arrays(array, include)

    @cached_property
    def _energy(self) -> GradientEnergy:
        return GradientEnergy(self._task, self._centres, self._factor)

    def _sums(self) -> Sums:
        gradient = self._energy.take(self._arrays[0].cells)
        self.clock.charge("reductions")
        return self._pointwise.take_sums(self.box, gradient)
