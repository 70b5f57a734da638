"""Run a case at τ, τ/2 and τ/4, and tell its order in time, its error, and the step to take."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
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
    parser.add_argument("--error", metavar="E", help="also tell the step that gives this error")


def execute(args: Namespace) -> int:
    return on_all_ranks(partial(_work, args))


def _work(args: Namespace, comm: MPI.Intracomm, console: Console) -> None:
    from sifrk_mpi.case import load_case
    from sifrk_mpi.case.values import positive
    from sifrk_mpi.core.collective import on_root
    from sifrk_mpi.job.converge import converge, report, warnings

    error = None if args.error is None else positive(args.error, {}, "--error")
    case = on_root(comm, lambda: load_case(args.case, args.set))
    with case.origin.blame():
        found = converge(case, comm, console)
    console.say(report(found, case.end, error))
    for warning in warnings(found):
        console.warn(warning)
