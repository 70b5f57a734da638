"""Kill runs with SIGKILL at random moments, resume them on other rank counts, and compare.

    python scripts/checks/kill_and_resume.py --kills 100 --seed 0

After each kill, every file that has its final name must be whole and no checkpoint may be lost.
Each run that gets to its end must equal an unbroken one. Linux only.
"""

import argparse
import itertools
import os
import random
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from sifrk_mpi import open_results
from sifrk_mpi.output.layout import Layout

MOMENTS = ("in a snapshot", "in a checkpoint", "while running", "while starting")
PATIENCE_SECONDS = 300


class Trial:
    def __init__(self, scratch: Path, mpirun: str, end: float) -> None:
        self.scratch, self.mpirun = scratch, shlex.split(mpirun)
        self.settings = [
            "grid.points=[14, 11, 9]",
            "parameters.eps=0.05",
            f"time.end={end}",
            "output.snapshots=0.33",
            "output.history_every=2",
            "output.checkpoint_minutes=0.0003",
        ]
        self.start_seconds = 1.0

    def launch(self, folder: Path, ranks: int) -> subprocess.Popen:
        command = [sys.executable, "-m", "sifrk_mpi", "run", "demo", "--resume", "--out", folder]
        command += [word for setting in self.settings for word in ("--set", setting)]
        # What a killed Open MPI leaves behind goes away with the scratch folder.
        places = ("TMPDIR", "OMPI_MCA_btl_vader_backing_directory")
        with (self.scratch / "log").open("w") as log:
            return subprocess.Popen(
                [*self.mpirun, "-n", str(ranks), *command] if ranks > 1 else command,
                env=os.environ | dict.fromkeys(places, str(self.scratch)),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def finish(self, job: subprocess.Popen) -> None:
        log = self.scratch / "log"
        require(job.wait(PATIENCE_SECONDS) == 0, f"a job failed by itself:\n{log.read_text()}")

    def await_moment(self, job: subprocess.Popen, layout: Layout, moment: str) -> None:
        if moment == "while starting":
            time.sleep(random.uniform(0, self.start_seconds))
            return
        began, before = time.monotonic(), modified(layout.summary)
        wait_for(lambda: modified(layout.summary) != before, job, pause=0.005)
        self.start_seconds = time.monotonic() - began
        time.sleep(random.uniform(0, 0.25))
        if moment != "while running":
            wait_for(lambda: moment in writes_in_progress(layout), job, pause=0.0002)


def require(condition: object, fault: str) -> None:
    if not condition:
        sys.exit(f"FAILED: {fault}")


def wait_for(condition: Callable[[], bool], job: subprocess.Popen, pause: float) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while job.poll() is None and not condition():
        require(time.monotonic() < deadline, "a job hangs")
        time.sleep(pause)


def modified(path: Path) -> int:
    return path.stat().st_mtime_ns if path.exists() else 0


def writes_in_progress(layout: Layout) -> set[str]:
    return {f"in a {path.name.partition('-')[0]}" for path in layout.root.glob("*/*.h5.partial")}


def descendants(pid: int) -> list[int]:
    children = []
    with suppress(OSError):
        for listing in Path(f"/proc/{pid}/task").glob("*/children"):
            children += map(int, listing.read_text().split())
    return [each for child in children for each in (child, *descendants(child))]


def kill(job: subprocess.Popen, ranks: int) -> None:
    """Kill one rank, or the launcher and all that it started."""
    started = descendants(job.pid)
    one = ranks > 1 and len(started) >= ranks and random.random() < 0.5
    for pid in [random.choice(started[-ranks:])] if one else [*started, job.pid]:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    job.wait(PATIENCE_SECONDS)


def check_intact(layout: Layout, reference: Path) -> None:
    if not layout.summary.exists():
        return
    results, unbroken = open_results(layout.root), open_results(reference)
    require(results.times == unbroken.times[: len(results.times)], "the snapshot times differ")
    for index in range(len(results.times)):
        error = np.abs(results.snapshot(index)[...] - unbroken.snapshot(index)[...]).max()
        require(error < 1e-10, f"snapshot {index} differs by {error:.1e}")
    for name, column in results.history.items():
        expected = unbroken.history[name][: len(column)]
        require(np.allclose(column, expected, rtol=0, atol=1e-10), f"the history's {name} differs")
    if layout.series.exists():
        for item in ElementTree.parse(layout.series).iterfind(".//Attribute/DataItem"):
            require((layout.root / item.text.partition(":")[0]).exists(), f"{item.text} is missing")


def check_complete(layout: Layout, reference: Path) -> None:
    check_intact(layout, reference)
    results, unbroken = open_results(layout.root), open_results(reference)
    require(results.times == unbroken.times, "snapshots are missing")
    require(len(results.history["step"]) == len(unbroken.history["step"]), "rows are missing")
    listed = ElementTree.parse(layout.series).iterfind(".//Time")
    require([float(each.get("Value")) for each in listed] == unbroken.times, "the series differs")
    for key in ("status", "steps", "stage_evaluations"):
        require(results.summary[key] == unbroken.summary[key], f"the summary's {key} differs")
    require(not layout.leftovers(), f"{layout.leftovers()} are left over")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--end", type=float, default=30, help="the end time of each run")
    parser.add_argument("--most-ranks", type=int, default=4)
    parser.add_argument("--mpirun", default="mpirun --oversubscribe", help="the launcher")
    args = parser.parse_args()
    random.seed(args.seed)

    with tempfile.TemporaryDirectory() as scratch:
        trial, reference = Trial(Path(scratch), args.mpirun, args.end), Path(scratch, "unbroken")
        trial.finish(trial.launch(reference, 1))
        landed, moments = Counter(), itertools.cycle(MOMENTS)
        for run in itertools.count(1):
            layout = Layout(Path(scratch, f"run-{run}"))
            while True:
                ranks, reached = random.randint(1, args.most_ranks), set(layout.checkpoints())
                job = trial.launch(layout.root, ranks)
                if landed.total() < args.kills:
                    trial.await_moment(job, layout, moment := next(moments))
                if landed.total() == args.kills or job.poll() is not None:
                    break
                kill(job, ranks)
                if moment != "while starting":
                    moment = min(writes_in_progress(layout), default="while running")
                landed[moment] += 1
                print(f"kill {landed.total()}: run {run} on {ranks} ranks, {moment}", flush=True)
                newest = max(layout.checkpoints(), default=0)
                require(newest >= max(reached, default=0), "a checkpoint was lost")
                check_intact(layout, reference)
            trial.finish(job)
            check_complete(layout, reference)
            if landed.total() == args.kills:
                break
    tally = ", ".join(f"{count} {moment}" for moment, count in sorted(landed.items()))
    print(f"{args.kills} kills ({tally}); {run} runs ended equal to the unbroken one")


if __name__ == "__main__":
    main()
