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
from sifrk_mpi.scaling.study import Slot, slots

STEP_PHASES = ("transforms", "transposes", "pointwise", "reductions")
COLUMNS = (
    *("ranks", "status", "points", "process_grid", "oversubscribed", "seconds_per_step"),
    *("speedup", "efficiency", *STEP_PHASES, "output"),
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

    def speedup(self, base: "Run") -> float:
        """Points advanced per second, against `base`; this serves both kinds of study."""
        work = math.prod(self.points) / math.prod(base.points)
        return work * base.seconds_per_step / self.seconds_per_step

    def efficiency(self, base: "Run") -> float:
        return self.speedup(base) * base.ranks / self.ranks


@dataclass(frozen=True)
class Gap:
    """A run that was asked for and has no timings."""

    ranks: int
    status: str
    reason: str


def read_runs(folder: Path) -> tuple[list[Run], list[Gap]]:
    """By rising rank count. The first run is the base of every speed-up."""
    found = [_read(slot) for slot in slots(folder)]
    return [r for r in found if isinstance(r, Run)], [g for g in found if isinstance(g, Gap)]


def _read(slot: Slot) -> Run | Gap:
    if not slot.exit_status.exists():
        return Gap(slot.ranks, "missing", "still queued or running, or its job was ended")
    if (status := slot.exit_status.read_text().strip()) != "0":
        return Gap(slot.ranks, "failed", f"exit status {status}; see {slot.log}")
    try:
        summary = read_summary(Layout(slot.output))
    except InputError as error:
        return Gap(slot.ranks, "failed", str(error))
    if summary["ranks"] != slot.ranks:
        return Gap(slot.ranks, "failed", f"the launcher started {summary['ranks']} instead")
    steps = summary["steps"]
    return Run(
        ranks=slot.ranks,
        points=summary["points"],
        process_grid=summary["process_grid"],
        precision=summary["precision"],
        oversubscribed=summary["oversubscribed"],
        stages=summary["stage_evaluations"] / steps,
        method=summary.get("method", "fft"),
        seconds_per_step=summary["seconds_per_step"],
        phases={phase: summary["phases"][phase] / steps for phase in STEP_PHASES},
        output=summary["phases"]["output"],
    )


def write_csv(path: Path, runs: Sequence[Run], gaps: Sequence[Gap]) -> None:
    rows: list[dict[str, Any]] = [{"ranks": gap.ranks, "status": gap.status} for gap in gaps]
    rows += [
        {
            "ranks": run.ranks,
            "status": "finished",
            "points": by(run.points),
            "process_grid": by(run.process_grid),
            "oversubscribed": str(run.oversubscribed).lower(),
            "seconds_per_step": run.seconds_per_step,
            "speedup": run.speedup(runs[0]),
            "efficiency": run.efficiency(runs[0]),
            **run.phases,
            "output": run.output,
        }
        for run in runs
    ]
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, COLUMNS, lineterminator="\n")
        writer.writeheader()
        writer.writerows(sorted(rows, key=lambda row: row["ranks"]))


def table(runs: Sequence[Run], gaps: Sequence[Gap]) -> str:
    header = ["ranks", "grid", "split", "s/step", "speed-up", "efficiency", *STEP_PHASES, "output"]
    rows = [
        [
            f"{'*' * run.oversubscribed}{run.ranks}",
            by(run.points),
            by(run.process_grid),
            f"{run.seconds_per_step:.3g}",
            f"{run.speedup(runs[0]):.2f}",
            f"{run.efficiency(runs[0]):.0%}",
            *(f"{seconds / sum(run.phases.values()):.0%}" for seconds in run.phases.values()),
            f"{run.output:.2f} s",
        ]
        for run in runs
    ]
    lines = [aligned([header, *rows])] if runs else []
    if any(run.oversubscribed for run in runs):
        lines.append("* oversubscribed: more ranks than cores, so this says nothing about scaling")
    lines += [f"{gap.status}: the {gap.ranks}-rank run ({gap.reason})" for gap in gaps]
    return "\n".join(lines)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def by(sizes: Sequence[int]) -> str:
    return "x".join(map(str, sizes))
