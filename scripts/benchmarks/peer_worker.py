"""What peers.py asks of one program, in a process of its own: step counts, and times."""

import json
import math
import statistics
import sys
import warnings
from functools import cache
from typing import Any

import numpy as np
from peer_problems import Task
from peer_programs import PEERS, Timed, our_seconds, our_solver, sifrk_mpi

# The longest stable step of each explicit method, times the fastest rate.
STABLE = {"Euler": 2, "Heun": 2, "RK4": 2.785}
FOURTH_ORDER = {"sifrk-mpi": "etdrk4", "Devito": "RK4", "exponax": "ETDRK4"}
RANGE = 2  # of Allen-Cahn's solution: a target is a share of it, and errors here are absolute
_CLOSE = 1.05


def solve(program: str, method: str, task: Task, count: int) -> tuple[int, Timed]:
    """A run whose usual step is 1/count of the time. A method may have a variant, as ", ramp"."""
    name, _, variant = method.partition(", ")
    ramp, kappa = variant == "ramp", 0 if variant == "kappa = 0" else None
    if program == "sifrk-mpi":
        return sifrk_mpi(task, scheme=name, step=task.end / count, kappa=kappa, ramp=ramp)
    steps = task.steps(task.end / count, ramp)
    return len(steps), _runner(program, name, task)(steps)


@cache
def _runner(program: str, name: str, task: Task) -> Any:
    return PEERS[program](name, task)


def fewest(method: str, task: Task) -> int:
    """The count below which a method is unstable, or would lose its bound."""
    name = method.partition(", ")[0]
    if name in STABLE:
        return math.ceil(1.01 * task.end * task.fastest_rate / STABLE[name])
    return 2 if name == "mclachlan" else 10


def search(
    program: str, task: Task, methods: dict[str, list[float]], converged: int
) -> dict[str, list[Any]]:
    """For each method and target, the least count that reaches it, the steps, and their error.

    The error is the root mean square against the program's own converged solution.
    """
    best = FOURTH_ORDER.get(program, "") + ", ramp" * (task.equation == "allen-cahn")
    exact = cache(lambda: solve(program, best, task, converged)[1][1]().copy())

    @cache
    def outcome(method: str, count: int) -> tuple[int, int, float]:
        try:
            steps, (_, field) = solve(program, method, task, count)
        except ArithmeticError:
            return count, count, math.inf
        with np.errstate(all="ignore"):
            error = np.sqrt(np.mean((field().copy() - exact()) ** 2))
        return count, steps, float(error) if np.isfinite(error) else math.inf

    def least(method: str, target: float) -> tuple[int, int, float]:
        low = high = fewest(method, task)
        while outcome(method, high)[2] > target:
            low, high = high, 2 * high
        while high > _CLOSE * low and high > low + 1:
            middle = round(math.sqrt(low * high))
            low, high = (middle, high) if outcome(method, middle)[2] > target else (low, middle)
        return outcome(method, high)

    return {method: [least(method, target) for target in methods[method]] for method in methods}


def per_step(program: str, task: Task, method: str) -> float:
    """A peer's seconds for one step, compiled and warm."""
    run, step = _runner(program, method, task), 0.1 / task.fastest_rate
    run([step])
    count = max(2, min(2000, round(1 / run([step] * 2)[0])))
    return statistics.median(run([step] * count)[0] / count for _ in range(3))


def whole_runs(program: str, task: Task, runs: list[Any]) -> list[tuple[float, float]]:
    """For each (method, count), a first run's seconds, and the median of later ones."""

    def seconds(method: str, count: int) -> tuple[float, float]:
        times = [solve(program, method, task, count)[1][0]]
        for _ in range(3 if times[0] < 1 else 1):
            times.append(solve(program, method, task, count)[1][0])
        return times[0], statistics.median(times[1:])

    return [seconds(*each) for each in runs]


def targeted(program: str, task: Task, errors: list[float], converged: int) -> list[dict[str, Any]]:
    """For each error, a run that chooses and checks; and the same steps again, timed alone."""
    options = {"scheme": "ifrk44", "step": task.end / converged, "ramp": True}
    answer, rows = sifrk_mpi(task._replace(points=task.tile), **options)[1][1](), []
    for error in errors:
        with our_solver(task, accuracy={"target": error / RANGE}) as solver:
            row = {"in all": our_seconds(solver, task.end), "stated": solver.accuracy["rms"]}
            row |= {"chosen": solver.chosen, "warnings": solver.warnings}
        with our_solver(task, **row["chosen"]) as solver:
            row |= {"seconds": our_seconds(solver, task.end), "steps": solver.step_count}
            exact = answer[np.ix_(*(np.r_[part] % task.tile for part in solver.box))]
            squares = solver.comm.allreduce(np.square(solver.local() - exact).sum())
            assert solver.bound_guaranteed
        rows.append(row | {"error": math.sqrt(squares / math.prod(task.shape))})
    return rows


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    question, arguments = sys.argv[1], json.loads(sys.argv[2])
    arguments["task"] = Task(*arguments["task"])
    answers = {function.__name__: function for function in (search, per_step, whole_runs, targeted)}
    sys.stdout.write(json.dumps(answers[question](**arguments)) + "\n")
