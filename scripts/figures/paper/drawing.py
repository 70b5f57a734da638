"""Small figures and Markdown tables."""

from collections.abc import Iterable, Mapping, Sequence
from io import BytesIO
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from PIL import Image

from sifrk_mpi import Results
from sifrk_mpi.report import pictures

WIDTH = 9  # inches, at 100 pixels each


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    lines = (header, ["---"] * len(header), *rows)
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def figure(height: float) -> Figure:
    return Figure(figsize=(WIDTH, height), dpi=100, layout="constrained")


def save(drawn: Figure, path: Path) -> None:
    for axes in drawn.get_axes():
        axes.spines[["top", "right"]].set_visible(False)
    picture = Image.open(BytesIO(pictures.saved(drawn, "png"))).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(path)


def draw_fields(row: Figure | SubFigure, run: Results, times: Sequence[float]) -> None:
    """The field at those of the times that the run has reached; in 3D, the phase u > 0."""
    times = [time for time in times if time in run.times]
    for axes, time in zip(row.subplots(1, len(times)), times, strict=True):
        snapshot = run.snapshot(run.times.index(time))
        if run.grid.ndim == 3:
            view = pictures.interface_figure(
                pictures.read_volume(snapshot), run.grid, (-1, 1), 1, 400
            )
            for label in list(view.axes[0].texts):
                label.remove()
            axes.imshow(Image.open(BytesIO(pictures.saved(view, "png"))))
        else:
            axes.imshow(snapshot[...], cmap=pictures.COLOURS, vmin=-1, vmax=1, origin="lower")
        axes.set_title(f"t = {time:g}", fontsize=10)
        axes.set_axis_off()


def draw_history(axes: Axes, runs: Mapping[str, Results], column: str, start: float = 0) -> None:
    """One curve for each run. Later curves are thinner, so that equal ones all stay visible."""
    for width, (label, run) in zip(np.linspace(2.8, 1, len(runs)), runs.items(), strict=True):
        shown = run.history["time"] >= start
        axes.plot(run.history["time"][shown], run.history[column][shown], label=label, lw=width)
    axes.set(xlabel="t", ylabel=column.replace("_", " "))


def draw_bound(axes: Axes, bound: float) -> None:
    axes.axhline(bound, color="black", linestyle="--", linewidth=0.8, label="bound")
