"""A solver's error target: the choice of its settings on all ranks, and whether it was met."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from sifrk_mpi.core.collective import on_root, ranks_per_node
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.engine.methods import choose_method
from sifrk_mpi.formula.expression import real
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.solver.start import initial_data
from sifrk_mpi.stepping.options import Options, checked_options
from sifrk_mpi.stepping.setup import prepare
from sifrk_mpi.target import METHOD, Choice, Run, Target
from sifrk_mpi.target.choice import choose


def choice_for(
    problem: Equations,
    initial: Any,
    options: Options,
    target: Target,
    landings: Sequence[float],
    run: Run,
    comm: MPI.Intracomm,
) -> Choice:
    """Rank 0 chooses for all. Collective."""
    method = choose_method(options.method, options.task(problem), 1, 1)
    with initial_data(initial, problem, comm) as data:
        base = prepare(problem, options, method, data.extent, landings[-1])
        arguments = base, data.readers, landings, target, run, MPI.COMM_SELF
        choice = on_root(comm, lambda: choose(*arguments))
        data.raise_any_fault()
    return choice


class Aim:
    """`end` is the time at which the `target` is to be met. If None, that is each `until`."""

    def __init__(self, target: Target | None, end: Any) -> None:
        if end is not None and not (target and (end := real(end, None, "end")) > 0):
            raise InputError("needs accuracy's target, and a time above 0 to meet it at", "end")
        self.target, self._end = target, end
        self.choice: Choice | None = None
        self._chosen_for, self._has_warned = end, False
        self._initial: Any = None

    @property
    def is_open(self) -> bool:
        return bool(self.target and self.target.free and not self.choice)

    def keep(self, problem: Equations, initial: Any) -> None:
        """The data are read again after the choice, when the caller may have reused an array."""
        given = problem.initial | ({} if initial is None else dict(problem.view.by_field(initial)))
        copies = {name: u.copy() if type(u) is np.ndarray else u for name, u in given.items()}
        self._initial = problem.view.shown(copies)

    def choose(
        self,
        problem: Equations,
        options: Options,
        until: float,
        every: int,
        comm: MPI.Intracomm,
        keeps_method: bool,
    ) -> tuple[Any, Options]:
        """The data and the options to start anew from. Collective."""
        assert self.target
        free = self.target.free - {METHOD} if keeps_method else self.target.free
        target, run = replace(self.target, free=free), Run(comm.size, ranks_per_node(comm), every)
        initial, self._initial, self._chosen_for = self._initial, None, self._end or until
        self.choice = choice_for(problem, initial, options, target, [self._chosen_for], run, comm)
        return initial, checked_options(problem, **{**vars(options), **self.choice.settings})

    def warning(self, measured: Mapping[str, Any], time: float, is_result: bool) -> str | None:
        """At a `time` that the run has landed on. There is at most one."""
        if self._has_warned or not self.target or not (is_result or self._end in (None, time)):
            return None
        # An earlier error may have died away. The check warns if it has fallen far behind.
        text = self.target.missed(measured) if 2 * (measured["until"] or 0) >= time else None
        self._has_warned = bool(text)
        if text and self.choice and time > self._chosen_for:
            text += (
                f". The settings were chosen for t = {self._chosen_for:g}: give Solver its `end`"
            )
        return text
