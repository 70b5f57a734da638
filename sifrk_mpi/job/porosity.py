"""How many of a domain's cells each rank holds: counted in a run, or ahead of it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import closing
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from sifrk_mpi.core.arrays import pieces
from sifrk_mpi.engine.convolution.layout import edges, splits
from sifrk_mpi.initial import open_domain
from sifrk_mpi.model.equations import Equations

if TYPE_CHECKING:
    from sifrk_mpi.solver.solver import Solver

_PIECE_CELLS = 2**20
_MOST_PIECES = 256


def counted(solver: Solver) -> list[int]:
    """The cells inside, by rank; none without a domain. Collective."""
    if solver.problem.grid.domain is None:
        return []
    own = sum(int(np.isfinite(values[0]).sum()) for _, values in solver.chunks())
    return solver.comm.allgather(own)


def predicted(problem: Equations, process_grid: Sequence[int]) -> tuple[list[int], bool]:
    """The same without a run, and whether a huge grid was only sampled."""
    if not (domain := open_domain(problem)):
        return [], False
    shape, ndim = problem.grid.shape, problem.grid.ndim
    cuts = list(map(edges, shape, splits(process_grid, ndim)[-ndim:]))
    inside, seen = np.zeros((2, *(len(each) - 1 for each in cuts)))
    share = _MOST_PIECES * _PIECE_CELLS / math.prod(shape)
    draws = np.random.default_rng(0)  # Evenly spaced pieces might all miss the same ranks.
    with closing(domain):
        for box in (box for box in pieces(shape, _PIECE_CELLS) if draws.random() < share):
            cells = domain.inside(box)
            for parts in product(*map(_parts_by_rank, box, cuts)):
                rank, part = zip(*parts, strict=True)
                inside[rank] += np.count_nonzero(cells[part])
                seen[rank] += cells[part].size
    blocks = math.prod(np.ix_(*map(np.diff, cuts)))
    porosity = np.divide(
        inside, seen, np.full(seen.shape, inside.sum() / seen.sum()), where=seen > 0
    )
    return np.rint(porosity * blocks).astype(int).ravel().tolist(), share < 1


def _parts_by_rank(part: slice, cuts: Sequence[int]) -> list[tuple[int, slice]]:
    """Along one axis: the ranks that meet a piece, and their cells in it."""
    first, last = np.searchsorted(cuts, [part.start, part.stop - 1], "right") - 1
    return [
        (rank, slice(max(cuts[rank] - part.start, 0), cuts[rank + 1] - part.start))
        for rank in range(first, last + 1)
    ]
