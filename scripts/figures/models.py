"""docs/images/models.png: six built-in cases side by side, for the README.

python scripts/figures/models.py [folder for the picture]
"""

import sys
from collections.abc import Mapping
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from derivative_cases import IMAGES, unboxed
from matplotlib.figure import Figure
from PIL import Image

from sifrk_mpi import Grid, Results, run
from sifrk_mpi.output.results import Snapshot
from sifrk_mpi.report import pictures


def grains(frame: Snapshot) -> np.ndarray:
    numbers = frame["grain"][...]
    solid = np.ones(numbers.shape, np.float32)
    return unboxed(pictures.grains_figure(numbers, solid, Grid(numbers.shape), 500))


def porous(frame: Snapshot) -> np.ndarray:
    view = pictures.domain_figure(pictures.read_volume(frame), Grid(frame.shape), (-1, 1), 800)
    return unboxed(view)[135:-135, 135:-135]


MODELS = {
    "pfhub3a": ("dendrites", IMAGES["pfhub3a"]),
    "grain-growth-3d": ("grain growth", grains),
    "crystal-3d": ("crystals", IMAGES["crystal-3d"]),
    "porous": ("porous bodies", porous),
    "variable-mobility": ("Cahn-Hilliard", IMAGES["variable-mobility"]),
    "stirring": ("Allen-Cahn in a flow", IMAGES["stirring"]),
}


def drawn(runs: Mapping[str, Results]) -> Image.Image:
    picture = Figure(figsize=(10, 1.95), dpi=110, layout="constrained")
    for axes, (name, (title, image)) in zip(
        picture.subplots(1, len(MODELS)), MODELS.items(), strict=True
    ):
        axes.imshow(image(runs[name].snapshot(-1)), origin="lower", interpolation="antialiased")
        axes.set_title(title, fontsize=11, color=pictures.MUTED)
        axes.set_axis_off()
    return Image.open(BytesIO(pictures.saved(picture, "png"))).convert("RGB")


def main(folder: str = ".") -> None:
    with TemporaryDirectory() as scratch:
        runs = {name: run(name, Path(scratch, name)) for name in MODELS}
        drawn(runs).save(Path(folder, "models.png"), optimize=True)


if __name__ == "__main__":
    main(*sys.argv[1:2])
