"""f + source of all components, evaluated by NumPy."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.formula.tree import Node, evaluator
from sifrk_mpi.model.equations import Component, Function
from sifrk_mpi.model.grid import AXES


class Reactions:
    """`reactions` stand in for the components' own. One that is None counts as 0."""

    def __init__(
        self, components: Sequence[Component], reactions: Sequence[Node | Function | None]
    ) -> None:
        self._names = [each.name for each in components]
        self._reactions = [(k, f) for k, f in enumerate(reactions) if callable(f)]
        sources = [each.source for each in components]
        self._sources = [(k, source) for k, source in enumerate(sources) if callable(source)]
        terms = [*enumerate(reactions), *enumerate(sources)]
        self.formulas = [(k, term) for k, term in terms if isinstance(term, Node)]
        """The terms that are no Python functions, each with its component."""
        self._values = evaluator(tree for _, tree in self.formulas)

    def __call__(self, u: Array, at: Sequence[Array], time: float, **others: Any) -> Array:
        """`u` is [component, ...], and `at` holds the x, y, z of its cells."""
        variables = dict(zip((*self._names, "t", *AXES), (*u, time, *at), strict=False)) | others
        rates = np.zeros_like(u)
        with np.errstate(all="ignore"):
            for (k, _), value in zip(self.formulas, self._values(variables), strict=True):
                rates[k] += value
        for k, reaction in self._reactions:
            rates[k] += reaction(u[k].copy())
        for k, source in self._sources:
            rates[k] += source(*at, time)
        return rates
