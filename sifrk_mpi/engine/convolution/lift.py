"""The lift g: the steady solution for the Dirichlet values, L g + b = 0.

Stabilized schemes need g, since they advance v - g. And where walls of different values meet,
mirror images cannot impose those. A convolution then becomes E v + (g - E g), where E is exp(θL)
with 0 on the walls. The inflow g - E g is kept to the cells within the kernel's radius of them, so
that a zero further off stays exactly zero.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sifrk_mpi.core.arrays import Array, Box, pieces
from sifrk_mpi.engine.contract import Task
from sifrk_mpi.engine.convolution.integrating_factor import IntegratingFactor
from sifrk_mpi.engine.convolution.layout import Block, X, as_zyx
from sifrk_mpi.engine.convolution.sizes import mirrors_suffice
from sifrk_mpi.engine.convolution.weights import images, period
from sifrk_mpi.model.equations import Component

_STEP = 0.2
_BATCH = 2**18  # numbers in a table of nodes and modes


class Lift:
    """Takes no memory until it is used."""

    def __init__(self, task: Task, centres: Sequence[float], factor: IntegratingFactor) -> None:
        self._task, self._factor, self._span = task, factor, 0.0
        self._faces = list(map(_forcing_faces, task.components, centres))
        self._shape = as_zyx(task.grid.points, 1)
        self.exists = any(self._faces)
        self.needs_inflow = np.array([not mirrors_suffice(each) for each in task.components])

    @cached_property
    def field(self) -> Block:
        field = Block(self._factor.layout)
        for each, faces, cells in zip(self._task.components, self._faces, field.cells, strict=True):
            if faces:
                _harmonic(each, faces, self._factor.box, cells)
        return field

    @cached_property
    def inflow(self) -> Block:
        return Block(self._factor.layout)

    def prepare(self, span: float) -> None:
        """Sets `inflow` to g - exp(span L) g, if any component needs that. Collective."""
        if self.needs_inflow.any() and not math.isclose(span, self._span, rel_tol=1e-15):
            self._span = span
            self._factor.apply(span, 0.0, self.field, self.inflow, None, self._subtract)

    def _subtract(self, chunk: Box) -> None:
        radii = {axis.index: axis.stencil.radii for axis in self._factor.axes}
        for k, faces in enumerate(self._faces):
            inflow = self.inflow.cells[k][chunk]
            np.subtract(self.field.cells[k][chunk], inflow, out=inflow)
            far = [slice(None)] * 3
            for axis, side, _ in faces:
                first = self._factor.box[axis].start + chunk[axis].start
                edge = self._shape[axis] - radii[axis][k] if side else radii[axis][k]
                ends = [far[axis].start, far[axis].stop]
                ends[side] = max(edge - first, 0)
                far[axis] = slice(*ends)
            inflow[*far] = 0


def _forcing_faces(component: Component, centre: float) -> list[tuple[int, int, float]]:
    """The array axis, the side and the v of each Dirichlet wall whose forcing b is not 0."""
    faces = component.grid.held_faces()
    diffusivity = component.operator.diffusivity
    return [(X - a, side, u - centre) for a, side, u in faces if u != centre and diffusivity[a]]


class _AxisExponential:
    """exp(sL) along one axis, by the Fourier series of the axis and its images."""

    def __init__(self, length: int, walls: tuple[str, str], rate: float, part: slice) -> None:
        self.length, self.rate, self._part = length, rate, part
        repeat = period(length, walls)
        self._cells, self._signs = images(np.arange(repeat), length, walls)
        modes = np.arange(repeat // 2 + 1)
        self.decay = 4 * rate * np.sin(np.pi * modes / repeat) ** 2
        self.is_dirichlet = "dirichlet" in walls and rate > 0

    def evolved(self, values: Array, times: Array) -> Array:
        """[time, cell of the part]"""
        if not self.is_dirichlet:
            return np.ones((len(times), self._part.stop - self._part.start))
        spectrum = np.fft.rfft(self._signs * values[self._cells])
        spectrum[0] = 0  # Rounding would never decay there.
        return np.fft.irfft(spectrum * np.exp(-np.outer(times, self.decay)))[:, self._part]


def _harmonic(
    component: Component, faces: Sequence[tuple[int, int, float]], box: Box, out: Array
) -> None:
    """g = ∫ exp(sL) b ds. The forcing b of a wall is a product of 1D vectors, and stays one."""
    grid = component.grid
    rates = np.divide(component.operator.diffusivity, np.square(grid.spacing)).tolist()
    axes = as_zyx(grid.points, 1), as_zyx(grid.walls, ("periodic",) * 2), as_zyx(rates, 0.0), box
    lines = [_AxisExponential(*each) for each in zip(*axes, strict=True)]
    forcings = {axis: np.zeros(lines[axis].length) for axis, _, _ in faces}
    for axis, side, value in faces:
        forcings[axis][-side] += 2 * lines[axis].rate * value
    dirichlet = [line for line in lines if line.is_dirichlet]
    slowest = sum(line.decay[1] for line in dirichlet)
    fastest = sum(4 * line.rate for line in dirichlet)
    # The trapezoidal rule in t, where s = exp(t - exp(-t)) / fastest, is exact to rounding.
    t = np.arange(-19, math.log(45 * fastest / slowest) / _STEP + 1) * _STEP
    nodes = np.exp(t - np.exp(-t)) / fastest
    weights = _STEP * nodes * (1 + np.exp(-t))
    batch = max(_BATCH // max(len(line.decay) for line in lines), 1)
    for some in (slice(at, at + batch) for at in range(0, len(nodes), batch)):
        ones = [line.evolved(np.ones(line.length), nodes[some]) for line in lines]
        for axis, forcing in forcings.items():
            factors = list(ones)
            factors[axis] = lines[axis].evolved(forcing, nodes[some]) * weights[some, np.newaxis]
            for piece in pieces(out.shape, _BATCH):
                z, y, x = (factor[:, part] for factor, part in zip(factors, piece, strict=True))
                for plane, along_z in zip(out[piece], z.T, strict=True):
                    plane += (y.T * along_z) @ x
