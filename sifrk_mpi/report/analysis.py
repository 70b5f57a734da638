"""The report's section about the analysis."""

import json
from collections.abc import Iterator

import numpy as np

from sifrk_mpi.analysis.definition import COLUMNS
from sifrk_mpi.analysis.store import StoredAnalysis
from sifrk_mpi.core.arrays import Array
from sifrk_mpi.output.results import Results
from sifrk_mpi.report import charts
from sifrk_mpi.report.markup import Html, cards, note, section

MOST_CURVES = 6
MOST_OWN_COLUMNS = 24
FITTED_SPAN = 10  # the fit starts at the last time over this
_EXTENTS = {1: ("points", "length"), 2: ("length", "area"), 3: ("area", "volume")}


def analysis_sections(results: Results) -> Iterator[Html]:
    table = results.analysis
    if len(table) < 2 or not table["time"].size:
        return
    time, (surface, size) = table["time"], _EXTENTS[results.grid.ndim]
    drawn, text = [], _definition(table)
    if "length" in table:
        title, chart = _coarsening(time, table["length"])
        drawn.append((title, chart))
    if factors := _structure_factors(table):
        chart = charts.log_curves("k", factors, decades=10)
        drawn.append(("Structure factor", chart))
    if sizes := _sizes(table):
        chart = charts.log_curves(size, sizes, steps=True)
        drawn.append((f"Sizes of domains: how many have at least this {size}", chart))
    titles = {
        "domains": "Number of domains",
        "largest": f"The largest domain's {size}",
        "fraction": f"Fraction of the {'domain' if results.grid.domain else 'box'} in the phase",
        "interface": f"The interface's {surface}",
    }
    own = [name for name in table if name not in COLUMNS]
    titles = {name: titles[name] for name in titles if name in table}
    for name, title in (titles | {name: name for name in own[:MOST_OWN_COLUMNS]}).items():
        values = table[name]
        steep = name in ("domains", "interface") and values.max() > 30 * values.min() > 0
        drawn.append((title, charts.history_chart(time, {"": values}, log=steep)))
    if len(own) > MOST_OWN_COLUMNS:
        text += f" analysis.csv has {len(own) - MOST_OWN_COLUMNS} more integrals and probes."
    yield section("Analysis", note(text), cards(drawn))


def power_law(time: Array, length: Array) -> tuple[Array, Array, float] | None:
    """The least-squares line on log axes through the late rows: its ends, and its slope."""
    known = (time > 0) & (length > 0)
    late = known & (time >= time.max(initial=0, where=known) / FITTED_SPAN)
    fitted = late if late.sum() > 1 else known
    if fitted.sum() < 2:
        return None
    slope, offset = np.polyfit(np.log(time[fitted]), np.log(length[fitted]), 1)
    ends = time[fitted][[0, -1]]
    return ends, np.exp(offset + slope * np.log(ends)), float(slope)


def _coarsening(time: Array, length: Array) -> tuple[str, bytes]:
    fit = power_law(time, length)
    if fit is None:
        return "Length", charts.history_chart(time, {"": length})
    ends, line, slope = fit
    title = f"Length: fitted exponent {slope:z.2f}, from t = {ends[0]:g} to {ends[1]:g}"
    return title, charts.power_law(time[time > 0], length[time > 0], ends, line, slope)


def _definition(table: StoredAnalysis) -> str:
    if not len(table.arrays.get("level", ())):
        return ""
    of = json.loads(str(table.arrays["definition"]))["of"]
    return f"Of {of}, at the level {table.arrays['level'][-1]:g}."


def _some_rows(table: StoredAnalysis) -> Iterator[tuple[str, int]]:
    """The first row, and later ones at about even ratios."""
    times = table.arrays.get("time", ())
    later = np.geomspace(1, len(times) - 1, MOST_CURVES - 1) if len(times) > 1 else ()
    rows = range(len(times)) if len(times) <= MOST_CURVES else sorted({0, *map(round, later)})
    return ((f"t = {times[row]:g}", row) for row in rows)


def _structure_factors(table: StoredAnalysis) -> dict[str, tuple[Array, Array]]:
    found = {label: table.structure_factor(row) for label, row in _some_rows(table)}
    return {label: curve for label, curve in found.items() if (curve[1] > 0).any()}


def _sizes(table: StoredAnalysis) -> dict[str, tuple[Array, Array]]:
    found = {label: table.distinct_volumes(row) for label, row in _some_rows(table)}
    return {label: (sizes, n.cumsum()) for label, (sizes, n) in found.items() if n.size}
