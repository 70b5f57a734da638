"""How a problem is to be solved: the keys of a case's [time] and [solver], checked."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np

from sifrk_mpi.core import features
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import choose
from sifrk_mpi.engine.contract import Task
from sifrk_mpi.engine.methods import METHODS as ENGINES
from sifrk_mpi.formula.expression import count, real
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.model.stiffness import Remainder, decay_rates
from sifrk_mpi.schemes.registry import SCHEMES, find_scheme
from sifrk_mpi.schemes.scheme import Scheme
from sifrk_mpi.stepping.schedule import Schedule, checked_ramp

DEFAULT_STEP = 0.01
METHODS = ("fft", "convolution", "auto")
_MOST_EULER_STEPS = 1e6  # in a step of rkl2, as far as its cost is predicted
# The FFT serves these as sources, under an ETD scheme.
_BOUNDARY_DATA = {features.FLUX, features.PLACE_VALUES, features.TIME_VALUES}
PRECISIONS = ("float64", "float32")


@dataclass(frozen=True)
class Options:
    scheme: Scheme
    step: float | None
    """With a tolerance, the first step; None lets the program choose that."""
    tolerance: float | None = None
    ramp: bool | Schedule = False
    max_step: float | None = None
    method: str = "fft"
    kernel_tail: float | None = None
    precision: str = "float64"
    process_grid: Sequence[int] | None = None
    seed: int = 0

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.precision)

    def task(self, problem: Equations) -> Task:
        """What an engine is asked to do, as far as that is known before the data are read."""
        step = (self.step if self.tolerance is None else self.max_step or self.step) or DEFAULT_STEP
        components, scheme = problem.components, self.scheme
        fastest = decay_rates(components)[1] if scheme.form == "explicit" else 0
        euler_step = max(2 / fastest, step / _MOST_EULER_STEPS) if fastest else math.inf
        plan = scheme.plan(step, 0.0, self.tolerance is not None, euler_step)
        if scheme.damps:
            plan = replace(plan, damping=(0.0,) * Remainder(components, scheme.form).orders)
        density = problem.gradient_density
        return Task(components, plan, self.dtype, self.kernel_tail, (), density, self.seed)


def checked_options(
    problem: Equations,
    scheme: str | PathLike[str] | Scheme | None = None,
    step: float | str | None = None,
    *,
    tolerance: float | str | None = None,
    ramp: Any = False,
    max_step: float | str | None = None,
    method: str | None = None,
    kernel_tail: float | str | None = None,
    precision: Any = "float64",
    process_grid: Sequence[int] | None = None,
    seed: int | str = 0,
) -> Options:
    """A scheme or a method that is left out is the usual one, if that serves the problem."""

    def positive(value: float | str | None, key: str) -> float | None:
        number = None if value is None else real(value, problem.parameters, key)
        if number is not None and not number > 0:
            raise InputError(f"must be above 0, not {number + 0.0:g}", key)
        return number

    if isinstance(precision, type) and issubclass(precision, np.floating | float):
        precision = np.dtype(precision)
    if (seed := count(seed, problem.parameters, "time.seed")) < 0:
        raise InputError(f"must be 0 or more, not {seed}", "time.seed")
    method = None if method is None else choose(method, METHODS, "solver.method")
    if not isinstance(scheme, Scheme):
        scheme = find_scheme(_suited_scheme(problem, method) if scheme is None else scheme)
    options = Options(
        scheme=scheme,
        step=positive(DEFAULT_STEP if step is None and tolerance is None else step, "time.step"),
        tolerance=positive(tolerance, "time.tolerance"),
        ramp=checked_ramp(ramp, problem.parameters),
        max_step=positive(max_step, "time.max_step"),
        method=method or "fft",
        kernel_tail=positive(kernel_tail, "solver.kernel_tail"),
        precision=choose(str(precision), PRECISIONS, "solver.precision"),
        process_grid=process_grid,
        seed=seed,
    )
    _check_together(problem, options)
    return options if method else replace(options, method=(_methods(problem, scheme) or ["fft"])[0])


def _suited_scheme(problem: Equations, method: str | None) -> str:
    has = set(problem.features)
    usual = ["strang", "etdrk4", "rkl2"]  # strang keeps the bound wherever there is one
    if has & {features.CONSERVED, features.DERIVATIVES, features.POLYNOMIAL}:
        usual = ["etdrk4", "rkl2"]
    elif features.CONSERVE_MASS in has:
        usual = ["etdrk2"]
    elif has & _BOUNDARY_DATA and features.MATERIAL not in has:
        usual = ["etdrk4", "strang", "rkl2"]
    elif not has & (features.VARYING | {features.VELOCITY, features.DIFFUSIVITY}):
        usual.insert(0, problem.view.default_scheme)
    usual = [name for name in usual if name in _serving(problem)] or usual
    for name in usual:
        methods = _methods(problem, SCHEMES[name])
        if method in methods or (methods and method in (None, "auto")):
            return name
    return next((name for name in usual if _methods(problem, SCHEMES[name])), usual[0])


def _methods(problem: Equations, scheme: Scheme) -> list[str]:
    """Those that serve it with this scheme."""
    task = Options(scheme, DEFAULT_STEP).task(problem)
    return [name for name, method in ENGINES.items() if not method.refusal(task)]


def _serving(problem: Equations) -> list[str]:
    return [name for name, scheme in SCHEMES.items() if scheme.serves.issuperset(problem.features)]


def _check_together(problem: Equations, options: Options) -> None:
    scheme = options.scheme
    if feature := features.unserved(problem.features, scheme.serves):
        others = ", ".join(_serving(problem))
        advice = f"use one of {others}" if others else "no scheme serves this problem"
        raise InputError(f"{scheme.name} cannot serve {feature}; {advice}", "time.scheme")
    if not _methods(problem, scheme):
        others = ", ".join(name for name in _serving(problem) if _methods(problem, SCHEMES[name]))
        causes = "; ".join(
            str(method.refusal(options.task(problem))).partition(";")[0]
            for method in ENGINES.values()
        )
        advice = f". Use one of {others}" if others else ""
        raise InputError(
            f"no method serves this problem by {scheme.name}: {causes}{advice}", "time.scheme"
        )
    if options.tolerance is not None and features.NOISE in problem.features:
        cause = (
            "adaptive steps cannot serve noise, which has no smooth path to estimate an error on"
        )
        raise InputError(f"{cause}; give a fixed time.step", "time.tolerance")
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
