"""Time to an rms error of 1e-3 at 128³, for two equations with derivatives, against the peers.

    python scripts/benchmarks/derivatives.py [--search] [cahn-hilliard swift-hohenberg]

The peers are those of peers.py, in its environment. Step counts are searched on one tile of the
data and kept there, since they do not depend on the machine; --search stops after that.
"""

import hashlib
import json
import math
import os
import statistics
import subprocess
import sys
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from derivative_programs import EQUATIONS, PROGRAMS, TILE
from peers import ENVIRONMENT, OURS, install

POINTS, TARGET, CLOSE = 128, 1e-3, 1.05


class Entry(NamedTuple):
    converged: tuple[str, int]
    """The method and the count of steps of the program's reference run."""
    counts: dict[str, tuple[int, int]]
    """Between which each method is searched."""


CONTESTS = {
    "cahn-hilliard": {
        OURS: Entry(("etdrk4", 1600), {"etdrk4": (140, 280)}),
        "Devito": Entry(("Heun", 16_000), {"Euler": (12_000, 16_000), "Heun": (12_000, 16_000)}),
        "evoxels": Entry(("RKC2", 1800), {"RKC2": (300, 900), "IMEX": (3000, 3000)}),
    },
    "swift-hohenberg": {
        OURS: Entry(("etdrk4", 400), {"etdrk4": (20, 160)}),
        "exponax": Entry(("ETDRK4", 400), {"ETDRK4": (20, 160), "ETDRK2": (100, 400)}),
    },
}


def search(name: str, program: str) -> dict[str, Any]:
    """For each method, the least count that reaches the target, or else the last; and its error."""
    entry, runner = CONTESTS[name][program], cache(partial(PROGRAMS[program], name, points=TILE))

    def solved(method: str, count: int) -> np.ndarray:
        return runner(method)(count, EQUATIONS[name].end)[1]()

    exact = solved(*entry.converged)

    @cache
    def error(method: str, count: int) -> float:
        try:
            with np.errstate(all="ignore"):
                return float(np.sqrt(np.mean((solved(method, count) - exact) ** 2)))
        except ArithmeticError:
            return math.inf

    def least(method: str, low: int, high: int) -> tuple[int, float]:
        first = low
        while high > CLOSE * low:
            middle = round(math.sqrt(low * high))
            low, high = (low, middle) if error(method, middle) <= TARGET else (middle, high)
        assert not (low == first and error(method, low) <= TARGET), f"{method} needs fewer steps"
        return high, error(method, high)

    return {method: least(method, *counts) for method, counts in entry.counts.items()}


def seconds(name: str, program: str, method: str, count: int) -> float:
    """Of our whole run. For a peer, that count times its step, compiled and warm."""
    run, end = PROGRAMS[program](name, method, POINTS), EQUATIONS[name].end
    if program == OURS:
        return run(count, end)[0]

    def per_step(steps: int) -> float:
        return run(steps, steps * end / count)[0] / steps

    per_step(1)
    steps = math.ceil(0.5 / per_step(1))
    return count * statistics.median(per_step(steps) for _ in range(3))


def ask(question: Any, name: str, program: str, *arguments: object) -> Any:
    """The answer from a process of the program's own. Only a search makes do with one core."""
    cores = "1" if question is search else str(len(os.sched_getaffinity(0)))
    command: list[Any] = [ENVIRONMENT / "bin/python"]
    if program == OURS:
        command = ["mpirun", "-n", cores, "--bind-to", "none", sys.executable]
    command += [__file__, "--answer", json.dumps([question.__name__, name, program, *arguments])]
    env = os.environ | {"OMP_NUM_THREADS": "1" if program == OURS else cores}
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, env=env).stdout
    return json.loads(output.splitlines()[-1])


def counts(name: str, program: str) -> dict[str, Any]:
    key = repr((program, EQUATIONS[name], CONTESTS[name][program]))
    kept = ENVIRONMENT / f"counts-{hashlib.sha1(key.encode()).hexdigest()}.json"
    if not kept.exists():
        kept.write_text(json.dumps(ask(search, name, program)))
    return json.loads(kept.read_text())


def compare(name: str, is_timed: bool) -> None:
    found = {program: counts(name, program) for program in CONTESTS[name]}
    print(f"{name}\n  {'program':10}{'method':14}  error  steps  seconds")
    for program, methods in found.items():
        for method, (count, error) in methods.items():
            line = f"  {program:10}{method:14}{error:7.1e}{count:7}"
            if is_timed:
                line += f"{ask(seconds, name, program, method, count):9.1f}"
            print(line if error <= TARGET else f"{line}  and still off target", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--answer"]:
        question, *arguments = json.loads(sys.argv[2])
        answer = {"search": search, "seconds": seconds}[question](*arguments)
        sys.stdout.write(json.dumps(answer) + "\n")
    else:
        install()
        for name in [word for word in sys.argv[1:] if word != "--search"] or CONTESTS:
            compare(name, "--search" not in sys.argv)
