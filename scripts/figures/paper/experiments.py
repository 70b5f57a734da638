"""The paper's experiments on the bound. Each saves its figure and returns its table."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import SubFigure

from paper.drawing import draw_bound, draw_fields, draw_history, figure, save, table
from paper.study import Study
from sifrk_mpi import Results

GUARANTEED = ("sifrk11", "sifrk22", "sifrk32", "sifrk42", "heun33")
STEPS = (0.1, 0.05, 0.01)
EPS, BUBBLE_RADIUS = 0.01, 0.25


def flory_huggins(study: Study) -> str:
    runs = {name: study.run("flory-huggins", f"time.scheme={name}") for name in GUARANTEED}
    bound = runs["sifrk11"].summary["bounds"][1]
    drawn = figure(2.8)
    energy, norm, gap = drawn.subplots(1, 3)
    draw_history(energy, runs, "energy", start=0.1)  # the noise at 0 would dwarf the rest
    draw_history(norm, runs, "max_norm")
    draw_bound(norm, bound)
    for name, run in runs.items():
        gap.semilogy(run.history["time"], bound - run.history["max_norm"], label=name)
    gap.set(xlabel="t", ylabel="bound − max norm")
    norm.legend(frameon=False, fontsize=9, loc="lower right")
    save(drawn, study.folder / "paper-flory-huggins.png")
    return _summary(runs)


def bubble(study: Study) -> str:
    run = study.run("bubble")
    time, radius = run.history["time"], bubble_radius(run.history["mean"])
    theory = np.sqrt(np.maximum(BUBBLE_RADIUS**2 - 2 * EPS**2 * time, 0))
    times = range(0, 301, 50)
    drawn = figure(4.3)
    top, bottom = drawn.subfigures(2, height_ratios=(3, 5.5))
    draw_fields(top, run, times)
    section, energy, radii = bottom.subplots(1, 3)
    for index, _ in enumerate(times):
        u = run.snapshot(index)[run.grid.points[1] // 2]
        section.plot(run.grid.coordinates()[0].ravel(), u, linewidth=1)
    section.set(xlabel="x", ylabel="u at y = 0, at those times", xlim=(-0.35, 0.35))
    draw_history(energy, {"sifrk22": run}, "energy", start=1)
    radii.plot(time, radius, linewidth=2.8, label="computed")
    radii.plot(time, theory, linewidth=1, label="$R^2 = R_0^2 - 2ε^2 t$")
    radii.set(xlabel="t", ylabel="radius")
    radii.legend(frameon=False)
    save(drawn, study.folder / "paper-bubble.png")
    rows = (
        [name, *(f"{value:.4f}" for value in np.interp(times, time, values))]
        for name, values in (("computed", radius), ("R² = R₀² − 2ε²t", theory))
    )
    gone = time[run.history["max"] < 0][0]
    return (
        f"{_summary({'sifrk22': run})}\n{table(['radius at t =', *map(str, times)], rows)}\n"
        f"u is negative everywhere from t = {gone:g}.\n"
    )


def bubble_radius(mean: np.ndarray) -> np.ndarray:
    """The radius of the disc of u = 1 that has this mean, in a unit square of u = -1."""
    return np.sqrt(np.maximum(mean + 1, 0) / (2 * np.pi))


def ssp_overshoot(study: Study) -> str:
    runs = {"ssp22, τ = 0.1": study.run("ssp-overshoot")}
    for step in STEPS:
        changes = "time.scheme=sifrk22", f"time.step={step}", f"output.history_every={0.1 / step:g}"
        runs[f"sifrk22, τ = {step}"] = study.run("ssp-overshoot", *changes)
    drawn = figure(6.2)
    *rows, bottom = drawn.subfigures(3, height_ratios=(1, 1, 1.5))
    for row, (label, run) in zip(rows, runs.items(), strict=False):
        draw_fields(row, run, (1, 5, 10, 50, 240, 440))
        row.supylabel(label, fontsize=10)
    _draw_norm_and_energy(bottom, runs, (0.995, 1.004))
    save(drawn, study.folder / "paper-ssp-overshoot.png")
    history = runs["ssp22, τ = 0.1"].history
    passed = history["time"][history["max_norm"] > 1][0]
    return f"{_summary(runs)}\nssp22 passes 1 at t = {passed:g}.\n"


def coarsening_3d(study: Study) -> str:
    runs = {}
    for step in STEPS:
        changes = [f"time.step={step}", f"output.history_every={0.5 / step:g}"]
        if study.fine_end and step < STEPS[0]:
            changes.append(f"time.end={study.fine_end}")
        runs[f"sifrk22, τ = {step}"] = study.run("coarsening-3d", *changes)
    drawn = figure(4.5)
    top, bottom = drawn.subfigures(2, height_ratios=(1, 1.5))
    draw_fields(top, next(iter(runs.values())), (1, 5, 10, 50, 240, 350))
    _draw_norm_and_energy(bottom, runs, (0.995, 1.001))
    save(drawn, study.folder / "paper-coarsening-3d.png")
    return _summary(runs)


def _draw_norm_and_energy(
    row: SubFigure, runs: Mapping[str, Results], near: tuple[float, float]
) -> None:
    norm, close, energy = row.subplots(1, 3)
    for axes, column in ((norm, "max_norm"), (close, "max_norm"), (energy, "energy")):
        draw_history(axes, runs, column, start=0.5)
        axes.set_xscale("log")
    for axes in (norm, close):
        draw_bound(axes, 1)
    close.set(ylim=near, xlim=(4, None), ylabel="max norm, near the bound")
    norm.legend(frameon=False, fontsize=9, loc="lower right")


def _summary(runs: Mapping[str, Results]) -> str:
    header = ["run", "grid", "end", "largest max norm", "final max norm", "final energy"]
    rows = (
        [
            label,
            "×".join(map(str, run.grid.points)),
            f"{run.summary['time']:g}",
            f"{run.history['max_norm'].max():.6f}",
            f"{run.history['max_norm'][-1]:.6f}",
            f"{run.history['energy'][-1]:.5g}",
            "yes" if np.diff(run.history["energy"]).max() <= 1e-14 else "no",
        ]
        for label, run in runs.items()
    )
    return table([*header, "energy never rises"], rows)
