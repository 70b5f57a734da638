"""What the check costs. Time is the cost model's: no verdict may depend on a machine's load."""

import math
from collections.abc import Sequence
from dataclasses import replace

from sifrk_mpi.accuracy import Keys, checked_mode
from sifrk_mpi.accuracy.window import MOST_VALUES, Window, most_values
from sifrk_mpi.engine.contract import Method, Task
from sifrk_mpi.engine.methods import METHODS
from sifrk_mpi.formula.tree import Node, together
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.schemes.registry import SCHEMES
from sifrk_mpi.stepping.control import StepControl
from sifrk_mpi.stepping.options import Options

# Seconds of an early look, in a run and in the command `check`, and of the trials for advice.
LOOK_SECONDS, CHECK_SECONDS, ADVICE_SECONDS = 0.6, 2.0, 0.9
START_SECONDS = 0.012  # to start an engine, or a survey
VALUE_SECONDS, COMPARED_SECONDS = 2e-8, 1.5e-7  # to read and survey a value; to compare one

# What the methods' models leave out: Python's part in a step, a call of NumPy, and on one cell an
# operation of a formula and a Python function.
_STEP, _CALL, _OPERATION, _FUNCTION = 6e-5, 3e-5, 0.15e-9, 20e-9
_DEAR = 15  # operations, that a function such as log is worth
_KERNEL_BYTES, _ARRAYS = 20 * 2**20, 20  # the latter as large as a window


def allowed_seconds(run_seconds: float) -> float:
    """With the trials for advice and with compiling, that makes 5 s or a tenth of the run."""
    return max(3.0 + 0.015 * run_seconds, 0.08 * run_seconds)


def step_seconds(method: Method, task: Task, control: StepControl, grid: Sequence[int]) -> float:
    """Of one attempt at the usual step, on the process grid `grid`."""
    plan, cells = control.plans(control.step)[0], math.prod(task.grid.points) / math.prod(grid)
    terms = [term for each in task.components for term in (each.reaction, each.source)]
    formulas = together(term for term in terms if isinstance(term, Node))
    operation = cells * _OPERATION + (0 if method.name in METHODS else _CALL / 10)
    count = sum(_DEAR if node.op.isalpha() and node.args else 1 for node, _ in formulas.steps)
    evaluation = count * operation + (_CALL if "t" in formulas.names else 0)
    evaluation += sum(map(callable, terms)) * (4 * _CALL + cells * _FUNCTION)
    substeps = sum(stage.flow.substeps for stage in plan.stages if stage.flow)
    seconds = _STEP + method.compute_seconds(replace(task, plan=plan), grid)
    if control.tolerances:  # A new step size needs new tables, and a search for pulses.
        seconds += _STEP + _CALL * len(task.components) * len(plan.stages)
        seconds += _CALL / 40 * control.pulses.operations if control.pulses else 0
    if control.monitors.formulas:
        seconds += 4 * (_STEP + evaluation)
    return seconds + (3 * substeps or plan.applications) * evaluation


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
