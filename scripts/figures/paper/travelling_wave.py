"""The paper's convergence tables, beside the same errors from this solver."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from paper.drawing import figure, save, table
from paper.study import Study
from sifrk_mpi import Solver
from sifrk_mpi.case import load_case

# Tables 5.1 to 5.4 of Li, Li, Ju and Feng: the coarsest row's steps or cells, then the L² and the
# L∞ errors. Each row doubles the one before.
IN_TIME = {
    "sifrk11": (
        128,
        (8.4586e-01, 5.6129e-01, 3.5269e-01, 2.0037e-01, 1.0573e-01, 5.3960e-02),
        (9.9870e-01, 9.7073e-01, 8.1648e-01, 5.3899e-01, 3.0023e-01, 1.5577e-01),
    ),
    "sifrk22": (
        32,
        (8.4566e-01, 4.7032e-01, 2.0091e-01, 6.3380e-02, 1.7488e-02, 4.5077e-03),
        (9.9917e-01, 9.3871e-01, 5.5135e-01, 1.8665e-01, 5.1933e-02, 1.3401e-02),
    ),
    "sifrk32": (
        32,
        (7.3155e-01, 4.0349e-01, 1.6074e-01, 4.8871e-02, 1.3275e-02, 3.3790e-03),
        (9.9722e-01, 8.8763e-01, 4.5403e-01, 1.4456e-01, 3.9471e-02, 1.0052e-02),
    ),
    "sifrk42": (
        32,
        (6.7288e-01, 3.6256e-01, 1.3836e-01, 4.1285e-02, 1.1122e-02, 2.8059e-03),
        (9.9437e-01, 8.4291e-01, 3.9619e-01, 1.2239e-01, 3.3097e-02, 8.3543e-03),
    ),
    "heun33": (
        16,
        (8.8453e-01, 4.5029e-01, 1.4266e-01, 2.7399e-02, 4.1342e-03, 4.6608e-04),
        (9.9956e-01, 9.2778e-01, 4.0876e-01, 8.1593e-02, 1.2337e-02, 1.3954e-03),
    ),
}
IN_SPACE = (
    32,
    (3.6280e-01, 1.2410e-01, 3.3108e-02, 8.3700e-03, 2.0878e-03, 5.2727e-04),
    (8.2219e-01, 3.3584e-01, 9.6036e-02, 2.4480e-02, 6.1317e-03, 1.5341e-03),
)
FINEST = 2048  # cells in the tables in time, and steps in the table in space


class Row(NamedTuple):
    count: int
    l2: float
    linf: float
    paper_l2: float
    paper_linf: float


def errors(scheme: str, steps: int, cells: int) -> tuple[float, float]:
    """The L² and L∞ distance from the exact wave at the end."""
    case = load_case("wave", [f"grid.points=[{cells}, 2]"])
    eps, grid = case.problem.parameters["eps"], case.problem.grid
    with Solver(
        case.problem, case.initial, scheme, case.end / steps, accuracy={"check": "off"}
    ) as solver:
        list(solver.steps(case.end, every=steps))
        u, (x, _) = solver.local(), solver.coordinates
    front = 3 / (np.sqrt(2) * eps) * case.end
    error = u - (1 - np.tanh((x - front) / (2 * np.sqrt(2) * eps))) / 2
    return float(np.sqrt(np.sum(error**2) * grid.cell_volume)), float(np.abs(error).max())


def in_time(scheme: str) -> Iterator[Row]:
    for steps, *printed in _printed_rows(*IN_TIME[scheme]):
        yield Row(steps, *errors(scheme, steps, FINEST), *printed)


def in_space(scheme: str) -> Iterator[Row]:
    for cells, *printed in _printed_rows(*IN_SPACE):
        yield Row(cells, *errors(scheme, FINEST, cells), *printed)


def tables(study: Study) -> str:
    studies = {
        "steps": {scheme: list(in_time(scheme)) for scheme in IN_TIME},
        "cells": {scheme: list(in_space(scheme)) for scheme in ("sifrk22", "heun33")},
    }
    drawn, text = figure(3.2), []
    for axes, (unit, results) in zip(drawn.subplots(1, 2), studies.items(), strict=True):
        for scheme, rows in results.items():
            counts, l2, _, printed, _ = zip(*rows, strict=True)
            axes.loglog(counts, l2, label=scheme, color=f"C{list(IN_TIME).index(scheme)}")
            (dots,) = axes.loglog(counts, printed, "o", color="black", markersize=3)
        dots.set_label("the paper")
        axes.set(xlabel=unit, ylabel="L² error")
        axes.legend(frameon=False, fontsize=9)
        header = ["scheme", unit, "L²", "paper", "ratio", "rate", "L∞", "paper", "ratio"]
        lines = (line for scheme, rows in results.items() for line in _lines(scheme, rows))
        text.append(table(header, lines))
    save(drawn, study.folder / "paper-wave.png")
    return "\n".join(text)


def _printed_rows(first: int, l2: tuple, linf: tuple) -> Iterator[tuple[int, float, float]]:
    return zip((first * 2**i for i in range(len(l2))), l2, linf, strict=True)


def _lines(scheme: str, rows: list[Row]) -> Iterator[list[object]]:
    def beside(ours: float, printed: float) -> tuple[str, ...]:
        return f"{ours:.4e}", f"{printed:.4e}", f"{ours / printed:.3f}"

    for i, row in enumerate(rows):
        rate = f"{np.log2(rows[i - 1].l2 / row.l2):.2f}" if i else ""
        l2, linf = beside(row.l2, row.paper_l2), beside(row.linf, row.paper_linf)
        yield ["" if i else f"`{scheme}`", row.count, *l2, rate, *linf]
