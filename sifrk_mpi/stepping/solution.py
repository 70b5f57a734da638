"""One solution in progress: an engine, and the stepper that drives it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import TYPE_CHECKING

import numpy as np

from sifrk_mpi.core.arrays import Array, Box, Reader, box_shape
from sifrk_mpi.engine.contract import Method, Sums, Task
from sifrk_mpi.model.bounds.stabilization import Stabilization
from sifrk_mpi.stepping.control import StepControl
from sifrk_mpi.stepping.stepper import Stepper
from sifrk_mpi.stepping.timeline import Progress

if TYPE_CHECKING:
    from mpi4py import MPI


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


def _largest(comm: MPI.Intracomm | None, timings: dict[str, float], values: Array) -> Array:
    if comm and comm.size > 1:
        from mpi4py import MPI

        start = perf_counter()
        comm.Allreduce(MPI.IN_PLACE, values, MPI.MAX)
        timings["reductions"] += perf_counter() - start
    return values
