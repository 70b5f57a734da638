"""Kill runs with SIGKILL at random moments, resume them on other rank counts, and compare.

    python scripts/checks/kill_and_resume.py --kills 100 --seed 0

After each kill, every file that has its final name must be whole and no checkpoint may be lost.
Each run that gets to its end must equal an unbroken one. The case is a system with slices and an
analysis, which ends by `time.stop_when`. Each job takes either method. Linux only.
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

import h5py
import numpy as np

from sifrk_mpi import open_results
from sifrk_mpi.output.layout import SERIES, Layout

MOMENTS = (
    "in a snapshot",
    "in a checkpoint",
    "in a slice",
    "in the analysis",
    "while running",
    "while starting",
)
PATIENCE_SECONDS = 300
CASE = """
grid = {{ points = [14, 11, 9] }}
time = {{ step = 0.05, ramp = true, end = 1e3, stop_when = "t > {end} and u_max > fraction / 2" }}
analysis = {{ every = 0.4, level = 0 }}

[fields.u]
diffusivity = 0.0025
reaction = "u - u^3 - u*sum(v^2) / 9"
initial = {{ expression = "sin(2*pi*x) / 2 + 0.1", noise = 0.3 }}

[fields.v]
count = 2
diffusivity = 0.001
reaction = "i*u^2 / 2 - v"
initial = {{ random = [0, 1] }}

[output]
snapshots = 0.33
slices = {{ every = 0.25, y = 0.5 }}
history_every = 2
checkpoint_minutes = 0.0003
"""


class Trial:
    def __init__(self, scratch: Path, mpirun: str, end: float) -> None:
        self.scratch, self.mpirun = scratch, shlex.split(mpirun)
        self.case = scratch / "system.toml"
        self.case.write_text(CASE.format(end=end))
        self.start_seconds = 1.0

    def launch(self, folder: Path, ranks: int) -> subprocess.Popen:
        command = [sys.executable, "-m", "sifrk_mpi", "run", self.case, "--resume", "--out", folder]
        command += ["--set", f"solver.method={random.choice(['fft', 'convolution'])}"]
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
    writes = {f"in a {path.name.partition('-')[0]}" for path in layout.root.glob("*/*.h5.partial")}
    return writes | {"in the analysis" for _ in layout.root.glob("analysis.*.partial")}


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


def tables(layout: Layout) -> dict[str, np.ndarray]:
    """The numbers in each series and table, with a row for each time."""
    found = {}
    for series in SERIES:
        rows = []
        for path in layout.numbered(series).values():
            with h5py.File(path) as file:
                rows.append(np.hstack([file.attrs["time"], *(file[f][...].ravel() for f in file)]))
        found[f"{series}s"] = np.array(rows)
    for path in layout.root.glob("*.csv"):
        lines = path.read_text().split("\n")[1:-1]
        found[path.name] = np.array([line.split(",") for line in lines], float)
    for path in layout.root.glob("analysis.h5"):
        with h5py.File(path) as file:
            found[path.name] = file["table"][...]
    return found


def check_intact(layout: Layout, reference: Layout) -> None:
    unbroken = tables(reference)
    for name, rows in tables(layout).items():
        expected = unbroken[name][: len(rows)]
        tolerance = 1e-5 if name.startswith("analysis") else 1e-10  # partly in single precision
        same = len(rows) == 0 or np.allclose(rows, expected, tolerance, tolerance)
        require(same, f"{name} differs")
    for listing in filter(Path.exists, map(layout.listing, SERIES)):
        for item in ElementTree.parse(listing).iterfind(".//DataItem[@Format='HDF']"):
            require((layout.root / item.text.partition(":")[0]).exists(), f"{item.text} is missing")


def check_complete(layout: Layout, reference: Layout) -> None:
    check_intact(layout, reference)
    found = tables(layout)
    for name, rows in tables(reference).items():
        require(len(found[name]) == len(rows), f"{name} is incomplete")
    for series in SERIES:
        listings = (each.listing(series).read_text() for each in (layout, reference))
        require(len(set(listings)) == 1, f"the list of {series}s differs")
    summary, unbroken = (open_results(each.root).summary for each in (layout, reference))
    for key in ("status", "message", "steps", "stage_evaluations"):
        require(summary[key] == unbroken[key], f"the summary's {key} differs")
    require(not layout.leftovers(), f"{layout.leftovers()} are left over")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--end", type=float, default=15, help="the time at which a run ends")
    parser.add_argument("--most-ranks", type=int, default=4)
    parser.add_argument("--mpirun", default="mpirun --oversubscribe", help="the launcher")
    args = parser.parse_args()
    random.seed(args.seed)

    with tempfile.TemporaryDirectory() as scratch:
        trial = Trial(Path(scratch), args.mpirun, args.end)
        reference = Layout(Path(scratch, "unbroken"))
        trial.finish(trial.launch(reference.root, 1))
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
