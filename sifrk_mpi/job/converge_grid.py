"""Run a case on ever finer cells, and measure the error of its own grid.

Every run is interpolated to the centres of the case's cells, and compared there with Richardson's
limit of the last two. All take the same time steps, so that the error of those nearly cancels.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from sifrk_mpi.accuracy.survey import RunningState
from sifrk_mpi.accuracy.words import COARSE_JUMP
from sifrk_mpi.case import Case
from sifrk_mpi.core.arrays import Array, Box, Reader, box_shape
from sifrk_mpi.core.collective import on_root, raise_together, ranks_per_node
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.engine.methods import choose_method
from sifrk_mpi.initial import InitialField, open_components
from sifrk_mpi.initial.domain import Condition, Domain
from sifrk_mpi.job.banner import aligned
from sifrk_mpi.job.converge import (
    LEAST_ORDER,
    NO_CHECK,
    NORMS,
    Run,
    announce,
    columns,
    march,
    refined,
    shown_error,
    variant,
)
from sifrk_mpi.job.memory import shortage
from sifrk_mpi.job.request import Console
from sifrk_mpi.solver.solver import Solver
from sifrk_mpi.solver.start import initial_data
from sifrk_mpi.stepping.options import Options

_ORDER = 2  # of central differences
_SETTLED = 0.75  # of the order that is expected
_LEAST_GRIDS, _MOST_GRIDS = 3, 7
_MOST_WORK = 4e9  # values times steps, of a run beyond the third: about a minute on one core
_USUAL_ERROR = 0.01  # of a field's range, in the rms norm
_LEAST_RANGE = 0.02  # of a field's size


@dataclass(frozen=True)
class GridConvergence:
    """Errors are arrays [run, norm, field], on the case's own cells."""

    case: Case
    runs: list[Run]
    points: list[list[int]]
    errors: Array
    """If the runs do not converge, only their distances from the last."""
    last_change: Array
    """[norm, field]: between the last two runs."""
    order: float
    """Infinite if the last two runs differ by rounding only."""
    jump: float
    """The largest between neighbours on the finest grid, as a share of the field's range."""
    ranges: Array
    time_error: Array
    """[norm, field], on the second finest grid."""

    @property
    def converges(self) -> bool:
        """An interface that is pinned to every grid would seem to."""
        return self.order >= LEAST_ORDER and self.jump <= COARSE_JUMP


@dataclass(frozen=True)
class _Outcome:
    run: Run
    values: Array
    """[component, ...] at the centres of this rank's share of the case's cells."""
    extremes: Array
    """[least or greatest, component], at the start or the end."""
    jumps: Array
    ranges: Array
    sizes: Array
    """These three are by field."""


def converge_grid(case: Case, comm: MPI.Intracomm, console: Console) -> GridConvergence:
    """Three grids, and more while they have not settled and the next one is cheap. Collective."""
    case = on_root(comm, lambda: variant(case, {}))
    if max(case.problem.grid.points) == 1:
        raise InputError(
            "has one cell along every axis, so there is nothing to refine", "grid.points"
        )
    with initial_data(case.initial, case.problem, comm) as data:
        grids = _Grids(case, data.readers, data.raise_any_fault, comm, console)
        raise_together(grids.shortage(_LEAST_GRIDS - 1), comm)
        outcomes = [grids.solve(level) for level in range(_LEAST_GRIDS)]
        while True:
            last, level = outcomes[-1], len(outcomes)
            order, jump = grids.order(outcomes), float(np.max(last.jumps / last.ranges))
            work = math.prod(grids.points(level)) * len(last.values) * last.run.steps
            settled = order >= _SETTLED * _expected_order(case) and jump <= COARSE_JUMP
            if settled or level == _MOST_GRIDS or work > _MOST_WORK:
                break
            if comm.allreduce(bool(grids.shortage(level)), MPI.LOR):
                break
            outcomes.append(grids.solve(level))
        before = outcomes[-2]
        halved = grids.solve(level - 2, refined(before.run, 0.5))

    time_error = grids.norms(halved.values - before.values) / (1 - 0.5**case.options.scheme.order)
    change, limit = last.values - before.values, last.values
    if order >= LEAST_ORDER and jump <= COARSE_JUMP:
        # Where a front has moved by more than its width, extrapolation overshoots.
        extremes = last.extremes.reshape(2, -1, *[1] * case.problem.grid.ndim)
        trusted = min(order, _expected_order(case))
        limit = np.clip(last.values + change / (2**trusted - 1), *extremes)
    return GridConvergence(
        case=case,
        runs=[each.run for each in outcomes],
        points=list(map(grids.points, range(level))),
        errors=np.array([grids.norms(each.values - limit) for each in outcomes]),
        last_change=grids.norms(change),
        order=order,
        jump=jump,
        ranges=last.ranges,
        time_error=time_error,
    )


class _Grids:
    """Level k has 2^k times the case's cells along each axis that has more than one."""

    def __init__(
        self,
        case: Case,
        readers: Sequence[Reader],
        raise_any_fault: Callable[[], None],
        comm: MPI.Intracomm,
        console: Console,
    ) -> None:
        self._case, self._readers, self._raise_any_fault = case, readers, raise_any_fault
        self._comm, self._console = comm, console
        self._own: Box = ()
        # A fixed map has no error, but its steps would disturb the interpolation.
        self._moves = np.array([not each.is_fixed for each in case.problem.components])

    def points(self, level: int) -> list[int]:
        return [n << level if n > 1 else 1 for n in self._case.problem.grid.points]

    def shortage(self, level: int) -> InputError | None:
        """Beside the run lie a copy of its fields, and the differences of one."""
        case, comm, per_node = self._on(level), self._comm, ranks_per_node(self._comm)
        task = case.options.task(case.problem)
        method = choose_method(case.options.method, task, comm.size, per_node)
        blocks = method.process_grid(task, comm.size, case.options.process_grid)
        copies = 8 * math.prod(self.points(level)) * (len(task.components) + 2) // comm.size
        if not (fault := shortage(case, method, blocks, per_node, copies)):
            return None
        return InputError(f"refined to {self.points(level)}, {fault.cause}", fault.key)

    def solve(self, level: int, options: Options | None = None) -> _Outcome:
        case, comm = self._on(level), self._comm
        options = options or case.options
        with ExitStack() as stack:
            shapes = self._case.problem.grid.shape, case.problem.grid.shape
            factors = [b // a for a, b in zip(*shapes, strict=True)]
            initial = self._initial(case, factors, stack)
            solver = Solver.for_run(
                case.problem, initial, options, comm, case.end, accuracy=NO_CHECK
            )
            stack.enter_context(solver)
            self._raise_any_fault()
            if not self._own:
                self._own = solver.box
                announce(case, solver, self._console)
            run = march(solver, case.end, self._console, f"grid.points={self.points(level)}")
            # Two more cells on each side serve the interpolation, and the jumps between ranks.
            box = tuple(
                slice(max(part.start * r - 2, 0), min(part.stop * r + 2, n))
                for part, r, n in zip(self._own, factors, shapes[1], strict=True)
            )
            (u,), _ = RunningState(case.problem, solver.chunks, comm).collect([box])
            at_first = np.array(solver.setup.extent.ranges)

        figures = []
        for k, component in enumerate(case.problem.components):
            # Only diffusion keeps a solution smooth.
            smoothed = np.flatnonzero(component.operator.diffusivity[::-1])
            steps = (np.diff(u[k], axis=axis) for axis in smoothed if component.operator.additive)
            jump = max((_largest(np.abs(each, out=each), 0) for each in steps), default=0)
            figures.append([jump, _largest(-u[k], -at_first[k, 0]), _largest(u[k], at_first[k, 1])])
        comm.Allreduce(MPI.IN_PLACE, peaks := np.array(figures, float), MPI.MAX)
        jumps, depths, heights = np.transpose(
            [peaks[own].max(axis=0) for own in case.problem.fields.values()]
        )
        sizes = np.maximum(depths, heights)
        ranges = np.maximum(depths + heights, _LEAST_RANGE * sizes + 1e-300)
        for axis, parts in enumerate(zip(self._own, box, factors, strict=True), 1):
            u = _at_centres(u, axis, *parts)
        return _Outcome(run, u, peaks[:, 1:].T * [[-1], [1]], jumps, ranges, sizes)

    def _initial(self, case: Case, factors: Sequence[int], stack: ExitStack) -> list[InitialField]:
        """Formulas on the fine cells. What the data add to them is copied from each coarse cell."""
        if not (copied := _copied(self._case)):
            return _formulas(case, None, stack)
        domain = None
        if "grid.domain" in copied:
            inside = _Copies(lambda box: np.isfinite(self._readers[0](box)), factors)
            domain = Condition(inside, case.problem.grid)
        coarse, fine = _formulas(self._case, None, stack), _formulas(case, domain, stack)
        return [_Refined(*each, factors) for each in zip(self._readers, coarse, fine, strict=True)]

    def norms(self, gaps: Array) -> Array:
        """[norm, field] of gaps[component, ...] on the case's cells, as far as they are inside."""
        flat = gaps[:, ~np.isnan(gaps[0])] * self._moves[:, None]
        problem = self._case.problem
        squares, largest = np.square(flat).sum(axis=1), np.abs(flat).max(axis=1, initial=0)
        self._comm.Allreduce(MPI.IN_PLACE, squares)
        self._comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        squares /= max(self._comm.allreduce(flat.shape[1]), 1)
        by_field = [(np.sqrt(squares[k].mean()), largest[k].max()) for k in problem.fields.values()]
        return np.transpose(by_field)

    def order(self, outcomes: Sequence[_Outcome]) -> float:
        """Of the last three, in the rms norm, for the field whose last change is the largest."""
        first, second, last = outcomes[-3:]
        coarse, fine = (
            self.norms(second.values - first.values)[0],
            self.norms(last.values - second.values)[0],
        )
        options = last.run.options
        unit = max(float(np.finfo(options.dtype).eps), options.kernel_tail or 0)
        k = int(np.argmax(fine / last.ranges))
        if fine[k] <= unit * last.sizes[k] * (10 + last.run.steps):
            return math.inf
        return math.log2(coarse[k] / fine[k]) if coarse[k] else -math.inf

    def _on(self, level: int) -> Case:
        changes = {"grid.points": self.points(level)}
        return on_root(self._comm, lambda: variant(self._case, changes))


def _largest(values: Array, least: float) -> float:
    """Of the cells inside the domain."""
    return float(np.fmax.reduce(values, None, initial=least))


def _expected_order(case: Case) -> int:
    """A domain's surface is a staircase."""
    return _ORDER if case.problem.grid.domain is None else 1


def _formulas(case: Case, domain: Domain | None, stack: ExitStack) -> list[InitialField]:
    """The part of the initial data that is a formula, and so is known between the cells."""
    view = case.problem.view
    texts = {
        name: case.entries.get(f"{view.key(name, 'initial')}.expression", 0.0)
        for name in case.problem.fields
    }
    fields = open_components(view.shown(texts), case.problem, domain)
    return [stack.enter_context(closing(each)) for each in fields]


class _Copies(InitialField):
    """Each coarse cell's value, in all its fine cells."""

    def __init__(self, coarse: Reader, factors: Sequence[int]) -> None:
        self._coarse, self._factors = coarse, factors

    def read(self, box: Box) -> Array:
        if 0 in box_shape(box):
            return np.empty(box_shape(box))
        parents = [np.r_[part] // r for part, r in zip(box, self._factors, strict=True)]
        within = tuple(slice(int(each[0]), int(each[-1]) + 1) for each in parents)
        values = np.broadcast_to(self._coarse(within), box_shape(within))
        return np.asarray(values[np.ix_(*(each - each[0] for each in parents))], float)


class _Refined(InitialField):
    def __init__(
        self, data: Reader, coarse: InitialField, fine: InitialField, factors: Sequence[int]
    ) -> None:
        self._fine, self._rest = fine, _Copies(lambda box: data(box) - coarse.read(box), factors)

    def read(self, box: Box) -> Array:
        return np.asarray(self._fine.read(box) + self._rest.read(box))


def _at_centres(u: Array, axis: int, coarse: slice, fine: slice, factor: int) -> Array:
    """By cubics through the four nearest fine cells. A mean would add an error of second order.

    Beside a domain's surface it is the mean all the same, of the two nearest that are inside.
    """
    centres = (np.r_[coarse] + 0.5) * factor - 0.5 - fine.start
    if factor == 1:
        return np.asarray(u.take(centres.astype(int), axis))
    first = np.clip(centres.astype(int) - 1, 0, u.shape[axis] - 4)
    x = (centres - first).reshape(-1, *[1] * (u.ndim - 1 - axis))
    weights = (math.prod((x - m) / (n - m) for m in range(4) if m != n) for n in range(4))
    cubic = np.asarray(sum(w * u.take(first + n, axis) for n, w in enumerate(weights)))
    below, above = (u.take(centres.astype(int) + n, axis) for n in (0, 1))
    return np.where(np.isnan(cubic), (np.fmin(below, above) + np.fmax(below, above)) / 2, cubic)


def report(found: GridConvergence, error: float | None) -> str:
    """For a system, the table holds the largest of its fields' errors."""
    rows = [["points", "steps", "seconds", *(f"{norm} error" for norm in NORMS)]]
    for points, run, errors in zip(found.points, found.runs, found.errors, strict=True):
        largest = errors.max(axis=1) if found.converges else [math.inf] * len(NORMS)
        work = f"{run.steps:,}", f"{run.seconds:.2f}"
        rows.append(["x".join(map(str, points)), *work, *map(shown_error, largest)])
    rms, largest = (found.errors[0] / found.ranges).max(axis=1)
    off = "is off by" if found.converges else "differs from the finest by"
    time_rms, time_max = map(shown_error, found.time_error.max(axis=1))
    lines = {
        "order": f"{found.order:.2f} observed" if math.isfinite(found.order) else "not observed",
        "errors": f"estimates at t = {found.case.end:g}, of the grid alone, at the case's cells",
        "this grid": f"{off} {100 * rms:.2g}% rms of the range, and {100 * largest:.3g}% at most",
        "time steps": f"add {time_rms} rms and {time_max} at most, by a run with half the step",
    }
    if len(fields := found.case.problem.fields) > 1:
        each = (f"{n} {shown_error(e)}" for n, e in zip(fields, found.errors[0, 0], strict=True))
        lines["by field"] = f"rms error of the first run: {', '.join(each)}"
    if copied := _copied(found.case):
        lines["data"] = (
            f"{' and '.join(copied)} cannot be refined, so each cell's value fills its finer cells;"
            " what the data miss within a cell is not in these errors"
        )
    if error:
        advice = [
            f"{norm} error {error:g}: {_grid_for(found, k, error)}" for k, norm in enumerate(NORMS)
        ]
    else:
        advice = [
            f"rms error {_USUAL_ERROR:.0%}: {_grid_for(found, 0, _USUAL_ERROR * found.ranges)}"
        ]
    lines["grid for"] = "\n".join(advice)
    return f"\n{columns(rows)}\n\n{aligned(lines)}"


def warnings(found: GridConvergence) -> Iterator[str]:
    finer = _setting(found, 2 ** len(found.runs))
    if found.jump > COARSE_JUMP:
        yield (
            f"even on the finest grid, neighbours differ by {found.jump:.0%} of the range, so an "
            f"interface may be pinned to all of them, and the error is unknown. Try {finer}"
        )
    elif not found.converges:
        yield f"the runs' differences do not fall yet, so the error is unknown. Try {finer}"
    elif found.order < _SETTLED * (expected := _expected_order(found.case)):
        yield f"the runs' order is {found.order:.2f}, not {expected}, so errors are rough"
    # Adaptive steps differ from grid to grid, so their errors do not cancel.
    of_grid = found.last_change if found.case.options.tolerance else found.errors[0]
    if (
        math.isfinite(found.order)
        and (found.time_error / found.ranges)[0].max() > (of_grid / found.ranges)[0].max()
    ):
        yield (
            "the time steps err by more than these grids differ, and may blur the grid's error; "
            "converge without --grid names a shorter step"
        )


def _copied(case: Case) -> list[str]:
    """The keys that cannot be refined. Such data are known only in the case's own domain."""
    kinds = "file", "random", "noise", "voronoi"
    paths = (case.problem.view.key(name, "initial") for name in case.problem.fields)
    keys = [key for path in paths for kind in kinds if case.entries.get(key := f"{path}.{kind}")]
    domain = case.problem.grid.domain
    return [*keys, "grid.domain"] if isinstance(domain, dict) or (domain and keys) else keys


def _grid_for(found: GridConvergence, norm: int, error: float | Array) -> str:
    """The coarsest that meets this error, between two runs or beyond the last."""
    if not found.converges:
        return f"none can be named yet; try {_setting(found, 2 ** len(found.runs))}"
    excess = (found.errors[:, norm] / error).max(axis=1)
    if excess.max() <= 1:
        return f"{_setting(found, 1)}, the case's own"
    level = int(np.flatnonzero(excess > 1)[-1])
    if level + 1 < len(excess):
        order = math.log2(excess[level] / max(excess[level + 1], excess[level] / 4**_ORDER))
        return _setting(found, 2**level * min(excess[level] ** (1 / order), 2))
    factor = 2**level * excess[level] ** (1 / min(found.order, _expected_order(found.case)))
    return f"{_setting(found, factor)}, a prediction beyond the runs"


def _setting(found: GridConvergence, factor: float) -> str:
    points = [math.ceil(n * factor) if n > 1 else 1 for n in found.points[0]]
    return f"grid.points=[{','.join(map(str, points))}]"
