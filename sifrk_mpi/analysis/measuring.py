"""All the measures of one moment."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from sifrk_mpi.analysis import connected, domains, structure, surface
from sifrk_mpi.analysis.blocks import Block, moved, padded_shape, part_of, with_block
from sifrk_mpi.analysis.definition import Analysis, Bounds
from sifrk_mpi.analysis.family import GrainTable, grain_table, leading_members
from sifrk_mpi.core.arrays import Array, Box, Reader, box_shape, pieces
from sifrk_mpi.formula.tree import evaluate
from sifrk_mpi.model.grid import AXES

if TYPE_CHECKING:
    from mpi4py import MPI

PIECE_CELLS = 2**15
MOST_CELLS_IN_DOUBLE = 2**22
_LARGEST = 1e32  # of a value whose transform stays within single precision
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
    grains: GrainTable | None = None


@dataclass
class _Morphology:
    """Sums over phases and ranks."""

    shell_sums: Array
    area: float = 0.0
    sizes: Counter[int] = field(default_factory=Counter)
    grains: GrainTable | None = None
    """The same on all ranks that have cells."""

    def __add__(self, other: _Morphology) -> _Morphology:
        sums = self.shell_sums + other.shell_sums
        grains = self.grains or other.grains
        return _Morphology(sums, self.area + other.area, self.sizes + other.sizes, grains)


def measure(
    analysis: Analysis,
    chunks: Iterable[tuple[Box, Array]],
    box: Box,
    time: float,
    bounds_by_field: Bounds,
    comm: MPI.Intracomm,
    variables: Mapping[str, Reader] | None = None,
) -> Measured:
    """Collective. `chunks` cover this rank's `box` with values[component, ...].

    The boxes are any Cartesian split of the grid, and some may be empty. `variables` gives
    grain(eta) and the like, and the analysis' derivatives, in any part of `box`.
    """
    grid, level = analysis.problem.grid, analysis.level_within(bounds_by_field)
    numbers = variables or {}
    sample = _Sample(analysis, box, time, level, numbers)
    for part, values in chunks:
        sample.add(part, values)
    found = comm.allgather((sample.low, sample.high, sample.members))
    lows, highs, members = zip(*found, strict=True)
    sums = np.array([sample.cells, sample.in_phase, *sample.columns.values()])
    cells, in_phase, *own = comm.allreduce(sums).tolist()
    low, high = float(np.min(lows)), float(np.max(highs))
    defined = high - level < _LARGEST and level - low < _LARGEST
    total = _Morphology(
        np.zeros((3, structure.shells(grid)[1] if _needs_indicator(analysis) else 1))
    )

    def add_block(block: Block) -> None:
        _add_morphology(total, analysis, sample, set().union(*members), block)
        if analysis.grains and analysis.grains in numbers:
            total.grains = grain_table(numbers[analysis.grains], block)

    if sample.indicator is not None and defined:
        with_block(grid, box, comm, add_block)
    total = comm.allreduce(total)
    total.shell_sums[1:] *= math.prod(grid.points) / max(cells, 1)  # S is per volume inside

    if not analysis.family and high - low <= 64 * np.spacing(max(-low, high)):
        total.shell_sums[1:] = 0  # a field that is uniform up to rounding has no length
    wavenumbers, factor, length = structure.radial(total.shell_sums, grid)
    sizes = np.array(sorted(total.sizes.items(), reverse=True), np.int64).reshape(-1, 2)
    volumes, counts = sizes[:, 0] * grid.cell_volume, sizes[:, 1]
    measures = {
        "fraction": in_phase / max(cells, 1),
        "interface": total.area,
        "domains": int(counts.sum()),
        "largest": float(volumes.max(initial=0)),
        "length": length,
    }
    row = measures if defined else dict.fromkeys(measures, math.nan)
    row |= {"time": float(time), **dict(zip(sample.columns, own, strict=True))}
    row = {name: row[name] for name in analysis.columns}
    warnings = tuple(_warnings(analysis, row, defined))
    return Measured(row, level, wavenumbers, factor, volumes, counts, warnings, total.grains)


def bytes_per_rank(analysis: Analysis, shape: Sequence[int], ranks_per_node: int = 1) -> int:
    """The most that `measure` takes with boxes of this shape, [z, y, x]: the first node's mean."""
    derived = analysis.derivatives.bytes_per_rank(shape)
    if not _needs_indicator(analysis):
        return derived
    grid, cells = analysis.problem.grid, math.prod(shape)
    per_cell = _indicator_type(analysis).itemsize + (3 if analysis.family else 0)
    if analysis.grains:
        per_cell = max(per_cell, 2 + 8)  # the members, and the grains' numbers
    if grid.domain is not None:
        per_cell += 2  # the cells outside, and those inside
    tile = 64 * min(cells, connected.TILE_CELLS)
    ranks = range(ranks_per_node) if "domains" in analysis.measures else ()
    ports = sum(domains.merging_bytes(grid.shape, shape, rank) for rank in ranks) // ranks_per_node
    # A whole row with the plan for its transform, of a prime length at worst; the shells' sums.
    rows = 160 * max(grid.points) + 128 * structure.shells(grid)[1]
    fields = per_cell * math.prod(padded_shape(tuple(shape))) + derived
    return fields + tile + ports + rows + _SCIPY_BYTES


def _indicator_type(analysis: Analysis) -> np.dtype[Any]:
    """A large grid is held in single precision, so that all the work fits in one field's memory."""
    small = math.prod(analysis.problem.grid.points) <= MOST_CELLS_IN_DOUBLE
    return np.dtype(np.float64 if small else np.float32)


def _needs_indicator(analysis: Analysis) -> bool:
    return bool(set(analysis.measures) - {"fraction"})


class _Sample:
    """One pass over a rank's values, which keeps all that the measures need of them.

    `indicator` is `of` - level; for a family, each cell's leading member with its sign, or 0. It
    is 0 in the cells `outside` a domain, where the values are NaN.
    """

    def __init__(
        self, analysis: Analysis, box: Box, time: float, level: float, numbers: Mapping[str, Reader]
    ) -> None:
        pointwise = analysis.derivatives.pointwise
        self._of = analysis.formula and pointwise(analysis.formula)
        self._integrands = {name: pointwise(tree) for name, tree in analysis.integrals.items()}
        used = {
            name for tree in (self._of, *self._integrands.values()) if tree for name in tree.names
        }
        self._numbers = {name: numbers[name] for name in used.intersection(numbers)}
        self._analysis, self._box, self._time, self._level = analysis, box, time, level
        self._used = analysis.components
        self.indicator: Array | None = None
        self.outside: Array | None = None
        if _needs_indicator(analysis):
            kind = np.int16 if analysis.family else _indicator_type(analysis)
            self.indicator = np.zeros(padded_shape(box_shape(box)), kind)
            if analysis.problem.grid.domain is not None:
                self.outside = np.zeros(self.indicator.shape, bool)
        self.cells = self.in_phase = 0
        self.members: set[int] = set()
        self.low, self.high = math.inf, -math.inf
        """The range of the analysed formula; NaN if it is undefined somewhere."""
        self.columns = dict.fromkeys([*analysis.integrals, *analysis.probes], 0.0)

    def add(self, box: Box, values: Array) -> None:
        """Takes in values[component, ...] on a part of the rank's box."""
        with np.errstate(all="ignore"):
            for piece in pieces(values.shape[1:], PIECE_CELLS):
                self._add_piece(moved(piece, box, 1), values[:, *piece])

    def _add_piece(self, box: Box, values: Array) -> None:
        analysis, problem, shape = self._analysis, self._analysis.problem, box_shape(box)
        named = {problem.components[k].name: np.asarray(values[k], float) for k in self._used}
        named |= zip(AXES, problem.grid.coordinates(box), strict=False)
        named |= {name: read(box) for name, read in self._numbers.items()}
        named["t"] = np.asarray(self._time, float)
        inside = True if problem.grid.domain is None else ~np.isnan(values[0])
        for name, integrand in self._integrands.items():
            total = np.broadcast_to(evaluate(integrand, named), shape).sum(
                dtype=float, where=inside
            )
            self.columns[name] += float(total) * problem.grid.cell_volume
        if self._of is None:
            assert analysis.family
            of, leaders = leading_members(values[analysis.family.start : analysis.family.stop])
            indicator = shown = leaders * (of > self._level)
            self.members.update(np.unique(indicator).tolist())
        else:
            of = shown = np.broadcast_to(evaluate(self._of, named), shape)
            indicator = of - self._level
        in_phase = (of > self._level) & inside
        self.cells += int(np.count_nonzero(np.broadcast_to(inside, shape)))
        self.in_phase += int(np.count_nonzero(in_phase))
        self.low = np.minimum(self.low, of.min(initial=math.inf, where=inside))
        self.high = np.maximum(self.high, of.max(initial=-math.inf, where=inside))
        if self.indicator is not None:
            target = part_of(self.indicator, moved(box, self._box, -1))
            target[...] = indicator
            if self.outside is not None:
                outside = part_of(self.outside, moved(box, self._box, -1))
                outside[...] = ~inside
                target[outside] = 0
            if target.dtype.kind == "f":  # rounding must not take a cell out of the phase
                target[in_phase & (target == 0)] = np.finfo(target.dtype).tiny
        for name, cell in analysis.probes.items():
            at = tuple(index - part.start for index, part in zip(cell, box, strict=True))
            if all(0 <= index < length for index, length in zip(at, shape, strict=True)):
                self.columns[name] = math.nan if np.isnan(values[0][at]) else float(shown[at])


def _add_morphology(
    total: _Morphology, analysis: Analysis, sample: _Sample, members: set[int], block: Block
) -> None:
    indicator, outside = sample.indicator, sample.outside
    assert indicator is not None
    block.fill_halo(indicator)
    if outside is not None:
        block.fill_halo(outside)
    if "domains" in analysis.measures:
        total.sizes += domains.domain_sizes(indicator, block)
    if not {"interface", "length"}.intersection(analysis.measures):
        return
    # Every boundary of a family belongs to two phases: two members, or one and the background.
    sides = 2 if analysis.family else 1
    for counted, phase in _phases(analysis, indicator, members):
        if outside is not None:
            phase[outside] = np.nan
        if "interface" in analysis.measures:
            total.area += surface.area(phase, block.grid.spacing[::-1]) / sides
        if counted and "length" in analysis.measures:
            if outside is not None:
                _fill_with_mean(part_of(phase), part_of(outside), block.comm)
            modes, *power = structure.shell_sums(part_of(phase), block)
            total.shell_sums[0] = modes
            total.shell_sums[1:] += power


def _fill_with_mean(values: Array, outside: Array, comm: MPI.Intracomm) -> None:
    """So that the domain's own shape has no power, and only the variation within it has."""
    inside = ~outside
    total, cells = comm.allreduce(np.array([values.sum(dtype=float, where=inside), inside.sum()]))
    values[outside] = total / cells


def _phases(
    analysis: Analysis, indicator: Array, members: set[int]
) -> Iterator[tuple[bool, Array]]:
    """Fields that are positive in the phase, or else in each member's grains and in the rest."""
    if not analysis.family:
        yield True, indicator
        return
    phase = np.empty(indicator.shape, _indicator_type(analysis))
    for member in sorted(members):
        np.subtract(indicator == member, 0.5, phase, dtype=phase.dtype)
        yield member != 0, phase


def _warnings(analysis: Analysis, row: dict[str, float], defined: bool) -> Iterator[str]:
    """They name no time, so that a caller can tell each once."""
    if analysis.measures and not defined:
        yield f"analysis.of: {analysis.of} is undefined or over 1e32 somewhere; measures are nan"
    for name in analysis.integrals:
        if not math.isfinite(row[name]):
            yield f"analysis.integrals.{name} is not finite in some cell"
    for name in analysis.probes if analysis.problem.grid.domain is not None else ():
        if defined and math.isnan(row[name]):
            yield f"analysis.probes.{name} lies outside the domain, and is nan"
