"""Error against work for each scheme, and for adaptive steps: docs/choosing-a-scheme.md.

python scripts/figures/error_against_work.py [picture.png]
"""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from paper.drawing import figure, save, table

from sifrk_mpi import Grid, Problem, Random, Solver

# Each scheme with the log2 of its greatest number of steps.
SCHEMES = dict.fromkeys(("sifrk11", "etd1", "sifrk22", "sifrk42", "etdrk2", "heun33"), 13)
SCHEMES |= {"pifrk44": 12, "sifrk64": 11}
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

    def fixed(self, scheme: str, most: int) -> list[Outcome]:
        return [self._outcome(scheme, self.END / 2**power) for power in range(5, most + 1)]

    def adaptive(self) -> list[Outcome]:
        return [self._outcome("sifrk64", 0.01, tolerance) for tolerance in TOLERANCES]

    def _outcome(self, scheme: str, step: float, tolerance: float | None = None) -> Outcome:
        work, u = self._solve(scheme, step, tolerance)
        return Outcome(work, float(np.abs(u - self.converged).max()))

    def _solve(
        self, scheme: str, step: float, tolerance: float | None = None
    ) -> tuple[int, np.ndarray]:
        with Solver(self.problem, Random(-0.9, 0.9), scheme, step, tolerance=tolerance) as solver:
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
    fine, coarse = Coarsening(), Coarsening(cell=1 / 128)
    curves = {scheme: fine.fixed(scheme, most) for scheme, most in SCHEMES.items()}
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
        style = "k--o" if outcomes is adaptive else "-o"
        axes.loglog(*zip(*outcomes, strict=True), style, markersize=3, label=name)
    axes.set(xlabel="stage evaluations", ylabel=f"largest error at t = {fine.END}")
    axes.grid(alpha=0.3)
    drawn.legend(loc="outside right center", frameon=False)
    save(drawn, Path(picture))


if __name__ == "__main__":
    main(*sys.argv[1:2])
