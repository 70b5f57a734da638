"""Continue a run from its newest sound checkpoint, or extend a finished one."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from sifrk_mpi.cli.options import add_set, add_wall_time
from sifrk_mpi.cli.run import launch
from sifrk_mpi.job.request import Request
from sifrk_mpi.job.stopping import parse_duration


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="the output folder of the run")
    add_set(parser)
    add_wall_time(parser)


def execute(args: Namespace) -> int:
    folder, wall_time = Path(args.folder).expanduser(), parse_duration(args.wall_time)
    return launch(Request(None, folder, args.set, resume=True, wall_time=wall_time))
