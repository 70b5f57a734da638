"""Draws a case: its equations, grid, data, steps and units."""

import math
from dataclasses import replace

import numpy as np
from checks.random_cases.case import Case, Model, centres
from checks.random_cases.models import MODELS, Dice, front, rough_model

FIXED = ["sifrk11", "sifrk22", "sifrk22", "sifrk22", "heun33", "ssp33", "sifrk64", "pifrk44"]
FIXED += ["etd1", "etdrk2", "etdrk4", "ifrk44", "strang", "strang", "strang"]
EXPONENTIAL = ["etd1", "etdrk2", "etdrk4", "etdrk4", "etdrk4"]
LARGE = 300_000  # values; the accuracy check turns to windows at 2^18
MOST_STEPS = {"small": 1500, "large": 120}


def draw(seed: int, number: int) -> Case:
    dice = Dice(seed, number)
    family = dice.pick([_on_the_unit_box] * 6 + [_small] * 11 + [_large] * 3)
    case = family(dice)
    if dice.chance(0.6):
        size = dice.pick([1.0, dice.decades(-9, 9)])
        case = replace(case, units=(size, *(dice.decades(-9, 9) for _ in range(3))))
    return case


def _on_the_unit_box(dice: Dice) -> Case:
    """Any walls, sources and pulses, on few cells."""
    points = dice.pick([(8,), (16,), (33,), (64,), (6, 5), (12, 9), (4, 3, 5), (300,), (24, 20)])
    model, x = rough_model(dice, math.prod(points)), centres(points, [1.0] * len(points))
    data, held = [], {}
    for name, unknown in model.unknowns.items():
        low, high = unknown.states
        wave = _wave(dice, x)
        tiny = dice.decades(-6, -2) * (1 + wave)
        share = dice.pick([*_profiles(dice, x), dice.rng.uniform() + 0 * wave, tiny])
        data.append(low + (high - low) * share)
        values = [low, high, dice.between(low, high), dice.between(low, high)]
        held[name] = dice.pick([(dice.pick(values),) * 2, (dice.pick(values), dice.pick(values))])
    walls = [dice.pick(["periodic", "neumann", "dirichlet"]) for _ in points]
    end = dice.decades(-0.5, 1.7)
    case = Case(model, (1.0,) * len(points), walls, np.array(data), end, held=held)
    if dice.chance(0.35) and "log" not in str(model):
        at, width = end * dice.between(0.1, 0.9), end * dice.decades(-3, -1)
        shape = dice.pick(
            [
                *("1", "cos(2*pi*x)", "exp(-((x - 0.4)/0.1)**2)", f"sin(6*t/{end})"),
                f"where(abs(t - {at}) < {width}, 1, 0)*{end / width / 30}",
                f"exp(-((t - {at})/{width})**2)*x*{end / width / 30}",
            ]
        )
        shape = f"abs({shape})" if "exp" in str(model) else shape  # A temperature stays above 0.
        breaks = np.clip(at + width * np.array([-4, -1, 1, 4]), 0, end).tolist()
        case = replace(case, source=f"{dice.decades(-1.5, 0.3)}*{shape}", breaks=tuple(breaks))
    return _with_steps(dice, case, end / dice.decades(0.5, 3.1))


def _small(dice: Dice) -> Case:
    model = dice.pick(MODELS)(dice)
    shapes = [(48,), (128,), (16, 14), (20, 20), (40, 32), (48, 48), (12, 10, 10)]
    case = _on_unit_cells(dice, model, dice.pick(shapes[:4] if model.conserves else shapes))
    return _with_steps(dice, case, model.pace * dice.decades(-1.6, 0.4))


def _large(dice: Dice) -> Case:
    model = dice.pick([front, front, *MODELS])(dice)
    if dice.chance(0.35) and model.kind in ("front", "excitable"):
        case = _embedded(dice, model)
    else:
        # Tiles; a long line, the same in every row; a plane, the same in every layer.
        shapes = [(20, 18), (300, 1), (96, 1, 1), (8, 7, 6), (48, 40), (640, 4), (80, 64, 1)]
        case = _on_unit_cells(dice, model, dice.pick(shapes[:4] if model.conserves else shapes))
        sizes = list(case.points)
        while math.prod(sizes) * len(case.data) < LARGE:
            axis = min((n, a) for a, n in enumerate(sizes) if case.walls[a] != "dirichlet")[1]
            sizes[axis] += max(case.points[axis], sizes[axis] if case.points[axis] == 1 else 0)
        margins = tuple((0, size - n) for size, n in zip(sizes, case.points, strict=True))
        case = replace(case, margins=margins)
    return _with_steps(dice, case, model.pace * dice.decades(-1.2, 0.4))


def _on_unit_cells(dice: Dice, model: Model, points: tuple[int, ...]) -> Case:
    x = centres(points, [1.0] * len(points))
    walls = [dice.pick(["periodic", "neumann"]) for _ in points]
    if model.kind in ("front", "pattern") and dice.chance(0.25):
        walls[0] = "dirichlet"
    distance = np.sqrt(sum((each - 0.5) ** 2 for each in x))
    drop = 0.5 + np.tanh((dice.between(0.1, 0.35) - distance) * points[0] / 1.5) / 2
    share = dice.pick([*_profiles(dice, x), drop, (x[0] < 0.15) + 0 * drop])
    if model.kind == "logarithmic" and dice.chance(0.6):
        share = 0.5 + (share - 0.5) * dice.decades(-2.5, -0.5)
    shares = [share] * len(model.unknowns)
    if model.kind == "excitable" and dice.chance(0.7):  # A broken front curls into a spiral.
        across = x[1] > 0.5 if points[1:2] > (4,) else abs(x[0] - 0.4) < 0.1
        shares = [across + 0 * drop, (x[0] < 0.35) + 0 * drop]
    data = _between_states(model, shares)
    if count := next(iter(model.unknowns.values())).count:
        seeds = dice.rng.uniform(size=(2 * count, len(points)))
        gaps = [sum((each - at) ** 2 for each, at in zip(x, seed, strict=True)) for seed in seeds]
        grains = [np.argmin(gaps, axis=0) % count == member for member in range(count)]
        data = dice.pick([np.array(grains, float), dice.rng.uniform(0, 0.1, np.shape(grains))])
    held = {name: unknown.states[::-1] for name, unknown in model.unknowns.items()}
    end = model.span * dice.decades(-0.8, 0)
    return Case(model, tuple(map(float, points)), walls, data, end, held=held)


def _embedded(dice: Dice, model: Model) -> Case:
    """One drop or one heated spot, somewhere in a large box that is at rest."""
    points, size = dice.pick([((96, 96), 560), ((96, 96), 560), ((40, 40, 40), 70)])
    x = centres(points, points)
    radius = dice.between(3, points[0] / 8)
    inside = np.sqrt(sum((each - points[0] / 2) ** 2 for each in x)) < radius
    source = None
    if dice.chance(0.3):
        squares = " + ".join(f"({axis} - {points[0] / 2})**2" for axis in "xyz"[: len(points)])
        source, inside = f"{1 / model.pace}*exp(-({squares})/{radius})", 0 * inside
    data = _between_states(model, [inside, 0 * inside])
    diffusivity = max(each.diffusivity for each in model.unknowns.values())
    # Neither a front nor diffusion may carry anything to the small grid's walls.
    room = points[0] / 2 - radius
    end = min(room / 4 * math.sqrt(model.pace / diffusivity), room**2 / 50 / diffusivity)
    offsets = dice.rng.integers(0, size - points[0], len(points)).tolist()
    margins = tuple((offset, size - points[0] - offset) for offset in offsets)
    lengths, walls = tuple(map(float, points)), ["neumann"] * len(points)
    return Case(model, lengths, walls, data, end, source=source, margins=margins, embedded=True)


def _with_steps(dice: Dice, case: Case, step: float) -> Case:
    most = MOST_STEPS["large" if case.margins else "small"]
    end = float(f"{min(case.end, step * (most - 40)):.3g}")
    schemes = EXPONENTIAL if case.model.conserves else FIXED
    time = {"scheme": dice.pick(schemes), "step": float(f"{min(step, end / 3):.3g}")}
    if dice.chance(0.25):
        adaptive = [name for name in schemes if name not in ("sifrk11", "etd1")]
        tolerance = dice.decades(-3 if case.margins else -4.5, -1.5)
        time = {"scheme": dice.pick(adaptive), "tolerance": tolerance}
        time |= dice.pick([{}, {"step": end * dice.decades(-4, 0)}])
    time["ramp"] = dice.chance(0.15)
    method = "convolution" if "etd" not in time["scheme"] and dice.chance(0.2) else "fft"
    breaks = tuple(min(each, end) for each in case.breaks)
    return replace(case, end=end, time=time, method=method, breaks=breaks)


def _wave(dice: Dice, x: list[np.ndarray]) -> np.ndarray:
    waves = [np.cos(dice.rng.integers(1, 6) * np.pi * each + dice.between(0, 6)) for each in x]
    return 0.5 + np.mean(waves, axis=0) / 2


def _profiles(dice: Dice, x: list[np.ndarray]) -> list[np.ndarray]:
    """Between 0 and 1: noise, faint noise, a wave, and patches."""
    wave, noise = _wave(dice, x), dice.rng.uniform(size=x[0].shape)
    return [noise, 0.5 + dice.decades(-3, -1) * (noise - 0.5), wave, 0.02 + 0.96 * (wave > 0.65)]


def _between_states(model: Model, shares: list[np.ndarray]) -> np.ndarray:
    states = [each.states for each in model.unknowns.values()]
    return np.array([a + (b - a) * s for (a, b), s in zip(states, shares, strict=False)], float)
