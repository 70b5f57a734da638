"""Fuzz the expression parser, and the bounds and κ that are derived from what it accepts.

    python scripts/checks/fuzz_expressions.py --seconds 180 --seed 0

Any text must give a tree or an InputError, quickly. Where the bound is then claimed, for one
field or for a pair, dense samples must not contradict it.
Prints each finding, and exits with 1 if there is one.
"""

import argparse
import pickle
import random
import re
import sys
import time
import warnings
from collections import Counter

import numpy as np

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.formula.expression import FUNCTIONS, MAX_LENGTH, evaluate, parse
from sifrk_mpi.model.bounds.stabilization import Extent, stabilize
from sifrk_mpi.model.grid import Grid
from sifrk_mpi.problem.field import Field
from sifrk_mpi.problem.scalar import Problem
from sifrk_mpi.problem.system import System

SLOW_SECONDS = 3
LEAVES = ["u"] * 12 + ["0", "1", "2", "3", "0.5", "0.31", "pi", "1e-9", "1e9", "1e300", "1e-300"]
OPERATORS = [*"++--***/^<>", "<=", "==", "!=", " and ", " or "]
NOISE = [*"()[],.;'\"\\_eE²⁻−×≤π٣½\0\n\ud800", "not ", "lambda", "1e999", "__class__", "sign("]
ARGUMENTS = dict.fromkeys(["atan2", "hypot", "max", "min", "mod"], 2) | {"where": 3, "clip": 3}
DATA_RANGES = [(-0.9, 0.9), (0, 1), (0.1, 0.4), (0, 0), (-3, 2), (1e-8, 2e-8), (1e5, 1e5 + 1)]


def formula(rng: random.Random, depth: int) -> str:
    if depth == 0 or rng.random() < 0.15:
        return rng.choice(LEAVES)
    if rng.random() < 0.6:
        return f"({formula(rng, depth - 1)}{rng.choice(OPERATORS)}{formula(rng, depth - 1)})"
    name = rng.choice(FUNCTIONS)
    return f"{name}({', '.join(formula(rng, depth - 1) for _ in range(ARGUMENTS.get(name, 1)))})"


def candidate(rng: random.Random) -> str:
    text, kind = formula(rng, rng.randint(1, 5)), rng.random()
    if kind < 0.15:
        return f"{text} - u**3"  # more likely to have a bound
    if kind < 0.152:
        terms = (formula(rng, 3) for _ in range(800))
        joined = " + ".join(term for term in terms if is_finite(term))[: MAX_LENGTH - 20]
        return joined.rpartition(" + ")[0] + " - u**3"
    for _ in range(rng.randrange(4)):
        start = rng.randrange(len(text) + 1)
        end = start + rng.randrange(4)
        repeated = text[start:end] * rng.choice([2, 40, 2000])
        piece = rng.choice([rng.choice(NOISE), chr(rng.randrange(0x3000)), repeated, ""])
        text = text[:start] + piece + text[end:]
    return text


def is_finite(text: str) -> bool:
    try:
        values = evaluate(parse(text, ("u",)), {"u": np.linspace(-3, 3, 61)})
    except InputError:
        return False
    return bool((np.abs(values) < 1e3).all())


def examine(text: str, rng: random.Random) -> str:
    """How far the text gets. Raises on anything that the user should never see."""
    try:
        problem = Problem(Grid(1), reaction=text, conserve_mass=rng.random() < 0.1)
    except InputError:
        return "refused by the parser"
    assert (
        pickle.loads(pickle.dumps(problem.components[0].reaction)) == problem.components[0].reaction
    )
    try:
        found = stabilize(problem, Extent((rng.choice(DATA_RANGES),)))
    except InputError:
        return "refused as a reaction"
    if found.obstacle(True):
        return "runs without the guarantee"
    # What the proof rests on: κu + f is monotone, so it stays between its values at the ends.
    u = np.linspace(*found.limits[0].bounds, 20_011)
    f = np.broadcast_to(evaluate(problem.components[0].reaction, {"u": u}), u.shape)
    slack = 1e-6 * (np.abs(f).max() + found.limits[0].kappa * np.abs(u).max()) + 1e-14
    assert (np.abs(np.diff(f)) <= found.limits[0].kappa * np.diff(u) + slack).all(), (
        "steeper than κ"
    )
    top, bottom = (f.max(), f.min()) if problem.components[0].conserve_mass else (0, 0)
    assert f[0] >= top - slack and f[-1] <= bottom + slack, "f points outwards"
    return "guaranteed"


def examine_pair(text: str, rng: random.Random) -> str:
    """As `examine`, with some of the u replaced by a second field, by x or by t."""
    mixed = (
        re.sub(r"\bu\b", lambda _: rng.choice("uuuvvvxt"), each) for each in (text, formula(rng, 2))
    )
    fields = {
        name: Field(reaction=f"{each} - {name}^3") for name, each in zip("uv", mixed, strict=True)
    }
    try:
        system = System(Grid(50), fields)
        found = stabilize(system, Extent(tuple(rng.choices(DATA_RANGES, k=2))), end=2)
    except InputError:
        return "refused as a pair"
    assert np.isfinite(
        [found.rate, *(x for one in found.limits for x in (*one.bounds, one.kappa))]
    ).all()
    if found.obstacle(True):
        return "pair without the guarantee"
    box = {"u": found.limits[0].bounds, "v": found.limits[1].bounds, "x": (0.01, 0.99), "t": (0, 2)}
    shares = np.random.default_rng(0).uniform(-0.2, 1.2, (4, 20_000)).clip(0, 1)
    at = {name: np.interp(row, (0, 1), box[name]) for name, row in zip(box, shares, strict=True)}
    for component, limits in zip(system.components, found.limits, strict=True):
        u, (low, high) = at[component.name], limits.bounds
        f = evaluate(component.reaction, at)
        slack = 1e-6 * (np.abs(f).max() + limits.kappa * max(-low, high)) + 1e-14
        inside = (limits.kappa * (low - u) - slack <= f) & (f <= limits.kappa * (high - u) + slack)
        assert inside.all(), f"an Euler step leaves the box: {fields}"
    return "pair guaranteed"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=180, help="of processor time")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("error")
    rng, outcomes, slowest = random.Random(options.seed), Counter[str](), 0.0
    while time.process_time() < options.seconds:
        text = candidate(rng)
        start = time.process_time()
        try:
            outcome = (examine_pair if rng.random() < 0.3 else examine)(text, rng)
            slowest = max(slowest, seconds := time.process_time() - start)
            assert seconds < SLOW_SECONDS, f"took {seconds:.1f} s"
        except Exception as error:
            outcome = "findings"
            print(f"{error!r}: {text[:300]!a}", flush=True)
        outcomes[outcome] += 1
    print(dict(outcomes), f"slowest: {slowest:.2f} s")
    return int("findings" in outcomes)


if __name__ == "__main__":
    sys.exit(main())
