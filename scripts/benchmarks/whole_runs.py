"""Memory and start-up of whole runs, output included: python scripts/benchmarks/whole_runs.py

`--derivatives` gives only the memory that terms with derivatives add. `--huge` adds 1024³ in
float32 and its report, which need 9 GiB of memory and 13 GiB of disk.
"""

import math
import os
import subprocess
import sys
import tempfile
import time
from typing import Any

import numpy as np

from sifrk_mpi import open_results

PROGRAM = [sys.executable, "-m", "sifrk_mpi"]
GIB = 2**30


def measure(command: list[str], env: dict[str, str]) -> tuple[float, float, int]:
    """Wall seconds, processor seconds, and the peak memory of the largest process."""
    start = time.perf_counter()
    process = subprocess.Popen(command, env=os.environ | env, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {command}")
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024


def run(
    folder: str,
    ranks: int,
    side: int,
    *settings: str,
    case: str = "demo",
    transpose: str = "shared",
) -> tuple[dict[str, Any], float, float]:
    """Four steps of a built-in case, with two snapshots and a checkpoint."""
    command = ["mpirun", "--oversubscribe", "-n", str(ranks), *PROGRAM, "run", case, "--overwrite"]
    usual = (f"grid.points={[side] * 3}", "time.scheme=sifrk22", "time.step=0.05", "time.end=0.2")
    command += [f"--set={each}" for each in (*usual, *settings)]
    wall, processor, _ = measure([*command, "--out", folder], {"SIFRK_MPI_TRANSPOSE": transpose})
    return open_results(folder).summary, wall, processor


def memory(folder: str, label: str, side: int, *settings: str, **options: str) -> None:
    summary, wall, _ = run(folder, 2, side, *settings, **options)
    peak = summary["peak_memory_bytes"]
    field = math.prod(summary["points"]) * np.dtype(summary["precision"]).itemsize
    print(
        f"{label:28}{peak / GIB:6.2f} GiB = {peak / field:.2f} fields; "
        f"{summary['seconds_per_step']:.2f} s a step, {summary['phases']['output']:.0f} s of "
        f"output, {wall:.0f} s in all",
        flush=True,
    )


def derivatives(folder: str) -> None:
    """Each equation without such terms, and then with them."""
    usual = "accuracy.check=off", "output.snapshots=1", "grid.upper=384"
    mixture = *usual, "time.scheme=etdrk4"
    for mobility in ("0.25", "c*(1 - c)"):
        settings = *mixture, f"fields.c.mobility={mobility}"
        memory(folder, f"384³, mobility {mobility}", 384, *settings, case="variable-mobility")
    flow = 'equation.velocity=["sin(y)", "sin(z)", "sin(x)"]'
    for method in ("fft", "convolution"):
        settings = *usual, "time.scheme=strang", f"solver.method={method}"
        memory(folder, f"384³, {method}", 384, *settings)
        memory(folder, f"384³, {method}, flow", 384, *settings, flow)
    crystal = *mixture, "solver.precision=float64"
    for a in ("1", "1 + 0.2*(dx(p)^4 + dy(p)^4 + dz(p)^4)/grad(p)^4"):
        plain = ["fields.U.rate=D*lap(U)"] if a == "1" else []
        label = "384³, two fields" if plain else "384³, dendrite"
        memory(folder, label, 384, *crystal, f"definitions.a={a}", *plain, case="dendrite-3d")


def main(folder: str) -> None:
    for ranks in (1, 2, 4, 8, 16):
        _, wall, processor = run(folder, ranks, 32)
        print(f"32³ on {ranks:2} ranks: {wall:.1f} s, {processor / ranks:.2f} processor s a rank")
    memory(folder, "512³", 512)
    memory(folder, "512³, as between nodes", 512, transpose="messages")
    memory(folder, "512³, sifrk64", 512, "time.scheme=sifrk64")
    memory(folder, "512³, strang", 512, "time.scheme=strang")
    memory(
        folder, "512³, strang, convolution", 512, "time.scheme=strang", "solver.method=convolution"
    )
    memory(folder, "256³", 256)
    for n in (2, 16):
        family = f"fields.u.count={n}", "fields.u.initial.random=[-0.2, 0.2]", "solver.method=fft"
        memory(folder, f"256³, {n} fields", 256, *family, case="vector-allen-cahn")
    if "--huge" in sys.argv:
        memory(folder, "1024³, float32", 1024, "solver.precision=float32")
        wall, _, peak = measure([*PROGRAM, "report", folder], {})
        print(f"its report: {peak / GIB:.2f} GiB, {wall:.0f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=".") as scratch:
        (derivatives if "--derivatives" in sys.argv else main)(scratch)
