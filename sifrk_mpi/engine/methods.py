"""The methods of applying the integrating factor, and the choice between them. Starts no MPI."""

import math

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.engine.contract import Method, Task
from sifrk_mpi.engine.convolution.method import Convolution
from sifrk_mpi.engine.cost import Cost, Machine, step_cost
from sifrk_mpi.engine.fourier.method import Fourier

KEY = "solver.method"
METHODS: dict[str, Method] = {method.name: method for method in (Fourier(), Convolution())}
_WORTH_A_WORD = 1.5


def choose_method(name: str, task: Task, ranks: int, ranks_per_node: int) -> Method:
    """The method of that name, or for `auto` the one that is predicted to be faster."""
    if name == "auto":
        fastest = min(
            METHODS.values(), key=lambda each: _seconds(each, task, ranks, ranks_per_node)
        )
        name = fastest.name
    if refusal := METHODS[name].refusal(task):
        raise InputError(refusal, KEY)
    return METHODS[name]


def advice(method: Method, task: Task, ranks: int, ranks_per_node: int) -> str | None:
    """One line, if another method is predicted to be much faster."""
    best = choose_method("auto", task, ranks, ranks_per_node)
    own, least = (_seconds(each, task, ranks, ranks_per_node) for each in (method, best))
    if not _WORTH_A_WORD * least <= own < math.inf:
        return None
    return f'{KEY} = "{best.name}" is predicted to be {own / least:.1f} times as fast here'


def predicted_cost(
    method: Method, task: Task, ranks: int, machine: Machine, slowness: float = 1.0
) -> Cost | None:
    """Of one step, on cores that take `slowness` times the usual; None if it cannot be run."""
    if method.refusal(task):
        return None
    try:
        process_grid = method.process_grid(task, ranks, None)
    except InputError:
        return None
    compute = slowness * method.compute_seconds(task, process_grid)
    traffic = method.traffic(task, process_grid, machine.ranks_per_node)
    return step_cost(method.name, compute, traffic, ranks, machine)


def _seconds(method: Method, task: Task, ranks: int, ranks_per_node: int) -> float:
    cost = predicted_cost(method, task, ranks, Machine(ranks_per_node))
    return cost.seconds if cost else math.inf
