"""Finds settings that give the right answer, by trying them on a sample."""

import math
from collections.abc import Iterator
from typing import Any

from sifrk_mpi.accuracy.sample import Sample
from sifrk_mpi.accuracy.words import percent, place
from sifrk_mpi.stepping.hazards import Unstable
from sifrk_mpi.stepping.setup import Setup

_CURED = 0.12  # of the error at which an answer is wrong
_TRIES = 3  # of each scheme


def advice(
    setup: Setup,
    second: Setup,
    sample: Sample | None,
    end: float,
    scale: float,
    unstable: Unstable | None,
) -> str:
    """`scale` is the least range. The run's own settings must have failed on the `sample`."""
    own, fourth = setup.options.step, dict[str, Any](scheme=second.options.scheme.name)

    def serving(candidates: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
        for changes in candidates:
            for each in (changes, changes | {"method": second.method.name}):
                if (changed := setup.changed(**each)) and (
                    not unstable or unstable.is_kept_by(changed)
                ):
                    yield each
                    break

    def named(changes: dict[str, Any]) -> str:
        changed = setup.changed(**changes)
        loses = setup.guarantee.holds and changed and not changed.guarantee.holds
        tables = {key: "solver" if key == "method" else "time" for key in changes}
        typed = " ".join(f"--set {tables[key]}.{key}={value}" for key, value in changes.items())
        return typed + (" (then no proof covers the bound)" if loses else "")

    if sample and sample.known:
        until, bench = max(sample.known), sample.bench
        # Beyond the sample's time, fixed steps would not notice a growing error or a domain's edge.
        seen = (until - sample.start) / (end - sample.start)
        candidates = [fourth | {"tolerance": rounded(1e-4 * scale)}]
        is_safe = setup.guarantee.holds or not setup.control.limited_function
        if own and not setup.options.tolerance and seen >= (0.01 if is_safe else 1):
            step = rounded(sample.second_step * (2 if seen == 1 else 1))
            candidates[:0] = (
                {"scheme": "strang", "step": min(rounded(own), step)},
                fourth | {"step": step},
            )
        limit, served = bench.limit, [*serving(candidates)]
        for n, changes in enumerate(served):
            bench.limit = bench.spent + (limit - bench.spent) / min(len(served) - n, 1.5)
            for _ in range(_TRIES):
                if not (
                    (changed := bench.setup.changed(**changes)) and (trial := sample.trial(changed))
                ):
                    break
                worst = max(trial[0], key=lambda each: each.severity)
                excess = worst.severity / _CURED / (seen if "step" in changes else 1)
                if excess <= 1 and sample.window.is_whole and seen == 1 and not sample.start:
                    return f"These settings were tried too, and cure it: {named(changes)}"
                if excess <= 1:
                    where = f"{place(sample.window.is_whole)} up to t = {until:.4g}"
                    result = f"erred by {percent(worst.rms)} rms"
                    return f"These settings were tried {where}, and {result}: {named(changes)}"
                key = "step" if "step" in changes else "tolerance"
                factor = min(max((2 * excess) ** (-1 / changed.options.scheme.order), 0.1), 0.5)
                changes[key] = rounded(changes[key] * (factor if key == "step" else 0.01))
    untried = [fourth | {"tolerance": rounded(1e-5 * scale)}, {"step": rounded((own or end) / 10)}]
    for changes in serving(untried):
        return f"Try these settings: {named(changes)}"
    return (
        "No settings keep that state. Give the data there a small, deliberate distance from it, "
        "or end the run before rounding shows"
    )


def rounded(value: float) -> float:
    """Down to 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(value) + 1e-9)
    return next(r for d in (5, 2, 1) if (r := float(f"{d}e{power}")) <= value * (1 + 1e-8))
