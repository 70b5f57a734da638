"""How a problem is to be solved: the keys of a case's [time] and [solver], checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from sifrk_mpi.core import features
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief, choose
from sifrk_mpi.engine.contract import Task
from sifrk_mpi.formula.expression import real
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.schemes.registry import SCHEMES, find_scheme
from sifrk_mpi.schemes.scheme import Scheme

DEFAULT_STEP = 0.01
METHODS = ("fft", "convolution", "auto")
PRECISIONS = ("float64", "float32")


@dataclass(frozen=True)
class Options:
    scheme: Scheme
    step: float | None
    """With a tolerance, the first step; None lets the program choose that."""
    tolerance: float | None = None
    ramp: bool = False
    max_step: float | None = None
    method: str = "fft"
    kernel_tail: float | None = None
    precision: str = "float64"
    process_grid: Sequence[int] | None = None

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.precision)

    def task(self, problem: Equations) -> Task:
        """What an engine is asked to do, as far as that is known before the data are read."""
        step = (self.step if self.tolerance is None else self.max_step or self.step) or DEFAULT_STEP
        plan = self.scheme.plan(step, 0.0, self.tolerance is not None)
        return Task(problem.components, plan, self.dtype, self.kernel_tail)


def checked_options(
    problem: Equations,
    scheme: str | PathLike[str] | Scheme | None = None,
    step: float | str | None = None,
    *,
    tolerance: float | str | None = None,
    ramp: bool = False,
    max_step: float | str | None = None,
    method: str = "fft",
    kernel_tail: float | str | None = None,
    precision: Any = "float64",
    process_grid: Sequence[int] | None = None,
) -> Options:
    def positive(value: float | str | None, key: str) -> float | None:
        number = None if value is None else real(value, problem.parameters, key)
        if number is not None and not number > 0:
            raise InputError(f"must be above 0, not {number + 0.0:g}", key)
        return number

    if ramp not in (True, False):
        raise InputError(f"needs true or false, not {brief(ramp)}", "time.ramp")
    if isinstance(precision, type) and issubclass(precision, np.floating | float):
        precision = np.dtype(precision)
    if not isinstance(scheme, Scheme):
        scheme = find_scheme(_suited_scheme(problem) if scheme is None else scheme)
    options = Options(
        scheme=scheme,
        step=positive(DEFAULT_STEP if step is None and tolerance is None else step, "time.step"),
        tolerance=positive(tolerance, "time.tolerance"),
        ramp=bool(ramp),
        max_step=positive(max_step, "time.max_step"),
        method=choose(method, METHODS, "solver.method"),
        kernel_tail=positive(kernel_tail, "solver.kernel_tail"),
        precision=choose(str(precision), PRECISIONS, "solver.precision"),
        process_grid=process_grid,
    )
    _check_together(problem, options)
    return options


def _suited_scheme(problem: Equations) -> str:
    """The default, if it serves the problem."""
    if features.CONSERVED in problem.features:
        return "etdrk4"
    usual = (problem.view.default_scheme, "etdrk2")
    return next((name for name in usual if name in _serving(problem)), usual[0])


def _serving(problem: Equations) -> list[str]:
    return [name for name, scheme in SCHEMES.items() if scheme.serves.issuperset(problem.features)]


def _check_together(problem: Equations, options: Options) -> None:
    scheme = options.scheme
    if feature := features.unserved(problem.features, scheme.serves):
        others = ", ".join(_serving(problem))
        advice = f"use one of {others}" if others else "no scheme serves this problem"
        raise InputError(f"{scheme.name} cannot serve {feature}; {advice}", "time.scheme")
    if options.tolerance is not None and scheme.estimate_order is None:
        raise InputError(
            f"{scheme.name} has no error estimate; use sifrk64, or leave the tolerance out",
            "time.tolerance",
        )
    if options.max_step and options.tolerance is None and (options.step or 0) > options.max_step:
        cause = f"limits adaptive steps, but the step is fixed at {options.step:g}"
        raise InputError(f"{cause}; set time.tolerance, or shorten time.step", "time.max_step")
    if (options.kernel_tail or 0) > 0.01:
        cause = (
            f"must be at most 0.01, not {options.kernel_tail:g}: each step errs by about as much"
        )
        raise InputError(cause, "solver.kernel_tail")
