"""Line charts as SVG."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.report.pictures import MUTED, saved

BUCKETS = 1000
FLAT = 1e-6
LINE_COLOURS = ("#2563a8", "#d9772b", "#3a9278")
BOUND_COLOUR = "#b3261e"

Curves = Mapping[str, Array]


def history_chart(
    time: Array,
    curves: Curves,
    bounds: Sequence[float] = (),
    from_zero: bool = False,
    log: bool = False,
) -> bytes:
    """Curves against time, with dashed lines at `bounds`."""
    figure, axes = _frame(5.2, 3.0, "time")
    for (label, values), colour in zip(curves.items(), LINE_COLOURS, strict=False):
        rows = envelope(values)
        marker = "." if len(rows) < 30 else None
        axes.plot(time[rows], values[rows], color=colour, label=label, marker=marker)
    for index, bound in enumerate(bounds):
        axes.axhline(
            bound, color=BOUND_COLOUR, linestyle="--", linewidth=1, label="" if index else "bound"
        )
    if log:
        axes.set_yscale("log")
    low, high = axes.get_ylim()
    if high - low < FLAT * abs(high):  # or the axis would spell out rounding errors
        axes.set_ylim(high - 0.1 * abs(high), high + 0.1 * abs(high))
    if from_zero and (top := max(values.max(initial=0) for values in curves.values())):
        axes.set_ylim(0, 1.1 * top)
    if len(curves) + len(bounds) > 1:
        axes.legend(frameon=False, ncols=4, loc="lower right", bbox_to_anchor=(1, 1), borderpad=0)
    return _svg(figure)


def profiles(across: str, x: Array, curves: Curves) -> bytes:
    figure, axes = _frame(10.5, 4, across)
    for (label, values), colour in zip(curves.items(), _by_time(len(curves)), strict=True):
        axes.plot(x, values, color=colour, label=label, marker="." if len(x) < 30 else None)
    figure.legend(frameon=False, loc="outside right upper")
    return _svg(figure)


def power_law(time: Array, values: Array, ends: Array, line: Array, slope: float) -> bytes:
    figure, axes = _frame(5.2, 3.0, "time")
    rows = envelope(values)
    axes.loglog(time[rows], values[rows], ".-" if len(rows) < 60 else "-", color=LINE_COLOURS[0])
    axes.loglog(ends, line, "--", color=LINE_COLOURS[1], label=f"∝ $t^{{{slope:z.2f}}}$")
    axes.legend(frameon=False)
    _label_plainly(axes)
    return _svg(figure)


def log_curves(
    across: str,
    curves: Mapping[str, tuple[Array, Array]],
    decades: int = 20,
    steps: bool = False,
) -> bytes:
    """One curve for each time, down to so many `decades` below the highest value."""
    figure, axes = _frame(5.2, 3.0, across)
    for (label, (x, y)), colour in zip(curves.items(), _by_time(len(curves)), strict=True):
        rows, style = envelope(y), "steps-post" if steps else "default"
        marker = "." if len(rows) < 30 else None
        axes.loglog(x[rows], y[rows], color=colour, label=label, drawstyle=style, marker=marker)
    top = max(y.max() for _, y in curves.values())
    if axes.get_ylim()[0] < top / 10**decades:
        axes.set_ylim(top / 10**decades, 3 * top)
    figure.legend(frameon=False, loc="outside right upper", handlelength=1, fontsize="small")
    _label_plainly(axes)
    return _svg(figure)


def distributions(across: str, samples: Curves) -> bytes:
    """A histogram of each sample, as a density."""
    figure, axes = _frame(5.2, 3.0, across)
    top = max(values.max() for values in samples.values())
    for (label, values), colour in zip(samples.items(), _by_time(len(samples)), strict=True):
        bins = np.linspace(0, 1.05 * top, round(np.clip(np.sqrt(len(values)), 8, 40)) + 1)
        axes.stairs(*np.histogram(values, bins, density=True), color=colour, label=label, lw=1.5)
    axes.legend(frameon=False, handlelength=1, fontsize="small")
    return _svg(figure)


def means_and_line(across: str, up: str, x: Array, y: Array, slope: float, offset: float) -> bytes:
    """The mean and the standard deviation of y at each whole x, and a straight line."""
    figure, axes = _frame(5.2, 3.0, across)
    places = np.unique(x)
    means, spreads = np.transpose([(y[x == at].mean(), y[x == at].std()) for at in places])
    axes.errorbar(places, means, spreads, fmt="o", color=LINE_COLOURS[0], markersize=4, lw=1)
    axes.plot(places, offset + slope * places, "--", color=LINE_COLOURS[1])
    axes.axhline(0, color=MUTED, linewidth=0.6)
    axes.set_ylabel(up, color=MUTED)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _svg(figure)


def envelope(values: Array) -> Array:
    """The rows to draw of a long curve: its ends, and the lowest and highest of each stretch."""
    if len(values) <= 2 * BUCKETS:
        return np.arange(len(values))
    edges = np.linspace(0, len(values), BUCKETS + 1).astype(int)
    extremes = [
        start + pick(values[start:stop])
        for start, stop in pairwise(edges)
        for pick in (np.argmin, np.argmax)
    ]
    return np.unique([0, *extremes, len(values) - 1])


def _by_time(count: int) -> Any:
    return colormaps["viridis"](np.linspace(0.85, 0, count))


def _label_plainly(axes: Axes) -> None:
    """A short log axis gets plain numbers, and few enough that they do not overlap."""
    for axis in (axes.xaxis, axes.yaxis):
        low, high = axis.get_view_interval()
        if high < 300 * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high > 6 * low else MaxNLocator(5))
            axis.set_major_formatter("{x:g}")
        axis.set_minor_locator(NullLocator())


def _svg(figure: Figure) -> bytes:
    return saved(figure, "svg", metadata={"Date": None, "Creator": None})


def _frame(width: float, height: float, across: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.add_subplot()
    axes.set_xlabel(across, color=MUTED)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color("#c5ccd3")
    axes.tick_params(color="#c5ccd3", labelcolor=MUTED)
    axes.grid(color="#edf0f3")
    return figure, axes
