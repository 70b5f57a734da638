"""What the check costs. Time is the cost model's: no verdict may depend on a machine's load."""

import math
from collections.abc import Sequence

from sifrk_mpi.accuracy import Keys, checked_mode
from sifrk_mpi.accuracy.window import MOST_VALUES, Window, most_values
from sifrk_mpi.engine.methods import METHODS
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.schemes.registry import SCHEMES
from sifrk_mpi.stepping.options import Options

# Seconds of an early look, in a run and in the command `check`, and of the trials for advice.
LOOK_SECONDS, CHECK_SECONDS, ADVICE_SECONDS = 0.6, 2.0, 0.9
START_SECONDS = 0.012  # to start an engine, or a survey
READ_SECONDS, COMPARED_SECONDS = 1e-8, 1.5e-7  # to read and survey a value; to compare one

_KERNEL_BYTES, _ARRAYS = 20 * 2**20, 20  # the latter as large as a window


def allowed_seconds(run_seconds: float) -> float:
    """With the trials for advice and with compiling, that makes 5 s or a tenth of the run."""
    return max(3.0 + 0.015 * run_seconds, 0.08 * run_seconds)


def bytes_per_rank(problem: Equations, keys: Keys, grid: Sequence[int], per_node: int) -> int:
    """Unless all ranks share a whole grid, rank 0 alone holds it."""
    values, mode, ranks = Window.whole(problem).values, checked_mode(keys), math.prod(grid)
    if mode == "off":
        return 0
    if mode == "auto" or values <= MOST_VALUES:
        return int(_KERNEL_BYTES + 8 * _ARRAYS * min(values, most_values(problem))) // per_node
    method, task = METHODS["fft"], Options(SCHEMES["etdrk4"], None, 1.0).task(problem)
    engine = method.memory(task, method.process_grid(task, ranks, None), per_node)
    # The run's values, the second solution's, the last error, and parts of one component.
    return _KERNEL_BYTES + engine + 8 * (3 * values + 4 * math.prod(problem.grid.points)) // ranks


def checkpoint_bytes(problem: Equations, keys: Keys) -> int:
    return 0 if checked_mode(keys) == "off" else 3 * min(Window.whole(problem).values, MOST_VALUES)
