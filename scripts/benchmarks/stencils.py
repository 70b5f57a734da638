"""Stencil sweeps against Devito's, and coarsening in a porous body, on the same cores.

    python scripts/benchmarks/stencils.py [--points 256] [sweeps] [coarsening] [error]

A sweep is a forward Euler step with the trade of its ghosts, or one term of the Chebyshev series.
Devito comes from the environment of peers.py.
"""

import argparse
import json
import math
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np
from peers import ENVIRONMENT, HERE, install

RATES = {
    "Allen-Cahn": "lap(u) + u - u^3",
    "diffusivity": "div((1 + u^2)*grad(u))",
    "mobility": "div(max(1 - u^2, 0)*grad(u^3 - u - lap(u)))",
}
SERIES = "domain"
CORES = str(len(os.sched_getaffinity(0)))
# A gyroid that repeats after 64 cells, with half of them inside.
BODY = "sin(k*x)*cos(k*y) + sin(k*y)*cos(k*z) + sin(k*z)*cos(k*x) > 0"
CELL, DIFFUSIVITY, END = 1 / 1024, 1e-4, 10
STEP, TAIL = 0.4, 1e-5  # with a ramp


def noise(points: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-0.9, 0.9, (points,) * 3)


def in_body(points: int, step: float, **options: Any) -> Any:
    from sifrk_mpi import Grid, Problem, Solver

    grid = Grid(
        (points,) * 3, 0, points * CELL, domain=BODY.replace("k", repr(math.pi / 32 / CELL))
    )
    problem = Problem(grid, DIFFUSIVITY)
    return Solver(problem, noise(points), "strang", step, method="convolution", **options)


def median_seconds(work: Callable[[], object], count: int) -> float:
    from mpi4py import MPI

    times = []
    for _ in range(6):  # The first compiles.
        MPI.COMM_WORLD.Barrier()
        began = time.perf_counter()
        for _ in range(count):
            work()
        times.append(MPI.COMM_WORLD.allreduce(time.perf_counter() - began, MPI.MAX) / count)
    return statistics.median(times[1:])


def euler_seconds(rate: str, points: int) -> float:
    from mpi4py import MPI

    from sifrk_mpi import Grid, System
    from sifrk_mpi.engine.clock import Clock
    from sifrk_mpi.engine.convolution.layout import own_box
    from sifrk_mpi.engine.stencil.formulas import Formulas
    from sifrk_mpi.engine.stencil.operations import StencilOperations
    from sifrk_mpi.stepping.options import checked_options

    problem, world = System(Grid((points,) * 3, 0, points), {"u": {"rate": rate}}), MPI.COMM_WORLD
    task = checked_options(problem, "rkl2").task(problem)
    box = own_box(task.grid.points, (world.size, 1, 1), world.rank)
    with closing(StencilOperations(task, Formulas(task), world, box, Clock())) as stencils:
        arrays, weights = [stencils.zeros(1), stencils.zeros(1)], np.array([1e-4, 1])
        arrays[0][0] = noise(points)[box]

        def step() -> None:
            stencils.prepare(arrays[0], 0.0)
            stencils.add_rates(arrays[1], arrays[:1], weights)
            arrays.reverse()

        return median_seconds(step, max(10 * 256**3 // points**3, 10))


def series_seconds(points: int) -> float:
    """Whole steps with their reaction, over the terms of their series."""
    from sifrk_mpi.engine.convolution.sizes import chebyshev

    with in_body(points, step := 0.02, accuracy={"check": "off"}) as solver:
        task = solver.options.task(solver.problem)
        terms = len(chebyshev(task, step * 6 * DIFFUSIVITY / CELL**2)) - 1
        return median_seconds(lambda: solver.advance(1e6, measure=False), 1) / terms


def sweeps(points: int) -> list[float]:
    return [*(euler_seconds(rate, points) for rate in RATES.values()), series_seconds(points)]


def coarsened(points: int, step: float, tail: float) -> tuple[np.ndarray, int, float]:
    """This rank's field at the end, the steps, and their seconds."""
    with in_body(points, step, ramp=True, kernel_tail=tail, accuracy={"check": "off"}) as solver:
        solver.comm.Barrier()
        began = time.perf_counter()
        while solver.time < END:
            solver.advance(END, measure=False)
        field = solver.local()
        return field, solver.step_count, solver.comm.allreduce(time.perf_counter() - began, max)


def coarsening(points: int) -> tuple[int, float]:
    return coarsened(points, STEP, TAIL)[1:]


def error(points: int) -> float:
    """Against steps of a quarter, on the same grid. A small box would soon be uniform."""
    from mpi4py import MPI

    misfit = coarsened(points, STEP, TAIL)[0] - coarsened(points, STEP / 4, TAIL / 16)[0]
    sums = np.array([np.nansum(misfit**2), np.isfinite(misfit).sum()])
    return math.sqrt(np.divide(*MPI.COMM_WORLD.allreduce(sums)))


def answer(command: list[Any], threads: str) -> Any:
    env = os.environ | {"OMP_NUM_THREADS": threads}
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, env=env).stdout
    return json.loads(output.splitlines()[-1])


def ours(part: str, points: int) -> Any:
    ranks = ["mpirun", "-n", CORES, "--bind-to", "none", sys.executable]
    return answer([*ranks, __file__, "--worker", f"--points={points}", part], "1")


def devitos(names: list[str], points: int) -> list[float]:
    return answer(
        [ENVIRONMENT / "bin/python", HERE / "stencils_devito.py", str(points), *names], CORES
    )


def compare(parts: list[str], points: int) -> None:
    if "sweeps" in parts:
        print(f"{'ms for a sweep':16}{'sifrk-mpi':>10}{'Devito':>10}{'ratio':>8}")
        names = [*RATES, SERIES]
        for name, own, its in zip(
            names, ours("sweeps", points), devitos(names, points), strict=True
        ):
            print(f"{name:16}{1e3 * own:10.2f}{1e3 * its:10.2f}{own / its:8.2f}")
    if "coarsening" in parts:
        # Devito is credited with its longest stable step, whatever the error.
        steps = math.ceil(END * (12 * DIFFUSIVITY / CELL**2 + 2) / 2)
        (count, own), its = ours("coarsening", points), steps * devitos([SERIES], points)[0]
        print(f"sifrk-mpi: {count} steps: {own:.1f} s")
        print(f"Devito: {steps} steps, predicted from the time of one: {its:.1f} s")
        print(f"sooner by a factor of {its / own:.2f}")
    if "error" in parts:
        print(f"rms error of that coarsening: {ours('error', points):.1e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["sweeps", "coarsening", "error"])
    parser.add_argument("--points", type=int, default=256)
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.worker:
        from mpi4py import MPI

        parts = {part.__name__: part for part in (sweeps, coarsening, error)}
        found = parts[given.parts[0]](given.points)
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(found))
    else:
        if not ENVIRONMENT.exists():
            install()
        compare(given.parts, given.points)
