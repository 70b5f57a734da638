"""The pictures of a study and of a prediction."""

import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, PercentFormatter

from sifrk_mpi.scaling.prediction import Prediction
from sifrk_mpi.scaling.results import STEP_PHASES, MissingRun, Run

DPI = 90


def plot_study(path: Path, title: str, runs: Sequence[Run], missing: Sequence[MissingRun]) -> None:
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    (speedup, efficiency), (phases, output) = figure.subplots(2, 2)
    base, ranks = runs[0], [run.ranks for run in runs]

    speedup.plot(ranks, [n / base.ranks for n in ranks], "--", color="grey", label="ideal")
    _measured(speedup, runs, [run.speedup(base) for run in runs])
    speedup.set_yscale("log", base=2)
    speedup.yaxis.set_major_formatter(FormatStrFormatter("%g"))
    speedup.set_title(f"Speed-up against the {base.ranks}-rank run")
    speedup.legend(frameon=False)

    efficiency.axhline(1, linestyle="--", color="grey")
    _measured(efficiency, runs, [run.efficiency(base) for run in runs])
    efficiency.set_ylim(0, 1.1 * efficiency.get_ylim()[1])
    efficiency.yaxis.set_major_formatter(PercentFormatter(1))
    efficiency.set_title("Parallel efficiency")

    labels = [f"{run.ranks}*" if run.oversubscribed else str(run.ranks) for run in runs]
    below = np.zeros(len(runs))
    for phase in STEP_PHASES:
        shares = [run.phases[phase] / sum(run.phases.values()) for run in runs]
        phases.bar(labels, shares, bottom=below, label=phase)
        below += shares
    phases.yaxis.set_major_formatter(PercentFormatter(1))
    phases.set(title="Share of a step", xlabel="ranks", ylim=(0, 1))
    phases.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5), reverse=True)

    output.bar(labels, [run.output for run in runs], color="C4")
    output.set(title="Output in the whole run", xlabel="ranks", ylabel="seconds")

    notes = ["* more ranks than cores"] if any(run.oversubscribed for run in runs) else []
    notes += [f"{run.ranks}-rank run {run.status}" for run in missing]
    _save(figure, path, title, "; ".join(notes))


def plot_prediction(path: Path, curves: Mapping[int, Sequence[Prediction]], note: str) -> None:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    time, share = figure.subplots(1, 2)
    for side, curve in curves.items():
        ranks = [each.ranks for each in curve]
        seconds = np.array([each.cost.seconds for each in curve])
        (line,) = time.plot(ranks, seconds, label=f"{side}³")
        time.plot(ranks, [each.cost.compute for each in curve], ":", color=line.get_color())
        share.plot(ranks, [each.cost.messages for each in curve] / seconds)
        others = [each.other_method.seconds if each.other_method else np.nan for each in curve]
        time.plot(ranks, others, "--", color=line.get_color())
    time.plot([], ":", color="grey", label="computing alone")
    if not np.isnan(others).all():
        time.plot([], "--", color="grey", label="by the other method")
    time.set(title="Predicted seconds per step", yscale="log")
    share.legend(*time.get_legend_handles_labels(), frameon=False, loc="upper left")
    share.axhline(0.5, linestyle="--", color="grey")
    share.set(title="Predicted share of the messages", ylim=(0, 1))
    share.yaxis.set_major_formatter(PercentFormatter(1))
    for axes in (time, share):
        _rank_axis(axes, ranks)
    _save(figure, path, "Prediction from a cost model, not a measurement", f"From: {note}")


def plot_comparison(path: Path, runs: Mapping[str, Sequence[Run]]) -> None:
    figure = Figure(figsize=(6, 4.2), layout="constrained")
    axes = figure.subplots()
    for method, series in runs.items():
        seconds = [run.seconds_per_step for run in series]
        axes.plot([run.ranks for run in series], seconds, "o-", label=method)
    every = [run for series in runs.values() for run in series]
    axes.set(ylabel="seconds per step", yscale="log")
    axes.legend(frameon=False)
    _rank_axis(axes, sorted({run.ranks for run in every}) or [1])
    crowded = sorted({run.ranks for run in every if run.oversubscribed})
    _save(figure, path, "The two methods", f"more ranks than cores: {crowded}" if crowded else "")


def _measured(axes: Axes, runs: Sequence[Run], values: Sequence[float]) -> None:
    for crowded, style, label in ((False, "o-", "measured"), (True, "x", "oversubscribed")):
        points = [
            (run.ranks, value)
            for run, value in zip(runs, values, strict=True)
            if run.oversubscribed == crowded
        ]
        if points:
            axes.plot(
                *zip(*points, strict=True), style, color="C3" if crowded else "C0", label=label
            )
    _rank_axis(axes, [run.ranks for run in runs])


def _rank_axis(axes: Axes, ranks: Sequence[int]) -> None:
    axes.set_xscale("log", base=2)
    axes.set_xticks(ranks, map(str, ranks), rotation=45 if len(ranks) > 9 else 0)
    axes.set_xlabel("ranks")
    axes.grid(alpha=0.25)


def _save(figure: Figure, path: Path, title: str, note: str) -> None:
    figure.suptitle(title, fontweight="bold", parse_math=False)
    figure.supxlabel(textwrap.fill(note, 150), fontsize="small")
    figure.savefig(path, dpi=DPI)
