"""The pointwise operations by NumPy, for equations with Python functions in them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.formula.tree import Node, evaluate, evaluator
from sifrk_mpi.model.bounds.stabilization import Stabilization
from sifrk_mpi.model.equations import Component
from sifrk_mpi.model.grid import AXES
from sifrk_mpi.schemes.plan import Flow


class ArrayOperations:
    """Arrays are v = u - centre, as [component, ...]; `at` holds the x, y, z of their cells."""

    def __init__(self, components: Sequence[Component], stabilization: Stabilization) -> None:
        self._components, self._stabilization = components, stabilization
        parts = (*stabilization.reactions, *(component.source for component in components))
        self._trees = [part for part in parts if isinstance(part, Node)]
        self._evaluate = evaluator(self._trees)

    def slope(self, v: Array, at: Sequence[Array], time: float) -> Array:
        """f, with the source."""
        variables, slope = self._variables(v, at, time), np.empty_like(v)
        with np.errstate(all="ignore"):
            typed = dict(zip(self._trees, self._evaluate(variables), strict=True))
        for k, component in enumerate(self._components):
            f, source = self._stabilization.reactions[k], component.source
            slope[k] = typed[f] if isinstance(f, Node) else f(variables[component.name])
            if source is not None:
                slope[k] += typed[source] if isinstance(source, Node) else source(*at, time)
        return slope

    def react(self, v: Array, at: Sequence[Array], time: float, kappas: Sequence[float]) -> Array:
        kappa = np.reshape(kappas, (-1,) + (1,) * (v.ndim - 1))
        return np.asarray(kappa * v + self.slope(v, at, time))

    def flow(self, v: Array, at: Sequence[Array], time: float, flow: Flow) -> Array:
        h = flow.span / flow.substeps
        for start in (time + n * h for n in range(flow.substeps)):
            first = self.slope(v, at, start)
            both = first + self.slope(v + h * first, at, start + h)
            v = v + h / 6 * (both + 4 * self.slope(v + h / 4 * both, at, start + h / 2))
        return v

    def potential(self, v: Array, at: Sequence[Array], time: float) -> float:
        """Σ F."""
        if (density := self._stabilization.potential) is None:
            return 0.0
        variables = self._variables(v, at, time)
        u = variables[self._components[0].name]
        values = evaluate(density, variables) if isinstance(density, Node) else density(u)
        return float(np.sum(np.broadcast_to(values, v.shape[1:]), dtype=float))

    def _variables(self, v: Array, at: Sequence[Array], time: float) -> dict[str, Any]:
        fields = zip(self._components, v, self._stabilization.limits, strict=True)
        variables = {component.name: each + limits.centre for component, each, limits in fields}
        return variables | dict(zip(AXES, at, strict=False), t=time)
