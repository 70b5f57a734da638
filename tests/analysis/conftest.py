import pytest
from mpi4py import MPI

from sifrk_mpi import run

SYSTEM = {
    "grid": {"points": [12, 9, 7], "lower": [1, -2, 0], "upper": [13, 7, 7]},
    "fields": {
        "eta": {
            "count": 4,
            "diffusivity": 0.2,
            "reaction": "eta - eta^3",
            "initial": {"voronoi": 4, "seed": 1},
        },
        "c": {"diffusivity": 0, "reaction": "1", "initial": {"expression": "x + 10*y + 100*z"}},
    },
    "time": {"step": 0.1, "end": 0.4},
    "output": {"snapshots": [0.2], "slices": {"every": 0.1, "y": 0.4}},
    "analysis": {"every": 0.1, "integrals": {"<b>$c$": "c"}},
}


@pytest.fixture(scope="session")
def run_system(tmp_path_factory):
    """c is x + 10y + 100z + t."""
    return lambda **changes: run(
        SYSTEM, tmp_path_factory.mktemp("system"), set=changes, comm=MPI.COMM_SELF
    )


@pytest.fixture(scope="session")
def system(run_system):
    return run_system()
