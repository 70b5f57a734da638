"""Chooses the settings that meet `accuracy.target` soonest, by trials and by the cost model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from sifrk_mpi.core import features
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.engine.contract import Method
from sifrk_mpi.formula.expression import real
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.stepping.options import Options

KEY = "accuracy.target"
CHOSEN = SCHEME, STEP, RAMP, METHOD, TAIL = "scheme", "step", "ramp", "method", "kernel_tail"
TOLERANCE = "tolerance"  # It comes with the step, where steps must adapt.
_LEAST = {"float64": 1e-12, "float32": 1e-6}
_WELL_ABOVE = {"whole": 1.5, "windows": 3}  # A window's error is a noisy sample of the grid's.

Changes = Mapping[str, Any]
"""Some of the options, by the names that `Solver` gives them."""


@dataclass(frozen=True)
class Target:
    error: float
    """The rms at the end, as a share of the range."""
    free: frozenset[str]
    """The options that are still to be chosen."""

    @property
    def settable(self) -> frozenset[str]:
        return self.free | {TOLERANCE} if STEP in self.free else self.free

    def missed(self, measured: Mapping[str, Any]) -> str | None:
        """A warning, if the table `accuracy` of a run's result is well above the target."""
        if (rms := measured["rms"]) is None or rms <= _WELL_ABOVE[measured["where"]] * self.error:
            return None
        text = (
            f"{KEY} = {self.error:g} is missed: at t = {measured['until']:.4g} the measured error "
            f"is {rms:.2g} rms. "
        )
        if measured["statistics"] < rms / 5:
            text += (
                f"The mean and the spread are right to {measured['statistics']:.1g}, so the "
                "pattern is displaced, as where an equation amplifies small differences. "
            )
        return f"{text}Ask for a smaller target, or give shorter steps"


@dataclass(frozen=True)
class Run:
    """What the cost of a step depends on, beside its settings."""

    ranks: int
    ranks_per_node: int
    every: int = 1
    """Steps between two states that are measured."""
    fits: Callable[[Options, Method], bool] = lambda *_: True
    """Whether there is the memory."""


@dataclass(frozen=True)
class Choice:
    settings: Changes
    basis: str
    """What the trials have shown, in words."""
    seconds: float
    """That choosing took, by the cost model."""
    warning: str | None = None


def checked_target(
    problem: Equations, options: Options, error: Any, given: Changes
) -> Target | None:
    """`given` holds the options that the user has set."""
    if error is None:
        return None
    error, least = real(error, problem.parameters, KEY), _LEAST[options.precision]
    if not 0 < error < 1:
        cause = "is a share of the solution's range, such as 1e-3, and must lie between 0 and 1"
        raise InputError(f"{cause}, not {error:g}", KEY)
    if error < least:
        cure = ', or solver.precision = "float64"' if options.precision == "float32" else ""
        cause = f"{error:g} cannot be met: rounding in {options.precision} makes larger errors"
        raise InputError(f"{cause}; use {least:g} or more{cure}", KEY)
    if features.NOISE in problem.features:
        cause = "cannot serve noise: each step size draws another path, so runs do not converge"
        raise InputError(f"{cause}; give time.step in its place", KEY)
    free = {key for key in CHOSEN if given.get(key) is None}
    if options.tolerance:
        free -= {STEP, RAMP}
    if METHOD not in free and options.method == "fft":
        free -= {TAIL}
    return Target(error, frozenset(free))
