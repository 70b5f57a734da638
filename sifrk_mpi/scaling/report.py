"""What a study shows, as text, CSV and plots: its runs, both methods, and a prediction."""

import csv
import os
from collections.abc import Sequence
from dataclasses import astuple, replace
from pathlib import Path

from sifrk_mpi.case import load_case
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.engine.contract import Task
from sifrk_mpi.engine.cost import Machine
from sifrk_mpi.engine.methods import METHODS
from sifrk_mpi.scaling.plots import plot_comparison, plot_prediction
from sifrk_mpi.scaling.prediction import Model, Prediction, crossover
from sifrk_mpi.scaling.results import Run, columns, read_runs, shape_text
from sifrk_mpi.scaling.study import DESCRIPTION, Study, read_study

SIDES = (1024, 2048, 4096)
RANKS = tuple(2**power for power in range(6, 15))


def predict(folder: Path, machine: Machine) -> str:
    """Write `prediction.csv` and `prediction.png` from the study's runs, and return the text."""
    study = read_study(folder)
    runs = [run for run in read_runs(folder)[0] if not run.oversubscribed]
    if not runs:
        raise InputError(f"{folder} has no finished run with a core for each rank to measure from")
    base = runs[0]
    model = Model(_task(study, base), base, machine)
    curves = {side: [model.predict([side] * 3, n) for n in RANKS] for side in SIDES}
    assumptions = (
        f"compute rates of the {base.ranks}-rank run on {shape_text(base.points)}, "
        f"{base.precision}, by {base.method}; "
        f"{machine.ranks_per_node} ranks a node, {machine.bandwidth / 1e9:g} GB/s a node, "
        f"latency {machine.latency * 1e6:g} µs, copies at {machine.copy_rate / 1e9:g} GB/s"
    )
    _write_csv(folder / "prediction.csv", [each for curve in curves.values() for each in curve])
    plot_prediction(folder / "prediction.png", curves, assumptions)
    parts = [
        f"PREDICTION, not a measurement.\nFrom: {assumptions}.",
        _table(curves, next(name for name in METHODS if name != base.method)),
        "\n".join(_verdict(side, curve) for side, curve in curves.items()),
        _check(runs[1:], model if study.shared_memory else _one_rank_a_node(model)),
    ]
    return "\n\n".join(parts)


def _task(study: Study, base: Run) -> Task:
    """A tableau's file may be gone by now, but its cost is that of its stages."""
    own_tableau = os.path.isabs(study.settings["time"]["scheme"])
    stand_in = [f"time.scheme=sifrk{max(round(base.stages), 2)}2"] if own_tableau else []
    case = load_case(study.settings, stand_in)
    return case.options.task(case.problem)


def _one_rank_a_node(model: Model) -> Model:
    return replace(model, machine=replace(model.machine, ranks_per_node=1))


def _table(curves: dict[int, list[Prediction]], other_method: str) -> str:
    header = [
        "ranks",
        *(title for n in curves for title in (f"{n}³ s/step", "messages", other_method)),
    ]
    rows = [[str(ranks)] for ranks in RANKS]
    for curve in curves.values():
        for row, each in zip(rows, curve, strict=True):
            seconds, other = (
                each.cost.seconds,
                f"{each.other_method.seconds:.3g}" if each.other_method else "-",
            )
            row += [f"{seconds:.3g}", f"{each.cost.messages / seconds:.0%}", other]
    return columns([header, *rows])


def _verdict(side: int, curve: Sequence[Prediction]) -> str:
    ranks = crossover(curve)
    if ranks is None:
        return f"{side}³: computing outweighs the messages up to {curve[-1].ranks} ranks"
    fewer = " or fewer" if ranks == RANKS[0] else ""
    return f"{side}³: the messages take over at {ranks} ranks{fewer}"


def _check(others: Sequence[Run], model: Model) -> str:
    if not others:
        return "The model is unchecked: the study has no second run with a core for each rank."
    rows = [["ranks", "grid", "measured s/step", "model s/step", "error"]]
    for run in others:
        seconds = model.predict(run.points, run.ranks).cost.seconds
        times = [f"{run.seconds_per_step:.3g}", f"{seconds:.3g}"]
        error = f"{seconds / run.seconds_per_step - 1:+.0%}"
        rows.append([str(run.ranks), shape_text(run.points), *times, error])
    return f"The model against the study's other runs:\n{columns(rows)}"


def _write_csv(path: Path, predictions: Sequence[Prediction]) -> None:
    times = ("seconds_per_step", "compute", "transposes", "reductions", "by_other_method")
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["points", "ranks", "process_grid", *(f"predicted_{t}" for t in times)])
        for each in predictions:
            seconds = (
                each.cost.seconds,
                *astuple(each.cost),
                each.other_method and each.other_method.seconds,
            )
            writer.writerow(
                [shape_text(each.points), each.ranks, shape_text(each.process_grid), *seconds]
            )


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
    return columns(table)
