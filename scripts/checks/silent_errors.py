"""Draw cases at random, solve them, and count the wrong answers that came without a warning.

    python scripts/checks/silent_errors.py --cases 1000 --seed 0

The right answer is SciPy's `solve_ivp` on the same cells, in units in which all is of order one.
The solver gets the case in other units, each between 1e-9 and 1e9. An error is the largest at the
end, over the range that the right solution covers: at least 2% of its largest value.
"""

import argparse
import math
import re
import sys
import warnings
from collections import Counter
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

from sifrk_mpi import Field, Grid, InputError, Problem, Solver, SolverError, SolverWarning, System

WRONG, RIGHT = 0.1, 0.001

# Each field's reaction, and the interval that its data are drawn from.
EQUATIONS = [
    {"u": ("u - u**3", -1, 1)},
    {"u": ("u - u**3", -3, 3)},
    {"u": ("u*(1 - u)", 0, 1)},
    {"u": ("4*u*(1 - u)*(u - 0.3)", 0, 1)},
    {"u": ("sin(3*u)", -1, 2)},
    {"u": ("-u**3", -1, 2)},
    {"u": ("0.5 - u", 0, 1)},
    {"u": ("0*u", 0, 1)},
    {"u": ("0.4*log((1 - u)/(1 + u)) + 1.6*u", -0.9, 0.9)},
    {"u": ("300*(4 - u)*exp(-12/u)", 1, 2.5)},
    {"u": ("0.05 + 2*u**2/(1 + u**2) - 0.9*u", 0, 2)},
    {"a": ("1 - 3*a + a**2*b", 0.5, 1.5), "b": ("2*a - a**2*b", 1.5, 2.5)},
    {"a": ("a - a**3 - b", -1, 1), "b": ("0.1*(a - b)", -0.3, 0.3)},
    {"a": ("a*(1 - a - 1.5*b)", 0, 1), "b": ("b*(1 - b - 2*a)", 0, 1)},
]
SOURCES = [
    "{s}",
    "{s}*cos(2*pi*x)",
    "{s}*exp(-((x - 0.4)/0.1)**2)",
    "{s}*sin(6*t/{end})",
    "{s}*where(abs(t - {at}) < {width}, 1, 0)*{end}/{width}/30",
    "{s}*exp(-((t - {at})/{width})**2)*x*{end}/{width}/30",
]
FIXED = ["sifrk11", "sifrk22", "sifrk22", "sifrk22", "heun33", "ssp33", "sifrk64", "pifrk44"]
FIXED += ["etd1", "etdrk2", "etdrk4", "ifrk44", "strang", "strang"]
ADAPTIVE = [name for name in FIXED if name not in ("sifrk11", "etd1")]
# The guard rehearses the last three on samples, and the others whole.
SHAPES = [(8,), (16,), (33,), (64,), (6, 5), (12, 9), (4, 3, 5), (300,), (36, 30), (11, 10, 10)]
SHAPE_ODDS = np.array([3, 3, 3, 2, 2, 2, 2, 1.5, 1, 0.5]) / 20
MOST_STEPS = 1500


@dataclass
class Draw:
    """A case on the unit box, and the units in which the solver gets it."""

    reactions: dict[str, str]
    source: str | None
    pulse: tuple[float, float]
    points: tuple[int, ...]
    walls: list[str]
    held: dict[str, dict[str, tuple[float, float]]]
    diffusivities: list[float]
    data: np.ndarray
    end: float
    options: dict[str, Any]
    units: tuple[float, float, float]


def draw(seed: int, number: int) -> Draw:
    rng = np.random.default_rng([seed, number])

    def pick(items: list[Any]) -> Any:
        return items[rng.integers(len(items))]

    def decades(low: float, high: float) -> float:
        return float(f"{10 ** rng.uniform(low, high):.3g}")

    fields, points = pick(EQUATIONS), SHAPES[rng.choice(len(SHAPES), p=SHAPE_ODDS)]
    x = Grid(points).coordinates()
    walls = [pick(["periodic", "neumann", "dirichlet"]) for _ in points]
    data, held = [], {}
    for name, (_, low, high) in fields.items():
        wave = sum(np.cos(rng.integers(1, 4) * np.pi * each + rng.uniform(0, 6)) for each in x)
        shapes = [
            rng.uniform(size=points[::-1]),
            0.5 + wave / len(x) / 2,
            0.02 + 0.96 * (wave > 0.3),
            rng.uniform() + 0 * wave,
            0.5 + decades(-4, -1) * rng.uniform(-1, 1, points[::-1]),
            decades(-6, -2) * (1.5 + wave / len(x) / 2),
        ]
        data.append(low + (high - low) * pick(shapes))
        values = [low, high, *rng.uniform(low, high, 2).tolist()]
        ends = pick([(pick(values),) * 2, (pick(values), pick(values))])
        held[name] = {a: ends for a, wall in zip("xyz", walls, strict=False) if wall == "dirichlet"}
    end = decades(-0.5, 1.7)
    pulse = end * rng.uniform(0.1, 0.9), end * decades(-3, -1)
    source = None
    if rng.uniform() < 0.35 and "log" not in str(fields):
        source = pick(SOURCES).format(s=decades(-1.5, 0.3), end=end, at=pulse[0], width=pulse[1])
        if "exp" in str(fields):  # A temperature must stay above 0.
            source = f"abs({source})"
    options: dict[str, Any] = {"scheme": pick(FIXED), "step": end / decades(0.5, 3.1)}
    if rng.uniform() < 0.3:
        options = {"scheme": pick(ADAPTIVE), "tolerance": decades(-4.5, -1.5)}
        options |= pick([{}, {"step": end * decades(-4, 0)}])
    options["ramp"] = bool(rng.uniform() < 0.15)
    return Draw(
        {name: reaction for name, (reaction, *_) in fields.items()},
        source,
        pulse,
        points,
        walls,
        held,
        [decades(-4.5, 0) for _ in fields],
        np.array(data),
        end,
        options,
        (decades(-9, 9), decades(-9, 9), decades(-9, 9)),
    )


def right_answer(case: Draw) -> tuple[np.ndarray, np.ndarray] | None:
    """[field, cell] at the end, and each field's range; None if `solve_ivp` gives up."""
    cells, count = math.prod(case.points), len(case.reactions)
    laplacian, forcing = sparse.csr_array((cells, cells)), np.zeros((count, *case.points[::-1]))
    for axis, (n, wall) in enumerate(zip(case.points, case.walls, strict=True)):
        line = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
        for cell, other in ((0, -1), (-1, 0)):
            line[cell, other if wall == "periodic" else cell] += -1 if wall == "dirichlet" else 1
            for k, held in enumerate(case.held.values()):
                face = np.moveaxis(forcing[k], -1 - axis, 0)
                face[cell] += 2 * n**2 * held.get("xyz"[axis], (0, 0))[cell]
        factors = [line * n**2 if a == axis else np.eye(m) for a, m in enumerate(case.points)]
        laplacian += reduce(sparse.kron, map(sparse.csr_array, factors[::-1]))
    matrix = sparse.csr_array(sparse.kron(np.diag(case.diffusivities), laplacian))
    walls = (forcing.reshape(count, -1) * np.c_[case.diffusivities]).ravel()
    x = np.broadcast_to(Grid(case.points).coordinates()[0], case.points[::-1]).ravel()
    texts = list(case.reactions.values())
    texts[0] += f" + {case.source or 0}"
    formulas, numpy = compile(f"[{', '.join(texts)}]", "case", "eval"), dict(vars(np))

    def slope(t: float, u: np.ndarray) -> np.ndarray:
        names = dict(zip(case.reactions, u.reshape(count, -1), strict=True), x=x, t=t)
        return matrix @ u + walls + np.ravel(eval(formulas, numpy, names))

    pattern = abs(matrix) + sparse.kron(np.ones((count, count)), sparse.eye_array(cells))
    methods = [{"method": "LSODA"}] * (cells < 200) + [{"method": "BDF", "jac_sparsity": pattern}]
    at, width = case.pulse
    breaks = np.clip(at + width * np.array([-4, -1, 1, 4]), 0, case.end) if case.source else []
    times, u = np.unique([0, *breaks, case.end]), case.data.ravel()
    seen = [u[:, np.newaxis]]
    for span in zip(times, times[1:], strict=False):  # noqa: RUF007
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            for method in methods:
                solution = solve_ivp(slope, span, u, rtol=1e-6, atol=1e-11, **method)
                if solution.success and np.isfinite(solution.y).all():
                    break
            else:
                return None
        u = solution.y[:, -1]
        seen.append(solution.y)
    values = np.hstack(seen).reshape(count, -1)
    return u.reshape(count, -1), np.maximum(np.ptp(values, axis=1), 0.02 * abs(values).max(axis=1))


def options_in_units(case: Draw) -> dict[str, Any]:
    size, time, _ = case.units
    factors = {"step": time, "tolerance": size}
    return {k: v * factors[k] if k in factors else v for k, v in case.options.items()}


def solve(case: Draw, options: dict[str, Any]) -> tuple[np.ndarray | None, list[str]]:
    """The solver's answer in the plain units, or None if it stops with an error; its warnings."""
    size, time, length = case.units
    units = dict.fromkeys(case.reactions, size) | {"t": time, "x": length}

    def scaled(text: str) -> str:
        inner = re.sub(r"\b[uabtx]\b", lambda name: f"({name[0]}/{units[name[0]]!r})", text)
        return f"{size / time!r}*({inner})"

    keys = [
        {"diffusivity": d * length**2 / time, "reaction": scaled(text)}
        for d, text in zip(case.diffusivities, case.reactions.values(), strict=True)
    ]
    keys[0]["source"] = case.source and scaled(case.source)
    held = [{a: (size * v[0], size * v[1]) for a, v in by.items()} for by in case.held.values()]
    grid, data = Grid(case.points, 0, length, case.walls, held[0]), size * case.data
    if len(keys) == 1:
        problem, initial = Problem(grid, **keys[0]), data[0]
    else:
        fields = zip(case.reactions, keys, held, data, strict=True)
        given = {n: Field(**k, boundary_values=h or None, initial=u) for n, k, h, u in fields}
        problem, initial = System(grid, given), None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SolverWarning)
        try:
            with Solver(problem, initial, **options) as solver:
                states = solver.steps(case.end * time, every=MOST_STEPS)
                finished = next(states).time == case.end * time
                found = solver.gather()
                values = np.array(list(found.values()) if problem.is_system else [found])
                answer = values.reshape(len(keys), -1) / size if finished else None
        except (InputError, SolverError):
            answer = None
    return answer, [str(each.message) for each in caught if each.category is SolverWarning]


def advised(warning: str) -> dict[str, Any]:
    """The settings that a warning names, as arguments of `Solver`."""
    found = re.findall(r"--set (?:time|solver)\.(\w+)=([\w.+-]+)", warning)
    return {key: float(value) if value[0].isdigit() else value for key, value in found}


def tally(seed: int, numbers: range, follow_advice: bool = False) -> Counter[str]:
    counts: Counter[str] = Counter()
    for number in numbers:
        case = draw(seed, number)
        if not (reference := right_answer(case)):
            counts["no reference"] += 1
            continue
        right, ranges = reference

        def error(answer: np.ndarray) -> float:
            return float(np.max(abs(answer - right).max(axis=1) / ranges))  # noqa: B023

        answer, warned = solve(case, options := options_in_units(case))
        kind = "unfinished"
        if answer is not None:
            off = error(answer)
            kind = "wrong" if off > WRONG else "right" if off <= RIGHT else "between"
        counts.update([kind, *[f"{kind}, warned"] * bool(warned)])
        if (kind, bool(warned)) in (("wrong", False), ("right", True)):
            print(f"case {number}: off by {off:.2g};", *warned or ["no warning"], flush=True)
        if follow_advice and (changes := advised(" ".join(warned))):
            cured, _ = solve(case, options | changes)
            if cured is not None:
                counts.update(["advised", *["advised, cured"] * (error(cured) <= 0.02)])
                if error(cured) > 0.02:
                    print(f"case {number}: off by {error(cured):.2g} with {changes}", flush=True)
    return counts


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--advice", action="store_true", help="also follow each warning's advice")
    args = parser.parse_args()
    counts = tally(args.seed, range(args.cases), args.advice)
    silent = counts["wrong"] - counts["wrong, warned"]
    print(f"{counts['wrong']} off by more than {WRONG:.0%}: {silent} without a warning")
    print(f"{counts['right']} within {RIGHT:.1%}: {counts['right, warned']} warned of")
    print(f"{counts['between']} in between: {counts['between, warned']} warned of")
    print(f"{counts['unfinished']} refused, stopped with an error or past {MOST_STEPS:,} steps")
    print(f"{counts['no reference']} that solve_ivp could not solve")
    if args.advice:
        print(f"{counts['advised']} run as advised: {counts['advised, cured']} then within 2%")
    return int(silent > 0 or counts["right, warned"] >= 0.05 * counts["right"])


if __name__ == "__main__":
    sys.exit(main())
