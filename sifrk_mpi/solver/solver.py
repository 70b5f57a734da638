"""The solver that the command line and users' own programs drive."""

import math
import sys
import warnings
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from os import PathLike
from time import perf_counter
from typing import Any, Self

import numpy as np
from mpi4py import MPI

from sifrk_mpi.accuracy import checked_keys, checked_mode
from sifrk_mpi.accuracy.check import Check
from sifrk_mpi.accuracy.verdict import alarmed
from sifrk_mpi.core.arrays import Array, Box, Reader
from sifrk_mpi.core.collective import abort_after_uncaught_exceptions, ranks_per_node
from sifrk_mpi.core.errors import InputError, SolverError, SolverWarning
from sifrk_mpi.core.text import brief
from sifrk_mpi.engine.contract import Sums
from sifrk_mpi.engine.methods import choose_method
from sifrk_mpi.grains import GrainTracking
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.schemes.scheme import Scheme
from sifrk_mpi.solver.aim import Aim
from sifrk_mpi.solver.interrupts import deferred, interrupting_signals
from sifrk_mpi.solver.readout import Readout
from sifrk_mpi.solver.start import initial_data, restored, saved
from sifrk_mpi.solver.state import State, gathered
from sifrk_mpi.solver.status import Status
from sifrk_mpi.stepping.options import Options, checked_options
from sifrk_mpi.stepping.setup import prepare
from sifrk_mpi.stepping.solution import Solution
from sifrk_mpi.stepping.timeline import Progress, Timeline
from sifrk_mpi.target import Target, checked_target

_SETTINGS = {*Options.__annotations__, "dt", "kappa", "bounds", "time", "problem", "comm"}
_KEPT = {"problem", "comm", "process_grid"}


class Solver(Status):
    """Solves `problem` from `initial` on the ranks of `comm`, by default all of them.

    Every rank makes the same calls in the same order. Close the solver, best by `with`.
    """

    check_seconds = 0.0
    """That measuring the error has taken so far. They are not part of `timings`."""

    def __init__(
        self,
        problem: Equations,
        initial: Any = None,
        scheme: str | PathLike[str] | Scheme | None = None,
        step: float | None = None,
        *,
        tolerance: float | None = None,
        ramp: bool | Sequence[Sequence[float]] | None = None,
        max_step: float | None = None,
        comm: MPI.Intracomm | None = None,
        method: str | None = None,
        kernel_tail: float | None = None,
        precision: Any = "float64",
        process_grid: Sequence[int] | None = None,
        seed: int = 0,
        accuracy: Mapping[str, Any] | None = None,
        end: float | None = None,
    ) -> None:
        if not isinstance(problem, Equations):
            raise InputError(f"needs a Problem or a System, not {brief(problem)}", "problem")
        given: dict[str, Any] = {"scheme": scheme, "step": step, "ramp": ramp, "method": method}
        given["kernel_tail"] = kernel_tail
        options = checked_options(
            problem,
            **given,
            tolerance=tolerance,
            max_step=max_step,
            precision=precision,
            process_grid=process_grid,
            seed=seed,
        )
        error = checked_keys(accuracy).get("target")
        self._aim = Aim(checked_target(problem, options, error, given), end)
        self._start(problem, initial, options, MPI.COMM_WORLD if comm is None else comm, accuracy)
        if self._aim.is_open:  # It starts anew once it knows how far to go.
            self._aim.keep(problem, initial)
            return
        self._speaks = self.comm.rank == 0
        with self._checking():
            self._check.look_at_steady_states()
        self._warn(stacklevel=3)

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
        accuracy: Mapping[str, Any] | None = None,
    ) -> Self:
        """A solver whose caller passes `warnings` on, and will land on the times `looks`."""
        solver = cls.__new__(cls)
        error = checked_keys(accuracy).get("target")
        solver._aim = Aim(Target(error, frozenset()), end) if error else Aim(None, None)
        solver._start(problem, initial, options, comm, accuracy, end, restart)
        solver.setup = alarmed(solver.setup, solver._check.alarms, solver.time)
        solver._expect(sorted({end, *(time for time in looks if solver.time < time < end)}))
        return solver

    def _start(
        self,
        problem: Equations,
        initial: Any,
        options: Options,
        comm: MPI.Intracomm,
        accuracy: Mapping[str, Any] | None,
        end: float = math.inf,
        restart: Mapping[str, Any] | None = None,
    ) -> None:
        self.problem, self.options, self.comm, self.dtype = problem, options, comm, options.dtype
        self._state: State | None = None
        self._refusal: Exception | None = None
        self._speaks, self._spoken, self._end = False, 0, end
        self._resources = resources = ExitStack()
        if comm.size == 1:
            weakref.finalize(self, resources.close).atexit = False
        else:
            abort_after_uncaught_exceptions()
        mode, task = checked_mode(accuracy), options.task(problem)
        method = choose_method(options.method, task, comm.size, ranks_per_node(comm))
        self.process_grid = grid = method.process_grid(task, comm.size, options.process_grid)
        progress, extent = restored(restart) if restart else (None, None)
        try:
            with initial_data(initial, problem, comm) as data:
                setup = prepare(problem, options, method, extent or data.extent, end, data.warnings)
                run = Solution(method, task, setup.stabilization, setup.control, comm, grid)
                self._run = resources.enter_context(closing(run))
                self._progress = progress or Progress(Timeline(setup.control.step))
                ranges, box = setup.extent.ranges, run.engine.box
                grains = GrainTracking(problem, initial, data.fields, ranges, box, comm, restart)
                self._grains = resources.enter_context(closing(grains))
                run.load(data.readers, self._progress)
                self._readout = Readout(run.engine, problem, self.dtype, comm)
                chunks = Readout(run.engine, problem, self.dtype, comm, 2**21).chunks
                check = Check(setup, mode, run, chunks, data.readers, restart or {})
                self._check = resources.enter_context(closing(check))
                data.raise_any_fault()
        except InputError:  # Every rank has raised it.
            self.close()
            raise
        self.setup = setup.warned(*grains.warnings)
        self._box_is_known = False
        self._box, self.timings = box, run.engine.clock.seconds
        self.timings.update(dict.fromkeys(self.timings, 0.0))

    def __setattr__(self, name: str, value: object) -> None:
        if name in _SETTINGS and (name in vars(self) or name not in _KEPT):
            raise AttributeError(f"a solver's {name} is fixed; make a new Solver from its field")
        super().__setattr__(name, value)

    @property
    def box(self) -> Box:
        """This rank's cells. Once a caller knows them, no choice of a method may move them."""
        self._box_is_known = True
        return self._box

    @property
    def accuracy(self) -> dict[str, Any]:
        """The measured error, as summary.json has it."""
        target = self._aim.target
        return dict(self._check.table) | ({"target": target.error} if target else {})

    @property
    def chosen(self) -> dict[str, Any]:
        """The arguments that a target has chosen, once the first step was asked for."""
        return dict(self._aim.choice.settings) if self._aim.choice else {}

    @property
    def coordinates(self) -> tuple[Array, ...]:
        """x, y, z of this rank's cells; they broadcast against `local()`."""
        return self.problem.grid.coordinates(self.box)

    @property
    def state(self) -> State:
        """Collective, unless `steps` has just yielded it."""
        if self._state is None:
            with self._working():
                sums = self._run.engine.measure(self.time)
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
        with deferred(signals):
            self._choose(until, every)
            self._expect([until])
            self._warn(stacklevel=3)
        while self.time < until:
            due = (self.step_count + 1) % every == 0
            with deferred(signals):
                self._step(until, measure=due)
                state = self.state if due or self.time == until else None
                self._warn(stacklevel=3)
            if state:
                yield state

    def advance(self, until: float, measure: bool = True) -> None:
        """Takes one step towards `until`. With `measure`, `state` is found in passing."""
        if not until > self.time:
            raise InputError(f"must be later than {self.time:g}, not {until}", "until")
        self._choose(until, 1 if measure else sys.maxsize)
        self._expect([until])
        self._step(until, measure)
        self._warn(stacklevel=3)

    def measure_error(self) -> None:
        """Brings `accuracy` up to the present state, which is the run's result."""
        with self._checking():
            self._check.look(is_stored=True)
        self.setup = self.setup.warned(self._aim.warning(self.accuracy, self.time, is_result=True))

    def local(self) -> Any:
        """A copy of this rank's block of u, the part `box`; of a system, each field's by name."""
        with deferred(interrupting_signals()), self._working():
            return self.problem.view.shown(self.problem.by_field(self._run.values()))

    def gather(self, root: int = 0) -> Any:
        """As `local`, but the whole grid on rank `root`, and None on the others."""
        with deferred(interrupting_signals()), self._working():
            whole = self._readout.gather(root)
        return None if whole is None else self.problem.view.shown(self.problem.by_field(whole))

    def grain_numbers(self, family: str) -> Array:
        """grain(family) in this rank's `box`: each cell's lasting grain number, or NaN."""
        if (name := f"grain({family})") not in self._grains.variables:
            cause = "needs a family that starts from voronoi or grains, or has remap set"
            raise InputError(f"{name} {cause}", "family")
        with deferred(interrupting_signals()):
            return self.grain_readers()[name](self.box)

    def grain_readers(self) -> dict[str, Reader]:
        """Each variable grain(NAME), for any part of `box`, until the next step. Collective."""
        if not self._grains.variables:
            return {}
        with self._tracking():
            return self._grains.numbers(self._run.engine.blocks, self.time)

    def chunks(self) -> Iterator[tuple[Box, Array]]:
        """This rank's block as [component, z, y, x], in slabs of a few MB that are reused.

        Every rank gets the same number of slabs, so a rank's last ones may be empty.
        """
        with self._working():
            yield from self._readout.chunks()

    def restart_state(self) -> dict[str, Any]:
        """With the field, all that `restart=` needs to go on as if never stopped."""
        with self._checking():
            kept = self._check.restart_state()
        if grains := self._grains.restart_state():
            kept[self._grains.name] = grains
        return saved(self._progress, self.setup.extent) | kept

    def close(self) -> None:
        self._refusal = ValueError("the solver is closed")
        if "stepper" in vars(vars(self).get("_run", self)):
            self._last_kappas = self._run.stepper.kappas
        self._resources.close()
        for holder in ("_run", "_readout"):
            vars(self).pop(holder, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # Closing is collective. After an error on one rank alone it would wait for ever.
        if kind is None or self.comm.size == 1 or issubclass(kind, SolverError):
            self.close()

    def _step(self, until: float, measure: bool) -> None:
        with self._working():
            self._state, run = None, self._run
            sums = run.advance(until, measure)
        if sums:
            self._state = self._gathered(sums)
        elif run.largest(np.array([not run.engine.looks_finite()], float)).any():
            raise run.stepper.not_finite()
        landed, change = self.time == until, None
        if self._grains.variables:
            is_last = self.time == (self._end if self._end < math.inf else until)
            with self._tracking():
                if change := self._grains.after_step(run.engine.blocks, self.time, is_last):
                    run.edit(change)
                    self._state = None
        if self._check.note_step(change, landed, measure or landed or not self.scheme.splits):
            with self._checking():
                self._check.look(is_stored=landed)
        if landed:
            self.setup = self.setup.warned(self._aim.warning(self.accuracy, until, is_result=False))

    def _choose(self, until: float, every: int) -> None:
        """Starts anew with the settings for a target, if those are still open."""
        if self._refusal or not (self._aim.is_open and until > 0):
            return
        problem, options, comm, aim = self.problem, self.options, self.comm, self._aim
        if stays := comm.size > 1 and comm.allreduce(self._box_is_known, MPI.LOR):
            options = replace(options, method=self.method, process_grid=self.process_grid)
        self.close()
        initial, options = aim.choose(problem, options, until, every, comm, keeps_method=stays)
        for name in _KEPT:
            del vars(self)[name]
        self._start(problem, initial, options, comm, {"check": self.accuracy["check"]})
        assert aim.choice
        self.setup, self._speaks = self.setup.warned(aim.choice.warning), comm.rank == 0

    def _expect(self, landings: Sequence[float]) -> None:
        """Only now may it be known how far the run goes."""
        if landings[-1] > self._check.end:
            with self._checking():
                self.setup = self.setup.lasting(landings[-1])
                self._check.expect(landings)

    def _warn(self, stacklevel: int) -> None:
        """Of what is new."""
        while self._speaks and self._spoken < len(self.warnings):
            self._spoken += 1
            warnings.warn(self.warnings[self._spoken - 1], SolverWarning, stacklevel=stacklevel)

    @contextmanager
    def _checking(self) -> Iterator[None]:
        start, timings = perf_counter(), dict(self.timings)
        with self._working():
            yield
        self.setup = alarmed(self.setup, self._check.alarms, self._check.end)
        self.timings.update(timings)
        self.check_seconds += perf_counter() - start

    @contextmanager
    def _tracking(self) -> Iterator[None]:
        """Charges the time to the grains, also the engine's."""
        start, timings = perf_counter(), dict(self.timings)
        with self._working():
            yield
        self.setup = self.setup.warned(*self._grains.warnings)
        self.timings.update(timings, grains=timings.get("grains", 0) + perf_counter() - start)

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
            raise self._run.stepper.not_finite()
        return state
