"""Make analysis.csv and analysis.h5 from a run's snapshots, on any number of ranks."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from sifrk_mpi.cli.options import add_set
from sifrk_mpi.cli.ranks import on_all_ranks
from sifrk_mpi.core.errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="the output folder of a run, finished or not")
    add_set(parser, "[analysis], as in analysis.level=0.5")
    parser.add_argument("--out", metavar="OTHER", help="write both files into this folder instead")


def execute(args: Namespace) -> int:
    if args.out == "":
        raise InputError("needs the name of a folder", "--out")
    folder, out = Path(args.folder).expanduser(), args.out and Path(args.out).expanduser()

    def work(comm: Any, console: Any) -> None:
        from sifrk_mpi.job.analyzing import analyze

        analyze(folder, args.set, out, comm, console)

    return on_all_ranks(work)
