"""Finds settings that give the right answer, by trying them on a sample."""

import math
from collections.abc import Sequence

from sifrk_mpi.accuracy.hazards import Unstable
from sifrk_mpi.accuracy.sample import Sample
from sifrk_mpi.accuracy.words import percent, place
from sifrk_mpi.stepping.setup import Changes, Setup

_CURED = 0.2  # of the error at which an answer is wrong
_TRIES = 3  # of each scheme


def advice(
    setup: Setup,
    sample: Sample | None,
    landings: Sequence[float],
    step: float,
    scale: float,
    unstable: Unstable | None,
) -> str:
    """`step` is the second solution's, `scale` the least range, and the last landing the end.

    The run's own settings must have been seen to fail on the `sample`, or no trial proves anything.
    """
    fourth: Changes = {"time.scheme": "ifrk44" if unstable else "etdrk4"}
    method: Changes = {"solver.method": "convolution"} if unstable else {}

    def serving(changes: Changes) -> tuple[Changes, Setup] | None:
        for each in ({**changes, **method}, {**changes, "solver.method": "fft"}):
            if (changed := setup.changed(each)) and (not unstable or unstable.is_kept_by(changed)):
                return each, changed
        return None

    adaptive = {**fourth, "time.tolerance": rounded(1e-4 * scale)}
    untried = serving({**fourth, "time.tolerance": rounded(1e-5 * scale)})
    if not untried:
        return (
            "No settings keep that state. Give the data there a small, deliberate distance from "
            "it, or end the run before rounding shows"
        )
    if sample and sample.known:
        budget, until = sample.bench.budget, max(sample.known)
        # An error may go on growing after the sample's time, and fixed steps would not notice.
        seen = (until - sample.start) / (landings[-1] - sample.start)
        is_finite = seen == 1 or not setup.control.limited_function
        candidates: list[Changes] = [adaptive]
        if setup.options.step and not setup.options.tolerance and seen > 0.01 and is_finite:
            first = {
                "time.step": rounded(min(setup.options.step, 3 * step) if seen < 1 else 3 * step)
            }
            candidates[:0] = [{"time.scheme": "strang", **first}, {**fourth, **first}]
        limit, served = budget.limit, [*filter(None, map(serving, candidates))]
        for n, found in enumerate(served):
            budget.allow((limit - budget.spent) / (len(served) - n))
            for _ in range(_TRIES):
                changes, changed = found
                if not (trial := sample.trial(changed, landings)):
                    break
                worst = max(trial.errors, key=lambda each: each.severity)
                excess = worst.severity / _CURED / (1 if changed.options.tolerance else seen)
                if excess <= 1:
                    if sample.window.is_whole and seen == 1 and not sample.start:
                        return f"These settings were tried too, and cure it: {_typed(changes)}"
                    where = f"{place(sample.window.is_whole)} up to t = {until:.4g}"
                    result = f"err by {percent(worst.rms)} rms there"
                    return f"These settings were tried {where}, and {result}: {_typed(changes)}"
                found = serving(_refined(changes, changed, excess)) or found
    return f"Try the kind of steps that the second solution takes: {_typed(untried[0])}"


def _refined(changes: Changes, setup: Setup, excess: float) -> Changes:
    """For an error that is `excess` times too large, by the scheme's order."""
    if "time.tolerance" in changes:
        return {**changes, "time.tolerance": rounded(changes["time.tolerance"] / 100)}
    factor = (2 * excess) ** (-1 / setup.options.scheme.order)
    return {**changes, "time.step": rounded(changes["time.step"] * min(max(factor, 0.1), 0.5))}


def rounded(value: float) -> float:
    """Down to 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(value) + 1e-9)
    return next(r for d in (5, 2, 1) if (r := float(f"{d}e{power}")) <= value * (1 + 1e-8))


def _typed(changes: Changes) -> str:
    """As on the command line."""
    shown = {key: v if isinstance(v, str) else f"{v:g}" for key, v in changes.items()}
    return " ".join(f"--set {key}={value}" for key, value in shown.items())
