"""Run a case three times with ever shorter steps, and measure how far the results lie apart."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from time import monotonic
from typing import Any

import numpy as np
from mpi4py import MPI

from sifrk_mpi.case import Case, load_case
from sifrk_mpi.core.arrays import Array, box_shape
from sifrk_mpi.core.collective import on_root, raise_together, ranks_per_node
from sifrk_mpi.core.errors import SolverError
from sifrk_mpi.engine.methods import choose_method
from sifrk_mpi.job.banner import aligned, describe
from sifrk_mpi.job.memory import field_bytes, shortage
from sifrk_mpi.job.request import Console
from sifrk_mpi.solver.solver import Solver
from sifrk_mpi.stepping.options import Options
from sifrk_mpi.stepping.setup import Setup

REFINEMENTS = (1.0, 0.5, 0.25)
NORMS = ("rms", "max")
NO_CHECK = {"check": "off"}  # These runs measure each other.
_PROGRESS_SECONDS = 0.5
_LEAST_TOLERANCE = 100  # in units of rounding
LEAST_ORDER = 0.5  # Below this the differences say nothing of where they will end.
_ORDER_SLACK = 0.25  # of the scheme's order

_Distances = dict[str, dict[str, float]]


@dataclass(frozen=True)
class Differences:
    """Between runs at steps τ, τ/2 and τ/4, in one norm. Richardson's rule gives the errors."""

    coarse: float
    """Between the first run and the second."""
    fine: float
    """Between the second and the third."""
    rounding: float
    """What rounding alone may put between two runs."""
    nominal_order: int
    swamped: bool = False
    """Whether κτ > 1 in every run. Stabilization can then drive them all to one wrong state."""

    @property
    def order(self) -> float:
        return math.log2(self.coarse / self.fine) if self.coarse and self.fine else math.nan

    @property
    def asymptotic(self) -> bool:
        return abs(self.order - self.nominal_order) <= _ORDER_SLACK * self.nominal_order

    @property
    def ends_in_rounding(self) -> bool:
        return self._agree and not self.swamped

    @property
    def _agree(self) -> bool:
        """`rounding` is generous, so differences that fall as they should are believed below it."""
        return self.fine <= self.rounding / (100 if self.asymptotic else 1)

    @property
    def only_rounding(self) -> bool:
        return self.ends_in_rounding and self.coarse <= self.rounding

    @property
    def errors(self) -> tuple[float, float, float] | None:
        """Each the sum of the differences from its run on; None if those do not fall."""
        if self.ends_in_rounding:
            return max(self.coarse, self.fine), self.fine, self.fine
        if self._agree or not self.order >= LEAST_ORDER:
            return None
        last = self.fine / (2 ** min(self.order, self.nominal_order) - 1)
        return self.coarse + self.fine + last, self.fine + last, last

    def refinement_for(self, error: float) -> float | None:
        """The factor on τ that gives this error; None if the runs cannot tell."""
        if self.errors is None:
            return None
        first, second, last = self.errors
        if self.ends_in_rounding:
            return None if error < last else 1.0 if error >= first else 0.5
        # Beyond the runs, go by whichever order asks for the shorter step.
        slow, fast = sorted((self.order, self.nominal_order))
        if error >= first:
            return math.pow(error / first, 1 / fast)
        if error <= last:
            return math.pow(error / last, 1 / slow) / 4
        factor, above, below = (1.0, first, second) if error > second else (0.5, second, last)
        return factor * math.pow(2, -math.log(above / error) / math.log(above / below))


@dataclass(frozen=True)
class Run:
    options: Options
    steps: int
    longest_step: float
    seconds: float


@dataclass(frozen=True)
class Convergence:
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


def variant(case: Case, changes: Mapping[str, Any]) -> Case:
    """Runs are compared member by member, so a family keeps its count and no grain is remapped."""
    for name, count in case.problem.counts.items():
        changes = {**changes, f"fields.{name}.count": count, f"fields.{name}.remap": False}
    if not changes:
        return case
    return replace(load_case(case.settings, changes), name=case.name, origin=case.origin)


def converge(case: Case, comm: MPI.Intracomm, console: Console) -> Convergence:
    """One solver lives at a time, beside one copy of the solution. Collective."""
    case = on_root(comm, lambda: variant(case, {}))
    options = _first_options(case, comm)
    runs: list[Run] = []
    distances = []
    for factor in REFINEMENTS:
        options = refined(runs[0], factor) if runs else options
        with Solver.for_run(
            case.problem, case.initial, options, comm, case.end, accuracy=NO_CHECK
        ) as solver:
            if not runs:
                announce(case, solver, console)
                setup = solver.setup
                previous = np.zeros(
                    (len(setup.control.kappas), *box_shape(solver.box)), solver.dtype
                )
            which = (
                f"tolerance {options.tolerance:g}"
                if options.tolerance
                else f"step {options.step:g}"
            )
            runs.append(march(solver, case.end, console, which))
            distances.append(_distances(solver, previous))

    substep = setup.control.substep if options.scheme.splits else math.inf
    return Convergence(runs, _differences(case, setup, runs[-1], distances), substep)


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


def announce(case: Case, solver: Solver, console: Console) -> None:
    per_node = ranks_per_node(solver.comm)
    console.say(aligned(describe(case, solver.method, solver.process_grid, per_node)))
    if case.stop_when:
        console.warn(f"time.stop_when is ignored: the runs are compared at t = {case.end:g}")
    for warning in solver.warnings:
        console.warn(warning)


def _omitted(options: Options) -> float:
    return (options.kernel_tail or 0.0) if options.method == "convolution" else 0.0


def march(solver: Solver, end: float, console: Console, which: str) -> Run:
    """`which` names the run, should it fail."""
    started = shown = monotonic()
    longest = 0.0
    console.progress(0, 0.0, end)
    while (before := solver.time) < end:
        try:
            solver.advance(end, measure=False)
        except SolverError as error:
            raise SolverError(f"in the run with {which}, {error}") from None
        longest = max(longest, solver.time - before)
        if monotonic() > shown + _PROGRESS_SECONDS:
            shown = monotonic()
            console.progress(solver.step_count, solver.time, end)
    return Run(solver.options, solver.step_count, longest, monotonic() - started)


def _distances(solver: Solver, previous: Array) -> _Distances:
    """Of the solution from `previous`, by norm and field. The solution then takes its place."""
    squares, largest = np.zeros((2, len(previous)))
    cells = 0
    for box, values in solver.chunks():
        outside = np.isnan(values[0])
        cells += outside.size - np.count_nonzero(outside)
        first = box[0].start - solver.box[0].start
        before = previous[:, first : first + values.shape[1]]
        for k in range(len(values)):
            gaps = np.subtract(values[k], before[k], dtype=float)
            gaps[outside] = 0
            squares[k] += np.vdot(gaps, gaps)
            largest[k] = max(largest[k], np.abs(gaps, out=gaps).max(initial=0))
        before[...] = values
    solver.comm.Allreduce(MPI.IN_PLACE, squares)
    solver.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    fields, cells = solver.problem.fields, solver.comm.allreduce(cells)
    return {
        "rms": {name: math.sqrt(squares[fields[name]].mean() / cells) for name in fields},
        "max": {name: float(largest[fields[name]].max()) for name in fields},
    }


def report(found: Convergence, end: float, error: float | None) -> str:
    """For a system, the table holds the largest of its fields' errors."""
    rms, largest = (_worst(found, norm) for norm in NORMS)
    scheme = found.runs[0].options.scheme
    orders = f"{rms.order:.2f} observed (in the max norm {largest.order:.2f})"
    lines = {
        "order": f"{'not observed' if rms.ends_in_rounding or math.isnan(rms.order) else orders};"
        f" {scheme.name} is of order {scheme.order}",
        "errors": f"estimates at t = {end:g}, of the time steps alone and not of the grid",
    }
    if len(fields := found.differences["rms"]) > 1:
        errors = (f"{name} {shown_error(_error(each, 0))}" for name, each in fields.items())
        lines["by field"] = f"rms error of the first run: {', '.join(errors)}"
    if error:
        advice = (f"{norm} error {error:g}: {_advice(found, norm, error, end)}" for norm in NORMS)
        lines["step for"] = "\n".join(advice)
    return f"\n{_table(found)}\n\n{aligned(lines)}"


def warnings(found: Convergence) -> Iterator[str]:
    first, rms = found.runs[0], _worst(found, "rms")
    if rms.only_rounding:
        yield "the runs differ by rounding only, so no order shows; a longer step may do as well"
    elif rms.ends_in_rounding:
        yield "the last two runs differ by rounding only, so no order shows; try a longer step"
    elif not rms.asymptotic:
        if rms.errors is None and rms.swamped:
            finding = "κτ is above 1 in all three, so the error is unknown"
        elif rms.errors is None:
            finding = "their differences do not fall, so the error is unknown"
        else:
            finding = (
                f"their order is {rms.order:.2f}, not {rms.nominal_order}, so errors are rough"
            )
        advice = f"Try {_settings(refined(first, REFINEMENTS[-1]))}"
        if not (first.options.ramp or first.options.tolerance or rms.order > rms.nominal_order):
            advice += ", or for rough initial data time.ramp=true"
        yield f"the runs are not yet in the asymptotic range: {finding}. {advice}"
    if found.substep < first.longest_step * (1 - 1e-9):
        yield (
            f"the reaction's flow takes substeps of at most {found.substep:.3g}, which longer steps"
            " share, so the estimates leave out the flow's error; start from that step to see it"
        )


def _table(found: Convergence) -> str:
    adaptive = found.runs[0].options.tolerance is not None
    heads = ["tolerance", "longest step"] if adaptive else ["step"]
    rows = [[*heads, "steps", "seconds", *(f"{norm} error" for norm in NORMS)]]
    for k, run in enumerate(found.runs):
        sizes = [run.options.tolerance, run.longest_step] if adaptive else [run.options.step]
        errors = (max(_error(d, k) for d in found.differences[norm].values()) for norm in NORMS)
        work = f"{run.steps:,}", f"{run.seconds:.2f}"
        rows.append([*(f"{size:.6g}" for size in sizes), *work, *map(shown_error, errors)])
    return columns(rows)


def columns(rows: Sequence[Sequence[str]]) -> str:
    return "\n".join("".join(f"{cell:<13} " for cell in row).rstrip() for row in rows)


def _advice(found: Convergence, norm: str, error: float, end: float) -> str:
    factors = []
    for each in found.differences[norm].values():
        factor = each.refinement_for(error)
        if factor is None:
            reason = "rounding is larger" if each.errors else "the runs do not converge yet"
            return f"no step can be named for this error: {reason}"
        # A field at rounding allows any step that was tried, and says nothing of longer ones.
        factors += [] if each.only_rounding and factor == 1 else [factor]
    factor = min(min(factors, default=1.0), end / found.runs[0].longest_step)
    beyond = not REFINEMENTS[-1] <= factor <= REFINEMENTS[0]
    settings = _settings(refined(found.runs[0], factor))
    return f"{settings}, a prediction beyond the runs" if beyond else settings


def _settings(options: Options) -> str:
    if options.tolerance is None:
        return f"time.step={options.step:.3g}"
    return f"time.tolerance={options.tolerance:.3g} with time.max_step={options.max_step:.3g}"


def _worst(found: Convergence, norm: str) -> Differences:
    fields = found.differences[norm].values()
    return max(fields, key=lambda each: (not each.only_rounding, _error(each, 0)))


def _error(differences: Differences, run: int) -> float:
    return differences.errors[run] if differences.errors else math.inf


def shown_error(error: float) -> str:
    return f"{error:.2e}" if error < math.inf else "unknown"
