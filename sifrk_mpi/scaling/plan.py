"""What a study runs: the overrides that turn a case into its run on each rank count."""

import math
from collections.abc import Sequence

from sifrk_mpi.case import Case
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.engine.methods import choose_method
from sifrk_mpi.scaling.prediction import on_grid
from sifrk_mpi.stepping.options import DEFAULT_STEP


def doubling(most: int) -> list[int]:
    """1, 2, 4, ... and `most` itself."""
    return sorted({2**power for power in range(most.bit_length())} | {most})


def growth(points: Sequence[int], ranks: int) -> list[int]:
    """A factor for each axis, with `ranks` as their product, that keeps the grid near a cube."""
    factors = [1] * len(points)
    for prime in reversed(_prime_factors(ranks)):
        shortest = min(reversed(range(len(points))), key=lambda a: points[a] * factors[a])
        factors[shortest] *= prime
    return factors


def overrides(case: Case, kind: str, ranks: int, steps: int) -> list[str]:
    """The `--set` assignments of one run. Raises InputError if it cannot use `ranks`."""
    if case.options.process_grid:
        cause = "fits one rank count only; add --set solver.process_grid=none"
        raise InputError(cause, "solver.process_grid")
    grid = case.problem.grid
    assignments = [
        f"time.end={steps * (case.options.step or DEFAULT_STEP)!r}",
        "time.ramp=false",
        "output.snapshots=[]",
    ]
    points = list(grid.points)
    if kind == "weak":
        if case.initial_files:
            cause = "fits one grid only; for a weak study add --set 'initial.random=[-0.9, 0.9]'"
            raise InputError(cause, "initial.file")
        # The box grows with the grid, so the spacing and the work per point stay as they are.
        factors = growth(points, ranks)
        points = [n * factor for n, factor in zip(points, factors, strict=True)]
        sides = zip(grid.lower, grid.upper, factors, strict=True)
        upper = [low + (high - low) * factor for low, high, factor in sides]
        assignments += [f"grid.points={points}", f"grid.upper={upper}"]
    task = case.options.task(case.problem)
    method = choose_method(case.options.method, task, ranks, ranks)
    method.process_grid(on_grid(task, points), ranks, None)
    return assignments


def _prime_factors(number: int) -> list[int]:
    for divisor in range(2, math.isqrt(number) + 1):
        if number % divisor == 0:
            return [divisor, *_prime_factors(number // divisor)]
    return [number] if number > 1 else []
