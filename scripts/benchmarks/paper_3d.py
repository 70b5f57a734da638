"""The paper's 3D run, 256³ to t = 350: mpirun -n 2 python scripts/benchmarks/paper_3d.py

Errors are root mean squares. That of ifrk44 is estimated from a run with steps twice as long, and
that of strang is its distance from ifrk44.
"""

import time

import numpy as np
from timing import WORLD, allen_cahn, say

END, POINTS = 350, (256, 256, 256)


def solve(scheme: str, step: float) -> np.ndarray:
    began = time.perf_counter()
    with allen_cahn(POINTS, scheme=scheme, step=step, ramp=True, method="convolution") as solver:
        *_, state = solver.steps(END, every=100)
        seconds, u = time.perf_counter() - began, solver.local()
        say(
            f"{scheme}, step {step:.3g}: {solver.stage_evaluations} applications, {seconds:.0f} s; "
            f"energy {state.energy:.6g}, bound guaranteed: {solver.bound_guaranteed}"
        )
    return u


def distance(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.sqrt(WORLD.allreduce(np.sum((a - b) ** 2)) / np.prod(POINTS)))


if __name__ == "__main__":
    best = solve("ifrk44", 1 / 3)
    say(f"  error of strang: {distance(solve('strang', 0.25), best):.1e}")
    say(f"  error of ifrk44 at 1/3: {distance(solve('ifrk44', 2 / 3), best) / (2**4 - 1):.1e}")
