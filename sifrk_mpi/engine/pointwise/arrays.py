"""The pointwise operations by NumPy, for equations with Python functions in them."""

from collections.abc import Sequence
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.formula.tree import Node, evaluate
from sifrk_mpi.model.bounds.stabilization import Stabilization
from sifrk_mpi.model.equations import Component
from sifrk_mpi.model.grid import AXES
from sifrk_mpi.model.reactions import Reactions
from sifrk_mpi.schemes.plan import Flow


class ArrayOperations:
    """Arrays are v = u - centre, as [component, ...]; `at` holds the x, y, z of their cells."""

    def __init__(self, components: Sequence[Component], stabilization: Stabilization) -> None:
        self._components, self._stabilization = components, stabilization
        self._reactions = Reactions(components, stabilization.reactions)
        self._centres = [limits.centre for limits in stabilization.limits]

    def slope(self, v: Array, at: Sequence[Array], time: float) -> Array:
        """f, with the source."""
        return self._reactions(self._values(v), at, time)

    def react(self, v: Array, at: Sequence[Array], time: float, kappas: Sequence[float]) -> Array:
        kappa = np.reshape(kappas, (-1,) + (1,) * (v.ndim - 1))
        return np.asarray(kappa * v + self.slope(v, at, time))

    def flow(self, v: Array, at: Sequence[Array], time: float, flow: Flow) -> Array:
        h = flow.span / flow.substeps

        def slopes(start: float, stage: list[Array], abscissa: Fraction) -> list[Array]:
            return [self.slope(stage[0], at, start + float(abscissa) * h)]

        for n in range(flow.substeps):
            (v,) = Flow.substep(partial(slopes, time + n * h), [v], h)
        return v

    def potential(self, v: Array, at: Sequence[Array], time: float) -> float:
        """Σ F."""
        if (density := self._stabilization.potential) is None:
            return 0.0
        variables = self._variables(v, at, time)
        u = variables[self._components[0].name]
        values = evaluate(density, variables) if isinstance(density, Node) else density(u)
        return float(np.sum(np.broadcast_to(values, v.shape[1:]), dtype=float))

    def peaks(self, trees: Sequence[Node], v: Array, at: Sequence[Array], time: float) -> Array:
        """The largest value of each formula."""
        return np.array([evaluate(tree, self._variables(v, at, time)).max() for tree in trees])

    def _values(self, v: Array) -> Array:
        return np.asarray(v + np.array(self._centres, v.dtype).reshape(-1, *[1] * (v.ndim - 1)))

    def _variables(self, v: Array, at: Sequence[Array], time: float) -> dict[str, Any]:
        names = (*(each.name for each in self._components), "t", *AXES)
        return dict(zip(names, (*self._values(v), time, *at), strict=False))
