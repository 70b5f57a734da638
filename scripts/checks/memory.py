"""Compare the memory that `check` predicts with the peak of real runs.

    python scripts/checks/memory.py               # all cases: about 20 minutes and 4 GiB
    python scripts/checks/memory.py fft messages  # those whose names hold all these words

The prediction must not be below the peak, nor more than 40% above it. Each run takes two steps, on
a grid large enough for the fields to outweigh the program. The status is 1 if any case fails.
"""

import json
import math
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from sifrk_mpi.scaling.launch import OVERSUBSCRIBE

MOST = 1.4
SCALAR = """
grid = { points = [320, 320, 320], upper = 320 }
equation = { diffusivity = 1 }
initial = { random = [-0.9, 0.9] }
time = { scheme = "strang", step = 0.02, end = 0.04 }
output = { precision = "float32", snapshots = [] }
"""
SYSTEM = """
grid = { points = [200, 200, 200], upper = 200 }
fields.c = { diffusivity = 1, reaction = "-c^3", initial = { random = [0.1, 0.9] } }
fields.e = { count = 3, diffusivity = 1, reaction = "e - e^3", initial = { random = [0.1, 0.9] } }
time = { scheme = "strang", step = 0.02, end = 0.04 }
output = { precision = "float32", snapshots = [] }
"""
CONSERVED = """
grid = { points = [320, 320, 320], upper = 320 }
energy = { density = "(c^2 - 1)^2 / 4" }
fields.c = { conserved = true, gradient = 1, mobility = 1, initial = { random = [-0.1, 0.1] } }
time = { step = 0.02, end = 0.04 }
output = { precision = "float32", snapshots = [] }
"""
SPLITS = {"one-rank": [1, 1], "slabs": [1, 3], "pencils": [2, 2]}
MESSAGES = {"SIFRK_MPI_TRANSPOSE": "messages"}
# Open MPI's cm layer has large buffers of its own. This is over loopback.
CM = {
    "OMPI_MCA_pml": "cm",
    "OMPI_MCA_mtl": "ofi",
    "OMPI_MCA_mtl_ofi_provider_include": "tcp;ofi_rxm",
    "FI_TCP_IFACE": "lo",
}
LINKS = {"shared": {}, "messages": MESSAGES, "cm": MESSAGES | CM}
# Each of these is tried by both methods, on every split and link.
EVERYWHERE: dict[str, dict[str, Any]] = {
    "strang": {},
    "long-kernel": {"equation.diffusivity": 4000},
    "system": {"time.scheme": "sifrk22"},
}
# Each of these by both methods, or by the one that it names, on pencils in shared memory.
ON_PENCILS: dict[str, dict[str, Any]] = {
    "medium-kernel": {"equation.diffusivity": 100},
    "sifrk22": {"time.scheme": "sifrk22"},
    "sifrk64": {"time.scheme": "sifrk64"},
    "ifrk44": {"time.scheme": "ifrk44"},
    "etdrk4": {"time.scheme": "etdrk4", "solver.method": "fft"},
    "adaptive": {"time.tolerance": 0.1},
    "float32": {"solver.precision": "float32", "grid.points": 400},
    "fractional": {
        "equation.operator": "fractional",
        "equation.power": 0.5,
        "solver.method": "fft",
    },
    "dirichlet": {
        "grid.boundary": "dirichlet",
        "grid.boundary_values.y": [-1, 1],
        "time.scheme": "sifrk22",
    },
    "expression": {"initial.expression": "sin(x + 2*y) * cos(z) / 2"},
    "2d": {"grid.points": [6000, 6000], "grid.upper": 6000, "solver.process_grid": [4]},
    "length-analysis": {"analysis.measures": ["length"]},
    "whole-analysis": {"analysis.every": 1},
    "system-analysis": {"analysis.of": "e"},
}
# And these on one rank.
ALONE: dict[str, dict[str, Any]] = {
    "file": {"initial.file": "start.npy", "grid.points": 400},
    "conserved": {"time.scheme": "etdrk2", "solver.method": "fft"},
    "grain-system": {"fields.e.count": 12, "fields.e.initial.voronoi": 40, "analysis.of": "e"},
}


class Trial(NamedTuple):
    name: str
    settings: dict[str, Any]
    environment: dict[str, str]


def trials() -> Iterator[Trial]:
    rows = [
        *product(EVERYWHERE, SPLITS, ["shared", "messages"]),
        *product(ON_PENCILS, ["pencils"], ["shared"]),
        *product(ALONE, ["one-rank"], ["shared"]),
        *product(["strang"], ["slabs", "pencils"], ["cm"]),
    ]
    for method, (kind, split, link) in product(("fft", "convolution"), rows):
        settings = {"solver.method": method, "solver.process_grid": SPLITS[split]}
        settings |= (EVERYWHERE | ON_PENCILS | ALONE)[kind]
        needless = (split, link) == ("one-rank", "messages") or (
            method == "fft" and "kernel" in kind
        )
        if settings["solver.method"] == method and not needless:
            yield Trial(f"{method} {kind} {split} {link}", settings, LINKS[link])


def predicted_and_peak(trial: Trial, folder: Path) -> tuple[int, int]:
    """Bytes, of all ranks together."""
    ranks = math.prod(trial.settings["solver.process_grid"])
    case = folder / "trial.toml"
    others = {"system": SYSTEM, "conserved": CONSERVED}
    case.write_text(next((others[word] for word in others if word in trial.name), SCALAR))
    if name := trial.settings.get("initial.file"):
        np.save(folder / name, np.full([trial.settings["grid.points"]] * 3, 0.5, np.float32))
    program = [sys.executable, "-m", "sifrk_mpi"]
    words = [str(case), *(f"--set={key}={json.dumps(v)}" for key, v in trial.settings.items())]

    def output(*command: str) -> str:
        environment = OVERSUBSCRIBE | dict(os.environ) | trial.environment
        done = subprocess.run(
            command, cwd=folder, env=environment, capture_output=True, text=True, timeout=900
        )
        if done.returncode:
            raise SystemExit(f"{trial.name}: {done.stdout}{done.stderr}")
        return done.stdout

    (mebibytes,) = re.findall(r"--mem-per-cpu=(\d+)M", output(*program, "check", *words))
    output("mpirun", "-n", str(ranks), *program, "run", *words, f"--out={folder / 'run'}")
    summary = json.loads((folder / "run/summary.json").read_text())
    return ranks * int(mebibytes) * 2**20, summary["peak_memory_bytes"]


def main(words: list[str]) -> int:
    chosen = [trial for trial in trials() if set(words) <= set(trial.name.split())]
    if not chosen:
        raise SystemExit(f"no case has all of {words}")
    failures = 0
    for trial in chosen:
        with TemporaryDirectory() as folder:
            predicted, peak = predicted_and_peak(trial, Path(folder))
        right = peak <= predicted <= MOST * peak
        failures += not right
        sizes = f"check {predicted / 2**20:5.0f} MiB, peak {peak / 2**20:5.0f} MiB"
        verdict = "" if right else "  WRONG"
        print(f"{trial.name:45}{sizes}, ratio {predicted / peak:.2f}{verdict}", flush=True)
    return 1 if failures else 0


if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1:]))
