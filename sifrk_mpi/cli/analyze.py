"""Make analysis.csv and analysis.h5 from a run's snapshots, on any number of ranks."""

import os
from argparse import ArgumentParser, Namespace
from pathlib import Path

from sifrk_mpi.errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="the output folder of a run, finished or not")
    parser.add_argument(
        "--set",
        metavar="KEY=VALUE",
        action="append",
        default=[],
        help="change a key of [analysis], as in analysis.level=0.5; may be repeated",
    )
    parser.add_argument("--out", metavar="OTHER", help="write both files into this folder instead")


def execute(args: Namespace) -> int:
    if args.out == "":
        raise InputError("needs the name of a folder", "--out")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from mpi4py import MPI

    from sifrk_mpi.job.analyzing import analyze
    from sifrk_mpi.job.failure import end_after
    from sifrk_mpi.job.launcher import check_launcher, launched_rank
    from sifrk_mpi.job.request import FINISHED
    from sifrk_mpi.job.terminal import Terminal
    from sifrk_mpi.job.versions import mpi_library

    comm = MPI.COMM_WORLD
    if launched_rank() > 0 and comm.size == 1:
        return FINISHED  # the first copy refuses for all
    console, spare = Terminal(speaks=comm.rank == 0), comm.Dup()
    try:
        check_launcher(comm.size, mpi_library())
        out = args.out and Path(args.out).expanduser()
        analyze(Path(args.folder).expanduser(), args.set, out, comm, console)
        return FINISHED
    except Exception as failure:
        return end_after(failure, spare, console.error)
    finally:
        spare.Free()
