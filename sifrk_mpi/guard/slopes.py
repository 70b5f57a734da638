"""All components' reactions and sources on small arrays, at little cost for each call."""

from collections.abc import Sequence

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.formula.tree import Node, evaluator, together
from sifrk_mpi.model.equations import Component, Function
from sifrk_mpi.model.grid import AXES

_PYTHON_FUNCTION = 10  # is taken to be as dear as this many operations


class FunctionFailed(Exception):
    """A user's function has raised, perhaps for values that the real run will never give it."""


class Slopes:
    """f with the source. A source of None, or a reaction of None, adds nothing."""

    def __init__(
        self, components: Sequence[Component], reactions: Sequence[Node | Function | None]
    ) -> None:
        self._names = [component.name for component in components]
        sources = [component.source for component in components]
        self.typed = [
            (k, each)
            for terms in (reactions, sources)
            for k, each in enumerate(terms)
            if isinstance(each, Node)
        ]
        self._reactions = [(k, each) for k, each in enumerate(reactions) if callable(each)]
        self._sources = [(k, each) for k, each in enumerate(sources) if callable(each)]
        trees = together(tree for _, tree in self.typed)
        self._values = evaluator(trees.args)
        self.names = set(trees.names)
        self.has_python_source = bool(self._sources)
        self.varies_in_time = self.has_python_source or "t" in self.names
        self.varies_in_space = self.has_python_source or bool(self.names & set(AXES))
        self.operations = len(trees.steps) + 2 * len(self.typed)
        self.operations += _PYTHON_FUNCTION * len(self._reactions + self._sources)

    def __call__(self, u: Array, at: Sequence[Array], time: float) -> Array:
        """`u` is [component, ...], and `at` holds the x, y, z of its cells."""
        variables = dict(zip((*self._names, "t", *AXES), (*u, time, *at), strict=False))
        slopes = np.zeros(u.shape, u.dtype)
        for (k, _), value in zip(self.typed, self._values(variables), strict=True):
            slopes[k] += value
        try:
            for k, reaction in self._reactions:
                slopes[k] += reaction(u[k].copy())
            for k, source in self._sources:
                slopes[k] += source(*at, time)
        except Exception as error:
            raise FunctionFailed from error
        return slopes
