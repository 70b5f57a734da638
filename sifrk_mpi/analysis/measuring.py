"""All the measures of one moment."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from sifrk_mpi.analysis import domains, structure, surface
from sifrk_mpi.analysis.blocks import Block, padded_shape, part_of
from sifrk_mpi.analysis.definition import Analysis, Bounds
from sifrk_mpi.analysis.sampling import Sample, held_type, needs_block
from sifrk_mpi.core.arrays import Array, Box, box_shape

if TYPE_CHECKING:
    from mpi4py import MPI

_LARGEST = 1e32  # its transform stays within single precision
_SCIPY_BYTES = 32 * 2**20


@dataclass(frozen=True)
class Measured:
    """The same on every rank. What was not measured is empty."""

    row: dict[str, float]
    level: float
    wavenumbers: Array
    structure_factor: Array
    volumes: Array
    """The domains' distinct volumes, falling."""
    counts: Array
    """How many domains have each of them."""
    warnings: tuple[str, ...]


@dataclass
class _Shape:
    """Sums over phases and ranks."""

    shell_sums: Array
    area: float = 0.0
    sizes: Counter[int] = field(default_factory=Counter)

    def __add__(self, other: _Shape) -> _Shape:
        sums = self.shell_sums + other.shell_sums
        return _Shape(sums, self.area + other.area, self.sizes + other.sizes)


def measure(
    analysis: Analysis,
    chunks: Iterable[tuple[Box, Array]],
    box: Box,
    time: float,
    bounds_by_field: Bounds,
    comm: MPI.Intracomm,
) -> Measured:
    """Collective. `chunks` cover this rank's `box` with values[component, ...].

    The boxes are any Cartesian split of the grid, and some may be empty.
    """
    grid, level = analysis.problem.grid, analysis.level_within(bounds_by_field)
    sample = Sample(analysis, box, time, level)
    for part, values in chunks:
        sample.add(part, values)
    found = comm.allgather((sample.low, sample.high, sample.members))
    lows, highs, members = zip(*found, strict=True)
    low, high = float(np.min(lows)), float(np.max(highs))
    defined = high - level < _LARGEST and level - low < _LARGEST
    shape = _Shape(np.zeros((3, structure.shells(grid)[1] if needs_block(analysis) else 1)))
    if sample.held is not None and defined:
        has_cells = all(box_shape(box))
        group = comm.Split(has_cells)
        if has_cells:
            with closing(Block(grid, box, group)) as block:  # type: ignore[arg-type]
                _add_shape(shape, analysis, sample.held, set().union(*members), block)
        group.Free()
    shape = comm.allreduce(shape)
    inside, *own = comm.allreduce(np.array([sample.inside, *sample.columns.values()])).tolist()

    if not analysis.family and high - low <= 64 * np.spacing(max(-low, high)):
        shape.shell_sums[1:] = 0  # rounding has no length
    wavenumbers, factor, length = structure.radial(shape.shell_sums, grid)
    sizes = np.array(sorted(shape.sizes.items(), reverse=True), np.int64).reshape(-1, 2)
    volumes, counts = sizes[:, 0] * grid.cell_volume, sizes[:, 1]
    measures = {
        "fraction": inside / math.prod(grid.points),
        "interface": shape.area,
        "domains": int(counts.sum()),
        "largest": float(volumes.max(initial=0)),
        "length": length,
    }
    row = measures if defined else dict.fromkeys(measures, math.nan)
    row |= {"time": float(time), **dict(zip(sample.columns, own, strict=True))}
    row = {name: row[name] for name in analysis.columns}
    warnings = tuple(_warnings(analysis, row, defined))
    return Measured(row, level, wavenumbers, factor, volumes, counts, warnings)


def bytes_per_rank(analysis: Analysis, shape: Sequence[int]) -> int:
    """The most that `measure` takes on a rank whose box has this shape, [z, y, x]."""
    if not needs_block(analysis):
        return 0
    grid, cells = analysis.problem.grid, math.prod(shape)
    per_cell = held_type(analysis).itemsize + (3 if analysis.family else 0)
    tile = 64 * min(cells, domains.TILE_CELLS)
    ports = 32 * math.prod(grid.points) // sorted(grid.points)[grid.ndim // 2]
    # A whole row with the plan for its transform, of a prime length at worst; the shells' sums.
    rows = 160 * max(grid.points) + 128 * structure.shells(grid)[1]
    return per_cell * math.prod(padded_shape(tuple(shape))) + tile + ports + rows + _SCIPY_BYTES


def _add_shape(
    shape: _Shape, analysis: Analysis, held: Array, members: set[int], block: Block
) -> None:
    block.fill_halo(held)
    # A boundary between grains is met from both sides, and so is one with what is no grain.
    sides = 2 if analysis.family else 1
    for counted, phase in _phases(analysis, held, members):
        if "interface" in analysis.measures:
            shape.area += surface.area(phase, block.grid.spacing[::-1]) / sides
        if counted and "domains" in analysis.measures:
            shape.sizes += domains.domain_sizes(phase, block)
        if counted and "length" in analysis.measures:
            modes, *power = structure.shell_sums(part_of(phase), block)
            shape.shell_sums[0] = modes
            shape.shell_sums[1:] += power


def _phases(analysis: Analysis, held: Array, members: set[int]) -> Iterator[tuple[bool, Array]]:
    """Fields that are positive in the phase, or else in each member's grains and in the rest."""
    if not analysis.family:
        yield True, held
        return
    phase = np.empty(held.shape, held_type(analysis))
    for member in sorted(members):
        np.subtract(held == member, 0.5, phase, dtype=phase.dtype)
        yield member != 0, phase


def _warnings(analysis: Analysis, row: dict[str, float], defined: bool) -> Iterator[str]:
    """They name no time, so that a caller can tell each once."""
    if analysis.measures and not defined:
        yield f"analysis.of: {analysis.of} is undefined or over 1e32 somewhere; measures are nan"
    for name in analysis.integrals:
        if not math.isfinite(row[name]):
            yield f"analysis.integrals.{name} is not finite in some cell"
