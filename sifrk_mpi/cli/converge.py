"""Run a case with ever shorter steps or finer cells, and tell its error, and what would do."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from sifrk_mpi.cli.options import add_case, add_set
from sifrk_mpi.cli.ranks import on_all_ranks
from sifrk_mpi.job.request import Console

if TYPE_CHECKING:
    from mpi4py import MPI


def add_arguments(parser: ArgumentParser) -> None:
    add_case(parser)
    add_set(parser)
    parser.add_argument("--error", metavar="E", help="tell the step or grid for this error")
    parser.add_argument("--grid", action="store_true", help="halve the cells in place of the steps")


def execute(args: Namespace) -> int:
    return on_all_ranks(partial(_work, args))


def _work(args: Namespace, comm: MPI.Intracomm, console: Console) -> None:
    from sifrk_mpi.case import load_case
    from sifrk_mpi.case.values import positive
    from sifrk_mpi.core.collective import on_root
    from sifrk_mpi.job import converge, converge_grid
    from sifrk_mpi.job.choosing import chosen_case

    error = None if args.error is None else positive(args.error, {}, "--error")
    case = on_root(comm, lambda: load_case(args.case, args.set))
    with case.origin.blame():
        if case.target:  # Shorter steps would not lessen the error of a cut kernel.
            target = replace(case.target, free=case.target.free - {"kernel_tail"})
            case = chosen_case(replace(case, target=target), comm)
        if args.grid:
            grids = converge_grid.converge_grid(case, comm, console)
            report, warnings = converge_grid.report(grids, error), converge_grid.warnings(grids)
        else:
            steps = converge.converge(case, comm, console)
            report, warnings = converge.report(steps, case.end, error), converge.warnings(steps)
    console.say(report)
    for warning in warnings:
        console.warn(warning)
