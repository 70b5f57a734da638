"""What can be said of a run before it starts, without MPI or the grid's memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sifrk_mpi.engine.fourier.decomposition import as_three_axes, ranks_along_z_and_y
from sifrk_mpi.errors import InputError
from sifrk_mpi.formula.expression import real
from sifrk_mpi.model.problem import Problem, on_arrays
from sifrk_mpi.model.stabilization import Stabilization, stabilize
from sifrk_mpi.schemes.accuracy import bulk_warning
from sifrk_mpi.schemes.scheme import Scheme
from sifrk_mpi.text import choose


@dataclass(frozen=True)
class Setup:
    stabilization: Stabilization
    bound_guaranteed: bool
    bound_reason: str
    warnings: list[str]


def prepare(
    problem: Problem,
    data_range: tuple[float, float],
    scheme: Scheme,
    step: float,
    tolerance: float | None = None,
) -> Setup:
    """Bounds, κ and the verdict on the bound, for initial data within `data_range`."""
    check_scheme(problem, scheme, tolerance)
    stabilization = stabilize(problem, data_range)
    obstacle = stabilization.obstacle(scheme.exact_for_constants)
    if not scheme.verdict.proved:
        obstacle = f"no proof covers {scheme.name}: {scheme.verdict.reason}"
    low, high = stabilization.bounds
    reason = obstacle or (
        f"{scheme.name} is proved to keep u in [{low:.7g}, {high:.7g}] at any step size, "
        "and this equation, κ and initial data meet the proof's conditions"
    )
    warning = tolerance is None and bulk_warning(
        scheme,
        step,
        stabilization.kappa,
        on_arrays(problem.reaction, "u", "equation.reaction"),
        stabilization.bounds,
        stabilization.centre,
    )
    warnings = [*stabilization.warnings, *([warning] if warning else [])]
    return Setup(stabilization, obstacle is None, reason, warnings)


def check_scheme(problem: Problem, scheme: Scheme, tolerance: float | None) -> None:
    if problem.conserve_mass and not scheme.conserves_mean:
        raise InputError(
            f"{scheme.name} would lose the mean; with conserve_mass use pifrk44, etd1 or etdrk2",
            "time.scheme",
        )
    if tolerance is not None and scheme.estimate_order is None:
        raise InputError(
            f"{scheme.name} has no error estimate; use sifrk64, or leave the tolerance out",
            "time.tolerance",
        )


def positive(value: float | str, problem: Problem, key: str) -> float:
    number = real(value, problem.parameters, key)
    if not number > 0:
        raise InputError(f"must be above 0, not {number:g}", key)
    return number


def precision_dtype(precision: str) -> np.dtype[Any]:
    return np.dtype(choose(str(precision), ("float64", "float32"), "solver.precision"))


def memory_per_rank(
    problem: Problem,
    scheme: Scheme,
    process_grid: Sequence[int],
    precision: str = "float64",
    adaptive: bool = False,
    shared: bool = True,
) -> int:
    """Bytes in the engine's arrays on the fullest rank.

    `shared`: the ranks along z are on one node. Otherwise the transpose needs a second array.
    """
    nz, ny, nx = as_three_axes(problem.grid.points, 1)
    along_z, along_y = ranks_along_z_and_y(process_grid)
    plane = ny * math.ceil((nx // 2 + 1) / along_y) * 2 * precision_dtype(precision).itemsize
    by_columns = scheme.plan(1.0, 1.0, adaptive).registers
    by_columns += (problem.wall_forcing is not None) + (not problem.operator.additive)
    received = 0 if shared else 1 - 1 / along_z
    return int(plane * (math.ceil(nz / along_z) + 1 + (by_columns + received) * nz / along_z))
