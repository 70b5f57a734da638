"""The built-in cases of systems: their tables and pictures in docs/gallery.md.

python scripts/figures/gallery.py [folder for the pictures]
"""

import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.axes import Axes
from paper.drawing import figure, save, table

from sifrk_mpi import Results, run
from sifrk_mpi.output.results import Snapshot
from sifrk_mpi.report import pictures

# Free energies by time, from uploads to NIST's PFHub.
UPLOADS = {
    "pfhub1b": {
        "MEMPHIS": {10: 304.1, 20: 206.0, 50: 164.1, 100: 128.1},
        "MOOSE": {10: 301.6, 20: 211.0, 50: 168.7, 100: 130.8},
    },
    "pfhub1c": {
        "MOOSE": {10: 29.36, 20: 21.37, 50: 17.90, 100: 14.37},
        "FEniCS": {10: 29.51, 20: 21.38, 50: 17.90, 100: 14.26},
    },
    "pfhub2a": {"MOOSE": {10: 2068, 20: 1303}, "FEniCS": {10: 2069, 20: 1348}},
}
GRAIN_RATE = 2 * np.pi * 4  # 2π × mobility × gradient of round-grain


def against_upload(results: Results, energies: Mapping[int, float]) -> list[float]:
    """The relative difference of the energy at each of the upload's times."""
    found = dict(zip(results.history["time"], results.history["energy"], strict=True))
    return [found[time] / energy - 1 for time, energy in energies.items()]


def grain_areas(results: Results) -> tuple[np.ndarray, np.ndarray]:
    box = results.grid.cell_volume * np.prod(results.grid.points)
    return results.analysis["time"], results.analysis["fraction"] * box


def shrinking_rate(results: Results) -> float:
    times, areas = grain_areas(results)
    return -np.polyfit(times[1:], areas[1:], 1)[0]


def largest_norm(results: Results) -> float:
    frames = (results.snapshot(index)["u"][...] for index in range(len(results.times)))
    return max(np.linalg.norm(u, axis=0).max() for u in frames)


def step_error(results: Results, finer: Results, field: str) -> float:
    """The root mean square difference at the end."""
    ours, better = (each.snapshot(-1)[field][...] for each in (results, finer))
    return np.sqrt(np.mean((ours - better) ** 2))


def row(results: Results, shown: Sequence[int], image: Callable[[Snapshot], np.ndarray]) -> Axes:
    """A picture of each of those snapshots, and beside them axes for a chart."""
    *panels, chart = figure(2.3).subplots(1, len(shown) + 1, width_ratios=[1] * len(shown) + [1.4])
    for axes, index in zip(panels, shown, strict=True):
        axes.imshow(image(results.snapshot(index)), origin="lower", interpolation="antialiased")
        axes.set_title(f"t = {results.times[index]:g}", fontsize=10)
        axes.set_axis_off()
    chart.set_xlabel("t")
    return chart


def shaded(field: str, low: float, high: float) -> Callable[[Snapshot], np.ndarray]:
    return lambda frame: pictures.COLOURS((frame[field][...] - low) / (high - low))


def grains(frame: Snapshot) -> np.ndarray:
    """Each member in its colour, fading to white where all are small."""
    eta = frame["eta"][...]
    strength = (eta**2).sum(axis=0).clip(0, 1)[..., None]
    return 1 - strength * (1 - pictures.grain_colours(eta.argmax(axis=0) + 1))


def benchmark(name: str, results: Results, image: Callable[[Snapshot], np.ndarray]) -> Axes:
    history, uploads = results.history, UPLOADS[name]
    times = list(next(iter(uploads.values())))
    rows = [["here", *(f"{e:.1f}" for e in np.interp(times, history["time"], history["energy"]))]]
    chart = row(results, [0, 1, -1], image)
    late = history["time"] >= 2
    chart.plot(history["time"][late], history["energy"][late], label="sifrk-mpi")
    for (code, energies), marker in zip(uploads.items(), "x+", strict=True):
        cells = zip(energies.values(), against_upload(results, energies), strict=True)
        rows.append([code, *(f"{energy} ({share:+.1%})" for energy, share in cells)])
        chart.plot(times, list(energies.values()), f"k{marker}", label=code)
    print(table(["t", *times], rows))
    chart.set_ylabel("energy")
    chart.legend(fontsize=8)
    return chart


def round_grain(results: Results) -> Axes:
    print(f"The grain loses area at {shrinking_rate(results):.2f}; theory: {GRAIN_RATE:.2f}\n")
    chart, (times, areas) = row(results, [0, 2, 3], grains), grain_areas(results)
    chart.plot(times, areas[0] - GRAIN_RATE * times, "k--", linewidth=0.8, label="theory")
    chart.plot(times, areas, "o", label="sifrk-mpi")
    chart.set_ylabel("area")
    chart.legend(fontsize=8)
    return chart


def vector(results: Results, finer: Results) -> Axes:
    error = step_error(results, finer, "u")
    print(f"max |u| = {largest_norm(results):.6f}; {error:.1e} from a step of 0.5\n")
    chart = row(results, [0, 1, -1], lambda frame: pictures.COLOURS(frame["u"][0] / 2 + 0.5))
    for each, label in ((finer, "step 0.5"), (results, "step 5")):
        late = each.history["time"] >= 5
        chart.plot(each.history["time"][late], each.history["u_max"][late], label=label)
    chart.axhline(1, color="black", linestyle="--", linewidth=0.8, label="bound")
    chart.set_ylabel("largest component")
    chart.legend(fontsize=8)
    return chart


def gray_scott(results: Results, finer: Results) -> Axes:
    print(f"v is {step_error(results, finer, 'v'):.1e} from a step of 0.125\n")
    chart = row(results, [0, 1, -1], shaded("v", -0.4, 0.4))
    chart.plot(results.history["time"], results.history["v_mean"])
    chart.set_ylabel("mean of v")
    return chart


def main(folder: str = ".") -> None:
    with TemporaryDirectory() as scratch:

        def solved(name: str, step: float | None = None) -> Results:
            return run(
                name, Path(scratch, f"{name}-{step}"), set={"time.step": step} if step else {}
            )

        for name, chart in {
            "pfhub1b": benchmark("pfhub1b", solved("pfhub1b"), shaded("c", 0.3, 0.7)),
            "pfhub2a": benchmark("pfhub2a", solved("pfhub2a"), grains),
            "round-grain": round_grain(solved("round-grain")),
            "vector-allen-cahn": vector(
                solved("vector-allen-cahn"), solved("vector-allen-cahn", 0.5)
            ),
            "gray-scott": gray_scott(solved("gray-scott"), solved("gray-scott", 0.125)),
        }.items():
            save(chart.figure, Path(folder, f"{name}.png"))


if __name__ == "__main__":
    main(*sys.argv[1:2])
