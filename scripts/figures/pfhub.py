"""PFHub benchmarks 7 and 8a from the built-in cases: the tables and picture of docs/gallery.md.

python scripts/figures/pfhub.py [picture.png]
"""

import sys
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np
from paper.drawing import figure, save, table

from sifrk_mpi import Solver
from sifrk_mpi.case import Case, load_case

# FiPy's mean of u for a radius of 1.01 r* at h = 0.4, from github.com/guyer/phasefieldbenchmark-8
FIPY = {0: 0.00852837, 25: 0.00878802, 50: 0.00961583, 75: 0.01170486, 100: 0.01647161}


def solver_for(case: Case) -> Solver:
    return Solver(case.problem, case.initial, case.options.scheme, case.options.step)


def manufactured(columns: int, step: float, scheme: str = "sifrk64", end: float = 8) -> np.ndarray:
    """Benchmark 7's computed field minus its exact solution."""
    settings = {"time.step": step, "time.scheme": scheme, "time.end": end}
    settings["grid.points"] = [columns, columns // 2]
    case = load_case("pfhub7", [f"{key}={value}" for key, value in settings.items()])
    with solver_for(case) as solver:
        while solver.time < end:
            solver.advance(end, measure=False)
        u = solver.gather()
    x, y = case.problem.grid.coordinates()
    front = 0.25 + 0.0075 * end * np.sin(8 * np.pi * x)
    front += 0.03 * np.sin(22 * np.pi * x + 0.0625 * np.pi * end)
    return u - (1 - np.tanh((y - front) / np.sqrt(2 * 0.0004))) / 2


def l2(difference: np.ndarray) -> float:
    return np.sqrt(0.5 * np.mean(difference**2))  # the domain's area is 0.5


def orders(sizes: Sequence[float], errors: Sequence[float]) -> list[float]:
    pairs = pairwise(zip(sizes, errors, strict=True))
    return [np.log(e0 / e1) / np.log(h0 / h1) for (h0, e0), (h1, e1) in pairs]


def nucleation(radius: float, *overrides: str) -> dict[float, float]:
    """Benchmark 8a's mean of u, by time."""
    case = load_case("pfhub8a", [f"parameters.radius={radius}", *overrides])
    with solver_for(case) as solver:
        return {state.time: state.mean for state in (solver.state, *solver.steps(case.end))}


def errors_with_orders(sizes: Sequence[float], errors: Sequence[float]) -> list[str]:
    rates = ["", *(f" ({order:.2f})" for order in orders(sizes, errors))]
    return [f"{error:.3e}{rate}" for error, rate in zip(errors, rates, strict=True)]


def main(picture: str = "pfhub.png") -> None:
    space, growth = figure(3).subplots(1, 2)
    columns = (128, 200, 400, 640)
    sizes = [1 / n for n in columns]
    errors = [l2(manufactured(n, 0.05)) for n in columns]
    cells = errors_with_orders(sizes, errors)
    print(table(["h", *(f"1/{n}" for n in columns)], [["L² error", *cells]]))
    space.loglog(sizes, errors, "o-", label="sifrk-mpi")
    space.loglog([5.128e-3, 2.625e-3], [1.530e-3, 3.293e-4], "kx", label="SymPhas")
    space.set(title="7: manufactured solution", xlabel="h", ylabel="L² error at t = 8")
    space.minorticks_off()
    space.set_xticks(sizes, [f"1/{n}" for n in columns])

    steps, converged = [0.05, 0.025, 0.0125, 0.00625], manufactured(128, 0.00125)
    rows = []
    for scheme in ("sifrk11", "sifrk22", "etdrk2", "heun33", "sifrk64", "pifrk44"):
        errors = [l2(manufactured(128, step, scheme) - converged) for step in steps]
        rows.append([f"`{scheme}`", *errors_with_orders(steps, errors)])
    print(table(["step", *steps], rows))

    means = {radius: nucleation(radius) for radius in (5.05, 5.0, 4.95)}
    rows = [[f"radius {r}", *(f"{mean[t]:.6f}" for t in FIPY)] for r, mean in means.items()]
    rows.append(["FiPy, radius 5.05", *(f"{value:.6f}" for value in FIPY.values())])
    rows.append(["against FiPy", *(f"{means[5.05][t] / FIPY[t] - 1:+.2%}" for t in FIPY)])
    print(table(["t", *FIPY], rows))
    for radius, mean in means.items():
        growth.plot(list(mean), list(mean.values()), label=f"radius {radius:.2f}")
    growth.plot(list(FIPY), list(FIPY.values()), "kx", label="FiPy, radius 5.05")
    growth.set(title="8a: nucleation", xlabel="t", ylabel="mean of u")
    space.legend()
    growth.legend()
    save(space.figure, Path(picture))


if __name__ == "__main__":
    main(*sys.argv[1:2])
