"""The second solution: of fourth order, with κ = 0, and with steps that control their own error.

It must be of another kind than the run. A large κ slows a solution, and an estimate that shares
that κ, such as the same scheme at another step, sees nothing.
"""

import math
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sifrk_mpi.accuracy.budget import COMPARED_SECONDS, START_SECONDS
from sifrk_mpi.accuracy.error import Ranges
from sifrk_mpi.accuracy.window import Change, Window
from sifrk_mpi.core.arrays import Array, readers, shifted
from sifrk_mpi.core.errors import SolverError
from sifrk_mpi.engine.contract import Method, Sums, Task
from sifrk_mpi.engine.reference import Reference
from sifrk_mpi.stepping.control import unstabilized_control
from sifrk_mpi.stepping.setup import Setup
from sifrk_mpi.stepping.solution import Solution, step_seconds
from sifrk_mpi.stepping.timeline import Progress, Timeline

TOLERANCE = 1e-4
"""As a share of the range so far. It limits a formula of second order: the error is far smaller."""
_LEAST_RANGE = 1e-6  # of the bounds' width, for a field that has not moved yet
_SECOND_ORDER = 0.03  # of that tolerance, for a scheme that is no better than its estimate
_RUNGS = 3  # step sizes between powers of 2: a step that recurs needs no new tables


def bench_for(setup: Setup, comm: Any, keep_zeros: bool) -> "Bench":
    """Chooses the second solution's scheme and method. To `keep_zeros`, it must avoid the FFT.

    Two schemes cannot share a path of noise, so both solutions do without it.
    """
    options, problem = setup.options, copy(setup.problem)
    problem.components = components = tuple(replace(c, noise=None) for c in problem.components)
    setup, ones = replace(setup, problem=problem), [1.0] * len(components)
    common = {"step": None, "tolerance": 1.0, "precision": "float64", "kernel_tail": None}
    # A Python source can only be sampled, and is sampled no less often than by the run.
    longest = options.max_step if options.tolerance else options.step
    common["max_step"] = longest if any(callable(each.source) for each in components) else None
    kinds = [("ifrk44", "convolution"), ("etdrk4", "fft"), ("rkl2", "convolution")]
    for scheme, method in kinds if keep_zeros else kinds[1:]:
        if second := setup.changed(**common, scheme=scheme, method=method):
            control = unstabilized_control(components, second.stabilization, ones, scheme)
            control = replace(control, longest=second.control.longest)
            return Bench(setup, replace(second, control=control), comm)
    return Bench(setup, setup, comm, serves=False)


@dataclass
class Bench:
    """What the solutions of one check share. Without `comm` they run on the reference engine."""

    setup: Setup
    second: Setup
    comm: Any
    limit: float = 0.0
    spent: float = 0.0
    """In seconds of the cost model. No step is taken that would pass the limit."""
    tolerance: float = TOLERANCE
    serves: bool = True
    """False if no scheme with an error estimate serves the problem."""

    @property
    def left(self) -> float:
        return self.limit - self.spent

    def engine(self, setup: Setup, window: Window) -> tuple[Method, Task, list[int]]:
        """Its method, task and process grid."""
        task = replace(setup.options.task(setup.problem), components=window.components)
        method = setup.method if self.comm else Reference()
        return method, task, method.process_grid(task, self.comm.size if self.comm else 1, None)

    def seconds(self, window: Window, setup: Setup | None = None) -> float:
        """Of one step on this window; by default, of the second solution."""
        method, task, grid = self.engine(setup or self.second, window)
        return step_seconds(method, task, (setup or self.second).control, grid)


class Counted(Solution):
    """A solution on a window, which charges its steps to the bench."""

    def __init__(self, bench: Bench, setup: Setup, window: Window) -> None:
        (method, task, grid), limits = bench.engine(setup, window), [*setup.stabilization.limits]
        for k, held in enumerate(each.wall_values for each in task.components):
            if held and (setup.options.scheme.stabilized or not method.keeps_zeros):
                # A window may meet fewer of the boundary values than the grid has.
                limits[k] = replace(limits[k], centre=held[0] if len(held) == 1 else 0.0)
        stabilization = replace(setup.stabilization, limits=tuple(limits))
        super().__init__(method, task, stabilization, setup.control, bench.comm, grid)
        self.bench, self.seconds, self.attempts = bench, bench.seconds(window, setup), 0
        self._window = window
        bench.spent += START_SECONDS * math.sqrt(len(limits))

    @property
    def step(self) -> float:
        return self.progress.timeline.step

    def start(self, values: Array, progress: Progress) -> None:
        self.load(readers(values, self.engine.box), deepcopy(progress))

    def advance(self, until: float, measure: bool = False) -> Sums | None:
        rejected = self.progress.rejected_steps
        try:
            return super().advance(until, measure)
        finally:
            attempts = 1 + self.progress.rejected_steps - rejected
            self.attempts += attempts
            self.bench.spent += attempts * self.seconds

    def edit(self, change: Change) -> None:
        super().edit(lambda box, u: change(shifted(box, self._window.corner), u))

    def survives_step(self, until: float) -> bool:
        try:
            self.advance(until)
        except SolverError:
            return False
        return self.engine.looks_finite()

    def values(self) -> Array:
        self.bench.spent += START_SECONDS / 20 + COMPARED_SECONDS / 2 * self._window.values
        return super().values()


class Second(Counted):
    """Its `ranges` take in every state that it passes through."""

    def __init__(self, bench: Bench, window: Window, ranges: Ranges) -> None:
        super().__init__(bench, bench.second, window)
        self.ranges, self._step, self._is_lenient = ranges, self.control.step, False

    def start(self, values: Array, progress: Progress) -> None:
        super().start(values, Progress(Timeline(self._step, progress.timeline.time)))

    def follow(self, until: float, land: bool = True) -> bool:
        """Whether the budget lets it reach that time; or, if not to `land`, come within a step."""
        while self.time < until and (land or self.time + self.step <= until):
            if self.seconds > self.bench.left:
                return False
            self._set_tolerances()
            try:
                sums = self.advance(until, measure=True)
                assert sums
                depth, height = self.largest(np.array([-sums.min, sums.max]))
                self.ranges.include(-depth, height)
                self._step = 2 ** (math.floor(_RUNGS * math.log2(self.step) + 1e-6) / _RUNGS)
            except SolverError:
                if self._is_lenient:
                    raise
                self._is_lenient = True  # A step across a jump in time cannot be very accurate.
            self.progress.timeline.set_step(self._step)
        return True

    def _set_tolerances(self) -> None:
        ranges, share = self.ranges, TOLERANCE if self._is_lenient else self.bench.tolerance
        share *= 1 if self.control.scheme.order >= 4 else _SECOND_ORDER
        least = ranges.widths * (1 if self._is_lenient else _LEAST_RANGE)
        wanted = np.maximum(
            share * np.maximum(ranges.high - ranges.low, least), 1e-13 * ranges.sizes
        )
        if np.abs(np.log2(wanted / self.control.tolerances)).max() > 0.5:
            self.steer(replace(self.control, tolerances=tuple(wanted.tolist())))
