"""Run a case, and write its output folder."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from time import monotonic
from typing import Any

from sifrk_mpi.cli.options import add_case, add_set, add_wall_time
from sifrk_mpi.cli.ranks import on_all_ranks
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.job.request import FINISHED, STOPPED, Console, Request
from sifrk_mpi.job.stopping import Signals, parse_duration


def add_arguments(parser: ArgumentParser) -> None:
    add_case(parser)
    add_set(parser)
    parser.add_argument("--out", metavar="DIR", help="the output folder (a new one under runs/)")
    existing = parser.add_mutually_exclusive_group()
    existing.add_argument(
        "--resume", action="store_true", help="continue if DIR has a checkpoint, else start"
    )
    existing.add_argument("--overwrite", action="store_true", help="replace the results in DIR")
    add_wall_time(parser)


def execute(args: Namespace) -> int:
    if args.out == "" or (args.out is None and (args.resume or args.overwrite)):
        raise InputError("needs the name of a folder, as do --resume and --overwrite", "--out")
    folder = args.out and Path(args.out).expanduser()
    wall_time = parse_duration(args.wall_time)
    return launch(Request(args.case, folder, args.set, args.resume, args.overwrite, wall_time))


def launch(request: Request) -> int:
    started, signals = monotonic(), Signals()

    def work(comm: Any, console: Console) -> int:
        from sifrk_mpi.job.job import Job

        _, ending = Job(request, console, signals, started, comm).complete()
        return FINISHED if ending.status == "finished" else STOPPED

    status = on_all_ranks(work)
    signals.ignore()
    return status
