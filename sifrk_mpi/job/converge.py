"""Run a case three times with ever shorter steps, and measure how far the results lie apart."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from time import monotonic

import numpy as np
from mpi4py import MPI

from sifrk_mpi.case import Case
from sifrk_mpi.core.arrays import Array, box_shape
from sifrk_mpi.core.collective import raise_together, ranks_per_node
from sifrk_mpi.core.errors import SolverError
from sifrk_mpi.engine.methods import choose_method
from sifrk_mpi.job.banner import aligned, describe
from sifrk_mpi.job.memory import field_bytes, shortage
from sifrk_mpi.job.request import Console
from sifrk_mpi.job.richardson import Differences
from sifrk_mpi.solver.setup import Setup
from sifrk_mpi.solver.solver import Solver
from sifrk_mpi.stepping.options import Options

REFINEMENTS = (1.0, 0.5, 0.25)
NORMS = ("rms", "max")
_PROGRESS_SECONDS = 0.5
_LEAST_TOLERANCE = 100  # in units of rounding

_Distances = dict[str, dict[str, float]]


@dataclass(frozen=True)
class Run:
    options: Options
    steps: int
    longest_step: float
    seconds: float


@dataclass(frozen=True)
class Study:
    runs: list[Run]
    differences: dict[str, dict[str, Differences]]
    """At the end, by norm and by field."""
    substep: float
    """The longest step within a reaction's flow, if the scheme has one."""


def refined(first: Run, factor: float) -> Options:
    """The options whose steps are `factor` times those of the first run."""
    options = first.options
    step = options.step and options.step * factor
    if options.tolerance is None:
        return replace(options, step=step, max_step=None)
    assert options.scheme.estimate_order
    least = min(options.tolerance, _LEAST_TOLERANCE * float(np.finfo(options.dtype).eps))
    tolerance = max(options.tolerance * factor**options.scheme.estimate_order, least)
    # Else steps that a limit holds back, and not the tolerance, would stay as they are.
    return replace(options, step=step, tolerance=tolerance, max_step=first.longest_step * factor)


def converge(case: Case, comm: MPI.Intracomm, console: Console) -> Study:
    """One solver lives at a time, beside one copy of the solution. Collective."""
    options = _first_options(case, comm)
    runs: list[Run] = []
    distances = []
    for factor in REFINEMENTS:
        options = refined(runs[0], factor) if runs else options
        with Solver.for_run(case.problem, case.initial, options, comm, case.end) as solver:
            if not runs:
                _announce(case, solver, console)
                setup = solver.setup
                previous = np.zeros(
                    (len(setup.control.kappas), *box_shape(solver.box)), solver.dtype
                )
            runs.append(_march(solver, case.end, console))
            distances.append(_distances(solver, previous))

    substep = setup.control.substep if options.scheme.splits else math.inf
    return Study(runs, _differences(case, setup, runs[-1], distances), substep)


def _differences(
    case: Case, setup: Setup, last: Run, distances: Sequence[_Distances]
) -> dict[str, dict[str, Differences]]:
    """The first run's distances are from zero, and so give the solution's size."""
    (sizes, coarse, fine), options = distances, last.options
    unit = max(float(np.finfo(options.dtype).eps), _omitted(options))
    differences: dict[str, dict[str, Differences]] = {norm: {} for norm in NORMS}
    for name, places in case.problem.fields.items():
        size = max(sizes["max"][name], *(abs(setup.stabilization.limits[k].centre) for k in places))
        plain = [k for k in places if not case.problem.components[k].mobility]
        swamped = any(setup.control.kappas[k] * last.longest_step > 1 for k in plain)
        for norm in NORMS:
            rounding = unit * size * (10 + last.steps) * (10 if norm == "max" else 1)
            pair = coarse[norm][name], fine[norm][name]
            differences[norm][name] = Differences(*pair, rounding, options.scheme.order, swamped)
    return differences


def _first_options(case: Case, comm: MPI.Intracomm) -> Options:
    """With the method and the blocks settled, so that all runs have the same."""
    options, per_node = case.options, ranks_per_node(comm)
    if options.tolerance is None and options.step:
        options = replace(options, step=min(options.step, case.end))
    task = options.task(case.problem)
    method = choose_method(options.method, task, comm.size, per_node)
    process_grid = method.process_grid(task, comm.size, options.process_grid)
    copy = field_bytes(case) // comm.size
    raise_together(shortage(case, method, process_grid, per_node, copy), comm)
    return replace(options, method=method.name, process_grid=process_grid)


def _announce(case: Case, solver: Solver, console: Console) -> None:
    per_node = ranks_per_node(solver.comm)
    console.say(aligned(describe(case, solver.method, solver.process_grid, per_node)))
    if case.stop_when:
        console.warn(f"time.stop_when is ignored: the runs are compared at t = {case.end:g}")
    for warning in solver.warnings:
        console.warn(warning)


def _omitted(options: Options) -> float:
    return (options.kernel_tail or 0.0) if options.method == "convolution" else 0.0


def _march(solver: Solver, end: float, console: Console) -> Run:
    started = shown = monotonic()
    longest = 0.0
    console.progress(0, 0.0, end)
    while (before := solver.time) < end:
        try:
            solver.advance(end, measure=False)
        except SolverError as error:
            steps = f"step {solver.options.step:g}" if solver.options.tolerance is None else None
            which = steps or f"tolerance {solver.options.tolerance:g}"
            raise SolverError(f"in the run with {which}, {error}") from None
        longest = max(longest, solver.time - before)
        if monotonic() > shown + _PROGRESS_SECONDS:
            shown = monotonic()
            console.progress(solver.step_count, solver.time, end)
    return Run(solver.options, solver.step_count, longest, monotonic() - started)


def _distances(solver: Solver, previous: Array) -> _Distances:
    """Of the solution from `previous`, by norm and field. The solution then takes its place."""
    squares, largest = np.zeros((2, len(previous)))
    for box, values in solver.chunks():
        first = box[0].start - solver.box[0].start
        before = previous[:, first : first + values.shape[1]]
        for k in range(len(values)):
            gaps = np.subtract(values[k], before[k], dtype=float)
            squares[k] += np.vdot(gaps, gaps)
            largest[k] = max(largest[k], np.abs(gaps, out=gaps).max(initial=0))
        before[...] = values
    solver.comm.Allreduce(MPI.IN_PLACE, squares)
    solver.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    fields, cells = solver.problem.fields, math.prod(solver.problem.grid.points)
    return {
        "rms": {name: math.sqrt(squares[fields[name]].mean() / cells) for name in fields},
        "max": {name: float(largest[fields[name]].max()) for name in fields},
    }
