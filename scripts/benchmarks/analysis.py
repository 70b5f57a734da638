"""The cost of the default measures: python scripts/benchmarks/analysis.py [points per side ...]

It runs on any number of ranks. Noise is measured at the level that gives the most domains.
"""

import ctypes
import re
import sys
from pathlib import Path
from time import perf_counter

import numpy as np
from timing import WORLD, allen_cahn, say

from sifrk_mpi import Solver
from sifrk_mpi.analysis import Analysis, bytes_per_rank, measure
from sifrk_mpi.core.arrays import box_shape

STEPS = 3
FIELDS = {
    "noise": {"level": 0},
    "sparse noise": {"level": 0.55},
    "gyroid": {"of": "u/1e6 + sin(25*x)*cos(25*y) + sin(25*y)*cos(25*z) + sin(25*z)*cos(25*x)"},
}


def resident(key: str) -> int:
    return 1024 * int(re.findall(rf"{key}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def cost(solver: Solver, analysis: Analysis) -> tuple[float, int, int]:
    """Seconds, the rise in the ranks' resident memory, and the domains."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before = resident("VmRSS")
    WORLD.Barrier()
    start = perf_counter()
    found = measure(analysis, solver.chunks(), solver.box, 0, {"u": solver.bounds}, WORLD)
    seconds = perf_counter() - start
    return seconds, WORLD.allreduce(resident("VmHWM") - before), int(found.row["domains"])


def step_seconds(solver: Solver) -> float:
    solver.advance(1e6, measure=False)
    start = perf_counter()
    for _ in range(STEPS):
        solver.advance(1e6, measure=False)
    return (perf_counter() - start) / STEPS


def main(sizes: list[int]) -> None:
    with allen_cahn((16,) * 3) as solver:
        cost(solver, Analysis(solver.problem))  # loads SciPy
    say(f"{WORLD.size} ranks, float64; memory in fields, predicted with SciPy's own")
    say(f"{'':20}{'domains':>10}{'ns/cell':>9}{'steps':>7}{'memory':>8}{'predicted':>11}")
    for n in sizes:
        with allen_cahn((n,) * 3) as solver:
            analyses = {name: Analysis(solver.problem, **keys) for name, keys in FIELDS.items()}
            costs = {name: cost(solver, analysis) for name, analysis in analyses.items()}
            step, field = step_seconds(solver), n**3 * np.dtype(float).itemsize
            predicted = WORLD.allreduce(bytes_per_rank(analyses["noise"], box_shape(solver.box)))
        for name, (seconds, memory, domains) in costs.items():
            say(
                f"{f'{n}³ {name}':20}{domains:10,}{1e9 * seconds / n**3:9.0f}{seconds / step:7.1f}"
                f"{memory / field:8.2f}{predicted / field:11.2f}"
            )


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]] or [256])
