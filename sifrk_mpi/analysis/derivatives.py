"""The derivatives in formulas of the output and the analysis, on a distributed field.

Each outermost derivative becomes a variable, so the formula itself stays pointwise. Its stencil is
the solver's own. It runs on a copy of the rank's block, with halos, of the fields that it needs.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from sifrk_mpi.analysis.blocks import Block, moved, tiles, with_block
from sifrk_mpi.core.arrays import Array, Box, Reader, box_shape
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.formula.derivatives import ZERO, outermost, replaced
from sifrk_mpi.formula.tree import Node, evaluate, together, variable
from sifrk_mpi.model.discretization import derived_fields
from sifrk_mpi.model.equations import Component, Equations
from sifrk_mpi.model.grid import AXES
from sifrk_mpi.model.operators import Laplace, Polynomial, Spectral
from sifrk_mpi.model.stencil_arrays import evaluate_stencils, ghost_coordinates

if TYPE_CHECKING:
    from mpi4py import MPI

_TILE_CELLS = 2**15
_WORKING_BYTES = 16 * 2**20  # a stencil's terms on one tile


class Derivatives:
    """Those in `formulas`, which go by their keys in the case."""

    def __init__(self, problem: Equations, formulas: Mapping[str, Node]) -> None:
        self._problem = problem
        for key, tree in formulas.items():
            _check(problem, tree, key)
        nodes = dict.fromkeys(node for tree in formulas.values() for node in outermost(tree))
        self._variables = {node: variable(f"derivative {n}") for n, node in enumerate(nodes)}
        self.names = [str(each.value) for each in self._variables.values()]
        self.components: list[int] = []
        """The places of those whose values are needed."""
        if nodes:
            self._stencils = stencils = derived_fields(problem.components, list(nodes))
            used = together([*stencils.rates, *stencils.statics.values()]).names
            self.components = [k for k, each in enumerate(problem.components) if each.name in used]

    def pointwise(self, formula: Node) -> Node:
        """With the variables of `readers` in place of its derivatives."""
        return replaced(formula, self._variables)

    def bytes_per_rank(self, shape: Sequence[int]) -> int:
        if not self._variables:
            return 0
        arrays = len(self.components) + len(self._stencils.statics)
        return 8 * arrays * math.prod(n + 2 * self._stencils.depth for n in shape) + _WORKING_BYTES

    def readers(
        self, chunks: Iterable[tuple[Box, Array]], box: Box, time: float, comm: MPI.Intracomm
    ) -> dict[str, Reader]:
        """Each variable, in any part of this rank's `box`. Collective.

        `chunks` cover that box with values[component, ...]. With no derivatives, none is taken.
        """
        if not self._variables:
            return {}
        padded = self._copied(chunks, box)

        def fill_halos(block: Block) -> None:
            components = {each.name: each for each in self._problem.components}
            for name, values in padded.items():
                held = self._dirichlet(components[name], box, time) if name in components else {}
                block.fill_halo(values, self._stencils.depth, held)

        with_block(self._problem.grid, box, comm, fill_halos)
        return {
            name: partial(self._read, stencil, padded, box, time)
            for name, stencil in zip(self.names, self._stencils.rates, strict=True)
        }

    def _copied(self, chunks: Iterable[tuple[Box, Array]], box: Box) -> dict[str, Array]:
        """The needed components and the static fields by name, with room for halos."""
        depth, statics, problem = self._stencils.depth, self._stencils.statics, self._problem
        names = [problem.components[k].name for k in self.components]
        shape = [n + 2 * depth for n in box_shape(box)]
        padded = {name: np.zeros(shape) for name in (*names, *statics)}
        for part, values in chunks:
            known = dict(zip(AXES, problem.grid.coordinates(part), strict=False))
            known |= {name: values[k] for name, k in zip(names, self.components, strict=True)}
            place = tuple(slice(p.start + depth, p.stop + depth) for p in moved(part, box, -1))
            for name, array in padded.items():
                array[place] = evaluate(statics[name], known) if name in statics else known[name]
        return padded

    def _dirichlet(self, component: Component, box: Box, time: float) -> dict[tuple[int, int], Any]:
        """The values on its Dirichlet faces, by the array's axis and the side."""
        grid, held = component.grid, {}
        at = ghost_coordinates(grid, box, self._stencils.depth) | {"t": time}
        for axis, side, _ in grid.held_faces():
            on_face = at | {AXES[axis]: (grid.lower, grid.upper)[side][axis]}
            held[grid.ndim - 1 - axis, side] = evaluate(
                component.boundary_value(axis, side), on_face
            )
        return held

    def _read(
        self, stencil: Node, padded: dict[str, Array], box: Box, time: float, part: Box
    ) -> Array:
        found, depth = np.empty(box_shape(part)), self._stencils.depth
        for tile in tiles(found.shape, _TILE_CELLS) if found.size else ():
            cells = moved(tile, part, 1)
            around = tuple(slice(p.start, p.stop + 2 * depth) for p in moved(cells, box, -1))
            known = ghost_coordinates(self._problem.grid, cells, depth) | {"t": time}
            known |= {name: values[around] for name, values in padded.items()}
            found[tile] = evaluate_stencils([stencil], known, box_shape(tile), depth)[0]
        return found


def _check(problem: Equations, tree: Node, key: str) -> None:
    components = {each.name: each for each in problem.components}
    for name in together([*outermost(tree), ZERO]).names:
        if name not in (*components, *AXES, "t"):
            raise InputError(f"{name} numbers the grains, and has no derivative", key)
    for name in (str(node.args[0].value) for node, _ in tree.steps if node.op == "dt"):
        own = components[name]
        if own.conserve_mass or not isinstance(own.operator, Laplace | Spectral | Polynomial):
            cause = "conserve_mass, or a fractional or nonlocal operator, has no stencil"
            raise InputError(f"dt({name}) cannot be formed: a rate with {cause}", key)
