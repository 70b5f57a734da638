"""What was found, in words: the warnings, a run's last lines and the report."""

import math
from collections.abc import Mapping
from typing import Any

from sifrk_mpi.accuracy.error import Error
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.stepping.options import Options
from sifrk_mpi.stepping.setup import Setup

COARSE_JUMP = 0.5  # Here a front is already a fifth too slow, and at 0.75 it stands still.


def percent(share: float) -> str:
    if share < 1e-6:  # The second solution resolves no less.
        return "under 0.0001%"
    return f"{float(f'{100 * share:.2g}'):g}%" if share < 100 else "over 10,000%"


def place(whole: bool) -> str:
    return "on the whole grid" if whole else "on windows of the grid"


def _settings(options: Options) -> str:
    if options.tolerance:
        return f"{options.scheme.name} with a tolerance of {options.tolerance:g}"
    return f"{options.scheme.name} with a step of {options.step:g}"


def measured(table: Mapping[str, Any], time: float) -> str:
    """Of the table `accuracy` in summary.json, for a run that has reached `time`."""
    if table["rms"] is None:
        cause = ', as accuracy.check is "off"' if table["check"] == "off" else ""
        return f"The error was not measured{cause}."
    span = f"from t = {table['since']:g} " if table["since"] else ""
    span += f"{'only ' if table['until'] < time else ''}up to t = {table['until']:g}"
    if table["followed"] < 0.995:
        span += f", during {percent(table['followed'])} of that time and estimated in between"
    text = (
        f"Error of the time steps: {percent(table['rms'])} rms and {percent(table['max'])} at "
        f"most, of the range; measured {place(table['where'] == 'whole')} {span}."
    )
    if table["noise"]:
        text += " That covers the steps of the other terms, and not those of the noise."
    if table["max"] > 0.01:
        text += f" {_statistics(table['statistics'], table['rms'])}."
    if table["jump"] is not None:
        text += f" Neighbouring cells differ by up to {percent(table['jump'])} of the range."
    return text


def wrong_answer(setup: Setup, error: Error, whole: bool) -> str:
    start = (
        f"{'bounded is ' if setup.guarantee.holds else ''}not accurate: {_settings(setup.options)}"
    )
    if not math.isfinite(gap := abs(error.found - error.right)):
        return f"{start} gives values that are not finite by t = {error.time:.4g}, {place(whole)}"
    digits = max(4, 2 + int(math.log10(abs(error.right) / gap))) if error.right and gap else 4
    seen = (
        f"gives {_field(setup.problem, error.cell[0])} = {error.found:z.{digits}g} by "
        f"t = {error.time:.4g} where the equation gives {error.right:z.{digits}g}, as measured"
    )
    if error.is_estimated:
        seen = f"is wrong by t = {error.time:.4g}, as estimated from the error's growth"
    return (
        f"{start} {seen} {place(whole)}. It is {'' if whole else 'likely '}off by "
        f"{percent(error.max)} of its range in places, and by {percent(error.rms)} rms. "
    ) + _statistics(error.statistics, error.rms)


def _statistics(error: float, rms: float) -> str:
    if error < rms / 5:
        return (
            f"The mean and the spread are right to {percent(error)}: the pattern is displaced, "
            "as it also is where an equation amplifies small differences"
        )
    return f"The mean or the spread is off by {percent(error)}"


def coarse_cells(problem: Equations, component: int, jump: float) -> str:
    """An interface of width ε has about h/ε = 1/√(1 - jump), and needs h/ε ≤ 0.7."""
    factor = math.ceil(2 / (0.7 * math.sqrt(max(1 - jump, 0.01)))) / 2
    finer = ",".join(str(math.ceil(n * factor) if n > 1 else n) for n in problem.grid.points)
    field = _field(problem, component)
    return (
        f"the cells are too coarse: {field} jumps by {percent(jump)} of its range between "
        "neighbours, so fronts move too slowly or stick to the grid, whatever the step. Try "
        f"--set 'grid.points=[{finer}]'; `sifrk-mpi converge --grid` measures the grid's error"
    )


def blow_up(options: Options, time: float) -> str:
    return (
        f"not accurate: the equation's solution blows up or leaves the domain of its formulas near "
        f"t = {time:.4g}, but {_settings(options)} passes over that. End the run before it"
    )


def many_steps(options: Options, count: float) -> str:
    return (
        f"{_settings(options)} is predicted to need about {count:.0e} steps, which is slow. "
        "Far fewer meet that tolerance with --set time.scheme=etdrk4"
    )


def unmeasured(until: float | None, cause: str) -> str:
    beyond = f" beyond t = {until:.4g}" if until else ""
    return f"the error was not measured{beyond}: {cause}. `sifrk-mpi converge` compares runs"


def _field(problem: Equations, component: int) -> str:
    return next(name for name, places in problem.fields.items() if component in places)
