"""The methods of applying the integrating factor, and the choice between them. Starts no MPI."""

from sifrk_mpi.engine.contract import Method, Task
from sifrk_mpi.engine.fourier.method import Fourier
from sifrk_mpi.errors import InputError

KEY = "solver.method"
METHODS: dict[str, Method] = {method.name: method for method in (Fourier(),)}


def choose_method(name: str, task: Task, ranks: int, ranks_per_node: int) -> Method:
    """The method of that name, if it can serve the task."""
    method = METHODS["fft" if name == "auto" else name]
    if refusal := method.refusal(task):
        raise InputError(refusal, KEY)
    return method
