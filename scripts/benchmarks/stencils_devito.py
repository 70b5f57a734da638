"""Devito's side of stencils.py: forward Euler steps under OpenMP, on periodic unit cells.

    python stencils_devito.py POINTS NAME...

It prints each problem's seconds for a step, by the fastest of its formulations and block sizes.
"""

import json
import statistics
import sys
from typing import Any

import devito as dv
import numpy as np
from peer_programs import periodic

STEP = 1e-4


def beside(field: Any, grid: dv.Grid) -> list[Any]:
    return [field.indexify().subs(axis, axis + n) for axis in grid.dimensions for n in (1, -1)]


def formulations(name: str, grid: dv.Grid, u: Any) -> list[list[dv.Eq]]:
    def flows(coefficient: Any, potential: Any) -> Any:
        """div(coefficient(u) grad potential), with u on a face by its mean."""
        pairs = zip(beside(u, grid), beside(potential, grid), strict=True)
        return sum(coefficient((u + v) / 2) * (w - potential) for v, w in pairs)

    def euler(rate: Any) -> list[dv.Eq]:
        return periodic(u.forward, u + STEP * rate)

    laplacian = sum(beside(u, grid)) - 6 * u
    if name == "Allen-Cahn":
        return [euler(laplacian + u - u * u * u)]
    if name == "diffusivity":
        return [euler(flows(lambda v: 1 + v * v, u))]
    if name == "mobility":
        mu = dv.TimeFunction(name="mu", grid=grid, space_order=2, time_order=0)
        potential = periodic(mu, u * u * u - u - laplacian)
        return [potential + euler(flows(lambda v: dv.Max(1 - v * v, 0), mu))]
    ways = []
    for dtype in (np.int8, np.float64):
        mask = dv.Function(name="mask", grid=grid, space_order=2, dtype=dtype)
        x, y, z = np.ix_(*[(np.arange(n + 4) - 1.5) * np.pi / 32 for n in grid.shape])
        mask.data_with_halo[:] = (
            np.sin(x) * np.cos(y) + np.sin(y) * np.cos(z) + np.sin(z) * np.cos(x) > 0
        )
        pairs = zip(beside(u, grid), beside(mask, grid), strict=True)
        ways.append(euler(mask * (sum(inside * (v - u) for v, inside in pairs) + u - u * u * u)))
    return ways


def seconds(name: str, points: int) -> float:
    grid = dv.Grid((points,) * 3, extent=(points - 1,) * 3, dtype=np.float64)
    u = dv.TimeFunction(name="u", grid=grid, space_order=2)
    u.data_with_halo[:] = np.random.default_rng(0).uniform(-0.9, 0.9, u.data_with_halo.shape[1:])
    count, best = max(10 * 256**3 // points**3, 10), np.inf
    for equations in formulations(name, grid, u):
        operator = dv.Operator(equations)
        tuned = operator.arguments(time_M=2000, autotune=True)
        blocks = {key: size for key, size in tuned.items() if "_blk" in key and "size" in key}
        times = []
        for _ in range(5):
            summary = operator.apply(time_m=0, time_M=count - 1, **blocks)
            times.append(sum(each.time for each in summary.values()) / count)
        best = min(best, statistics.median(times))
    return best


if __name__ == "__main__":
    dv.configuration["language"], dv.configuration["log-level"] = "openmp", "ERROR"
    sys.stdout.write(json.dumps([seconds(name, int(sys.argv[1])) for name in sys.argv[2:]]) + "\n")
