"""The built-in cases in a domain: their figures and pictures in docs/gallery.md.

python scripts/figures/domain_cases.py [folder for the pictures]
"""

import sys
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from gallery import benchmark, row, shaded
from matplotlib.axes import Axes
from paper.drawing import save
from PIL import Image

from sifrk_mpi import Results, run
from sifrk_mpi.output.results import Snapshot
from sifrk_mpi.report import pictures


def porous(results: Results) -> Axes:
    history, summary = results.history, results.summary
    print(f"porosity {summary['porosity']:.3f}, 1 - max |u| = {1 - history['max_norm'].max():.1e}")
    print(summary["accuracy"])

    def body(frame: Snapshot) -> np.ndarray:
        view = pictures.domain_figure(pictures.read_volume(frame), results.grid, (-1, 1), 700)
        for part in (*view.axes[0].texts, *view.axes[0].lines):
            part.remove()
        return np.array(Image.open(BytesIO(pictures.saved(view, "png"))))[120:-120, 120:-120]

    chart = row(results, [1, 2, -1], body)
    chart.plot(history["time"], history["max_norm"], label="max |u|")
    chart.axhline(1, color="black", linestyle="--", linewidth=0.8, label="bound")
    chart.legend(fontsize=8, loc="lower right")
    return chart


def main(folder: str = ".") -> None:
    with TemporaryDirectory() as scratch:
        for name, draw in {
            "pfhub1c": lambda results: benchmark("pfhub1c", results, shaded("c", 0.3, 0.7)),
            "porous": porous,
        }.items():
            save(draw(run(name, Path(scratch, name))).figure, Path(folder, f"{name}.png"))


if __name__ == "__main__":
    main(*sys.argv[1:])
