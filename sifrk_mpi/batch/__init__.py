"""SLURM: the job templates, filled in for this installation, and their submission."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path

from sifrk_mpi.core.errors import InputError

# In a checkout this is a link to the top-level slurm/.
TEMPLATES = Path(__file__).with_name("templates")


def job_scripts(case: str) -> dict[str, str]:
    """Each template's file name and text, set to run `case` with this interpreter."""
    values = {"python": sys.executable, "case": case}

    def assignment(line: re.Match[str]) -> str:
        return f"{line[1]}={shlex.quote(values[line[1]])}"

    return {
        path.name: re.sub(r"(?m)^(python|case)=.*$", assignment, path.read_text("utf-8"))
        for path in sorted(TEMPLATES.glob("*.sbatch"))
    }


def require_sbatch() -> None:
    if not shutil.which("sbatch"):
        raise InputError("there is no sbatch here; use a login node, or run without it", "--slurm")


def submit(script: Path, ranks: int, arguments: Sequence[str]) -> subprocess.CompletedProcess[str]:
    """Queue a job. Arguments reach the script as they are: no shell reads them."""
    command = ["sbatch", f"--ntasks={ranks}", str(script.absolute()), *arguments]
    return subprocess.run(command, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)


def tasks_per_node() -> list[int]:
    """Of the job that this process is in, or empty. SLURM writes [8, 8, 4] as `8(x2),4`."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_TASKS_PER_NODE", ""))
    return [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]


def filling_options(ranks: int) -> list[str]:
    """Make `srun` fill the job's nodes in turn. By itself it spreads a small run over all."""
    tasks = tasks_per_node()
    if not tasks:
        return []
    nodes = min(bisect_left(list(accumulate(tasks)), ranks) + 1, len(tasks))
    return [f"--nodes={nodes}", f"--distribution=plane={max(tasks[:nodes])}"]
