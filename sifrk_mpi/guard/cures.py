"""The settings that are tried when a user's own are wrong."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from sifrk_mpi.guard.rehearsal import Outcome

MANY_STEPS = 1_000_000

Changes = Mapping[str, Any]
"""New values, by the case's keys."""


@dataclass(frozen=True)
class Settings:
    """Those of the user's that a warning speaks of."""

    scheme: str
    step: float | None
    """None if the steps are adaptive."""
    tolerance: float | None
    max_step: float | None
    precision: str

    def __str__(self) -> str:
        steps = f"a step of {self.step:g}" if self.step else f"a tolerance of {self.tolerance:g}"
        return f"{self.scheme} with {steps}"


def candidates(
    settings: Settings, outcome: Outcome, span: float, keep_zeros: bool, pulsed: bool
) -> Iterator[Changes]:
    """Cheap ones first, and among those first the one that keeps the bound."""
    natural = min(span / 20, 0.3 / outcome.stiffness if outcome.stiffness else math.inf)
    method = {"solver.method": "convolution"} if keep_zeros else {}
    fourth = "ifrk44" if keep_zeros else "etdrk4"
    loose = min(settings.tolerance or math.inf, fitting_tolerance(outcome))

    def adaptive(scheme: str, tolerance: float, limited: bool = False) -> Changes:
        limit = {"time.max_step": rounded(natural)} if limited else {}
        return {"time.scheme": scheme, "time.tolerance": rounded(tolerance), **limit, **method}

    if not settings.step:
        yield adaptive(fourth, loose)
        yield from (adaptive(scheme, loose / 1000, True) for scheme in (fourth, "strang"))
        return
    usual = min(settings.step, span)
    step, shortest = rounded(min(usual, natural)), min(usual / 100, span / MANY_STEPS)

    def fixed(*trials: tuple[str, float]) -> Iterator[Changes]:
        for scheme, step in dict.fromkeys(trials):
            if step >= shortest and (scheme, step, method) != (settings.scheme, usual, {}):
                yield {"time.scheme": scheme, "time.step": step, **method}

    if not pulsed:
        yield from fixed(("strang", rounded(usual)), ("strang", step), (fourth, step))
        yield from fixed((fourth, rounded(step / 5)))
    yield adaptive(fourth, loose)
    yield adaptive(fourth, loose / 100)
    yield from fixed(*((fourth, rounded(step / 5**n)) for n in range(2, 5)))


def fitting_tolerance(outcome: Outcome) -> float:
    return rounded(1e-4 * outcome.scales.min())


def rounded(value: float) -> float:
    """Down to 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(value) + 1e-9)
    return next(r for d in (5, 2, 1) if (r := float(f"{d}e{power}")) <= value * (1 + 1e-8))


def as_options(changes: Changes) -> str:
    """As they are typed on the command line."""
    shown = {key: v if isinstance(v, str) else f"{v:g}" for key, v in changes.items()}
    return " ".join(f"--set {key}={value}" for key, value in shown.items())
