"""Predictions of what the fullest rank holds, sends and computes. Ranks fill nodes in order."""

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from sifrk_mpi.engine.contract import Task, Traffic
from sifrk_mpi.engine.fourier import decomposition
from sifrk_mpi.engine.fourier.decomposition import worth_sharing
from sifrk_mpi.engine.memory import CACHE_LINE, padded
from sifrk_mpi.engine.sharing import sharing_expected
from sifrk_mpi.engine.stencil.cost import StencilCost, joined
from sifrk_mpi.formula.tree import Node
from sifrk_mpi.model.operators import Operator

T = TypeVar("T")
# Arrays as long as an axis, that its transforms take.
_LINES, _LINES_FOR_WALLS, _LINES_FOR_PRIMES = 5, 7, 10
# Arrays as large as a batch: of float64 while data are read; of each component, for Python code.
_READING_ARRAYS, _PYTHON_ARRAYS = 4, 12
_KERNEL_BYTES, _KERNEL_BYTES_PER_COMPONENT = 8 * 2**20, 2**20

# Nanoseconds for each point and component in float64, on one core of an AMD EPYC (Zen 3).
_MOVING, _PER_DOUBLING, _PER_WALLED_AXIS, _PER_REGISTER = 2.8, 0.17, 1.0, 0.4
_PER_PHI, _PER_REACTION, _FOR_PENCILS, _FOR_STENCILS = 0.4, 0.2, 1.0, 4.0
_PER_LINE, _PER_LONG_AXIS = 40, 1.2  # for each line along z; for lines that outgrow the cache
_FLOAT32_SHARE, _SECONDS_PER_SWEEP = 0.6, 25e-6


class Cost:
    def __init__(self, task: Task, process_grid: Sequence[int]) -> None:
        self._task, self._count = task, len(task.components)
        self._shape = nz, ny, nx = decomposition.as_three_axes(task.grid.points, 1)
        self._ranks = along_z, along_y = decomposition.ranks_along_z_and_y(process_grid)
        self._pair = pair = np.result_type(task.dtype, np.complex64)
        self._planes, self._rows = math.ceil(nz / along_z), math.ceil(ny / along_y)
        self._modes = math.ceil((nx // 2 + 1) / along_y)
        self._plane, unit = decomposition.work_columns(self._modes * ny, along_z, pair)
        self._columns = math.ceil(self._plane / unit / along_z) * unit
        self._batch = decomposition.planes_per_batch(self._shape, self._ranks, self._count, pair)
        self._stencils = StencilCost(task, self._on_grid(self._planes, self._rows, nx))

    def memory(self, ranks_per_node: int) -> int:
        """Bytes at the peak."""
        components, count, (nz, ny, nx) = self._task.components, self._count, self._shape
        (along_z, along_y), pair = self._ranks, self._pair.itemsize
        operators: list[Operator] = []
        for operator in (op for each in components for op in (each.operator, each.mobility) if op):
            if not any(decomposition.same_operator(operator, known) for known in operators):
                operators.append(operator)
        lifts = sum(each.wall_forcing is not None for each in components)
        spectra = (
            count * self._registers + lifts + sum(not operator.additive for operator in operators)
        )
        numbers = count * self._planes * self._plane + self._columns * spectra * nz

        far_z, far_y = self._far_peers(ranks_per_node)
        work, plane = count * nz * self._plane * pair, count * (nx // 2 + 1) * ny * pair
        room = sharing_expected(work * along_y + plane * along_z * (along_y > 1))
        if along_z > 1 and (far_z or not (room and worth_sharing(work, along_z))):
            numbers += count * (nz - nz // along_z) * padded(self._columns, self._pair)

        # A last, smaller batch has arrays of its own.
        batch = 1 if not far_y and room and worth_sharing(plane, along_y) else self._batch
        planes = batch + max(self._planes % batch, nz // along_z % batch)
        together = decomposition.components_per_group(batch * self._plane * pair, along_y, count)
        numbers += together * planes * self._modes * (ny + ny // 16)
        if along_y > 1 or together < count:  # The batch split by y; or at the points.
            numbers += count * planes * (nx // 2 + 1) * self._rows
        formulas = [f for each in components for f in (each.reaction, each.source) if f]
        python = _PYTHON_ARRAYS * any(not isinstance(f, Node) for f in formulas)
        per_cell = 8 * (_READING_ARRAYS + count * python) * batch + count * planes * pair // 2
        by_cells = self._rows * (nx * per_cell + 200 * planes)

        kernels = _KERNEL_BYTES + count * _KERNEL_BYTES_PER_COMPONENT
        stencils = self._stencils.memory(self._on_grid(along_z > 1, along_y > 1, False))
        stencils += count * self._stencils.field_bytes  # the copy at the points
        return numbers * pair + by_cells + self._bytes_along_axes() + kernels + stencils

    def traffic(self, ranks_per_node: int) -> Traffic:
        """If the transposes along z and y both leave the node: most messages, and mean bytes."""
        (far_z, far_y), size = self._far_peers(ranks_per_node), self._count * self._pair.itemsize
        rounds = decomposition.message_count(self._plane * size, self._shape[0], self._ranks[0])
        messages = max(far_z * rounds, far_y * math.ceil(self._planes / self._batch))
        sent = self._planes * size * (far_z * self._columns + far_y * self._modes * self._rows)
        kinds = bool(far_z) + bool(far_y)
        transposes = Traffic(messages, sent // max(kinds, 1), kinds * self._one_way_trips)
        far_sides = self._on_grid(min(far_z, 2), min(far_y, 2), 0)
        return joined(transposes, self._stencils.traffic(far_sides))

    def compute_seconds(self) -> float:
        task, plan = self._task, self._task.plan
        trip = _MOVING + _FOR_PENCILS * (self._ranks[1] > 1) + _PER_REGISTER * self._registers
        trip += _PER_LINE / self._shape[0] + _FOR_STENCILS * bool(self._stencils.evaluations)
        for n, (wall, _) in zip(task.grid.points, task.grid.walls, strict=True):
            trip += _PER_LONG_AXIS * (n > 1024)
            trip += _PER_DOUBLING * _doublings(n) + _PER_WALLED_AXIS * (wall != "periodic")
        step = trip * self._one_way_trips / 2
        for stage in plan.stages:
            terms = [*stage.value, *(term for _, terms in stage.stores for term in terms)]
            step += _PER_PHI * len({(term.span, term.phi) for term in terms if term.phi})
        has_tables = plan.damping or any(each.mobility for each in task.components)
        step += len(plan.stages) * (_PER_REACTION + _PER_PHI * bool(has_tables))
        step *= 1 if task.dtype.itemsize == 8 else _FLOAT32_SHARE
        points = self._planes * self._rows * self._shape[2]
        seconds = self._count * (1e-9 * step * points + _SECONDS_PER_SWEEP * len(plan.stages))
        return seconds + self._stencils.rates_seconds(arrays=3)

    @property
    def _registers(self) -> int:
        """A damping needs the stage's value once more."""
        return self._task.plan.registers + bool(self._task.plan.damping)

    def _on_grid(self, z: T, y: T, x: T) -> tuple[T, ...]:
        """From the engine's three axes to the grid's own."""
        return ((x,), (z, x), (z, y, x))[self._task.grid.ndim - 1]

    def _bytes_along_axes(self) -> int:
        """Of the arrays that are as long as an axis."""
        grid, (nz, ny, nx), pair = self._task.grid, self._shape, self._pair.itemsize
        total = 0
        for n, (wall, _) in zip(grid.points, grid.walls, strict=True):
            lines = _LINES + _LINES_FOR_WALLS * (wall != "periodic")
            total += 16 * n * (lines + _LINES_FOR_PRIMES * (_factored(n)[1] > 1))
        at_once, rows = CACHE_LINE // pair, self._rows * self._batch
        batches = 1 + (self._batch > 1)
        total += pair * self._count * batches * nx * (min(at_once, math.ceil(rows / 2)) + 1)
        total += pair * nz * (at_once + 1)
        tables = sum(len({term.span for term in each.value}) + 2 for each in self._task.plan.stages)
        return total + self._count * (pair * tables + 16) * (self._modes + ny + nz)

    @property
    def _one_way_trips(self) -> int:
        """Between modes and points, in a step. An error estimate goes only to the points."""
        plan = self._task.plan
        return 2 * plan.applications + (0 not in dict(plan.stages[-1].stores))

    def _far_peers(self, ranks_per_node: int) -> tuple[int, int]:
        """The most peers on other nodes that a rank has along z, and along y."""
        nodes = np.arange(math.prod(self._ranks)).reshape(self._ranks) // ranks_per_node

        def far(groups: np.ndarray) -> int:
            labels = groups + nodes.size * np.arange(len(groups))[:, np.newaxis]
            return int(groups.shape[1] - np.unique(labels, return_counts=True)[1].min())

        return far(nodes.T), far(nodes)


def _doublings(n: int) -> float:
    """The work of an FFT for each point, as log₂ of a power of two that would take as much."""
    work, rest = _factored(n)
    return work + 12 * math.log2(rest)


def _factored(n: int) -> tuple[int, int]:
    """That work for the primes that FFTW has code for, and what is left of n without them."""
    work = 0
    for prime, cost in ((2, 1), (3, 2), (5, 3), (7, 4), (11, 6), (13, 7)):
        while n % prime == 0:
            n, work = n // prime, work + cost
    return work, n
