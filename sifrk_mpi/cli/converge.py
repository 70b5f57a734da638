"""Run a case at τ, τ/2 and τ/4, and tell its order in time, its error, and the step to take."""

import os
from argparse import ArgumentParser, Namespace

from sifrk_mpi.cli.options import add_case, add_set


def add_arguments(parser: ArgumentParser) -> None:
    add_case(parser)
    add_set(parser)
    parser.add_argument("--error", metavar="E", help="also tell the step that gives this error")


def execute(args: Namespace) -> int:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from mpi4py import MPI

    from sifrk_mpi.case import load_case
    from sifrk_mpi.case.values import positive
    from sifrk_mpi.job.convergence import converge
    from sifrk_mpi.job.failure import end_after
    from sifrk_mpi.job.findings import doubts, findings
    from sifrk_mpi.job.launcher import check_launcher, launched_rank
    from sifrk_mpi.job.opening import aligned, describe
    from sifrk_mpi.job.request import FINISHED
    from sifrk_mpi.job.terminal import Terminal
    from sifrk_mpi.job.versions import mpi_library
    from sifrk_mpi.output.collective import on_root
    from sifrk_mpi.solver.solver import Solver
    from sifrk_mpi.solver.together import ranks_per_node

    def announce(solver: Solver) -> None:
        console.say(aligned(describe(case, solver.method, solver.process_grid, per_node)))
        if case.stop_when:
            console.warn(f"time.stop_when is ignored: the runs are compared at t = {case.end:g}")
        for warning in solver.warnings:
            console.warn(warning)

    comm = MPI.COMM_WORLD
    if launched_rank() > 0 and comm.size == 1:
        return FINISHED  # the first copy refuses for all
    console, spare = Terminal(speaks=comm.rank == 0), comm.Dup()
    try:
        check_launcher(comm.size, mpi_library())
        per_node = ranks_per_node(comm)
        error = None if args.error is None else positive(args.error, {}, "--error")
        case = on_root(comm, lambda: load_case(args.case, args.set))
        with case.origin.blame():
            study = converge(case, comm, console, announce)
        console.say(findings(study, case.end, error))
        for doubt in doubts(study):
            console.warn(doubt)
        return FINISHED
    except Exception as failure:
        return end_after(failure, spare, console.error)
    finally:
        spare.Free()
