"""The solver that the command line and users' own programs drive."""

import math
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass
from os import PathLike
from time import perf_counter
from typing import Any, Self

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from sifrk_mpi.engine.fourier.decomposition import choose_process_grid
from sifrk_mpi.engine.fourier.engine import Engine, Sums
from sifrk_mpi.engine.fourier.pencils import Pencils, pieces
from sifrk_mpi.errors import InputError, SolverError
from sifrk_mpi.initial import Field, Initial, open_initial
from sifrk_mpi.initial.field import box_shape
from sifrk_mpi.model.grid import Box
from sifrk_mpi.model.problem import Problem
from sifrk_mpi.schemes.plan import StepPlan
from sifrk_mpi.schemes.registry import find_scheme
from sifrk_mpi.schemes.scheme import Scheme
from sifrk_mpi.solver.controller import Controller
from sifrk_mpi.solver.setup import check_scheme, positive, precision_dtype, prepare
from sifrk_mpi.solver.start import InitialData
from sifrk_mpi.solver.together import abort_after_uncaught_exceptions, raise_together

_CHUNK_BYTES = 8 * 2**20


@dataclass(frozen=True)
class State:
    """The whole field's figures after a step. `dt` is that step's size, and 0 at the start."""

    step: int
    time: float
    dt: float
    min: float
    max: float
    max_norm: float
    mean: float
    energy: float


class Solver:
    """Solves `problem` from `initial` on the ranks of `comm`, by default all of them.

    Every rank makes the same calls in the same order. Close the solver, best by `with`.
    """

    def __init__(
        self,
        problem: Problem,
        initial: Initial,
        scheme: str | PathLike[str] | Scheme = "sifrk22",
        step: float = 0.01,
        *,
        tolerance: float | None = None,
        comm: MPI.Intracomm | None = None,
        precision: str = "float64",
        process_grid: Sequence[int] | None = None,
        restart: Mapping[str, float] | None = None,
    ) -> None:
        self.problem, self.comm = problem, MPI.COMM_WORLD if comm is None else comm
        self.scheme = scheme if isinstance(scheme, Scheme) else find_scheme(str(scheme))
        self.dtype = precision_dtype(precision)
        step = positive(step, problem, "time.step")
        self._tolerance = (
            None if tolerance is None else positive(tolerance, problem, "time.tolerance")
        )
        check_scheme(problem, self.scheme, tolerance)
        self.process_grid = choose_process_grid(problem.grid.points, self.comm.size, process_grid)
        self._controller = Controller(step)
        self.step_count = self.stage_evaluations = self.rejected_steps = 0
        self._dt = 0.0
        self._state: State | None = None
        self._plans: dict[float, StepPlan] = {}
        if restart:
            self._restore(restart)

        self._resources = ExitStack()
        if self.comm.size == 1:
            weakref.finalize(self, self._resources.close).atexit = False
        else:
            abort_after_uncaught_exceptions()
        try:
            with closing(self._open(initial)) as field:
                self._start(field, step, restart)
        except InputError:  # Every rank has raised it.
            self.close()
            raise

    def _start(self, field: Field, step: float, restart: Mapping[str, float] | None) -> None:
        pencils = Pencils(self.comm, self.problem.grid.points, self.process_grid)
        self._pencils = self._resources.enter_context(closing(pencils))
        self.box = pencils.box(pencils.planes)
        boxes = map(pencils.box, pieces(pencils.planes, self._planes_per_chunk()))
        data = InitialData(field, boxes, self.comm)
        # A resumed run keeps its first bounds: they came from the data at time 0.
        self._data_range = (restart["data_min"], restart["data_max"]) if restart else data.range
        setup = prepare(self.problem, self._data_range, self.scheme, step, self._tolerance)
        self.bounds, self.kappa = setup.stabilization.bounds, setup.stabilization.kappa
        self.bound_guaranteed, self.bound_reason = setup.bound_guaranteed, setup.bound_reason
        self.warnings = setup.warnings
        registers = self._plan(step).registers
        engine = Engine(self.problem, setup.stabilization, pencils, self.dtype, registers)
        self._open_engine: Engine | None = self._resources.enter_context(closing(engine))
        engine.load(data.read)
        data.raise_any_fault()
        self.timings = engine.clock.seconds
        self.timings.update(dict.fromkeys(self.timings, 0.0))

    @property
    def time(self) -> float:
        return self._controller.time

    @property
    def coordinates(self) -> tuple[NDArray[Any], ...]:
        """x, y, z of this rank's cells; they broadcast against `local()`."""
        return self.problem.grid.coordinates(self.box)

    @property
    def state(self) -> State:
        """Collective, unless `steps` has just yielded it."""
        if self._state is None:
            self._state = self._reduce(self._engine.measure(self.time))
        return self._state

    def steps(self, until: float, every: int = 1) -> Iterator[State]:
        """Advances to time `until` exactly, and yields after each `every`-th step and the last."""
        if not self.time <= until < math.inf:
            raise InputError(f"must be a finite time from {self.time:g} on, not {until}", "until")
        if every < 1:
            raise InputError(f"must be 1 or more, not {every}", "every")
        while self.time < until:
            due = (self.step_count + 1) % every == 0
            self.advance(until, measure=due)
            if due or self.time == until:
                yield self.state

    def advance(self, until: float, measure: bool = True) -> None:
        """Takes one step towards `until`. With `measure`, `state` is found in passing."""
        if not until > self.time:
            raise InputError(f"must be later than {self.time:g}, not {until}", "until")
        if self._tolerance is None:
            time, dt = self.time, self._controller.next_step(until)
            sums = self._engine.step(self._plan(dt), time, dt, measure)
            self.stage_evaluations += self.scheme.stages
            self._controller.advance(dt, until)
        else:
            dt = self._attempt_until_accurate(until, self._tolerance)
            sums = self._engine.accept(self.time, measure)
        self.step_count, self._dt, self._state = self.step_count + 1, dt, None
        if sums:
            self._state = self._reduce(sums)
        elif self._largest(not self._engine.looks_finite()):
            raise self._not_finite()

    def local(self) -> NDArray[Any]:
        """A copy of this rank's block of u, the part `box` of the whole field."""
        block = np.empty(box_shape(self.box), self.dtype)
        planes, first = block.reshape(len(self._pencils.planes), -1), self._pencils.planes.start
        for part, values in self._engine.blocks():
            planes[part.start - first : part.stop - first] = values.reshape(len(part), -1)
        return block

    def gather(self, root: int = 0) -> NDArray[Any] | None:
        """The whole field [z, y, x] on rank `root`, and None on the others."""
        whole = np.empty(self.problem.grid.shape, self.dtype) if self.comm.rank == root else None
        for chunk in self.chunks():
            for box, values in self.comm.gather(chunk, root) or ():
                assert whole is not None
                whole[box] = values
        return whole

    def chunks(self) -> Iterator[tuple[Box, NDArray[Any]]]:
        """This rank's block in pieces of a few MB, for collective writes. Use each before the next.

        Every rank gets the same number of pieces, so a rank's last one may be empty.
        """
        pencils, size = self._pencils, self._planes_per_chunk()
        most = math.ceil(pencils.shape[0] / pencils.along_z.size)
        buffer = np.empty((min(size, most), len(pencils.rows), pencils.shape[2]), self.dtype)
        planes = (plane for _, block in self._engine.blocks() for plane in block)
        for start in range(0, most, size):
            part = pencils.planes[start : start + size]
            for slot in buffer[: len(part)]:
                slot[...] = next(planes)
            if start + size >= len(pencils.planes):
                next(planes, None)  # Finish the sweep before the caller's next collective call.
            box = pencils.box(part)
            yield box, buffer[: len(part)].reshape(box_shape(box))

    def restart_state(self) -> dict[str, float]:
        """With the field, all that `restart=` needs to go on as if never stopped."""
        return asdict(self._controller) | {
            "step_count": self.step_count,
            "dt": self._dt,
            "stage_evaluations": self.stage_evaluations,
            "rejected_steps": self.rejected_steps,
            "data_min": self._data_range[0],
            "data_max": self._data_range[1],
        }

    def close(self) -> None:
        self._open_engine = None
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # Closing is collective. After an error on one rank alone it would wait for ever.
        if kind is None or self.comm.size == 1 or issubclass(kind, SolverError):
            self.close()

    @property
    def _engine(self) -> Engine:
        if self._open_engine is None:
            raise ValueError("the solver is closed")
        return self._open_engine

    def _open(self, initial: Initial) -> Field:
        field, fault = None, None
        try:
            field = open_initial(initial, self.problem)
        except Exception as error:
            fault = error
        raise_together(fault, self.comm)
        assert field
        return field

    def _restore(self, saved: Mapping[str, float]) -> None:
        clock = Controller(float(saved["step"]), float(saved["anchor"]), int(saved["taken"]))
        if self._tolerance is not None or clock.step == self._controller.step:
            self._controller = clock
        else:
            self._controller.anchor = clock.time
        self.step_count, self._dt = int(saved["step_count"]), float(saved["dt"])
        self.stage_evaluations = int(saved["stage_evaluations"])
        self.rejected_steps = int(saved["rejected_steps"])

    def _plan(self, dt: float) -> StepPlan:
        if dt not in self._plans:
            self._plans = {dt: self.scheme.plan(dt, self.kappa, self._tolerance is not None)}
        return self._plans[dt]

    def _attempt_until_accurate(self, until: float, tolerance: float) -> float:
        """Moves the clock by the first step that meets the tolerance, and returns its size."""
        controller = self._controller
        assert self.scheme.estimate_order
        while True:
            dt = controller.next_step(until)
            error = self._engine.attempt(self._plan(dt), self.time, dt)
            error = self._largest(error if math.isfinite(error) else math.inf) / tolerance
            self.stage_evaluations += self.scheme.stages
            if error <= 1:
                controller.advance(dt, until)
            controller.adapt(dt, error, self.scheme.estimate_order)
            if controller.step < min(dt, 1e3 * math.ulp(until)):
                raise SolverError(
                    f"no step size meets the tolerance at step {self.step_count + 1}, "
                    f"t = {self.time:g}: the solution blows up, or the tolerance is below rounding"
                )
            if error <= 1:
                return dt
            self.rejected_steps += 1

    def _largest(self, value: float) -> float:
        start, values = perf_counter(), np.array([value], float)
        self.comm.Allreduce(MPI.IN_PLACE, values, MPI.MAX)
        self.timings["reductions"] += perf_counter() - start
        return float(values[0])

    def _reduce(self, sums: Sums) -> State:
        start, values = perf_counter(), np.array([-sums.min, sums.max, sums.mean, sums.energy])
        self.comm.Allreduce(MPI.IN_PLACE, values[:2], MPI.MAX)
        self.comm.Allreduce(MPI.IN_PLACE, values[2:], MPI.SUM)
        self.timings["reductions"] += perf_counter() - start
        depth, high, mean, energy = map(float, values)
        if not math.isfinite(mean):
            raise self._not_finite()
        return State(
            self.step_count, self.time, self._dt, -depth, high, max(depth, high), mean, energy
        )

    def _not_finite(self) -> SolverError:
        return SolverError(
            f"the solution is not finite at step {self.step_count}, t = {self.time:g}"
        )

    def _planes_per_chunk(self) -> int:
        _, ny, nx = self._pencils.shape
        plane_bytes = math.ceil(ny / self._pencils.along_y.size) * nx * self.dtype.itemsize
        return max(_CHUNK_BYTES // plane_bytes, 1)
