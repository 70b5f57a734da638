"""A study's runs as rows of numbers, and those as CSV and as a table."""

import csv
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.output.layout import Layout
from sifrk_mpi.output.results import read_summary
from sifrk_mpi.scaling.study import RunFolder, run_folders

STEP_PHASES = ("transforms", "transposes", "pointwise", "reductions")
COLUMNS = (
    *("ranks", "status", "points", "process_grid", "oversubscribed", "seconds_per_step"),
    *("speedup", "efficiency", *STEP_PHASES, "output", "nodes"),
)


@dataclass(frozen=True)
class Run:
    ranks: int
    points: list[int]
    process_grid: list[int]
    precision: str
    oversubscribed: bool
    stages: float
    method: str
    seconds_per_step: float
    phases: dict[str, float]
    """Seconds per step in each of STEP_PHASES."""
    output: float
    """Seconds that the whole run spent writing."""
    nodes: int | None = None
    """None if the run did not record them."""

    def speedup(self, base: "Run") -> float:
        """Points advanced per second, against `base`; this serves both kinds of study."""
        work = math.prod(self.points) / math.prod(base.points)
        return work * base.seconds_per_step / self.seconds_per_step

    def efficiency(self, base: "Run") -> float:
        return self.speedup(base) * base.ranks / self.ranks


@dataclass(frozen=True)
class MissingRun:
    """A run that was asked for and has no timings."""

    ranks: int
    status: str
    reason: str


def read_runs(folder: Path) -> tuple[list[Run], list[MissingRun]]:
    """By rising rank count. The first run is the base of every speed-up."""
    found = [_read(place) for place in run_folders(folder)]
    return [r for r in found if isinstance(r, Run)], [g for g in found if isinstance(g, MissingRun)]


def _read(place: RunFolder) -> Run | MissingRun:
    if not place.exit_status.exists():
        return MissingRun(place.ranks, "missing", "still queued or running, or its job was ended")
    if (status := place.exit_status.read_text().strip()) != "0":
        return MissingRun(place.ranks, "failed", f"exit status {status}; see {place.log}")
    try:
        summary = read_summary(Layout(place.output))
    except InputError as error:
        return MissingRun(place.ranks, "failed", str(error))
    if summary["ranks"] != place.ranks:
        return MissingRun(place.ranks, "failed", f"the launcher started {summary['ranks']} instead")
    steps = summary["steps"]
    return Run(
        ranks=place.ranks,
        points=summary["points"],
        process_grid=summary["process_grid"],
        precision=summary["precision"],
        oversubscribed=summary["oversubscribed"],
        stages=summary["stage_evaluations"] / steps,
        method=summary.get("method", "fft"),
        seconds_per_step=summary["seconds_per_step"],
        phases={phase: summary["phases"][phase] / steps for phase in STEP_PHASES},
        output=summary["phases"]["output"],
        nodes=summary.get("nodes"),
    )


def write_csv(path: Path, runs: Sequence[Run], missing: Sequence[MissingRun]) -> None:
    rows: list[dict[str, Any]] = [{"ranks": run.ranks, "status": run.status} for run in missing]
    rows += [
        {
            "ranks": run.ranks,
            "status": "finished",
            "points": shape_text(run.points),
            "process_grid": shape_text(run.process_grid),
            "oversubscribed": str(run.oversubscribed).lower(),
            "seconds_per_step": run.seconds_per_step,
            "speedup": run.speedup(runs[0]),
            "efficiency": run.efficiency(runs[0]),
            **run.phases,
            "output": run.output,
            "nodes": run.nodes,
        }
        for run in runs
    ]
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, COLUMNS, lineterminator="\n")
        writer.writeheader()
        writer.writerows(sorted(rows, key=lambda row: row["ranks"]))


def table(runs: Sequence[Run], missing: Sequence[MissingRun]) -> str:
    header = ["ranks", "nodes", "grid", "split", "s/step", "speed-up", "efficiency"]
    header += [*STEP_PHASES, "output"]
    rows = [
        [
            f"*{run.ranks}" if run.oversubscribed else str(run.ranks),
            str(run.nodes or "?"),
            shape_text(run.points),
            shape_text(run.process_grid),
            f"{run.seconds_per_step:.3g}",
            f"{run.speedup(runs[0]):.2f}",
            f"{run.efficiency(runs[0]):.0%}",
            *(f"{seconds / sum(run.phases.values()):.0%}" for seconds in run.phases.values()),
            f"{run.output:.2f} s",
        ]
        for run in runs
    ]
    lines = [columns([header, *rows])] if runs else []
    if any(run.oversubscribed for run in runs):
        lines.append("* oversubscribed: more ranks than cores, so this says nothing about scaling")
    lines += [f"{run.status}: the {run.ranks}-rank run ({run.reason})" for run in missing]
    return "\n".join(lines)


def columns(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def shape_text(sizes: Sequence[int]) -> str:
    return "x".join(map(str, sizes))
