"""Give random cases an error target, and hold the result and its work against the truth.

    python scripts/checks/targets.py --cases 200 --seed 0 --cache truth
    python scripts/checks/targets.py --cases 17:18 --verbose

The cases and their true errors are those of silent_errors.py, without their own scheme and steps.
Work is counted by the cost model. It is too much if a rival with two thirds of it meets the
target too, with no cell wrong, no warning of its error on the way, and the bound proved if the
choice has that.
"""

import sys
import time
import warnings
from collections import Counter
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from checks.random_cases.case import Case, tables
from checks.random_cases.drawing import draw
from checks.random_cases.truth import true_solution
from checks.silent_errors import (
    Row,
    answer_of,
    is_warned,
    solve,
    solver_for,
    survey,
    survey_options,
    true_errors,
)

from sifrk_mpi import InputError, Solver, SolverError
from sifrk_mpi.schemes.registry import SCHEMES
from sifrk_mpi.target import Run
from sifrk_mpi.target.candidates import seconds

TARGETS = (1e-2, 1e-3, 1e-4)
FACTOR, SHARE, WRONG = 1.5, 0.95, 0.075
RIVALS = ("strang", "mclachlan", "ifrk44", "etdrk2", "etdrk4")
NEVER = 10**9


def work(solver: Solver) -> float:
    """Of the steps so far, in the cost model's seconds."""
    attempts = solver.step_count + solver.rejected_steps
    return attempts * seconds(solver.setup, solver.time / attempts, Run(1, 1, NEVER))


def cheaper_rival(case: Case, truth: Any, row: Row) -> Row | None:
    """Each gets the shortest steps that its share of the work allows."""
    end, allowed = tables(case)["time"]["end"], row["work"] / FACTOR
    for scheme, ramp in product(RIVALS, (False, True)):
        count = int(row["stage evaluations"] / SCHEMES[scheme].stages)
        while count >= 1:
            options = {"scheme": scheme, "step": end / count, "ramp": ramp, "method": "auto"}
            try:
                with solver_for(case, **options, accuracy={"check": "off"}) as solver:
                    spent = count * seconds(solver.setup, end / count, Run(1, 1, NEVER))
                    if row["proved"] and not solver.bound_guaranteed:
                        break
                    if spent <= allowed:
                        while solver.time < end and solver.step_count < 4 * count + 8:
                            solver.advance(end, measure=False)
                        found, spent = (
                            true_errors(case, answer_of(case, solver), *truth),
                            work(solver),
                        )
                        if not (found["rms"] <= row["target"] and found["max"] <= WRONG):
                            break
                        if spent <= allowed and solver.time == end:
                            if is_warned(solve(case, options | {"tolerance": None})[1]):
                                break
                            return options | {"stage evaluations": solver.stage_evaluations}
            except (InputError, SolverError):
                break
            count = min(int(count * allowed / spent), count - 1)
    return None


def trial(seed: int, number: int, cache: Path | None = None) -> Row:
    case, target = draw(seed, number), TARGETS[number % len(TARGETS)]
    row: Row = {"seed": seed, "number": number, "kind": case.model.kind, "target": target}
    row["points"] = tables(case)["grid"]["points"]
    if not (truth := true_solution(case, cache)):
        return row | {"outcome": "no true solution"}
    end, began = tables(case)["time"]["end"], time.process_time()
    with warnings.catch_warnings(action="ignore"):
        try:
            with solver_for(case, accuracy={"target": target}) as solver:
                solver.advance(end, measure=False)
                row["seconds to choose"] = time.process_time() - began - solver.check_seconds
                for _ in solver.steps(end, every=NEVER):
                    pass
                row |= true_errors(case, answer_of(case, solver), *truth) | {
                    "stated": solver.accuracy["rms"]
                }
        except (InputError, SolverError) as error:
            return row | {"outcome": "stopped", "message": str(error)}
        row |= {"work": work(solver), "stage evaluations": solver.stage_evaluations}
        row["proved"] = solver.bound_guaranteed
        row |= {"outcome": "finished", "chosen": solver.chosen, "warnings": solver.warnings}
        row["rival"] = cheaper_rival(case, truth, row)
    return row


def faults(row: Row) -> list[str]:
    if row["outcome"] != "finished":
        return ["stopped"] if row["outcome"] == "stopped" else []
    is_told = any(
        text.startswith(("accuracy.target", "not acc", "bounded")) for text in row["warnings"]
    )
    is_missed = not row["rms"] <= FACTOR * row["target"]
    found = {
        "missed in silence": is_missed and not is_told,
        "missed with a warning": is_missed and is_told,
        "met with a warning": row["rms"] <= row["target"] and is_told,
        "too much work": row["rival"],
    }
    return [fault for fault, holds in found.items() if holds]


def report(rows: list[Row]) -> bool:
    """Prints the figures, and tells whether they are good enough."""
    rows = [row for row in rows if row["outcome"] != "no true solution"]
    done = [row for row in rows if row["outcome"] == "finished"]
    count = Counter(fault for row in rows for fault in faults(row))
    met = len(done) - count["missed in silence"] - count["missed with a warning"]
    frugal = len(done) - count["too much work"]
    print(f"{len(rows)} cases: {met} within {FACTOR} times the target")
    print(f"{frugal} within {FACTOR} times the least work; faults: {dict(count)}")
    times = [row["seconds to choose"] for row in done]
    print(f"CPU time to choose: median {np.median(times):.1f} s, at most {max(times):.1f} s")
    return min(met, frugal) >= SHARE * len(rows)


def main() -> int:
    args = survey_options(__doc__, 200).parse_args()
    rows = survey(args, lambda number: trial(args.seed, number, args.cache), faults)
    return 0 if report(rows) else 1


if __name__ == "__main__":
    sys.exit(main())
