"""What the data and the steps invite, as far as it is foreseen without solving anything.

A second solution would not show these: it would amplify its own rounding on an unstable state, take
data in the wrong units as meant, or cost too much to get there.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sifrk_mpi.core import features
from sifrk_mpi.core.arrays import Array, Range, Reader
from sifrk_mpi.formula.tree import Node
from sifrk_mpi.model.equations import Component
from sifrk_mpi.model.operators import Laplace
from sifrk_mpi.model.reactions import Reactions
from sifrk_mpi.stepping.pulses import Pulses
from sifrk_mpi.stepping.setup import Setup

_SERVES = features.BOX | features.POINTWISE | {*features.OPERATORS, features.CONSERVED}
_VISIBLE = 0.01  # of the bounds' width
_AT_REST = 30  # roundings
_SMOOTHED = 8  # e-foldings of the shortest wave, after which rough data no longer show
_FAR = 20  # times the distance between the reaction's outermost zeros
_LATTICE_CELLS, _READ_CELLS = 512, 2**12  # Up to the latter, one read is cheaper than several.
_MANY_SUBSTEPS = 10_000
SWAMPED = (
    "rounding grows on an unstable state until it decides the solution; "
    "strang with solver.method = convolution keeps such a state at a bound"
)


@dataclass(frozen=True)
class Unstable:
    """A region that rests on an unstable state for longer than rounding takes to grow there."""

    component: int
    name: str
    value: float
    rate: float
    time: float
    """At which the rounding shows."""

    def __str__(self) -> str:
        return (
            f"not accurate: a region rests on the unstable state {self.name} = "
            f"{round(self.value, 12):z.6g}, where rounding grows as exp({self.rate:.3g} t) and is "
            f"predicted to swamp the solution by t = {float(f'{self.time:.2g}'):g}"
        )

    def is_kept_by(self, setup: Setup) -> bool:
        limits = setup.stabilization.limits[self.component]
        gap = abs(limits.centre - self.value)
        return setup.method.keeps_zeros and gap <= 1e-12 * (limits.bounds[1] - limits.bounds[0])


def unstable_region(setup: Setup, readers: Sequence[Reader], time: float) -> Unstable | None:
    """The first that rounding will swamp, judged by a lattice of the data at that time."""
    problem, grid, stabilization = setup.problem, setup.problem.grid, setup.stabilization
    cells = _lattice(grid.points, max(_LATTICE_CELLS // math.isqrt(len(readers)), 64))
    u, eps = _read(readers, cells), float(np.finfo(setup.options.precision).eps)
    axes = zip(
        np.meshgrid(*cells[::-1], indexing="ij")[::-1], grid.lower, grid.spacing, strict=True
    )
    at = [lower + (each.ravel() + 0.5) * h for each, lower, h in axes]
    bounds = np.array([limits.bounds for limits in stabilization.limits])
    widths, own = np.ptp(bounds, axis=1, keepdims=True), np.arange(len(u))
    nudges = 1e-6 * widths * np.where(u > bounds.mean(axis=1, keepdims=True), -1, 1)
    nudged = np.repeat(u[:, np.newaxis], len(u) + 1, axis=1)
    nudged[own, own] += nudges
    f = Reactions(problem.components, stabilization.reactions)(nudged, at, time)
    found = []
    for k, component in enumerate(problem.components):
        slopes, centre = (f[k, k] - f[k, -1]) / nudges[k], stabilization.limits[k].centre
        noise = eps * np.nanmax(np.abs(np.append(u[k], component.wall_values) - centre))
        if component.mobility:  # A mixture rests wherever it is uniform.
            values, counts = np.unique(u[k], return_counts=True)
            alike = np.abs(u[k] - values[np.argmax(counts)]) <= _AT_REST * noise
            resting = alike & (slopes > 0) & (1 < alike.sum() < alike.size)
        else:
            resting = (slopes > 0) & (np.abs(f[k, -1]) <= _AT_REST * noise * slopes)
        if component.noise or not (noise and resting.any()):
            continue
        cell = int(np.argmax(np.where(resting, slopes, 0)))
        value, slope = float(u[k, cell]), float(slopes[cell])
        if (rate := _fastest_growth(component, slope)) > 0:
            delay = math.log(_VISIBLE * widths[k, 0] / noise) / rate
            is_known = _SERVES.issuperset(problem.features)  # Else no front is counted on.
            if (
                (_arrival(component, at, resting, value, slope) if is_known else math.inf)
                > delay
                > 0
            ):
                found.append(Unstable(k, component.name, value, rate, time + delay))
    return min(found, key=lambda each: each.time, default=None)


def _growth(component: Component, slope: float, angles: Sequence[Array], stencil: bool) -> Array:
    """σ = G (L + f′) of each mode. With `stencil`, L is Laplace's, and angles may be complex."""
    own = component.operator
    rates = (Laplace(own.diffusivity, own.spacing) if stencil else own).symbol(angles) + slope
    return np.asarray(-component.mobility.symbol(angles) * rates if component.mobility else rates)


def _fastest_growth(component: Component, slope: float) -> float:
    """Over the grid's modes. Those that fit between Dirichlet boundaries decay faster."""
    grid, angles = component.grid, []
    for n, walls in zip(grid.points, grid.walls, strict=True):
        step = 2 if walls[0] == "periodic" else 1
        modes = np.unique(np.geomspace(1, n, 24).astype(int) - 1) // step * step
        angles.append(np.pi / n * (modes + walls.count("dirichlet") / 2))
    return float(_growth(component, slope, np.ix_(*angles), stencil=False).max())


def _arrival(
    component: Component, at: Sequence[Array], resting: Array, value: float, slope: float
) -> float:
    """When a front, from a boundary or from the other cells, reaches the last resting cell.

    It has the linear spreading speed, h min over s of max over θ of Re σ(θ + is)/s.
    """
    grid, steepness = component.grid, np.geomspace(1e-6, 30, 64)
    waves = np.append(0, np.geomspace(1e-3, np.pi, 64 if component.mobility else 0))
    squares, to_walls = np.zeros((resting.sum(), (~resting).sum())), np.full(resting.sum(), np.inf)
    for axis, x in enumerate(at):
        h, lower, upper = grid.spacing[axis], grid.lower[axis], grid.upper[axis]
        angles = [np.add.outer(waves, 1j * steepness) * (a == axis) for a in range(grid.ndim)]
        growth = _growth(component, slope, angles, stencil=True).real.max(axis=0)
        speed = max(h * np.min(growth / steepness), 1e-300)
        gaps = np.abs(np.subtract.outer(x[resting], x[~resting]))
        if grid.walls[axis][0] == "periodic":
            gaps = np.minimum(gaps, upper - lower - gaps)
        squares += (gaps / speed) ** 2
        for across, side, held in grid.held_faces():
            if across == axis and held != value:
                to_walls = np.minimum(to_walls, np.abs(x[resting] - (lower, upper)[side]) / speed)
    return float(np.minimum(np.sqrt(squares.min(axis=1, initial=np.inf)), to_walls).max())


def _lattice(points: Sequence[int], count: int) -> list[Array]:
    """About that many cells, evenly spread, as the cells along x, y and z."""
    sides = np.array(points, float)
    while sides.prod() > count:
        sides[np.argmax(sides)] *= 0.9
    return [
        np.linspace(0, n - 1, math.ceil(side)).round().astype(int)
        for n, side in zip(points, sides, strict=True)
    ]


def _read(readers: Sequence[Reader], cells: Sequence[Array]) -> Array:
    """[component, cell] on the product of these rising cells, given in x, y, z order."""
    box = tuple(slice(int(each[0]), int(each[-1]) + 1) for each in cells[::-1])
    shape = [part.stop - part.start for part in box]
    if math.prod(shape) <= _READ_CELLS:
        picks = np.ix_(*(each - each[0] for each in cells[::-1]))
        return np.array(
            [np.broadcast_to(read(box), shape)[picks].ravel() for read in readers], float
        )
    outer = max(axis for axis, each in enumerate(cells) if len(each) > 1)
    halves = np.array_split(cells[outer], 2)
    return np.hstack([_read(readers, [*cells[:outer], h, *cells[outer + 1 :]]) for h in halves])


def smoothing_times(setup: Setup) -> Array:
    """[component, axis]: from when on a jump is the equation's, and not that of the initial data.

    By then diffusion has smoothed a cell, or a front of the field's own reaction has crossed one.
    Under a nonlocal operator, a diffusivity of 0, or noise, no grid would be free of jumps.
    """
    shortest, times = list(np.pi * np.eye(setup.problem.grid.ndim)[::-1]), []
    for each, limits in zip(setup.problem.components, setup.stabilization.limits, strict=True):
        decay = np.abs(_growth(each, 0.0, shortest, stencil=True))
        decay *= each.operator.additive and not each.noise
        crossing = 0 if each.mobility else 2 * np.sqrt(decay * limits.kappa)
        times.append(_SMOOTHED / (np.maximum(decay, crossing) + 1e-300))
    return np.array(times)


def far_data(setup: Setup) -> str | None:
    """Tells of data that were probably meant to be scaled, such as an image's grey values."""
    problem = setup.problem
    for k, (low, high) in enumerate(setup.extent.ranges):
        component, size = problem.components[k], max(-low, high)
        reaction = component.reaction
        names = set(reaction.names) if isinstance(reaction, Node) else {component.name}
        if names != {component.name} or component.source is not None or not size:
            continue
        reach = size * np.geomspace(1e-12, 1, 1200)
        u = np.concatenate([-reach[::-1], reach])
        (f,) = Reactions([component], [reaction])(u[np.newaxis], [], 0.0)
        crossings = np.flatnonzero(np.sign(f[:-1]) * np.sign(f[1:]) < 0)
        if len(crossings) < 2:
            continue
        zeros = (u[:-1] - f[:-1] * np.diff(u) / np.diff(f))[crossings[[0, -1]]]
        zeros[np.abs(zeros) < 1e-6 * np.ptp(zeros)] = 0
        if max(zeros[0] - low, high - zeros[1]) > _FAR * np.ptp(zeros):
            ends = ", ".join(f"{float(f'{each:.2g}'):zg}" for each in zeros)
            key = problem.key(k, "initial")
            return (
                f"the initial data lie in [{low:zg}, {high:zg}], far outside the range "
                f"[{ends}] between the reaction's zeros. If they are grey values or labels, "
                f"give them their values with {key}.map, or --set '{key}.rescale=[{ends}]'"
            )
    return None


def many_substeps(setup: Setup) -> str | None:
    control = setup.control
    if not control.scheme.splits or (count := control.step / control.substep) <= _MANY_SUBSTEPS:
        return None
    return (
        f"the reaction is so fast that each step of {control.scheme.name} may take {count:.2g} "
        "substeps wherever the solution has not settled, which is slow. Check the reaction's "
        "units and the range of the data"
    )


def missed_pulse(setup: Setup, span: Range, scales: Array) -> tuple[str, float] | None:
    """Tells of one within that span of time that the steps may pass over, and gives its time."""
    options, pulses = setup.options, Pulses.of(setup.problem.components, setup.stabilization)
    if options.tolerance:
        text = (
            "adaptive steps may miss a short pulse: the source can only be sampled. "
            "Set time.max_step below the length of the shortest pulse"
        )
        return (text, 0.0) if not options.max_step and pulses.are_hidden_from_view(*span) else None
    if (time := pulses.too_short(span, setup.control.step, 5 * _VISIBLE * scales)) is None:
        return None
    return (
        f"near t = {time:.4g} the equation has a pulse that steps of {options.step:g} may miss in "
        "part or whole. Adaptive steps find it: --set time.scheme=etdrk4 "
        f"--set time.tolerance={1e-4 * scales.min():.0e}"
    ), time
