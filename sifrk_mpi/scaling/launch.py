"""A study's runs: the overrides that make each from the case, and their start, here or by SLURM."""

import math
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from sifrk_mpi.batch import filling_options, job_scripts, submit, tasks_per_node
from sifrk_mpi.case import Case
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.engine.methods import choose_method
from sifrk_mpi.output.layout import Layout
from sifrk_mpi.scaling.prediction import on_grid
from sifrk_mpi.scaling.study import RunFolder
from sifrk_mpi.stepping.options import DEFAULT_STEP

# Open MPI 4 and 5 refuse more ranks than cores unless told; such runs are marked in the results.
OVERSUBSCRIBE = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def available_ranks() -> int:
    return sum(tasks_per_node()) or os.cpu_count() or 1


def run_here(
    place: RunFolder, launcher: Sequence[str], case: str, assignments: Sequence[str]
) -> bool:
    """Whether the run finished. Its fields are removed: only their writing was of interest."""
    starter, *options = launcher
    environment = OVERSUBSCRIBE | dict(os.environ)
    if Path(starter).name == "srun":  # mpirun fills nodes in turn by itself
        options = [*filling_options(place.ranks), *options]
        environment.pop("SLURM_NTASKS_PER_NODE", None)  # srun would warn of a smaller run
    command = [starter, *options, "-n", str(place.ranks), sys.executable, "-m", "sifrk_mpi", "run"]
    command += [f"--out={place.output}", "--overwrite", *set_options(assignments), "--", case]
    with place.log.open("w") as log:
        status = subprocess.call(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=subprocess.STDOUT,
        )
    layout = Layout(place.output)
    for path in (*layout.snapshots().values(), *layout.checkpoints().values(), layout.series):
        path.unlink(missing_ok=True)
    place.exit_status.write_text(f"{status}\n")
    return status == 0


def job_script(kind: str, folder: Path) -> Path:
    """The user's own copy of the template in the current folder, or else a new one in `folder`."""
    own = Path(f"{kind}-scaling.sbatch")
    if own.is_file():
        return own
    text = job_scripts("demo")[own.name]
    (folder / own).write_text(text, encoding="utf-8", errors="surrogateescape")
    return folder / own


def queue(place: RunFolder, script: Path, arguments: Sequence[str]) -> bool:
    """Whether SLURM took the job, which adds this one run to the study."""
    answer = submit(script, place.ranks, [f"--ranks={place.ranks}", *arguments])
    print(f"{place.output.name}: {answer.stdout.strip()}", flush=True)
    if answer.returncode:
        place.log.write_text(answer.stdout)
        place.exit_status.write_text(f"{answer.returncode}\n")
    return answer.returncode == 0


def set_options(assignments: Sequence[str]) -> list[str]:
    return [f"--set={assignment}" for assignment in assignments]


def doubling(most: int) -> list[int]:
    """1, 2, 4, ... and `most` itself."""
    return sorted({2**power for power in range(most.bit_length())} | {most})


def growth(points: Sequence[int], ranks: int) -> list[int]:
    """A factor for each axis, with `ranks` as their product, that keeps the grid near a cube."""
    factors = [1] * len(points)
    for prime in reversed(_prime_factors(ranks)):
        shortest = min(reversed(range(len(points))), key=lambda a: points[a] * factors[a])
        factors[shortest] *= prime
    return factors


def overrides(case: Case, kind: str, ranks: int, steps: int) -> list[str]:
    """The `--set` assignments of one run. Raises InputError if it cannot use `ranks`."""
    if case.options.process_grid:
        cause = "fits one rank count only; add --set solver.process_grid=none"
        raise InputError(cause, "solver.process_grid")
    grid = case.problem.grid
    assignments = [
        f"time.end={steps * (case.options.step or DEFAULT_STEP)!r}",
        "time.ramp=false",
        "output.snapshots=[]",
        "accuracy.check=off",
    ]
    points = list(grid.points)
    if kind == "weak":
        if case.initial_files:
            cause = "fits one grid only; for a weak study add --set 'initial.random=[-0.9, 0.9]'"
            raise InputError(cause, "initial.file")
        # The box grows with the grid, so the spacing and the work per point stay as they are.
        factors = growth(points, ranks)
        points = [n * factor for n, factor in zip(points, factors, strict=True)]
        sides = zip(grid.lower, grid.upper, factors, strict=True)
        upper = [low + (high - low) * factor for low, high, factor in sides]
        assignments += [f"grid.points={points}", f"grid.upper={upper}"]
    task = case.options.task(case.problem)
    method = choose_method(case.options.method, task, ranks, ranks)
    method.process_grid(on_grid(task, points), ranks, None)
    return assignments


def _prime_factors(number: int) -> list[int]:
    for divisor in range(2, math.isqrt(number) + 1):
        if number % divisor == 0:
            return [divisor, *_prime_factors(number // divisor)]
    return [number] if number > 1 else []
