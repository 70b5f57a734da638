"""Error against work for each scheme, and for adaptive steps: docs/choosing-a-scheme.md.

python scripts/figures/error_against_work.py [picture.png]
"""

import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from paper.drawing import figure, save, table

from sifrk_mpi import Grid, Problem, Random, Solver, SolverWarning

# Each scheme with the log2 of its greatest number of steps.
FIXED = {"sifrk11": 13, "sifrk22": 13, "etdrk2": 12, "pifrk44": 11, "sifrk64": 11, "strang": 12}
RAMPED = {"strang": 12, "mclachlan": 11, "ifrk44": 9, "etdrk4": 9}
TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6)


class Outcome(NamedTuple):
    work: int  # stage evaluations, rejected steps included
    error: float  # in the max norm, at the end


class Coarsening:
    """Allen-Cahn at 128², from noise to t = 20. The paper's 3D problem has cells of 1/256."""

    END = 20

    def __init__(self, cell: float = 1 / 256, converged_step: float = 0.002) -> None:
        self.problem = Problem(Grid((128, 128), 0, 128 * cell), diffusivity=1e-4)
        _, self.converged = self._solve("sifrk64", converged_step)

    def fixed(self, scheme: str, most: int, ramp: bool = False) -> list[Outcome]:
        steps = (self.END / 2**power for power in range(5, most + 1))
        return [self._outcome(scheme, step, ramp=ramp) for step in steps]

    def adaptive(self) -> list[Outcome]:
        return [self._outcome("sifrk64", 0.01, tolerance=each) for each in TOLERANCES]

    def _outcome(self, scheme: str, step: float, **options: Any) -> Outcome:
        work, u = self._solve(scheme, step, **options)
        return Outcome(work, float(np.abs(u - self.converged).max()))

    def _solve(self, scheme: str, step: float, **options: Any) -> tuple[int, np.ndarray]:
        with Solver(
            self.problem, Random(-0.9, 0.9), scheme, step, accuracy={"check": "off"}, **options
        ) as solver:
            list(solver.steps(self.END, every=10**9))
            return solver.stage_evaluations, solver.local()


def work_for(error: float, outcomes: list[Outcome]) -> float:
    """The work for this error, interpolated; NaN beyond the outcomes."""
    work, errors = np.log([each for each in outcomes if each.error < 0.8][::-1]).T
    return float(np.exp(np.interp(np.log(error), errors, work, np.nan, np.nan)))


def savings(adaptive: list[Outcome], fixed: list[Outcome]) -> list[float]:
    """The work of fixed steps over that of adaptive ones, at equal error."""
    return [work_for(error, fixed) / work for work, error in adaptive]


def main(picture: str = "error-against-work.png") -> None:
    warnings.simplefilter("ignore", SolverWarning)  # The longest steps are meant to be wrong.
    fine, coarse = Coarsening(), Coarsening(cell=1 / 128)
    curves = {scheme: fine.fixed(scheme, most) for scheme, most in FIXED.items()}
    curves |= {f"{each}, ramp": fine.fixed(each, most, True) for each, most in RAMPED.items()}
    adaptive = curves["sifrk64, adaptive"] = fine.adaptive()
    rows = {
        "final error": [f"{each.error:.1e}" for each in adaptive],
        "stage evaluations": [each.work for each in adaptive],
        "saving": [f"{each:.2f}" for each in savings(adaptive, curves["sifrk64"])],
        "saving, cells of 1/128": [
            f"{each:.2f}" for each in savings(coarse.adaptive(), coarse.fixed("sifrk64", 12))
        ],
    }
    header = ["tolerance", *(f"{tolerance:.0e}" for tolerance in TOLERANCES)]
    print(table(header, ([name, *cells] for name, cells in rows.items())))

    drawn = figure(4)
    axes = drawn.subplots()
    for name, outcomes in curves.items():
        style = "k--o" if outcomes is adaptive else "-o" if "ramp" in name else ":o"
        axes.loglog(*zip(*outcomes, strict=True), style, markersize=3, label=name)
    axes.set(xlabel="stage evaluations", ylabel=f"largest error at t = {fine.END}")
    axes.grid(alpha=0.3)
    drawn.legend(loc="outside right center", frameon=False)
    save(drawn, Path(picture))


if __name__ == "__main__":
    main(*sys.argv[1:2])
