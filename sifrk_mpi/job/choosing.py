"""Settles the options that a case leaves to its target: for a job's ranks, or without a run."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from sifrk_mpi.case import Case
from sifrk_mpi.core.collective import ranks_per_node
from sifrk_mpi.engine.contract import Method
from sifrk_mpi.engine.methods import choose_method
from sifrk_mpi.job.estimate import dry_data, landings
from sifrk_mpi.job.memory import shortage
from sifrk_mpi.stepping.options import Options
from sifrk_mpi.target import Run
from sifrk_mpi.target.choice import choose

if TYPE_CHECKING:
    from mpi4py import MPI

_DRY_SECONDS = 4.0


def chosen_case(case: Case, comm: MPI.Intracomm) -> Case:
    """Collective."""
    from sifrk_mpi.solver.aim import choice_for

    if not (case.target and case.target.free):
        return case
    run = _run(case, comm.size, ranks_per_node(comm))
    choice = choice_for(
        case.problem, case.initial, case.options, case.target, landings(case), run, comm
    )
    return case.settled(choice.settings, choice)


def foreseen_case(case: Case, ranks: int, per_node: int) -> Case:
    """Without MPI, trials are slower and so take a smaller sample. A run may choose otherwise."""
    if not (case.target and case.target.free):
        return case
    method = choose_method(case.options.method, case.options.task(case.problem), 1, 1)
    with dry_data(case, method) as (setup, readers, _):
        run = _run(case, ranks, per_node)
        choice = choose(setup, readers, landings(case), case.target, run, None, _DRY_SECONDS)
    basis = f"{choice.basis}. A run chooses anew, by more trials"
    return case.settled(choice.settings, replace(choice, basis=basis))


def _run(case: Case, ranks: int, per_node: int) -> Run:
    return Run(ranks, per_node, case.history_every, partial(_fits, case, ranks, per_node))


def _fits(case: Case, ranks: int, per_node: int, options: Options, method: Method) -> bool:
    grid = method.process_grid(options.task(case.problem), ranks, options.process_grid)
    return not shortage(replace(case, options=options), method, grid, per_node)
