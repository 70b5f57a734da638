"""The solver that the command line and users' own programs drive."""

import math
import warnings
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from os import PathLike
from time import perf_counter
from typing import Any, Self

import numpy as np
from mpi4py import MPI

from sifrk_mpi.core.arrays import Array, Box
from sifrk_mpi.core.collective import abort_after_uncaught_exceptions, ranks_per_node
from sifrk_mpi.core.errors import InputError, SolverError, SolverWarning
from sifrk_mpi.core.text import brief
from sifrk_mpi.engine.contract import Engine, Sums
from sifrk_mpi.engine.methods import choose_method
from sifrk_mpi.guard.guard import Alarm
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.schemes.scheme import Scheme
from sifrk_mpi.solver.interrupts import deferred, interrupting_signals
from sifrk_mpi.solver.lookout import Lookout
from sifrk_mpi.solver.readout import Readout
from sifrk_mpi.solver.restart import earlier_alarms, restored, saved
from sifrk_mpi.stepping.setup import Setup, guard_of, prepare
from sifrk_mpi.solver.start import initial_data
from sifrk_mpi.solver.state import State, gathered
from sifrk_mpi.stepping.options import Options, checked_options
from sifrk_mpi.stepping.stepper import Stepper
from sifrk_mpi.stepping.timeline import Progress, Timeline

_SETTINGS = {*Options.__annotations__, "dt", "kappa", "bounds", "time", "problem", "comm"}
_KEPT = {"problem", "comm", "process_grid"}


class Solver:
    """Solves `problem` from `initial` on the ranks of `comm`, by default all of them.

    Every rank makes the same calls in the same order. Close the solver, best by `with`.
    """

    setup: Setup
    _lookout: Lookout
    _alarms: Sequence[Alarm] = ()

    def __init__(
        self,
        problem: Equations,
        initial: Any = None,
        scheme: str | PathLike[str] | Scheme | None = None,
        step: float | None = None,
        *,
        tolerance: float | None = None,
        ramp: bool = False,
        max_step: float | None = None,
        comm: MPI.Intracomm | None = None,
        method: str = "fft",
        kernel_tail: float | None = None,
        precision: Any = "float64",
        process_grid: Sequence[int] | None = None,
    ) -> None:
        if not isinstance(problem, Equations):
            raise InputError(f"needs a Problem or a System, not {brief(problem)}", "problem")
        options = checked_options(
            problem,
            scheme,
            step,
            tolerance=tolerance,
            ramp=ramp,
            max_step=max_step,
            method=method,
            kernel_tail=kernel_tail,
            precision=precision,
            process_grid=process_grid,
        )
        self._start(problem, initial, options, MPI.COMM_WORLD if comm is None else comm)
        self.setup = self.setup.alarmed(self._lookout.alarm_at_once(self.setup.control))
        self._warn(self.warnings, stacklevel=3)

    @classmethod
    def for_run(
        cls,
        problem: Equations,
        initial: Any,
        options: Options,
        comm: MPI.Intracomm,
        end: float,
        restart: Mapping[str, Any] | None = None,
        looks: Sequence[float] = (),
    ) -> Self:
        """A solver whose caller knows the end and the stored times, and passes `warnings` on."""
        solver = cls.__new__(cls)
        solver._start(problem, initial, options, comm, end, restart)
        solver._alarms = solver._lookout.alarms(end, looks, earlier_alarms(restart or {}))
        for alarm in solver._alarms:
            solver.setup = solver.setup.alarmed(alarm if alarm.since <= end else None)
        solver._foreseen = math.inf
        return solver

    def _start(
        self,
        problem: Equations,
        initial: Any,
        options: Options,
        comm: MPI.Intracomm,
        end: float = math.inf,
        restart: Mapping[str, Any] | None = None,
    ) -> None:
        self.problem, self.options, self.comm, self.dtype = problem, options, comm, options.dtype
        self._state: State | None = None
        self._refusal: Exception | None = None
        self._resources = ExitStack()
        if comm.size == 1:
            weakref.finalize(self, self._resources.close).atexit = False
        else:
            abort_after_uncaught_exceptions()
        task = options.task(problem)
        self._method = choose_method(options.method, task, comm.size, ranks_per_node(comm))
        self.process_grid = self._method.process_grid(task, comm.size, options.process_grid)
        progress, extent = restored(restart) if restart else (None, None)
        try:
            with initial_data(initial, problem, comm) as data:
                self._extent = extent or data.extent
                span = progress.timeline.time if progress else 0.0, end
                self.setup = prepare(
                    problem, options, self._method, self._extent, (), span, data.warnings
                )
                task = replace(task, monitors=self.setup.control.monitors.formulas)
                engine = self._method.start(task, self.setup.stabilization, comm, self.process_grid)
                self._engine: Engine = self._resources.enter_context(closing(engine))
                engine.load(data.readers)
                known = problem, options, self._method, self._extent, data.readers, span[0]
                self._lookout = Lookout(partial(guard_of, *known, self.setup), span[0], comm)
                data.raise_any_fault()
        except InputError:  # Every rank has raised it.
            self.close()
            raise
        self._foreseen = span[0]
        self.box, self.timings = engine.box, engine.clock.seconds
        self.timings.update(dict.fromkeys(self.timings, 0.0))
        self._progress = progress or Progress(Timeline(self.setup.control.step))
        self._largest = partial(_largest, comm, self.timings)
        self._stepper = Stepper(engine, self.setup.control, self._progress, self._largest)
        self._readout = Readout(engine, problem, self.dtype, comm)

    def __setattr__(self, name: str, value: object) -> None:
        if name in _SETTINGS and (name in vars(self) or name not in _KEPT):
            raise AttributeError(f"a solver's {name} is fixed; make a new Solver from its field")
        super().__setattr__(name, value)

    @property
    def time(self) -> float:
        return self._progress.timeline.time

    @property
    def step_count(self) -> int:
        return self._progress.step_count

    @property
    def stage_evaluations(self) -> int:
        return self._progress.stage_evaluations

    @property
    def rejected_steps(self) -> int:
        return self._progress.rejected_steps

    @property
    def scheme(self) -> Scheme:
        return self.options.scheme

    @property
    def method(self) -> str:
        return self._method.name

    @property
    def bounds(self) -> Any:
        """(lower, upper); of a system, that of each field by its name."""
        return self.problem.as_given(self.setup.bounds_by_field(self.problem))

    @property
    def kappa(self) -> Any:
        """The κ of the next step; of a system, that of each field by its name."""
        return self.problem.as_given(self.kappa_by_field)

    @property
    def kappa_by_field(self) -> dict[str, float]:
        kappas = self._stepper.kappas if "_stepper" in vars(self) else self._last_kappas
        return {name: max(kappas[k] for k in own) for name, own in self.problem.fields.items()}

    @property
    def bound_guaranteed(self) -> bool:
        return self.setup.guarantee.holds

    @property
    def bound_reason(self) -> str:
        return self.setup.guarantee.reason

    @property
    def step_limit(self) -> float | None:
        return self.setup.guarantee.step_limit

    @property
    def warnings(self) -> list[str]:
        return self.setup.warnings

    @property
    def coordinates(self) -> tuple[Array, ...]:
        """x, y, z of this rank's cells; they broadcast against `local()`."""
        return self.problem.grid.coordinates(self.box)

    @property
    def state(self) -> State:
        """Collective, unless `steps` has just yielded it."""
        if self._state is None:
            with self._working():
                sums = self._engine.measure(self.time)
            self._state = self._gathered(sums)
        return self._state

    def steps(self, until: float, every: int = 1) -> Iterator[State]:
        """Advances to time `until` exactly, and yields after each `every`-th step and the last."""
        if not self.time - 4 * math.ulp(self.time) <= until < math.inf:
            cause = f"must be a finite time from {self.time:.15g} on, not {until + 0.0:.15g}"
            raise InputError(cause, "until")
        if every < 1:
            raise InputError(f"must be 1 or more, not {every}", "every")
        signals = interrupting_signals()
        self._foresee(until)
        while self.time < until:
            due = (self.step_count + 1) % every == 0
            with deferred(signals):
                self.advance(until, measure=due)
                state = self.state if due or self.time == until else None
            if state:
                yield state

    def advance(self, until: float, measure: bool = True) -> None:
        """Takes one step towards `until`. With `measure`, `state` is found in passing."""
        if not until > self.time:
            raise InputError(f"must be later than {self.time:g}, not {until}", "until")
        self._foresee(until)
        with self._working():
            self._state = None
            sums = self._stepper.advance(until, measure)
        if sums:
            self._state = self._gathered(sums)
        elif self._largest(np.array([not self._engine.looks_finite()], float)).any():
            raise self._stepper.not_finite()

    def local(self) -> Any:
        """A copy of this rank's block of u, the part `box`; of a system, each field's by name."""
        with deferred(interrupting_signals()), self._working():
            return self.problem.as_given(self.problem.by_field(self._readout.local()))

    def gather(self, root: int = 0) -> Any:
        """As `local`, but the whole grid on rank `root`, and None on the others."""
        with deferred(interrupting_signals()), self._working():
            whole = self._readout.gather(root)
        return None if whole is None else self.problem.as_given(self.problem.by_field(whole))

    def chunks(self) -> Iterator[tuple[Box, Array]]:
        """This rank's block as [component, z, y, x], in slabs of a few MB that are reused.

        Every rank gets the same number of slabs, so a rank's last ones may be empty.
        """
        with self._working():
            yield from self._readout.chunks()

    def restart_state(self) -> dict[str, Any]:
        """With the field, all that `restart=` needs to go on as if never stopped."""
        return saved(self._progress, self._extent, self._alarms)

    def close(self) -> None:
        self._refusal = ValueError("the solver is closed")
        if "_stepper" in vars(self):
            self._last_kappas = self._stepper.kappas
        self._resources.close()
        for holder in ("_engine", "_stepper", "_readout"):
            vars(self).pop(holder, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # Closing is collective. After an error on one rank alone it would wait for ever.
        if kind is None or self.comm.size == 1 or issubclass(kind, SolverError):
            self.close()

    def _foresee(self, until: float) -> None:
        """Only now is it known how far the run goes."""
        if until <= self._foreseen:
            return
        if self._refusal:
            raise self._refusal
        with deferred(interrupting_signals()):
            known, found = len(self.warnings), self._lookout.alarm_up_to(until, self.time)
            self.setup = self.setup.lasting(until, self.options).alarmed(found)
            self._foreseen = until
            self._warn(self.warnings[known:], stacklevel=4)

    def _warn(self, texts: Sequence[str], stacklevel: int) -> None:
        for text in texts if self.comm.rank == 0 else ():
            warnings.warn(text, SolverWarning, stacklevel=stacklevel)

    @contextmanager
    def _working(self) -> Iterator[None]:
        """An engine that was left half way holds neither the old state nor the new."""
        if self._refusal:
            raise self._refusal
        try:
            yield
        except SolverError:  # raised between attempts, when the state is whole
            raise
        except BaseException as error:
            self._refusal = SolverError(
                f"{type(error).__name__} broke off the work at t = {self.time:g}, and the state is"
                " lost; make a new Solver"
            )
            raise

    def _gathered(self, sums: Sums) -> State:
        start, has_energy = perf_counter(), self.setup.stabilization.potential is not None
        state = gathered(sums, self._progress, self.problem, has_energy, self.comm)
        self.timings["reductions"] += perf_counter() - start
        if not math.isfinite(state.mean):
            raise self._stepper.not_finite()
        return state


def _largest(comm: MPI.Intracomm, timings: dict[str, float], values: Array) -> Array:
    start = perf_counter()
    comm.Allreduce(MPI.IN_PLACE, values, MPI.MAX)
    timings["reductions"] += perf_counter() - start
    return values
