"""The check's work, in the cost model's seconds: no verdict may depend on a machine's load."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from sifrk_mpi.accuracy import Keys, checked_mode
from sifrk_mpi.accuracy.window import MOST_VALUES, Window
from sifrk_mpi.engine.contract import Method, Task
from sifrk_mpi.engine.methods import METHODS
from sifrk_mpi.formula.tree import together
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.model.reactions import Reactions
from sifrk_mpi.schemes.registry import SCHEMES
from sifrk_mpi.stepping.control import StepControl
from sifrk_mpi.stepping.options import Options

# What the methods' models leave out: Python's part in a step, a call of NumPy, an operation of a
# formula on one cell, a Python function on one cell, and the search for pulses in each operation.
_STEP, _CALL, _OPERATION, _FUNCTION, _PULSES = 6e-5, 3e-5, 0.15e-9, 20e-9, 3e-5
_NUMPY = 3e-6
_ARRAYS = 12  # as large as a window, that are held at once
_READ, _READ_VALUE = 5e-4, 2e-8


@dataclass
class Budget:
    spent: float = 0.0
    limit: float = 0.0
    """Solutions take no further step once this much is spent."""

    @property
    def left(self) -> float:
        return self.limit - self.spent

    def allow(self, seconds: float) -> None:
        self.limit = self.spent + seconds


def step_seconds(method: Method, task: Task, control: StepControl, grid: Sequence[int]) -> float:
    """Of one attempt at the usual step, on the process grid `grid`."""
    plan, components = control.plans(control.step)[0], task.components
    terms = [term for each in components for term in (each.reaction, each.source)]
    formulas = Reactions(components, [each.reaction for each in components]).formulas
    operations = len(together(tree for _, tree in formulas).steps)
    cells = math.prod(task.grid.points) / math.prod(grid)
    evaluation = operations * (cells * _OPERATION + (_NUMPY if method.name == "reference" else 0))
    evaluation += sum(map(callable, terms)) * (4 * _CALL + cells * _FUNCTION)
    evaluation += _CALL if any("t" in tree.names for _, tree in formulas) else 0
    flows = [stage.flow.substeps for stage in plan.stages if stage.flow]
    evaluations = 3 * sum(flows) if flows else plan.applications
    seconds = method.compute_seconds(replace(task, plan=plan), grid) + evaluations * evaluation
    if control.tolerances:  # A new step size needs new tables.
        seconds += _STEP + _CALL * len(components) * len(plan.stages)
    return seconds + _STEP + (_PULSES * (operations + 10) if control.pulses else 0)


def reading_seconds(values: float) -> float:
    """To read that many values out of an engine, and look at them."""
    return _READ + _READ_VALUE * values


def checkpoint_bytes(problem: Equations, accuracy: Keys) -> int:
    return (
        0 if checked_mode(accuracy) == "off" else 3 * min(Window.whole(problem).values, MOST_VALUES)
    )


def bytes_per_rank(
    problem: Equations, accuracy: Keys, process_grid: Sequence[int], ranks_per_node: int
) -> int:
    """What the check adds. Unless all ranks share a whole grid, rank 0 alone holds it."""
    values, mode, ranks = (
        Window.whole(problem).values,
        checked_mode(accuracy),
        math.prod(process_grid),
    )
    if mode == "off":
        return 0
    if mode == "auto" or values <= MOST_VALUES:
        return 8 * _ARRAYS * min(values, MOST_VALUES) // ranks_per_node
    method, task = METHODS["fft"], Options(SCHEMES["etdrk4"], None, 1.0).task(problem)
    engine = method.memory(task, method.process_grid(task, ranks, None), ranks_per_node)
    # The run's values, the second solution's, the last error, and parts of one component.
    return engine + 8 * (3 * values + 5 * math.prod(problem.grid.points)) // ranks
