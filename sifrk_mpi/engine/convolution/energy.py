"""The gradient energy: ½ Σ D (Δv / h)² over the faces of the cells, times a cell's volume."""

from collections.abc import Sequence
from operator import add

import numpy as np

from sifrk_mpi.core.arrays import Array, Box
from sifrk_mpi.engine.contract import Task
from sifrk_mpi.engine.convolution.integrating_factor import IntegratingFactor
from sifrk_mpi.engine.convolution.layout import X, Y, Z, as_zyx
from sifrk_mpi.jit import Code, Given, Pointer, Reduction, Value, bind, where


class GradientEnergy:
    def __init__(self, task: Task, centres: Sequence[float], factor: IntegratingFactor) -> None:
        self._task, self._centres, self._factor = task, centres, factor
        grid, layout = task.grid, factor.layout
        rates = [
            np.divide(c.operator.diffusivity, np.square(grid.spacing)) for c in task.components
        ]
        shares = np.array([[c.energy_weight * grid.cell_volume / 2] for c in task.components])
        self._weights = shares * [as_zyx(each.tolist(), 0.0) for each in rates]
        self._totals = np.zeros((layout.components, 3, Reduction.LANES))
        self._chunk = np.zeros(6, np.int64)
        self._routine = bind(
            _squared_differences,
            first=Given(task.dtype),
            totals=Given(self._totals.dtype),
            chunk=self._chunk,
            strides=list(layout.strides),
        )

    def include(self, v: Array, chunk: Box) -> None:
        """The faces below each cell of the chunk. Cells below it in the block must be final."""
        self._chunk[:] = [part.start for part in chunk] + list(v.shape[1:])
        first, totals = v.ctypes.data, self._totals.ctypes.data
        for k in range(len(v)):
            self._routine(first + k * v.strides[0], totals + k * self._totals.strides[0])

    def take(self, v: Array) -> float:
        """This rank's part, once all of its block `v` was included. Collective."""
        totals = self._totals.sum(axis=2)
        self._totals.fill(0)
        for axis in self._factor.axes:
            index, comm = axis.index, axis.comm
            lower, upper = (np.moveaxis(v, index + 1, 0)[end].copy() for end in (0, -1))
            for k, component in enumerate(self._task.components):
                for along, side, value in component.grid.held_faces():
                    if along == X - index and comm.rank == side * (comm.size - 1):
                        gap = (lower, upper)[side][k] - (value - self._centres[k])
                        totals[k, index] += 2 * np.square(gap).sum(dtype=float)
            if (beneath := axis.face_below(upper)) is not None:
                totals[:, index] += np.square(lower - beneath).sum(axis=(1, 2), dtype=float)
        return float(np.vdot(self._weights, totals))


def _squared_differences(
    code: Code, first: Pointer, totals: Pointer, chunk: Pointer, strides: list[Value]
) -> None:
    """`chunk` holds its first cell's z, y and x in the block, and then its shape."""
    sums = [Reduction(totals + axis * Reduction.LANES, add, 0.0) for axis in range(3)]
    start, shape = ([chunk[at + axis] for axis in range(3)] for at in (0, 3))

    def include(row: Pointer, x: Value, count: int, back: Sequence[Value | int]) -> None:
        here = row.load(x, count)
        for total, step in zip(sums, back, strict=False):
            difference = here - row.load(x - step, count)
            total.include(difference * difference)

    with code.flushing_subnormals():
        for z in code.range(0, shape[Z]):
            for y in code.range(0, shape[Y]):
                row = first + (z * strides[Z] + y * strides[Y])
                # On the block's lower faces a cell is compared with itself.
                back = [where(start[n] + at > 0, strides[n], 0) for n, at in ((Z, z), (Y, y))]
                edge = where(start[X] > 0, code.index(0), 1)
                for x in code.range(0, edge):
                    include(row, x, 1, back)
                for x, count in code.vectors(edge, shape[X], first.width):
                    include(row, x, count, [*back, 1])
    for total in sums:
        total.finish()
