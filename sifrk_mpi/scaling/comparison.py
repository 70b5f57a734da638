"""The same study by each method, in folders named after them, side by side."""

import csv
from pathlib import Path

from sifrk_mpi.engine.methods import METHODS
from sifrk_mpi.scaling.plots import plot_comparison
from sifrk_mpi.scaling.results import aligned, read_runs
from sifrk_mpi.scaling.study import DESCRIPTION


def compared_studies(folder: Path) -> list[Path]:
    return [folder / name for name in METHODS if (folder / name / DESCRIPTION).exists()]


def compare(folder: Path) -> str:
    """Write `comparison.csv` and `comparison.png`, and return the table."""
    runs = {study.name: read_runs(study)[0] for study in compared_studies(folder)}
    seconds = {name: {run.ranks: run.seconds_per_step for run in runs[name]} for name in runs}
    counts = sorted({ranks for times in seconds.values() for ranks in times})
    rows = [[times.get(ranks) for times in seconds.values()] for ranks in counts]
    with (folder / "comparison.csv").open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["ranks", *(f"seconds_per_step_{name}" for name in runs)])
        writer.writerows([ranks, *row] for ranks, row in zip(counts, rows, strict=True))
    plot_comparison(folder / "comparison.png", runs)

    table = [["ranks", *(f"{name} s/step" for name in runs), "ratio"]]
    for ranks, row in zip(counts, rows, strict=True):
        ratio = f"{row[0] / row[-1]:.2f}" if row[0] and row[-1] else ""
        table.append([str(ranks), *(f"{each:.3g}" if each else "" for each in row), ratio])
    return aligned(table)
