"""Times rivals in turn, round after round, so that a noisy machine treats them alike."""

import os
import statistics
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

from mpi4py import MPI

from sifrk_mpi import Field, Grid, Problem, Random, Solver, System

WORLD = MPI.COMM_WORLD
Step = Callable[[], object] | None  # None on ranks that sit a rival out


def allen_cahn(
    points: tuple[int, ...],
    comm: MPI.Intracomm = WORLD,
    reaction: str = "u - u**3",
    boundary: str = "periodic",
    transpose: str = "shared",
    step: float = 0.01,
    **options: Any,
) -> Solver:
    """The paper's coarsening problem."""
    problem = Problem(Grid(points, -0.5, 0.5, boundary), 1e-4, reaction)
    with mock.patch.dict(os.environ, SIFRK_MPI_TRANSPOSE=transpose):
        return Solver(
            problem, Random(-0.9, 0.9), step=step, comm=comm, accuracy={"check": "off"}, **options
        )


def coupled(points: tuple[int, ...], count: int) -> Solver:
    """Vector Allen-Cahn: that problem for `count` fields, each of which needs all the others."""
    u = Field(count=count, diffusivity=1e-4, reaction="u*(1 - sum(u^2))", initial=Random(-0.2, 0.2))
    return Solver(
        System(Grid(points, -0.5, 0.5), {"u": u}),
        scheme="sifrk22",
        step=0.01,
        accuracy={"check": "off"},
    )


def stepper(solver: Solver, history: bool = False) -> Step:
    return lambda: solver.advance(1e6, measure=history)


def alone(make: Callable[[MPI.Intracomm], Step]) -> Step:
    """A rival on rank 0 only."""
    step = make(MPI.COMM_SELF) if WORLD.rank == 0 else None
    wait_asleep()
    return step


def wait_asleep() -> None:
    """A barrier that leaves the core idle."""
    request = WORLD.Ibarrier()
    while not request.Test():
        time.sleep(0.005)


def race(rivals: dict[Any, Step], rounds: int, least_seconds: float = 0.2) -> dict[Any, float]:
    """Each rival's median seconds per call."""
    calls = dict.fromkeys(rivals, 1)
    seconds = {name: [] for name in rivals}
    for _ in range(rounds + 2):  # The first two warm up, and size the rounds.
        for name, step in rivals.items():
            WORLD.Barrier()
            start = time.perf_counter()
            for _ in range(calls[name] if step else 0):
                step()
            each = (time.perf_counter() - start) / calls[name]
            wait_asleep()
            seconds[name].append(WORLD.bcast(each))
            calls[name] = max(round(least_seconds / seconds[name][-1]), 1)
    return {name: statistics.median(times[2:]) for name, times in seconds.items()}


def say(text: str = "") -> None:
    if WORLD.rank == 0:
        print(text, flush=True)
