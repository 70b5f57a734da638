"""Draw cases at random, solve them, and hold the warnings and the stated errors against the truth.

    python scripts/checks/silent_errors.py --cases 1000 --seed 0
    python scripts/checks/silent_errors.py --cases 200:300 --results seed0.jsonl   # in parts
    python scripts/checks/silent_errors.py --cases 217:218 --verbose --write cases

An error is taken at the end, as a share of the range that the true solution covers on the way: at
least 2% of its size. The worst field counts. "Off by" means the largest error in any cell.
"""

import argparse
import json
import re
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from checks.random_cases.case import Case, tables
from checks.random_cases.drawing import MOST_STEPS, draw
from checks.random_cases.truth import true_solution

from sifrk_mpi import Grid, InputError, Problem, Solver, SolverError, SolverWarning, System

WRONG, RIGHT, CURED = 0.1, 0.01, 0.025
UNRESOLVED, EXPLODED = 1e-5, 1e100  # Errors beyond these count as these.
FACTORS = {"whole": (2, 0.95), "windows": (4, 0.9)}  # within which, and how often
OF_THE_GRID = "the cells are too coarse"

Row = dict[str, Any]


def initial_data(case: Case) -> dict[str, np.ndarray]:
    data, unknowns = case.units[0] * case.enlarged(case.data), case.model.unknowns
    return {n: data[own] if unknowns[n].count else data[own][0] for n, own in case.places.items()}


def solver_for(case: Case, **options: Any) -> Solver:
    given, data = tables(case), initial_data(case)
    grid = Grid(**given["grid"])
    if "equation" in given:
        return Solver(Problem(grid, **given["equation"]), data["u"], **options)
    problem = System(grid, given["fields"], given.get("energy", {}).get("density"))
    return Solver(problem, data, **options)


def answer_of(case: Case, solver: Solver) -> np.ndarray:
    """As [component, z, y, x], in plain units."""
    fields = solver.problem.view.by_field(solver.gather()).values()
    parts = [each.reshape(-1, *solver.problem.grid.shape) for each in fields]
    return np.concatenate(parts) / case.units[0]


def solve(case: Case, changes: dict[str, Any]) -> tuple[np.ndarray | None, Row]:
    """The end as [component, z, y, x] in plain units, if the run gets there; and what it said."""
    given = tables(case)
    options = given["time"] | given["solver"] | changes
    end, most = options.pop("end"), MOST_STEPS["large" if case.margins else "small"]
    most *= 20 if changes else 2
    answer, row = None, {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SolverWarning)
        try:
            with solver_for(case, **options) as solver:
                row["outcome"] = "too long"
                if all(state.time == end for state in solver.steps(end, every=most)):
                    answer = answer_of(case, solver)
                    row = {"outcome": "finished", "stated": getattr(solver, "accuracy", None)}
                row["steps"] = solver.step_count
        except (InputError, SolverError) as error:
            row = {"outcome": "refused" if isinstance(error, InputError) else "stopped"}
            row["message"] = str(error)
    texts = [(each.category is SolverWarning, str(each.message)) for each in caught]
    row["warnings"] = [text for ours, text in texts if ours]
    return answer, row | {"stray warnings": [text for ours, text in texts if not ours]}


def true_errors(case: Case, answer: np.ndarray, end: np.ndarray, extremes: np.ndarray) -> Row:
    gaps, rms, largest = abs(answer - case.enlarged(end)), [], []
    for own in case.places.values():
        scale = max(np.ptp(extremes[:, own]), 0.02 * abs(extremes[:, own]).max(), 1e-300)
        rms.append(np.sqrt(np.mean(np.minimum(gaps[own] / scale, EXPLODED) ** 2)))
        largest.append(gaps[own].max() / scale)
    return {"rms": float(max(rms)), "max": float(max(largest))}


def advised(warning: str) -> dict[str, Any]:
    """The settings that a message names, as arguments of `Solver`."""
    found = re.findall(r"--set (?:time|solver)\.(\w+)=([\w.+-]*\w)", warning)
    words = {"true": True, "false": False, "none": None}
    return {key: float(v) if v[0].isdigit() else words.get(v, v) for key, v in found}


def trial(seed: int, number: int, cache: Path | None = None, follow_advice: bool = False) -> Row:
    """One case: its `outcome`, its true `rms` and `max`, its `stated` accuracy and `warnings`."""
    case, began = draw(seed, number), time.process_time()
    row: Row = {"seed": seed, "number": number, "kind": case.model.kind}
    row["points"] = tables(case)["grid"]["points"]
    truth = true_solution(case, cache)
    row["seconds for the truth"], began = time.process_time() - began, time.process_time()
    if not truth:
        return row | {"outcome": "no true solution", "seconds": 0.0}
    answer, said = solve(case, {})
    row |= said | {"seconds": time.process_time() - began}
    if answer is not None:
        row |= true_errors(case, answer, *truth)
    if follow_advice and (changes := advised(" ".join([*row["warnings"], row.get("message", "")]))):
        answer, _ = solve(case, changes)
        row["as advised"] = None if answer is None else true_errors(case, answer, *truth)["rms"]
    return row


def is_warned(row: Row) -> bool:
    return any(not text.startswith(OF_THE_GRID) for text in row["warnings"])


def faults(row: Row) -> list[str]:
    found = ["stray warning"] if row.get("stray warnings") else []
    if "as advised" in row and not (row["as advised"] is not None and row["as advised"] <= CURED):
        found.append("bad advice")
    if row["outcome"] != "finished":
        return found
    if row["max"] > WRONG and not is_warned(row):
        found.append("miss")
    if row["max"] <= RIGHT and is_warned(row):
        found.append("false alarm")
    stated = row["stated"] or {}
    if stated.get("rms") is None:
        return [*found, "not measured"]
    ratio = np.divide(*np.clip([stated["rms"], row["rms"]], UNRESOLVED, EXPLODED))
    return found if max(ratio, 1 / ratio) <= FACTORS[stated["where"]][0] else [*found, "misstated"]


def report(rows: Iterable[Row]) -> bool:
    """Prints the figures, and tells whether they meet the targets."""
    rows = list(rows)
    done = [row for row in rows if row["outcome"] == "finished"]
    count = Counter(fault for row in rows for fault in faults(row))
    wrong, right = sum(r["max"] > WRONG for r in done), sum(r["max"] <= RIGHT for r in done)
    print(f"{len(rows)} cases:", _listed(Counter(row["outcome"] for row in rows)))
    print("finished:", _listed(Counter(row["kind"] for row in done)))
    print(f"{wrong} off by more than {WRONG:.0%}: {count['miss']} without a warning")
    print(f"{right} within {RIGHT:.0%}: {count['false alarm']} warned of")
    met = not count["miss"] and count["false alarm"] < 0.02 * max(right, 1)
    for where, (factor, share) in FACTORS.items():
        mine = [
            r for r in done if "not measured" not in faults(r) and r["stated"]["where"] == where
        ]
        close = sum("misstated" not in faults(row) for row in mine)
        print(
            f"{len(mine)} measured as '{where}': {close} state an rms within a factor of {factor}"
        )
        met &= close >= share * len(mine)
    coarse = sum(any(text.startswith(OF_THE_GRID) for text in row["warnings"]) for row in done)
    print(f"{count['not measured']} state no error; {coarse} are told that {OF_THE_GRID}")
    if tried := sum("as advised" in row for row in rows):
        print(f"{tried} run as advised: {tried - count['bad advice']} then within {CURED:.1%} rms")
    runs, truths = (sum(row[key] for row in rows) for key in ("seconds", "seconds for the truth"))
    print(f"CPU time: {runs:.0f} s for the runs, {truths:.0f} s for the true solutions")
    return met and not (count["not measured"] or count["stray warning"])


def _listed(counts: Counter[str]) -> str:
    return ", ".join(f"{count} {name}" for name, count in counts.most_common())


def write_case(case: Case, path: Path) -> None:
    """As a case file for `sifrk-mpi run`, with its initial data beside it."""

    def toml(value: Any) -> str:
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{key} = {toml(each)}" for key, each in value.items()) + " }"
        return json.dumps(value)

    path.parent.mkdir(parents=True, exist_ok=True)
    given = tables(case)
    for name, values in initial_data(case).items():
        np.save(file := path.with_name(f"{path.stem}-{name}.npy"), values)
        table = given["fields"][name] if "fields" in given else given
        table["initial"] = {"file": file.name}
    path.write_text("".join(f"{key} = {toml(table)}\n" for key, table in given.items()))


def survey_options(description: str, cases: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("--cases", default=str(cases), help="a count, or FIRST:STOP")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cache", type=Path, help="a folder that keeps the true solutions")
    parser.add_argument("--results", type=Path, help="add to this file, and report on all of it")
    parser.add_argument("--verbose", action="store_true", help="print every case, not only faults")
    return parser


def survey(
    args: argparse.Namespace, row_of: Callable[[int], Row], faults: Callable[[Row], list[str]]
) -> list[Row]:
    """Tries each case by its number, and gives the rows to report on."""
    rows = []
    for number in range(*map(int, args.cases.split(":"))):
        rows.append(row := row_of(number))
        if faults(row) or args.verbose:
            print(f"case {number}, {' and '.join(faults(row)) or 'sound'}: {row}", flush=True)
        if args.results:
            with args.results.open("a") as file:
                print(json.dumps(row), file=file)
    if args.results:  # A case that was run again counts once.
        stored = map(json.loads, args.results.read_text().splitlines())
        rows = list({(row["seed"], row["number"]): row for row in stored}.values())
    return rows


def main() -> int:
    parser = survey_options(__doc__, 1000)
    parser.add_argument("--advice", action="store_true", help="also follow each message's advice")
    parser.add_argument("--write", type=Path, help="write each case into this folder as TOML")
    args = parser.parse_args()

    def row_of(number: int) -> Row:
        if args.write:
            write_case(draw(args.seed, number), args.write / f"case-{args.seed}-{number}.toml")
        return trial(args.seed, number, args.cache, args.advice)

    return 0 if report(survey(args, row_of, faults)) else 1


if __name__ == "__main__":
    sys.exit(main())
