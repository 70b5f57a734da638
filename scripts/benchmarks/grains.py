"""The cost of tracking and moving grains: python scripts/benchmarks/grains.py [grains ...]

It runs on any number of ranks. Each grain starts with 972 cells, as 6,000 have on 180³, and a run
goes on until half of them are gone.
"""

import shutil
import sys
from tempfile import mkdtemp
from time import perf_counter

from timing import WORLD, say

from sifrk_mpi import run

CELLS_PER_GRAIN = 180**3 / 6000


def measured(grains: int, folder: str) -> None:
    points = round((grains * CELLS_PER_GRAIN) ** (1 / 3))
    settings = {
        "grid.points": [points] * 3,
        "grid.upper": 1.5 * points,
        "fields.eta.initial.voronoi": grains,
        "time.end": 200,
        "time.stop_when": f"domains <= {grains // 2}",
        "analysis.every": 8,
        "output.snapshots": 200,
        "output.history_every": 1000,
    }
    began = perf_counter()
    results = run("grain-growth-3d", f"{folder}/{grains}", set=settings)
    seconds, summary = perf_counter() - began, results.summary
    tracking, members = summary["phases"]["grains"], results.fields["eta"]["count"]
    say(
        f"{grains:,} grains on {points}³, {members} members:"
        f" {len(results.analysis.grains(-1).number):,} left after {summary['steps']} steps,"
        f" {seconds:.1f} s, {summary['peak_memory_bytes'] / 2**30:.2f} GiB\n"
        f"  tracking and moving: {tracking:.2f} s, {tracking / seconds:.1%} of the run,"
        f" {1e9 * tracking / summary['steps'] / points**3:.1f} ns for each cell and step\n"
        f"  set-up {summary['setup_seconds']:.1f} s, "
        + ", ".join(f"{phase} {value:.1f} s" for phase, value in summary["phases"].items())
    )


def main(counts: list[int]) -> None:
    folder = WORLD.bcast(mkdtemp() if WORLD.rank == 0 else None)
    say(f"{WORLD.size} ranks, float32, strang by convolution")
    for grains in counts:
        measured(grains, folder)
    WORLD.Barrier()
    if WORLD.rank == 0:
        shutil.rmtree(folder)


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]] or [600, 6000])
