"""The report's section about numbered grains: their sizes, and how they grow."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from sifrk_mpi.analysis.family import GrainTable
from sifrk_mpi.core.arrays import Array
from sifrk_mpi.output.results import Results
from sifrk_mpi.report import charts
from sifrk_mpi.report.markup import Html, cards, note, section

MOST_DISTRIBUTIONS = 4
_RATES = {1: "d(length²)/dt", 2: "d(area)/dt", 3: "d(volume$^{2/3}$)/dt"}
_BALLS = {1: "interval", 2: "disc", 3: "ball"}


def grain_sections(results: Results) -> Iterator[Html]:
    stored, ndim = results.analysis, results.grid.ndim
    if "grain_ends" not in stored.arrays:
        return
    rows = [(time, stored.grains(row)) for row, time in enumerate(stored.arrays["time"])]
    if not (rows := [(time, table) for time, table in rows if len(table.number)]):
        return
    times, tables = np.array([time for time, _ in rows]), [table for _, table in rows]
    radii = [radius(table.volume, ndim) for table in tables]
    means = np.array([each.mean() for each in radii])
    counts = np.array([len(each) for each in radii])
    shown = np.unique(np.linspace(0, len(rows) - 1, MOST_DISTRIBUTIONS).round().astype(int))
    relative = {f"t = {times[row]:g}": radii[row] / means[row] for row in shown}
    drawn = [
        ("Number of grains", charts.history_chart(times, {"": counts}, from_zero=True)),
        ("Mean size: the mean radius", charts.history_chart(times, {"": means})),
        ("The square of the mean radius", charts.history_chart(times, {"": means**2})),
        ("Distribution of sizes", charts.distributions("radius over the mean", relative)),
    ]
    neighbours, rates = growth_rates(times, tables, ndim)
    if len(set(neighbours)) > 1:
        slope, offset = np.polyfit(neighbours, rates, 1)
        title = f"Growth rate against neighbours: slope {slope:z.3g}"
        chart = charts.means_and_line("neighbours", _RATES[ndim], neighbours, rates, slope, offset)
        drawn.append((title, chart))
    text = (
        f"A grain's radius is that of the {_BALLS[ndim]} of its size. Growth rates are of grains"
        " that have as many neighbours in two rows running; bars are standard deviations."
    )
    yield section("Grain growth", note(text), cards(drawn))


def radius(volumes: Array, ndim: int) -> Array:
    return np.asarray((volumes * math.gamma(ndim / 2 + 1)) ** (1 / ndim) / math.sqrt(math.pi))


def growth_rates(times: Array, tables: Sequence[GrainTable], ndim: int) -> tuple[Array, Array]:
    """Neighbours and d(V^(2/d))/dt of each grain, from each row to the next with as many.

    Under curvature flow that rate does not depend on the grain's size. In 2D it is the law of von
    Neumann and Mullins, dA/dt = (π/3)(n - 6) D.
    """
    neighbours, rates = [np.empty(0, int)], [np.empty(0)]
    for step, (before, after) in zip(np.diff(times), pairwise(tables), strict=True):
        _, old, new = np.intersect1d(before.number, after.number, return_indices=True)
        same = before.neighbours[old] == after.neighbours[new]
        change = after.volume[new] ** (2 / ndim) - before.volume[old] ** (2 / ndim)
        neighbours.append(after.neighbours[new][same])
        rates.append(change[same] / step)
    return np.concatenate(neighbours), np.concatenate(rates)
