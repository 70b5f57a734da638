"""Run a case, and write its output folder."""

import os
from argparse import ArgumentParser, Namespace
from pathlib import Path
from time import monotonic

from sifrk_mpi.cli.options import add_case, add_set, add_wall_time
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.job.request import Request
from sifrk_mpi.job.stopping import Signals, parse_duration
from sifrk_mpi.job.terminal import Terminal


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
    # Else NumPy starts a thread for every core in every rank, and a run uses none of them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from mpi4py import MPI

    from sifrk_mpi.job.job import Job

    status = Job(request, Terminal(speaks=MPI.COMM_WORLD.rank == 0), signals, started).execute()
    signals.ignore()
    return status
