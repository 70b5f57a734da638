"""What was measured, in words: for a warning, a run's last lines and the report."""

import math
from collections.abc import Mapping
from typing import Any

from sifrk_mpi.accuracy.error import Error
from sifrk_mpi.stepping.options import Options

COARSE_JUMP = 0.5  # Here a front is already a fifth too slow, and at 0.75 it stands still.
_RESOLVED = 1e-6


def percent(share: float) -> str:
    if share < _RESOLVED:
        return f"under {100 * _RESOLVED:f}".rstrip("0") + "%"
    return f"{float(f'{100 * share:.2g}'):g}%" if share < 100 else "over 10,000%"


def place(whole: bool) -> str:
    return "on the whole grid" if whole else "on windows of the grid"


def settings(options: Options) -> str:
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
    if table["max"] > 0.01:
        text += f" {_statistics(table['statistics'], table['rms'])}."
    if table["jump"] is not None:
        text += f" Neighbouring cells differ by up to {percent(table['jump'])} of the range."
    return text


def wrong_answer(error: Error, options: Options, bounded: bool, whole: bool) -> str:
    start = f"{'bounded is ' if bounded else ''}not accurate: {settings(options)} gives"
    if not math.isfinite(error.found):
        return (
            f"{start} values that are not finite by t = {error.time:.4g}, as tried {place(whole)}"
        )
    gap = abs(error.found - error.right)
    digits = max(4, 2 + int(math.log10(abs(error.right) / gap))) if error.right and gap else 4
    return (
        f"{start} {error.field} = {error.found:z.{digits}g} by t = {error.time:.4g} where the "
        f"equation gives {error.right:z.{digits}g}. Measured {place(whole)}, it is off by "
        f"{percent(error.max)} of its range in places and by {percent(error.rms)} rms. "
        f"{_statistics(error.statistics, error.rms)}"
    )


def _statistics(error: float, rms: float) -> str:
    if error < rms / 5:
        return (
            f"The mean and the spread are right to {percent(error)}: the pattern is displaced, "
            "as it also is where an equation amplifies small differences"
        )
    return f"The mean or the spread is off by {percent(error)}"


def coarse_cells(field: str, jump: float, points: tuple[int, ...]) -> str:
    """An interface of width ε has about h/ε = 1/√(1 - jump), and needs h/ε ≤ 0.7."""
    factor = math.ceil(2 / (0.7 * math.sqrt(max(1 - jump, 0.01)))) / 2
    finer = ",".join(str(math.ceil(n * factor) if n > 1 else n) for n in points)
    return (
        f"the cells are too coarse: {field} jumps by {percent(jump)} of its range between "
        "neighbours, so fronts move too slowly or stick to the grid, whatever the step. Try "
        f"--set 'grid.points=[{finer}]'; `sifrk-mpi converge --grid` measures the grid's error"
    )
