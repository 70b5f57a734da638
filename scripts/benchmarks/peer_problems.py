"""The periodic problems of peers.py, in float64."""

import math
from typing import NamedTuple

import numpy as np

DIFFUSIVITY = 1e-4  # of Allen-Cahn, u_t = D Δu + u - u³
MOBILITY, GRADIENT = 5, 2  # of PFHub 1, whose density is 5 (c - 0.3)² (0.7 - c)²


class Task(NamedTuple):
    equation: str
    ndim: int
    points: int
    cell: float
    end: float
    tile: int = 0
    """The noise repeats after so many cells, so a box of that size has the same answer."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.points,) * self.ndim

    @property
    def side(self) -> float:
        return self.points * self.cell

    @property
    def fastest_rate(self) -> float:
        laplacian = 4 * self.ndim / self.cell**2
        if self.equation == "allen-cahn":
            return DIFFUSIVITY * laplacian + 2
        return MOBILITY * laplacian * (GRADIENT * laplacian + 1.6)

    def start(self) -> np.ndarray:
        if self.equation == "allen-cahn":
            tile = self.tile or self.points
            noise = np.random.default_rng(0).uniform(-0.9, 0.9, [tile] * self.ndim)
            return np.tile(noise, [self.points // tile] * self.ndim)
        # PFHub's field; in 3D it is sheared along z, so that it varies along every axis.
        *others, y, x = np.meshgrid(
            *[(np.arange(self.points) + 0.5) * self.cell] * self.ndim, indexing="ij"
        )
        for z in others:
            x, y = x + 0.7 * z, y + 0.4 * z
        waves = np.cos(0.105 * x) * np.cos(0.11 * y) + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
        return 0.5 + 0.01 * (waves + np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y))

    def steps(self, step: float, ramp: bool) -> list[float]:
        """Equal steps to the end, or the ramp that sifrk-mpi takes on Allen-Cahn."""
        steps, time, growth = [], 0.0, 2 * step
        while ramp and time < self.end and growth * time < step:
            steps.append(min(growth * max(time, 1 / self.fastest_rate), self.end - time))
            time += steps[-1]
        count = math.ceil((self.end - time) / step - 1e-9)
        return steps + [(self.end - time) / max(count, 1)] * count
