"""The built-in cases with derivatives: their figures and pictures in docs/gallery.md.

python scripts/figures/derivative_cases.py [folder for the pictures] [cases]
"""

import sys
from collections.abc import Callable
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from gallery import row, shaded, step_error
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from paper.drawing import save
from PIL import Image
from scipy import ndimage
from scipy.spatial import KDTree

from sifrk_mpi import Grid, Results, run
from sifrk_mpi.output.results import Snapshot
from sifrk_mpi.report import pictures

# V d₀/D by solvability theory, and d₀/D, for the case `dendrite`.
TIP_SPEED, CAPILLARY_LENGTH = 0.0469, 0.8839 * 0.6267
UPLOADED_TIPS = (217, 285)  # of PFHub 3a, at t = 1500
LATTICE_CONSTANT = 2 * np.sqrt(2) * np.pi  # of bcc, by one-mode theory
ATOM = 0.15  # psi above this belongs to an atom


def whole(part: np.ndarray) -> np.ndarray:
    """With its mirror images in the lower walls."""
    return np.pad(part, [(n, 0) for n in part.shape], "symmetric")


def tips(results: Results) -> np.ndarray:
    """Where p = 0 along x, in each snapshot. Across an interface, artanh p is nearly linear."""
    found = []
    for index in range(len(results.times)):
        p = results.snapshot(index)["p"][(0,) * (results.grid.ndim - 1)]
        last = np.flatnonzero(p > 0)[-1]
        inner, outer = np.arctanh(p[last : last + 2].astype(float))
        found.append(last + 0.5 + inner / (inner - outer))
    return results.grid.spacing[0] * np.array(found)


def tip_speeds(results: Results) -> np.ndarray:
    """V d₀/D of `dendrite`, from each snapshot to the next."""
    return np.diff(tips(results)) / np.diff(results.times) * CAPILLARY_LENGTH


def neighbours(results: Results, count: int) -> np.ndarray:
    """At the end, from each atom within 18 of the centre, the distances to so many nearest."""
    psi = whole(results.snapshot(-1)["psi"][...]) - ATOM
    labels, atoms = ndimage.label(psi > 0)
    cells = np.array(ndimage.center_of_mass(psi, labels, range(1, atoms + 1)))
    places = (cells + 0.5 - np.array(results.grid.shape)) * results.grid.spacing[0]
    inner = places[np.linalg.norm(places, axis=1) < 18]
    return KDTree(places).query(inner, count + 1)[0][:, 1:]


def lattice_constant(results: Results) -> float:
    """In bcc, an atom's 8 nearest neighbours are √3/2 of it away."""
    return neighbours(results, 8).mean() * 2 / np.sqrt(3)


def unboxed(view: Figure) -> np.ndarray:
    """A 3D view's pixels without its box, from the bottom row up."""
    for part in (*view.axes[0].texts, *view.axes[0].lines):
        part.remove()
    return np.asarray(Image.open(BytesIO(pictures.saved(view, "png"))).convert("RGB"))[::-1]


def body(field: str, limits: tuple[float, float], margin: int) -> Callable[[Snapshot], np.ndarray]:
    """Where the whole field is above the middle of its limits, less a margin of the 800 pixels."""

    def image(frame: Snapshot) -> np.ndarray:
        volume = whole(pictures.read_volume(frame[field]))
        view = pictures.interface_figure(volume, Grid(volume.shape), limits, 1, 800)
        return unboxed(view)[margin:-margin, margin:-margin]

    return image


def melt(undercooling: float, cells: int) -> Callable[[Snapshot], np.ndarray]:
    """The solid in blue, and the heat around it in orange, up to so many cells from the centre."""

    def image(frame: Snapshot) -> np.ndarray:
        p, heat = (whole(frame[name][:cells, :cells])[..., None] for name in "pU")
        warm = pictures.COLOURS(-heat[..., 0] / undercooling / 2)
        return (warm * (1 - p) / 2 + np.array(pictures.COLOURS(0.95)) * (1 + p) / 2).clip(0, 1)

    return image


IMAGES = {
    "dendrite": melt(0.65, 256),
    "pfhub3a": melt(0.3, 420),
    "dendrite-3d": body("p", (-1, 1), 200),
    "crystal-3d": body("psi", (ATOM - 0.5, ATOM + 0.5), 180),
    "variable-mobility": shaded("c", 0, 1),
    "stirring": lambda frame: pictures.COLOURS(frame[...] / 2 + 0.5),
}


def dendrite(results: Results, finer: Results) -> Axes:
    speeds, times = tip_speeds(results), np.array(results.times)
    print(f"V d₀/D = {speeds[-1]:.5f}, {speeds[-1] / TIP_SPEED - 1:+.1%} from theory")
    print(f"{tip_speeds(finer)[-1]:.5f} with the shorter step")
    chart = row(results, [1, 3, -1], IMAGES["dendrite"])
    chart.plot((times[1:] + times[:-1]) / 2, speeds, "o", label="sifrk-mpi")
    chart.axhline(TIP_SPEED, color="black", linestyle="--", linewidth=0.8, label="theory")
    chart.set(ylabel="tip's speed, $V d_0/D$", ylim=0)
    chart.legend(fontsize=8)
    return chart


def growth(name: str, results: Results, finer: Results, shown: list[int]) -> Axes:
    ours, better = tips(results), tips(finer)
    print(f"The tip ends at {ours[-1]:.2f}. At t = {finer.times[-1]:g} it is at", end=" ")
    print(f"{ours[len(better) - 1]:.2f}, and at {better[-1]:.2f} with the shorter step")
    chart = row(results, shown, IMAGES[name])
    chart.plot(results.times, ours, "o-", markersize=3, label="sifrk-mpi")
    chart.set_ylabel("tip's position")
    return chart


def pfhub3a(results: Results, finer: Results) -> Axes:
    end = results.snapshot(-1)
    print(f"U at the far walls has risen by up to {end['U'][-1].max() + 0.3:.1e}")
    chart = growth("pfhub3a", results, finer, [3, 8, -1])
    chart.plot([1500, 1500], UPLOADED_TIPS, "k_-", linewidth=0.8, label="uploads")
    chart.legend(fontsize=8)
    return chart


def dendrite_3d(results: Results, finer: Results) -> Axes:
    return growth("dendrite-3d", results, finer, [2, 4, -1])


def crystal(results: Results, finer: Results) -> Axes:
    found, distances = lattice_constant(results), neighbours(results, 58)
    print(f"a = {found:.4f}, {found / LATTICE_CONSTANT - 1:+.2%} from theory", end=", ")
    print(f"by {len(distances)} atoms; {lattice_constant(finer):.4f} with the shorter step")
    chart = row(results, [1, 3, -1], IMAGES["crystal-3d"])
    weights = np.full(distances.size, 1 / len(distances))
    chart.hist(distances.ravel(), np.arange(7, 16.5, 0.2), weights=weights, label="sifrk-mpi")
    shells = LATTICE_CONSTANT * np.sqrt([3, 4, 8, 11, 12]) / 2
    chart.plot(shells, [8, 6, 12, 24, 8], "kx", label="bcc in theory")
    chart.set(xlabel="distance", ylabel="neighbours")
    chart.legend(fontsize=8)
    return chart


def with_energy(name: str, results: Results) -> Axes:
    chart = row(results, [1, 2, -1], IMAGES[name])
    chart.plot(results.history["time"], results.history["energy"])
    chart.set_ylabel("energy")
    return chart


def variable_mobility(results: Results, finer: Results) -> Axes:
    history = results.history
    print(f"c is {step_error(results, finer, 'c'):.1e} from the shorter step's, and the energy")
    print(f"{history['energy'][-1] / finer.history['energy'][-1] - 1:+.2%}")
    print(f"c within [{history['c_min'].min():.3f}, {history['c_max'].max():.3f}]", end=", ")
    print(f"and its mean within {np.ptp(history['c_mean']):.0e}")
    return with_energy("variable-mobility", results)


def stirring(results: Results, finer: Results) -> Axes:
    history, misfit = results.history, results.snapshot(-1)[...] - finer.snapshot(-1)[...]
    print(f"max |u| - 1 = {history['max_norm'].max() - 1:.0e}", end="; ")
    print(f"u is {np.sqrt(np.mean(misfit**2)):.1e} from the shorter step's")
    return with_energy("stirring", results)


# Each case's drawing, and its run with a shorter step.
CASES = {
    "dendrite": (dendrite, {"time.step": 0.25}),
    "pfhub3a": (pfhub3a, {"time.step": 0.2, "time.end": 400}),
    "dendrite-3d": (dendrite_3d, {"time.step": 0.1, "time.ramp": True}),
    "crystal-3d": (crystal, {"time.step": 0.5}),
    "variable-mobility": (variable_mobility, {"time.step": 2}),
    "stirring": (stirring, {"time.step": 0.04}),
}


def main(folder: str = ".", *names: str) -> None:
    for name in names or CASES:
        draw, shorter = CASES[name]
        with TemporaryDirectory() as scratch:
            results = run(name, Path(scratch, "run"))
            finer = run(name, Path(scratch, "finer"), set=shorter | {"accuracy.check": "off"})
            save(draw(results, finer).figure, Path(folder, f"{name}.png"))


if __name__ == "__main__":
    main(*sys.argv[1:])
