"""One solution in progress: an engine, the stepper that drives it, and what a step costs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import TYPE_CHECKING

import numpy as np

from sifrk_mpi.core.arrays import Array, Box, Reader, box_shape
from sifrk_mpi.engine.contract import Method, Sums, Task
from sifrk_mpi.engine.methods import METHODS
from sifrk_mpi.formula.tree import Node, together
from sifrk_mpi.model.bounds.stabilization import Stabilization
from sifrk_mpi.stepping.control import StepControl
from sifrk_mpi.stepping.stepper import Stepper
from sifrk_mpi.stepping.timeline import Progress

if TYPE_CHECKING:
    from mpi4py import MPI

# What the methods' models leave out: Python's part in a step, a call of NumPy, and on one cell an
# operation of a formula and a Python function.
_STEP, _CALL, _OPERATION, _FUNCTION = 6e-5, 3e-5, 0.15e-9, 20e-9
_DEAR = 15  # operations, that a function such as log is worth
_CHEAP = ("neg", "abs", "min", "max", "where")


class Solution:
    """Call `load` before the first step. Calls are collective; `comm` is None without MPI."""

    def __init__(
        self,
        method: Method,
        task: Task,
        stabilization: Stabilization,
        control: StepControl,
        comm: MPI.Intracomm | None,
        process_grid: Sequence[int],
    ) -> None:
        self.task = replace(task, monitors=control.monitors.formulas)
        self.control, self.comm, self.process_grid = control, comm, process_grid
        self.engine = method.start(self.task, stabilization, comm, process_grid)  # type: ignore[arg-type]
        self.largest = partial(_largest, comm, self.engine.clock.seconds)
        """Overwrites an array with its maximum over the ranks, and returns it."""

    @property
    def time(self) -> float:
        return self.progress.timeline.time

    def load(self, readers: Sequence[Reader], progress: Progress) -> None:
        self.engine.load(readers)
        self.progress = progress
        self.steer(self.control)

    def steer(self, control: StepControl) -> None:
        """Goes on under other rules for the same scheme."""
        self.control = control
        self.stepper = Stepper(self.engine, control, self.progress, self.largest)

    def advance(self, until: float, measure: bool) -> Sums | None:
        return self.stepper.advance(until, measure)

    def edit(self, change: Callable[[Box, Array], None]) -> None:
        self.engine.edit(change)
        self.steer(self.control)  # κ may follow the state

    def values(self) -> Array:
        """A copy of this rank's block, as [component, z, y, x]."""
        shape = (len(self.task.components), *box_shape(self.engine.box))
        block, filled = np.empty(shape, self.task.dtype), 0
        for slab in self.engine.blocks():
            block[:, filled : filled + slab.shape[1]] = slab
            filled += slab.shape[1]
        return block

    def close(self) -> None:
        self.engine.close()


def step_seconds(method: Method, task: Task, control: StepControl, grid: Sequence[int]) -> float:
    """Of one attempt at the usual step, on the process grid `grid`."""
    plan, cells = control.plans(control.step)[0], math.prod(task.grid.points) / math.prod(grid)
    terms = [term for each in task.components for term in (each.reaction, each.source)]
    formulas = together(term for term in terms if isinstance(term, Node))
    operation = cells * _OPERATION + (0 if method.name in METHODS else _CALL / 10)
    kinds = [node.op for node, _ in formulas.steps if node.args and node.op != "all"]
    count = sum(_DEAR if op.isalpha() and op not in _CHEAP else 1 for op in kinds)
    evaluation = count * operation + (_CALL if "t" in formulas.names else 0)
    evaluation += sum(map(callable, terms)) * (4 * _CALL + cells * _FUNCTION)
    substeps = sum(stage.flow.substeps for stage in plan.stages if stage.flow)
    seconds = _STEP + method.compute_seconds(replace(task, plan=plan), grid)
    if control.tolerances:  # A new step size needs new tables, and a search for pulses.
        seconds += _STEP + _CALL * len(task.components) * len(plan.stages)
        seconds += _CALL / 40 * control.pulses.operations if control.pulses else 0
    if control.monitors.formulas:
        seconds += 4 * (_STEP + evaluation)
    return seconds + (3 * substeps or plan.applications) * evaluation


def _largest(comm: MPI.Intracomm | None, timings: dict[str, float], values: Array) -> Array:
    if comm and comm.size > 1:
        from mpi4py import MPI

        start = perf_counter()
        comm.Allreduce(MPI.IN_PLACE, values, MPI.MAX)
        timings["reductions"] += perf_counter() - start
    return values
