"""What the launcher says in the environment, which can be read before MPI starts."""

import os

from sifrk_mpi.core.errors import InputError

# Each launcher's variables for size and rank. An mpirun inside a SLURM step has the last word.
_VARIABLES = {
    "OMPI_COMM_WORLD_SIZE": "OMPI_COMM_WORLD_RANK",
    "PMI_SIZE": "PMI_RANK",
    "SLURM_STEP_NUM_TASKS": "SLURM_PROCID",
}


def launched_rank() -> int:
    """This process's number among those that the launcher started."""
    variable = _size_variable()
    rank = os.environ.get(_VARIABLES[variable], "") if variable else ""
    return int(rank) if rank.isdecimal() else 0


def check_launcher(ranks: int, library: str) -> None:
    """Refuse to be one of many copies that each believe they are alone."""
    variable = _size_variable()
    if ranks == 1 and variable and int(os.environ[variable]) > 1:
        raise InputError(
            f"the launcher started {os.environ[variable]} copies ({variable}), but each is alone"
            f" in MPI: it does not match the library that mpi4py uses, {library}. Use that"
            " library's mpirun, or srun with --mpi=pmix or --mpi=pmi2. If independent copies are"
            f" meant, unset {variable}"
        )


def _size_variable() -> str | None:
    found = next((name for name in _VARIABLES if os.environ.get(name, "").isdecimal()), None)
    interactive = found == "SLURM_STEP_NUM_TASKS" and "SLURM_PTY_PORT" in os.environ
    return None if interactive else found
