"""Time to a given error, against Devito, exponax, evoxels and py-pde on the same cores.

    python scripts/benchmarks/peers.py [--search] [coarsening fine spinodal-2d spinodal-3d]

The peers are installed into .venv-peers. Step counts are searched on a small box of the same cells
and kept there, since they do not depend on the machine; --search stops after that.

For coarsening, the large box is made of copies of the small one, so its answer is known. There
sifrk-mpi is given only the error, and chooses its own settings.
"""

import hashlib
import json
import os
import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from peer_problems import Task
from peer_worker import fewest

HERE = Path(__file__).resolve().parent
ENVIRONMENT = HERE.parents[1] / ".venv-peers"
PACKAGES = ("devito==4.8.23", "exponax==0.2.0", "evoxels[jax]==1.1.0", "py-pde==0.59.0")
OURS = "sifrk-mpi"


class Contest(NamedTuple):
    task: Task
    search_points: int
    targets: tuple[float, ...]
    methods: dict[str, dict[str, slice]]
    """Each program's methods, with the targets for which they are worth a search."""
    converged: dict[str, int]
    """The count of each program's reference run."""


ALL, COARSE, FINE = slice(None), slice(2), slice(1, None)
ERRORS = (1e-2, 1e-3, 1e-4)
STENCIL = {"Euler": COARSE, "Heun": ALL, "RK4": FINE}
SPINODAL = {
    OURS: {"etdrk4": ALL, "etdrk4, kappa = 0": ALL},
    "exponax": {"ETDRK4": ALL, "ETDRK2": slice(1)},
    "py-pde": {"Euler": ALL},
}
CONTESTS = {
    "coarsening": Contest(
        Task("allen-cahn", 3, 256, 1 / 256, 10, tile=64), 64, ERRORS,
        {
            OURS: {"sifrk22": slice(1)},
            "Devito": STENCIL | {"Heun, ramp": FINE, "RK4, ramp": FINE},
            "exponax": {"ETDRK4, ramp": ALL},
            "evoxels": {"Euler": slice(1), "RK4": FINE},
            "py-pde": {"Euler": slice(1), "RK4": FINE},
        },
        {OURS: 200, "Devito": 1500, "exponax": 100},
    ),
    "fine": Contest(
        Task("allen-cahn", 3, 256, 1 / 1024, 10, tile=128), 128, ERRORS,
        {OURS: {"mclachlan": ALL}, "Devito": {"Euler": COARSE, "Heun": slice(2, None)}},
        {OURS: 80, "Devito": 4600},
    ),
    "spinodal-2d": Contest(
        Task("cahn-hilliard", 2, 256, 200 / 256, 50), 256, ERRORS[1:], SPINODAL,
        {OURS: 800, "exponax": 2000},
    ),
    "spinodal-3d": Contest(
        Task("cahn-hilliard", 3, 128, 200 / 256, 50), 40, ERRORS[1:], SPINODAL,
        {OURS: 800, "exponax": 2000},
    ),
}  # fmt: skip


def install() -> None:
    if not ENVIRONMENT.exists():
        subprocess.run([sys.executable, "-m", "venv", ENVIRONMENT], check=True)
    subprocess.run([ENVIRONMENT / "bin/pip", "install", "--quiet", *PACKAGES], check=True)


def ask(question: str, program: str, task: Task, **arguments: object) -> Any:
    """The answer of a function of peer_worker.py. Only a search makes do with one core."""
    cores = "1" if question == "search" else str(len(os.sched_getaffinity(0)))
    command: list[Any] = [ENVIRONMENT / "bin/python"]
    if program == OURS:
        command = ["mpirun", "-n", cores, "--bind-to", "none", sys.executable]
    command += [
        HERE / "peer_worker.py",
        question,
        json.dumps(dict(arguments, program=program, task=task)),
    ]
    env = os.environ | {"OMP_NUM_THREADS": "1" if program == OURS else cores}
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, env=env).stdout
    return json.loads(output.splitlines()[-1])


def counts(contest: Contest, program: str) -> dict[str, dict[float, Any]]:
    """By method and target: the count of usual steps, the steps taken, and the error."""
    wanted = {method: contest.targets[part] for method, part in contest.methods[program].items()}
    if program not in contest.converged:
        # The same stencil takes the same steps. Failing that, it is credited with its longest.
        known = counts(contest, "Devito") if "Devito" in contest.methods else {}
        limit = {method: (fewest(method, contest.task),) * 2 + (None,) for method in wanted}
        return {m: {t: known[m][t] if known else limit[m] for t in wanted[m]} for m in wanted}
    small = contest.task._replace(points=contest.search_points)
    arguments = {"methods": wanted, "converged": contest.converged[program]}
    name = hashlib.sha1(repr((program, small, arguments)).encode()).hexdigest()
    if not (kept := ENVIRONMENT / f"counts-{name}.json").exists():
        kept.write_text(json.dumps(ask("search", program, small, **arguments)))
    found = json.loads(kept.read_text())
    return {method: dict(zip(wanted[method], found[method], strict=True)) for method in wanted}


def compare(contest: Contest) -> None:
    task = contest.task
    per_step = cache(lambda program, name: ask("per_step", program, task, method=name))
    print(f"  {'program':10}{'method':34}  target    error  steps  seconds   cold")
    if task.tile:
        arguments = {"errors": contest.targets, "converged": contest.converged[OURS]}
        for target, row in zip(
            contest.targets, ask("targeted", OURS, task, **arguments), strict=True
        ):
            method = "target: {scheme} by {method}".format(**row["chosen"])
            figures = f"{target:8.0e}{row['error']:9.1e}{row['steps']:7}{row['seconds']:9.2f}"
            more = f"  + {row['in all'] - row['seconds']:.1f} to choose and check"
            print(f"  {OURS:10}{method:34}{figures}{more}", *row["warnings"], flush=True)
    for program in contest.methods:
        found = counts(contest, program)
        rows = [
            (method, target, *each) for method in found for target, each in found[method].items()
        ]
        if program == OURS:
            times = ask("whole_runs", program, task, runs=[(row[0], row[2]) for row in rows])
        else:
            times = [(None, row[3] * per_step(program, row[0].split(",")[0])) for row in rows]
        for (method, target, _, steps, error), (cold, seconds) in zip(rows, times, strict=True):
            figures = f"{target:8.0e}{f'{error:.1e}' if error else '':>9}{steps:7}{seconds:9.2f}"
            print(f"  {program:10}{method:34}{figures}{f'{cold:7.2f}' if cold else ''}", flush=True)


if __name__ == "__main__":
    install()
    for name in [word for word in sys.argv[1:] if word != "--search"] or CONTESTS:
        print(name, flush=True)
        for program in CONTESTS[name].methods:
            counts(CONTESTS[name], program)
        if "--search" not in sys.argv:
            compare(CONTESTS[name])
