"""The second solution: of fourth order, with κ = 0, and with steps that control their own error.

It must be of another kind than the run. A large κ slows a solution, and an estimate that shares
that κ, such as the same scheme at another step, sees nothing.
"""

from __future__ import annotations

import math
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from sifrk_mpi.accuracy.budget import Budget, step_seconds
from sifrk_mpi.accuracy.error import Ranges
from sifrk_mpi.accuracy.window import Change, Window, readers
from sifrk_mpi.core.arrays import Array
from sifrk_mpi.core.errors import SolverError
from sifrk_mpi.engine.reference import Reference
from sifrk_mpi.stepping.control import unstabilized_control
from sifrk_mpi.stepping.setup import Setup
from sifrk_mpi.stepping.solution import Solution
from sifrk_mpi.stepping.timeline import Progress, Timeline

if TYPE_CHECKING:
    from mpi4py import MPI

# Tolerances, as shares of the range so far. They limit a formula of second order, so the error of
# the one of fourth order that goes on is far smaller.
LOOSEST, USUAL, TIGHTEST = 1e-3, 1e-4, 1e-8
_LEAST_SPAN = 1e-6  # of the bounds' width, for a field that has not moved yet
_RUNGS = 3  # step sizes between powers of 2: a step that recurs needs no new tables
_START_SECONDS = 0.01  # of an engine


def second_setup(setup: Setup, keep_zeros: bool) -> Setup:
    """The scheme and the method of the second solution.

    The FFT's rounding would grow on an unstable state. The convolution can `keep_zeros` there.
    """
    options, components = setup.options, setup.problem.components
    # A Python source can only be sampled, and is sampled no less often than by the run.
    sampled = any(callable(each.source) for each in components)
    longest = options.max_step if options.tolerance else options.step
    common = {"time.step": None, "time.tolerance": 1.0, "time.ramp": False}
    common |= {"time.max_step": longest if sampled else None}
    common |= {"solver.precision": "float64", "solver.kernel_tail": None}
    convolved = common | {"time.scheme": "ifrk44", "solver.method": "convolution"}
    if keep_zeros and (second := setup.changed(convolved)):
        return second
    second = setup.changed(common | {"time.scheme": "etdrk4", "solver.method": "fft"})
    if not second:
        raise SolverError("no second solution serves this equation")
    control = unstabilized_control(components, second.stabilization, [1.0] * len(components))
    return replace(second, control=replace(control, longest=second.control.longest))


@dataclass(frozen=True)
class Bench:
    """What all solutions of one check share. Without `comm` they run on the reference engine."""

    setup: Setup
    second: Setup
    comm: MPI.Intracomm | None
    budget: Budget

    def seconds(self, setup: Setup, window: Window) -> float:
        """Of one step on this window."""
        task = replace(setup.options.task(setup.problem), components=window.components)
        method = setup.method if self.comm else Reference()
        grid = method.process_grid(task, self.comm.size if self.comm else 1, None)
        return step_seconds(method, task, setup.control, grid)


class Counted:
    """A solution on a window, which charges its steps to the budget."""

    def __init__(self, bench: Bench, setup: Setup, window: Window) -> None:
        comm, components = bench.comm, window.components
        method = setup.method if comm else Reference()
        task = replace(setup.options.task(setup.problem), components=components)
        limits = list(setup.stabilization.limits)
        for k, held in enumerate(each.wall_values for each in components):
            if held and (setup.options.scheme.stabilized or not method.keeps_zeros):
                # A window may meet fewer of the boundary values than the grid has.
                limits[k] = replace(limits[k], centre=held[0] if len(held) == 1 else 0.0)
        stabilization = replace(setup.stabilization, limits=tuple(limits))
        grid = method.process_grid(task, comm.size if comm else 1, None)
        self.solution = Solution(method, task, stabilization, setup.control, comm, grid)
        self.window, self.budget, self.seconds = window, bench.budget, bench.seconds(setup, window)
        self.attempts = 0
        self.budget.spent += _START_SECONDS * math.sqrt(len(components))

    @property
    def time(self) -> float:
        return self.solution.time

    @property
    def step(self) -> float:
        """The next."""
        return self.solution.progress.timeline.step

    def load(self, values: Array, progress: Progress) -> None:
        self.solution.load(readers(values, self.solution.engine.box), deepcopy(progress))
        self.budget.spent += self.seconds

    def advance(self, until: float, measure: bool = False) -> Array | None:
        """One step. With `measure` it gives -min and max of each component."""
        solution, rejected = self.solution, self.solution.progress.rejected_steps
        try:
            sums = solution.advance(until, measure)
        finally:
            attempts = 1 + solution.progress.rejected_steps - rejected
            self.attempts += attempts
            self.budget.spent += attempts * self.seconds
        return sums and solution.largest(np.array([-sums.min, sums.max]))

    def edit(self, change: Change) -> None:
        self.solution.edit(self.window.in_own_cells(change))
        self.budget.spent += self.seconds

    def values(self) -> Array:
        self.budget.spent += self.seconds
        return self.solution.values()

    def close(self) -> None:
        self.solution.close()


class Second(Counted):
    """Its `ranges` take in every state that it passes through."""

    def __init__(self, bench: Bench, window: Window, ranges: Ranges) -> None:
        super().__init__(bench, bench.second, window)
        self.ranges, self._least_span = ranges, _LEAST_SPAN
        self._tolerance, self._spare = USUAL, 0.0
        self._step = bench.second.control.step

    def load(self, values: Array, progress: Progress) -> None:
        super().load(values, Progress(Timeline(self._step, progress.timeline.time)))

    def aim(self, error: float, steps: float) -> None:
        """To be well below a run's `error`, for as long as it has made no more than `steps`."""
        self._tolerance, self._spare = min(max(error / 3, TIGHTEST), LOOSEST), steps

    def follow(self, until: float, land: bool = True) -> bool:
        """Whether the budget has let it reach that time, or come within a step if not to `land`."""
        while self.time < until and (land or self.time + self.step <= until):
            if self.budget.left < 0:
                return False
            self._set_tolerances()
            try:
                extremes = self.advance(until, measure=True)
            except SolverError:
                if self._least_span == 1 and self._tolerance >= USUAL:
                    raise
                # No step across a jump in time is that accurate.
                self._least_span, self._tolerance = 1, max(self._tolerance, USUAL)
                self.solution.progress.timeline.set_step(self._step)
                continue
            assert extremes is not None
            self.ranges.include(-extremes[0], extremes[1])
            self._step = 2 ** (math.floor(_RUNGS * math.log2(self.step) + 1e-6) / _RUNGS)
            self.solution.progress.timeline.set_step(self._step)
        return True

    def _set_tolerances(self) -> None:
        ranges, control = self.ranges, self.solution.control
        share = self._tolerance if self.attempts < self._spare else max(self._tolerance, USUAL)
        sizes = ranges.sizes
        widths = np.where(ranges.widths, ranges.widths, np.where(sizes, sizes, 1.0))
        spans = np.maximum(ranges.spans, self._least_span * widths)
        wanted = np.maximum(share * spans, 1e-13 * sizes)
        if np.abs(np.log2(wanted / control.tolerances)).max() > 0.5:
            self.solution.steer(replace(control, tolerances=tuple(wanted.tolist())))
