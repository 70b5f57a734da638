"""Runs on the reference engine, from the problem to the fields."""

import numpy as np

from sifrk_mpi.engine.reference import Reference
from sifrk_mpi.model.bounds.stabilization import Extent
from sifrk_mpi.schemes.registry import find_scheme
from sifrk_mpi.stepping.options import Options
from sifrk_mpi.stepping.setup import prepare
from sifrk_mpi.stepping.solution import Solution
from sifrk_mpi.stepping.timeline import Progress, Timeline


def started(problem, data, scheme, step, **options):
    """`data` is [component, ...] or one field, with NaN outside a domain."""
    u = np.broadcast_to(data, (len(problem.components), *problem.grid.shape)).astype(float)
    extent = Extent(tuple((np.nanmin(each), np.nanmax(each)) for each in u))
    options = Options(find_scheme(scheme), step, **options)
    setup = prepare(problem, options, Reference(), extent)
    task = options.task(problem)
    solution = Solution(Reference(), task, setup.stabilization, setup.control, None, [1])
    solution.load([each.__getitem__ for each in u], Progress(Timeline(setup.control.step)))
    return solution, setup


def solved(problem, data, scheme, step, end, **options):
    """The components at the end, or the only one."""
    solution, _ = started(problem, data, scheme, step, **options)
    while solution.time < end:
        solution.advance(end, measure=False)
    values = solution.values()
    return values[0] if len(values) == 1 else values
