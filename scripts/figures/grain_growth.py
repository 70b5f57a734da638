"""The case grain-growth-3d in docs/gallery.md: its table, its picture and the laws of growth.

python scripts/figures/grain_growth.py [folder for the picture]
"""

import sys
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.figure import Figure
from paper.drawing import figure, save, table
from PIL import Image

from sifrk_mpi import Results, run
from sifrk_mpi.report import pictures
from sifrk_mpi.report.grains import growth_rates, radius

VON_NEUMANN_SLOPE = np.pi / 3 * 2  # π/3 × mobility × gradient
LONGER = {"time.end": 180, "output.snapshots": 60}
PLANE = {
    "grid.points": [384, 384],
    "grid.upper": 576,
    "fields.eta.initial.voronoi": 400,
    "time.end": 300,
    "output.snapshots": 300,
}


def sides_and_rates(results: Results) -> tuple[np.ndarray, np.ndarray]:
    """In 2D, from t = 20 on, when the junctions have taken their angles."""
    times = results.analysis["time"]
    rows = np.flatnonzero(times >= 20)
    return growth_rates(times[rows], [results.analysis.grains(row) for row in rows], 2)


def von_neumann(results: Results) -> tuple[float, float]:
    """The slope of dA/dt against the sides, and the sides at which it is 0."""
    slope, offset = np.polyfit(*sides_and_rates(results), 1)
    return slope, -offset / slope


def cube(results: Results, index: int) -> np.ndarray:
    numbers = results.snapshot(index)["grain"][...]
    view = pictures.grains_figure(numbers, np.ones(numbers.shape, np.float32), results.grid, 400)
    for label in list(view.axes[0].texts):
        label.remove()
    return np.asarray(Image.open(BytesIO(pictures.saved(view, "png"))))


def drawn(solid: Results, plane: Results) -> Figure:
    picture = figure(2.3)
    *cubes, growth, law = picture.subplots(1, 4, width_ratios=[1, 1, 1.2, 1.2])
    for axes, index in zip(cubes, (0, -1), strict=True):
        axes.imshow(cube(solid, index), interpolation="antialiased")
        axes.set_title(f"t = {solid.times[index]:g}", fontsize=10)
        axes.set_axis_off()

    times = solid.analysis["time"]
    volumes = [solid.analysis.grains(row).volume for row in range(len(times))]
    counts = [len(each) for each in volumes]
    print(table(["t", *(f"{t:g}" for t in times)], [["grains", *counts]]))
    squares, late = np.array([radius(each, 3).mean() ** 2 for each in volumes]), times >= 30
    slope, offset = np.polyfit(times[late], squares[late], 1)
    line = offset + slope * times[late]
    worst = abs(squares[late] / line - 1).max()
    print(f"From t = 30 on, R² = {offset:.1f} + {slope:.3f} t, within {worst:.1%}")
    growth.plot(times[late], line, "k--", linewidth=0.8)
    growth.plot(times, squares, "o", markersize=3)
    growth.set(xlabel="t", ylabel="(mean radius)²")

    (slope, zero), (sides, rates) = von_neumann(plane), sides_and_rates(plane)
    print(f"dA/dt = {slope:.3f} (n - {zero:.2f}); theory: {VON_NEUMANN_SLOPE:.3f} (n - 6)")
    present = np.unique(sides)
    law.plot(present, VON_NEUMANN_SLOPE * (present - 6), "k--", linewidth=0.8, label="theory")
    law.plot(present, [rates[sides == n].mean() for n in present], "o", markersize=3)
    law.set(xlabel="sides, in 2D", ylabel="dA/dt")
    law.legend(fontsize=8)
    return picture


def main(folder: str = ".") -> None:
    with TemporaryDirectory() as scratch:
        solid = run("grain-growth-3d", Path(scratch, "solid"), set=LONGER)
        plane = run("grain-growth-3d", Path(scratch, "plane"), set=PLANE)
        save(drawn(solid, plane), Path(folder, "grain-growth-3d.png"))


if __name__ == "__main__":
    main(*sys.argv[1:2])
