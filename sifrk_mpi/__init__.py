"""Phase-field and reaction-diffusion equations on distributed grids, with proved bounds.

The names below are the public API. Each is imported on first use, so that reading results or
checking a case never starts MPI.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sifrk_mpi.core.errors import InputError, SolverError, SolverWarning
    from sifrk_mpi.initial import File, Random
    from sifrk_mpi.job.api import run
    from sifrk_mpi.model.grid import Grid
    from sifrk_mpi.problem.field import Field
    from sifrk_mpi.problem.scalar import Problem
    from sifrk_mpi.problem.system import System
    from sifrk_mpi.report import Results, open_results
    from sifrk_mpi.solver.solver import Solver
    from sifrk_mpi.solver.state import State

__all__ = [
    "Field",
    "File",
    "Grid",
    "InputError",
    "Problem",
    "Random",
    "Results",
    "Solver",
    "SolverError",
    "SolverWarning",
    "State",
    "System",
    "open_results",
    "run",
]

_MODULES = {
    "core.errors": ("InputError", "SolverError", "SolverWarning"),
    "initial": ("File", "Random"),
    "job.api": ("run",),
    "model.grid": ("Grid",),
    "problem.scalar": ("Problem",),
    "problem.field": ("Field",),
    "problem.system": ("System",),
    "report": ("Results", "open_results"),
    "solver.solver": ("Solver",),
    "solver.state": ("State",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
