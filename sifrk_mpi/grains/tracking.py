"""Looks at a family's grains between steps: finds them, keeps their numbers, and has them moved.

A look finds the connected parts of each leading member on the ranks' own blocks. Only a table of
those parts is shared, and every rank takes the same decisions from it.
"""

from __future__ import annotations

import math
import zlib
from base64 import b64decode, b64encode
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sifrk_mpi.analysis import connected
from sifrk_mpi.analysis.blocks import Block, moved, padded_shape, part_of
from sifrk_mpi.analysis.family import leading_members
from sifrk_mpi.core.arrays import Array, Box, Range, Reader, pieces
from sifrk_mpi.core.collective import on_each
from sifrk_mpi.engine.exchange_check import require_intact
from sifrk_mpi.grains.families import scales_of, tracked_families
from sifrk_mpi.grains.hulls import Hulls, hulls_of
from sifrk_mpi.grains.remapping import Colouring, Move, Swaps
from sifrk_mpi.initial import InitialField
from sifrk_mpi.initial.grains.adjacency import Runs
from sifrk_mpi.initial.grains.members import BACKGROUND, Grains
from sifrk_mpi.model.equations import Equations

if TYPE_CHECKING:
    from mpi4py import MPI

Blocks = Callable[[], Iterator[Array]]
"""As `Engine.blocks`."""

_PIECE_CELLS = 2**20
_ROUNDS_AT_THE_START = 4


class _Table(NamedTuple):
    """A row for each connected part of a grain."""

    numbers: Array
    members: Array
    cells: Array
    anchors: Array
    """The flat index of a cell in its middle, by which the next look knows it."""
    widths: Array
    """Those of its hull at the last look that was due."""
    hulls: Hulls


class GrainTracking:
    """Of all families that have numbered grains. Every call is collective, and so is making it.

    Make it before the initial `fields` are loaded: it may give their grains other members.
    """

    name = "grains"

    def __init__(
        self,
        problem: Equations,
        initial: Any,
        fields: Sequence[InitialField],
        ranges: Sequence[Range],
        box: Box,
        comm: MPI.Intracomm,
        restart: Mapping[str, Any] | None = None,
    ) -> None:
        tracked = tracked_families(problem, initial)
        self._block = block = Block(problem.grid, box, comm) if tracked else None
        self._families: dict[str, _Family] = {}
        for name, remaps in tracked.items():
            assert block
            self._families[name] = family = _Family(problem, name, remaps, ranges, block)
            if restart:
                family.resume(restart.get(self.name, {}).get(name))
            elif grains := fields[problem.fields[name][0]].grains:
                family.start(grains)

    @property
    def warnings(self) -> list[str]:
        return [text for family in self._families.values() for text in family.warnings.values()]

    @property
    def variables(self) -> list[str]:
        return [f"grain({name})" for name in self._families]

    def after_step(self, blocks: Blocks, time: float, is_last: bool) -> Swaps | None:
        """Grains move only at set times. After the last step, mergers are still looked for."""
        moves = []
        for family in self._families.values():
            is_due = family.tick(time)
            if is_due or is_last:
                family.look(blocks, time)
            if is_due:
                family.schedule()
                moves += family.remap(time) if family.remaps else []
        return Swaps(moves) if moves else None

    def numbers(self, blocks: Blocks, time: float) -> dict[str, Reader]:
        """grain(NAME) in any part of this rank's box, by that name. The readers are local."""
        readers = (family.numbers(blocks, time) for family in self._families.values())
        return dict(zip(self.variables, readers, strict=True))

    def restart_state(self) -> dict[str, Any]:
        return {name: family.restart_state() for name, family in self._families.items()}

    def close(self) -> None:
        if self._block:
            self._block.close()


def bytes_per_rank(problem: Equations, initial: Any, shape: Sequence[int]) -> int:
    """The most that tracking takes on a rank whose box has this shape, without its table."""
    if not (count := len(tracked_families(problem, initial))):
        return 0
    cells = math.prod(padded_shape(tuple(shape)))
    return (4 + 12 * count) * cells + 64 * min(cells, connected.TILE_CELLS) + 32 * 2**20


class _Family:
    def __init__(
        self, problem: Equations, name: str, remaps: bool, ranges: Sequence[Range], block: Block
    ) -> None:
        self._name, self._places, self._block = name, problem.fields[name], block
        self._scales, self.remaps = scales_of(problem, name, ranges), remaps
        self.warnings: dict[str, str] = {}
        self._table: _Table | None = None
        self._next_number = 1
        # The time or the count of steps: now, at the last look that was due, and until the next.
        self._now, self._last, self._wait = 0.0, 0.0, self._scales.relaxation
        self._seen: tuple[float, list[Runs], Array] | None = None  # a time, its runs and numbers

    def start(self, grains: Grains) -> None:
        """Takes the numbers from the labels, and parts the grains before they are loaded."""
        block, (labels, owners) = self._block, grains.colouring
        padded = np.zeros(padded_shape(block.shape), np.int32)

        def read() -> None:
            for piece in pieces(block.shape, _PIECE_CELLS):
                found = grains.labels.read(moved(piece, block.box, 1))
                place = np.searchsorted(labels[:-1], found) + 1
                part_of(padded, piece)[...] = np.where(found == BACKGROUND, 0, place)

        on_each(block.comm, read)
        runs, table = self._parts(padded)
        places, numbers = table.members, grains.numbers[table.members]
        self._table = table._replace(numbers=numbers, members=owners[places].astype(np.int64))
        self._next_number, self._seen = int(numbers.max()) + 1, (0.0, runs, numbers)
        self.schedule()
        if self.remaps:
            self.remap(0.0, has_fields=False)
        grains.recolour(places, self._table.members, block.box, part_of(padded))

    def resume(self, state: Mapping[str, Any] | None) -> None:
        if state is None:
            self.remaps = False
            self.warnings["resume"] = (
                f"fields.{self._name}: the checkpoint has no grain numbers, so the grains are"
                " numbered anew; the run goes on as it began, without remap"
            )
            return
        self.remaps, self.warnings = state["remap"], dict(state["warnings"])
        self._next_number, (self._now, self._last, self._wait) = state["next"], state["clock"]
        if state["parts"] is not None:
            grid = self._block.grid
            rows = np.frombuffer(zlib.decompress(b64decode(state["parts"])), "<i8")
            ends = np.cumsum([4, 3**grid.ndim // 2, grid.ndim, 3**grid.ndim - 1])
            first, widths, centres, supports = np.hsplit(rows.reshape(-1, ends[-1]), ends[:-1])
            numbers, members, cells, anchors = first.T
            hulls = Hulls(grid, centres, supports)
            self._table = _Table(numbers, members, cells, anchors, widths, hulls)

    def restart_state(self) -> dict[str, Any]:
        parts = None
        if table := self._table:
            rows = np.column_stack([*table[:-1], table.hulls.centres, table.hulls.supports])
            parts = b64encode(zlib.compress(rows.astype("<i8").tobytes(), 1)).decode()
        state = {"next": self._next_number, "clock": [self._now, self._last, self._wait]}
        return state | {"remap": self.remaps, "parts": parts, "warnings": dict(self.warnings)}

    def tick(self, time: float) -> bool:
        """Notes a step to `time`, and tells whether a look is due."""
        self._now = self._now + 1 if self._scales.in_steps else time
        return self._now - self._last >= self._wait * (1 - 1e-6)

    def schedule(self) -> None:
        """Sets the wait for the next look, from the present one.

        Members are alike, so only curvature moves a boundary between grains. A front into the
        background can be far faster, and then the wait follows the fastest growth of a hull.
        """
        table, scales, elapsed = self._table, self._scales, self._now - self._last
        assert table
        self._last, self._wait, widths = self._now, scales.interval, table.hulls.widths
        if table.cells.sum() < math.prod(self._block.grid.shape):
            growth = ((widths - table.widths) / table.hulls.norms[: widths.shape[1]]).max(initial=0)
            allowed = (scales.safe_gap - scales.least_gap) / growth if growth else math.inf
            self._wait = min(max(elapsed * min(allowed, 2), scales.relaxation), scales.interval)
        self._table = table._replace(widths=widths)

    def numbers(self, blocks: Blocks, time: float) -> Reader:
        self.look(blocks, time)
        assert self._seen
        (_, runs, numbers), block = self._seen, self._block
        parts = np.full(block.shape, -1, np.int32)
        for each in runs:
            firsts = each.firsts - [[part.start] for part in block.box]
            starts = np.ravel_multi_index(tuple(firsts), block.shape)
            cells = np.repeat(starts - np.cumsum(each.lengths) + each.lengths, each.lengths)
            parts.ravel()[cells + np.arange(len(cells))] = np.repeat(each.parts, each.lengths)
        numbers = np.append(numbers, np.nan)
        return lambda box: numbers[parts[moved(box, block.box, -1)]]

    def remap(self, time: float, has_fields: bool = True) -> list[Move]:
        table, scales = self._table, self._scales
        assert table
        numbers, first, grains = np.unique(table.numbers, return_index=True, return_inverse=True)
        colouring = Colouring(
            table.hulls, grains, table.members[first], self._places, scales.safe_gap
        )
        for _ in range(1 if has_fields else _ROUNDS_AT_THE_START):
            if not (closest := colouring.separate(has_fields)):
                break
        self._table = table._replace(members=colouring.members[grains])
        if closest and closest[0] < scales.least_gap and "count" not in self.warnings:
            one, other = sorted(numbers[list(closest[1:])])
            count = max(colouring.enough_members(), min(len(self._places) + 2, len(numbers)))
            self.warnings["count"] = (
                f"fields.{self._name}.count: at t = {time:g}, none of the {len(self._places)}"
                f" members is free to part the grains {one} and {other}, so grains may merge;"
                f" count = {count} would do"
            )
        return colouring.moves

    def look(self, blocks: Blocks, time: float) -> None:
        """Finds the parts as they are now, and gives them the numbers of the last look."""
        if self._seen and self._seen[0] == time:
            return
        self._seen = None
        padded = np.zeros(padded_shape(self._block.shape), np.int16)
        leaders, filled = part_of(padded), 0
        for slab in blocks():
            total, found = leading_members(slab[self._places.start : self._places.stop])
            np.multiply(found, total > self._scales.level, out=leaders[filled:][: len(found)])
            filled += len(found)
        runs, new = self._parts(padded)
        origins = np.full(len(new.cells), -1)
        if (old := self._table) and len(old.cells) and len(new.cells):
            origins = self._origins(old, new, runs, time)
            new.numbers[:], new.widths[:] = old.numbers[origins], old.widths[origins]
        fresh = np.flatnonzero(origins < 0)
        new.numbers[fresh], new.widths[fresh] = self._next_number + np.arange(len(fresh)), 0
        self._next_number += len(fresh)
        self._table, self._seen = new, (time, runs, new.numbers)

    def _origins(self, old: _Table, new: _Table, runs: list[Runs], time: float) -> Array:
        """The old part that each new one comes from, or -1.

        It is the largest of its member whose anchor it holds, or else the nearest of its member.
        """
        holders, origins = self._parts_at(old.anchors, runs), np.full(len(new.cells), -1)
        kept = np.flatnonzero((holders >= 0) & (new.members[holders] == old.members))
        kept = kept[np.argsort(-old.cells[kept], kind="stable")]
        parts, largest = np.unique(holders[kept], return_index=True)
        origins[parts] = kept[largest]
        pairs = old.numbers[np.array([kept, origins[holders[kept]]])]
        if (merged := pairs[0] != pairs[1]).any() and "merged" not in self.warnings:
            self._warn_of_merger(time, *pairs[:, merged.argmax()])
        if len(left := np.flatnonzero(origins < 0)):
            both, before = old.hulls.plus(new.hulls.only(left)), len(old.cells)
            near = both.near(before + np.arange(len(left)), self._scales.safe_gap / 2)
            near = near.only(near.second < before)
            near = near.only(new.members[left[near.first - before]] == old.members[near.second])
            near = near.only(np.lexsort((near.second, near.gaps)))
            parts, nearest = np.unique(near.first - before, return_index=True)
            origins[left[parts]] = near.second[nearest]
        return origins

    def _warn_of_merger(self, time: float, lost: int, kept: int) -> None:
        cure = "raise count, or shorten the step" if self.remaps else "use remap, or raise count"
        self.warnings["merged"] = (
            f"fields.{self._name}: by t = {time:g}, the grain {lost} has merged with {kept}, which"
            f" has the same member, and more may follow; {cure}"
        )

    def _parts(self, padded: Array) -> tuple[list[Runs], _Table]:
        """Of equal cells, sorted by anchor. `members` is their |value| - 1, and `numbers` 0."""
        block = self._block
        block.fill_halo(padded)
        require_intact(block.intact, "tracking grains", block.comm)
        runs, cells = connected.whole_parts(padded, block)
        hulls, anchors = hulls_of(runs, len(cells), block.grid, self._reduce)
        order = np.argsort(anchors)
        place, anchors = np.argsort(order), anchors[order]
        runs = [each._replace(parts=place[each.parts]) for each in runs]
        own, at = self._own(anchors)
        values = np.zeros(len(anchors), np.int64)
        values[own] = np.abs(part_of(padded)[at])
        members = self._reduce(values, "MAX") - 1
        hulls, numbers = hulls.only(order), np.zeros_like(members)
        return runs, _Table(numbers, members, cells[order], anchors, hulls.widths, hulls)

    def _parts_at(self, cells: Array, runs: list[Runs]) -> Array:
        """The part that holds each of these cells, given by rising flat index; or -1."""
        found = np.full(len(cells), -1)
        for each in runs:
            starts = np.ravel_multi_index(tuple(each.firsts), self._block.grid.shape)
            if len(starts):
                some = slice(*np.searchsorted(cells, [starts[0], starts[-1] + each.lengths[-1]]))
                run = np.searchsorted(starts, cells[some], "right") - 1
                inside = cells[some] < starts[run] + each.lengths[run]
                found[some][inside] = each.parts[run[inside]]
        return self._reduce(found, "MAX")

    def _own(self, cells: Array) -> tuple[Array, tuple[Array, ...]]:
        """Which of these flat indices are in this rank's box, and where in it."""
        block = self._block
        at = np.transpose(np.unravel_index(cells, block.grid.shape)) - [p.start for p in block.box]
        own = ((at >= 0) & (at < block.shape)).all(axis=1)
        return own, tuple(at[own].T)

    def _reduce(self, values: Array, operation: str) -> Array:
        from mpi4py import MPI

        self._block.comm.Allreduce(MPI.IN_PLACE, values, getattr(MPI, operation))
        return values
