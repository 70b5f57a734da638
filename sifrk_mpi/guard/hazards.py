"""What the data invite: rounding that grows, a slow drift on a plateau, or the wrong units."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.guard.samples import Sample, constant
from sifrk_mpi.guard.slopes import Slopes
from sifrk_mpi.model.bounds.stabilization import Extent, Stabilization
from sifrk_mpi.model.equations import Equations

_VISIBLE = 0.01  # of the bounds' width
_FAR = 20  # times the distance between the reaction's outermost zeros


@dataclass(frozen=True)
class Unstable:
    """A region that rests on an unstable state for longer than rounding takes to grow there."""

    component: int
    value: float
    rate: float
    seconds: float
    """Of the equation's time, until rounding shows."""


def unstable_region(
    problem: Equations, stabilization: Stabilization, box: Sample, time: float, eps: float
) -> Unstable | None:
    u, mesh, count = box.data, box.mesh, len(box.data)
    slopes = Slopes(problem.components, stabilization.reactions)
    bounds = np.array([limits.bounds for limits in stabilization.limits])
    widths, own = np.ptp(bounds, axis=1, keepdims=True), np.arange(count)
    nudges = 1e-6 * widths * np.where(u > bounds.mean(axis=1, keepdims=True), -1, 1)
    nudged = np.repeat(u[:, np.newaxis], count + 1, axis=1)
    nudged[own, own] += nudges
    f = slopes(nudged, mesh.coordinates, time)
    rates = (f[own, own] - f[:, -1]) / nudges
    found = []
    for k, component in enumerate(problem.components):
        centre, walls = stabilization.limits[k].centre, component.wall_values
        noise = eps * max(np.abs(u[k] - centre).max(), *np.abs(np.subtract(walls, centre)), 0.0)
        resting = (rates[k] > 0) & (np.abs(f[k, -1]) <= 30 * noise * rates[k])
        if component.mobility or not (noise and resting.any()):
            continue
        cell = int(np.argmax(np.where(resting, rates[k], 0)))
        value, rate = float(u[k, cell]), float(rates[k, cell])
        growth = rate + mesh.eigenvalues(component.operator).max()  # Walls drain what grows.
        if growth <= 0:
            continue
        seconds = math.log(_VISIBLE * widths[k, 0] / noise) / growth
        if _arrival(problem, k, box, resting, value, rate) > seconds > 0:
            found.append(Unstable(k, value, growth, seconds))
    return min(found, key=lambda each: each.seconds, default=None)


def plateaus(
    problem: Equations, stabilization: Stabilization, box: Sample, beyond: float
) -> Iterator[Sample]:
    """The least and greatest state as constants, where a region keeps them for longer than that."""
    if Slopes(problem.components, stabilization.reactions).varies_in_space or any(
        each.mobility or each.conserve_mass for each in problem.components
    ):
        return
    u, rate = box.data, stabilization.rate or 1 / (beyond or 1)
    for cell in sorted({int(np.argmin(u[0])), int(np.argmax(u[0]))}):
        alike = (np.abs(u - u[:, [cell]]) <= _VISIBLE * np.ptp(u, 1, keepdims=True)).all(axis=0)
        firsts = (places[0] for places in problem.fields.values())
        lifetime = min(_arrival(problem, k, box, alike, u[k, cell], rate / 4) for k in firsts)
        if lifetime > 2 * beyond:
            yield constant(problem.grid, [0] * problem.grid.ndim, u[:, [cell]], lifetime)


def _arrival(
    problem: Equations, k: int, box: Sample, resting: Array, value: float, rate: float
) -> float:
    """When a front, from a wall or from the other cells, reaches the last resting cell."""
    grid, component = problem.grid, problem.components[k]
    squares, to_walls = np.zeros((resting.sum(), (~resting).sum())), np.full(resting.sum(), np.inf)
    steepness = np.geomspace(1e-6, 30, 64)  # of the front's tip, per cell
    for axis, x in enumerate(box.mesh.coordinates):
        h, lower, upper = grid.spacing[axis], grid.lower[axis], grid.upper[axis]
        spread = 4 * component.operator.diffusivity[axis] / h**2 * np.sinh(steepness / 2) ** 2
        speed = h * np.min((rate + spread) / steepness)
        gaps = np.abs(np.subtract.outer(x[resting], x[~resting]))
        if grid.walls[axis][0] == "periodic":
            gaps = np.minimum(gaps, upper - lower - gaps)
        squares += (gaps / speed) ** 2
        for at, side, held in component.grid.held_faces():
            if at == axis and held != value:
                to_walls = np.minimum(to_walls, np.abs(x[resting] - (lower, upper)[side]) / speed)
    return float(np.minimum(np.sqrt(squares.min(axis=1, initial=np.inf)), to_walls).max())


def far_data(problem: Equations, extent: Extent) -> str | None:
    """Data that were probably meant to be scaled, such as an image's grey values."""
    for component, (low, high) in zip(problem.components, extent.ranges, strict=True):
        reaction, size = component.reaction, max(-low, high)
        names = set(getattr(reaction, "names", [component.name]))
        if names != {component.name} or component.source is not None or not size:
            continue
        reach = size * np.geomspace(1e-12, 1, 1200)
        u = np.concatenate([-reach[::-1], reach])
        (f,) = Slopes([component], [reaction])(u[np.newaxis], [], 0.0)
        crossings = np.flatnonzero(np.sign(f[:-1]) * np.sign(f[1:]) < 0)
        if len(crossings) < 2:
            continue
        zeros = (u[:-1] - f[:-1] * np.diff(u) / np.diff(f))[crossings[[0, -1]]]
        zeros[np.abs(zeros) < 1e-6 * np.ptp(zeros)] = 0
        if max(zeros[0] - low, high - zeros[1]) > _FAR * np.ptp(zeros):
            ends = ", ".join(f"{float(f'{each:.2g}') + 0.0:g}" for each in zeros)
            key = f"fields.{component.name}.initial" if problem.is_system else "initial"
            return (
                f"the initial data lie in [{low + 0.0:g}, {high + 0.0:g}], far outside the range "
                f"[{ends}] between the reaction's zeros. If they are grey values or labels, "
                f"give them their values with {key}.map, or --set '{key}.rescale=[{ends}]'"
            )
    return None
