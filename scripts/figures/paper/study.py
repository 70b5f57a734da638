"""Runs of the built-in cases, each kept in a folder so that none is done twice."""

import os
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from sifrk_mpi import Results, open_results
from sifrk_mpi.case import load_case

# What the quick mode changes. The small 3D box keeps the paper's cell size.
REDUCED = {
    "flory-huggins": ["grid.points=[256, 256]", "time.end=10"],
    "bubble": ["grid.points=[256, 256]", "time.step=0.05", "output.history_every=10"],
    "coarsening-3d": ["grid.points=[64, 64, 64]", "grid.upper=-0.25", "time.end=50"],
}


@dataclass(frozen=True)
class Study:
    folder: Path
    full: bool = False
    launcher: Sequence[str] = ()
    fine_end: float | None = None

    def run(self, case: str, *changes: str) -> Results:
        """The results of a built-in case with these `--set` changes; runs what is missing."""
        changes = (*([] if self.full else REDUCED.get(case, [])), *changes)
        wanted = load_case(case, changes)
        size = "x".join(map(str, wanted.problem.grid.points))
        out = self.folder / f"{case}-{size}-{wanted.scheme.name}-{wanted.step:g}"
        if not _reaches(out, wanted.end):
            command = [*self.launcher, sys.executable, "-m", "sifrk_mpi", "run", case]
            command += ["--out", str(out), "--resume", *(f"--set={each}" for each in changes)]
            # MPI, once started in this process, adds variables that make a launcher fail.
            if status := subprocess.run(command, env=os.environ).returncode:
                sys.exit(status)
        return open_results(out)


def _reaches(folder: Path, end: float) -> bool:
    if not (folder / "summary.json").exists():
        return False
    summary = open_results(folder).summary
    return summary["status"] == "finished" and summary["time"] >= end
