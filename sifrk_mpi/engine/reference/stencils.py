"""A task's stencil formulas on whole arrays, and exp(θL) by them."""

from collections.abc import Sequence

import numpy as np

from sifrk_mpi.core import features
from sifrk_mpi.core.arrays import Array
from sifrk_mpi.engine.contract import Task
from sifrk_mpi.formula.tree import Node, evaluate
from sifrk_mpi.model import noise
from sifrk_mpi.model.bounds.stabilization import Stabilization
from sifrk_mpi.model.discretization import SHARE, STEP
from sifrk_mpi.model.grid import AXES
from sifrk_mpi.model.stencil_arrays import evaluate_stencils, ghost_coordinates, with_ghosts


class StencilArrays:
    """Arrays are u, as [component, z, y, x]."""

    def __init__(self, task: Task, stabilization: Stabilization) -> None:
        self._task, self.formulas = task, task.stencils(stabilization)
        self._centres = [limits.centre for limits in stabilization.limits]
        self._depth, box = self.formulas.depth, tuple(slice(0, n) for n in task.grid.shape)
        self._known = ghost_coordinates(task.grid, box, self._depth)
        self.step = 0, 1.0
        """The number and the length of the step in hand, for its noise."""

    def load(self, u: Array) -> None:
        """Forms the static fields."""
        components, grid = self._task.components, self._task.grid
        names = (*(each.name for each in components), *AXES)
        variables = dict(zip(names, (*u, *grid.coordinates()), strict=False))
        for name, tree in self.formulas.statics.items():
            values = np.broadcast_to(evaluate(tree, variables), grid.shape)
            self._known[name] = with_ghosts(values, components[0], self._depth, None, 0.0)
        self._radii = [np.nanmax(self._values([tree], {})) for tree in self.formulas.radii]

    def __call__(self, trees: Sequence[Node], u: Array, time: float) -> Array:
        fields = {
            each.name: with_ghosts(values, each, self._depth, np.asarray, time)
            for each, values in zip(self._task.components, u, strict=True)
        }
        return self._values(trees, fields | {"t": time, STEP: self.step[1]})

    def diffused(self, k: int, v: Array, span: float, share: float, time: float) -> Array:
        """exp(span L) v for v = u - centre, with the boundary data `share` times.

        With ρ the spectral radius and P = 1 + 2L/ρ, exp(θL) = Σ c_n T_n(P). Data that change are
        taken as linear from `time` on. T_n(P) moves the time by T_n′(1) × 2/ρ = 2n²/ρ.
        """
        from scipy.special import ive

        operator, radius, centre = self.formulas.operators[k], self._radii[k], self._centres[k]
        if operator is None or not span * radius:
            return v
        component, x = self._task.components[k], span * radius / 2
        weights = 2 * ive(np.arange(int(9 * np.sqrt(x)) + 16), x)
        weights[0] /= 2

        def rate(w: Array, t: float) -> Array:
            u = with_ghosts(
                w + centre, component, self._depth, lambda b: centre + share * (b - centre), t
            )
            return np.asarray(
                self._values([operator], {component.name: u, SHARE: share, "t": t})[0]
            )

        def by_p(w: Array, n: int) -> Array:
            slope = rate(w, time)
            if features.TIME_VALUES in component.features:
                slope += n * n / x * (rate(w, time + span) - slope)
            return np.asarray(w + 2 / radius * slope)

        older, newer = v, by_p(v, 0)
        total = weights[0] * older + weights[1] * newer
        for n, weight in enumerate(weights[2:][weights[2:] > 1e-18], 1):
            older, newer = newer, 2 * by_p(newer, n) - older
            total += weight * newer
        return np.asarray(total / weights.sum())

    def _values(self, trees: Sequence[Node], variables: dict[str, Array | float]) -> Array:
        shape = self._task.grid.shape
        return evaluate_stencils(trees, self._known | variables, shape, self._depth, self._normal)

    def _normal(self, stream: int) -> Array:
        shape = self._task.grid.shape
        cells = np.pad(np.arange(np.prod(shape)).reshape(shape), self._depth, "wrap")
        return noise.normal(noise.stream_key(self._task.seed, self.step[0], stream), cells)
