"""Reads the solution out of an engine: in slabs of a few MB, or whole."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from mpi4py import MPI

from sifrk_mpi.core.arrays import Array, Box, box_shape
from sifrk_mpi.engine.contract import Engine
from sifrk_mpi.model.equations import Equations

CHUNK_BYTES = 8 * 2**20


class Readout:
    """Arrays are [component, z, y, x]. Every call is collective, and so is making it."""

    def __init__(
        self,
        engine: Engine,
        problem: Equations,
        dtype: np.dtype[Any],
        comm: MPI.Intracomm,
        chunk_bytes: int | None = None,
    ) -> None:
        self._engine, self._problem, self._dtype, self._comm = engine, problem, dtype, comm
        self._count = len(problem.components)
        depth, *others = box_shape(engine.box)
        sizes = np.array([depth, math.prod(others)])
        comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        self._deepest, cells = sizes.tolist()
        plane = cells * self._count * dtype.itemsize
        self._chunk_depth = max((chunk_bytes or CHUNK_BYTES) // plane, 1)

    def boxes(self) -> Iterator[Box]:
        """This rank's box in slabs of a few MB: as many as on any rank, so some may be empty."""
        whole, *others = self._engine.box
        for start in range(whole.start, whole.start + self._deepest, self._chunk_depth):
            first, last = (min(end, whole.stop) for end in (start, start + self._chunk_depth))
            yield slice(first, last), *others

    def chunks(self) -> Iterator[tuple[Box, Array]]:
        """The values in each of `boxes`. Use each before the next."""
        blocks, (depth, *others) = self._engine.blocks(), box_shape(self._engine.box)
        buffer = np.empty((self._count, min(self._chunk_depth, depth), *others), self._dtype)
        left = buffer[:, :0]
        for box in self.boxes():
            filled, wanted = 0, box[0].stop - box[0].start
            while filled < wanted:
                left = left if left.shape[1] else next(blocks)
                taken, left = left[:, : wanted - filled], left[:, wanted - filled :]
                buffer[:, filled : filled + taken.shape[1]] = taken
                filled += taken.shape[1]
            if box[0].stop == self._engine.box[0].stop:
                next(blocks, None)  # Finish the sweep before the caller's next collective call.
            yield box, buffer[:, :wanted]

    def gather(self, root: int) -> Array | None:
        shape = (self._count, *self._problem.grid.shape)
        whole = np.empty(shape, self._dtype) if self._comm.rank == root else None
        for chunk in self.chunks():
            for box, values in self._comm.gather(chunk, root) or ():
                assert whole is not None
                whole[:, *box] = values
        return whole
