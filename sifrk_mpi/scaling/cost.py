"""A cost model of one step: measured compute rates, plus transposes over a given network."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sifrk_mpi.engine.fourier.decomposition import (
    as_three_axes,
    choose_process_grid,
    planes_per_batch,
    ranks_along_z_and_y,
)
from sifrk_mpi.scaling.results import Run


@dataclass(frozen=True)
class Machine:
    latency: float
    """Seconds per message between nodes."""
    bandwidth: float
    """Bytes per second that one node can send; its ranks share them."""
    ranks_per_node: int
    copy_rate: float
    """Bytes per second at which a rank's block passes through an all-to-all inside a node."""
    shared_memory: bool = True

    def exchange(self, peers: int, stride: int, nbytes: float, batches: int = 1) -> float:
        """Seconds for one transpose of `nbytes` a rank, among `peers` ranks `stride` apart."""
        on_node = min(peers, max(self.ranks_per_node // stride, 1))
        if peers == 1 or (on_node == peers and self.shared_memory):
            return 0.0
        remote = peers - on_node
        sending = nbytes * remote / peers * self.ranks_per_node / self.bandwidth
        return nbytes / self.copy_rate + sending + batches * remote * self.latency

    def reduction(self, ranks: int) -> float:
        return 2 * self.latency * math.log2(math.ceil(ranks / self.ranks_per_node))


@dataclass(frozen=True)
class Prediction:
    points: Sequence[int]
    ranks: int
    process_grid: Sequence[int]
    compute: float
    transposes: float
    reductions: float

    @property
    def seconds_per_step(self) -> float:
        return self.compute + self.transposes + self.reductions


def predict(base: Run, machine: Machine, points: Sequence[int], ranks: int) -> Prediction:
    """One step of `base`'s case on another grid and rank count; the fullest rank sets the pace."""
    process_grid = choose_process_grid(points, ranks)
    along_z, along_y = ranks_along_z_and_y(process_grid)
    planes, rows, columns = _block(points, process_grid)

    load = planes * rows * columns / math.prod(_block(base.points, base.process_grid))
    depth = math.log(math.prod(points), max(math.prod(base.points), 2))
    # A step's median time, split as the phases are: the phases' totals include any hiccup.
    scale = base.seconds_per_step / sum(base.phases.values())
    compute = load * scale * (base.phases["transforms"] * depth + base.phases["pointwise"])

    row_bytes = (columns // 2 + 1) * 2 * np.dtype(base.precision).itemsize
    nbytes = planes * rows * row_bytes
    batch = planes_per_batch(as_three_axes(points, 1)[1] * row_bytes, along_y)
    # Neighbours along y have consecutive ranks. A stage goes there and back along each axis.
    one_way = machine.exchange(along_z, along_y, nbytes)
    one_way += machine.exchange(along_y, 1, nbytes, math.ceil(planes / batch))
    transposes = 2 * base.stages * one_way
    return Prediction(points, ranks, process_grid, compute, transposes, machine.reduction(ranks))


def takeover(series: Sequence[Prediction]) -> int | None:
    """The first rank count at which the transposes cost more than the computing."""
    return next((each.ranks for each in series if each.transposes > each.compute), None)


def _block(points: Sequence[int], process_grid: Sequence[int]) -> tuple[int, int, int]:
    nz, ny, nx = as_three_axes(points, 1)
    along_z, along_y = ranks_along_z_and_y(process_grid)
    return math.ceil(nz / along_z), math.ceil(ny / along_y), nx
