"""Recolours grains so that those of one member stay apart, and carries that out on the fields.

A grain moves by swapping two members in a region: its hull with a margin for its tails, cut half
way to the other grains of both members. A swap permutes each cell's values, so where the members
are alike it keeps every bound, and the energy's density.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import groupby, product
from typing import NamedTuple

import numpy as np

from sifrk_mpi.core.arrays import Array, Box
from sifrk_mpi.grains.hulls import Hulls, Pairs, directions

_MARGIN = 0.7  # of a region around its hull, in safe gaps
_MOST_COLOURED = 2000
_MOST_DISPLACED = 3  # grains that make way for one


class Region:
    """One periodic image of a convex region, as far as it lies in the grid."""

    def __init__(self, hulls: Hulls, centre: Array, supports: Array) -> None:
        self._centre, self._supports = centre, supports
        self.lower = np.maximum(centre - supports[hulls.down], 0).tolist()
        self.upper = np.minimum(centre + supports[hulls.up] + 1, hulls.grid.shape).tolist()

    def cells_in(self, box: Box) -> tuple[Box, Array]:
        """The part of `box` around the region, in the box's own indices, and a mask on it."""
        cells, rows = [], []
        for low, high, part in zip(self.lower, self.upper, box, strict=True):
            start, stop = max(low, part.start), min(high, part.stop)
            cells.append(slice(start - part.start, stop - part.start))
            rows.append(slice(start - low, stop - low))
        ends, x = self._rows[:, *rows[:-1]], np.arange(start, stop)
        return tuple(cells), (ends[0] <= x) & (x <= ends[1])

    @cached_property
    def _rows(self) -> Array:
        """[2, z, y, 1]: the first and the last x of each row."""
        toward, centre = directions(len(self._centre)), self._centre
        shape = np.subtract(self.upper, self.lower)[:-1]
        rows = (
            np.indices(shape).reshape(len(shape), shape.prod()) + (self.lower - centre)[:-1, None]
        )
        slack = self._supports[:, None] - toward[:, :-1] @ rows.astype(float)  # [direction, row]
        left, right = (slack[toward[:, -1] == sign].min(axis=0) for sign in (-1, 1))
        missed = (slack[toward[:, -1] == 0] < 0).any(axis=0)
        ends = centre[-1] + np.array([-left, np.where(missed, -left - 1, right)], int)
        return np.asarray(ends.reshape(2, *shape, 1))


class Move(NamedTuple):
    components: tuple[int, int]
    regions: list[Region]


class Swaps:
    """Carries out moves, in their order, on u[component, *box] for any box."""

    def __init__(self, moves: Sequence[Move]) -> None:
        self._regions = [(move, region) for move in moves for region in move.regions]
        self._lower = np.array([region.lower for _, region in self._regions])
        self._upper = np.array([region.upper for _, region in self._regions])

    def __call__(self, box: Box, u: Array) -> None:
        starts, stops = np.transpose([(part.start, part.stop) for part in box])
        met = np.flatnonzero(((self._lower < stops) & (self._upper > starts)).all(axis=1))
        for move, found in groupby((self._regions[at] for at in met), lambda each: each[0]):
            # All is read before any is written, since the regions of one move may overlap.
            writes = []
            for _, region in found:
                cells, mask = region.cells_in(box)
                one, other = (u[k, *cells] for k in move.components)
                writes += [(one, other.copy(), mask), (other, one.copy(), mask)]
            for target, values, mask in writes:
                np.copyto(target, values, where=mask)


class Colouring:
    """The member of each grain. A grain has one hull for each of its connected parts.

    `grains` gives each hull's grain, and `members` each grain's member, counted from 0.
    """

    def __init__(
        self, hulls: Hulls, grains: Array, members: Array, places: range, safe_gap: float
    ) -> None:
        self._hulls, self._grains, self._places, self._safe = hulls, grains, places, safe_gap
        self.members = members.copy()
        self.moves: list[Move] = []
        self._by_grain = np.argsort(grains, kind="stable")
        self._starts = np.searchsorted(grains[self._by_grain], np.arange(len(members) + 1))
        self._horizon = 2 * _MARGIN * safe_gap
        self._near: dict[int, tuple[Pairs, Array]] = {}
        self._rooms: dict[int, Array] = {}
        self._has_fields = True

    def conflicts(self) -> Iterator[tuple[float, int, int]]:
        """The gap and the grains of each pair that is too close, from the closest on."""
        pairs = self._hulls.near_within(self.members[self._grains], self._safe)
        smaller, larger = self._grains[pairs.second], self._grains[pairs.first]
        found = zip(pairs.gaps.tolist(), smaller.tolist(), larger.tolist(), strict=True)
        return iter(sorted(each for each in found if each[1] != each[2]))

    def separate(self, has_fields: bool = True) -> tuple[float, int, int] | None:
        """Moves grains apart, and gives the closest pair that is still too close.

        Before the fields are loaded, no move is recorded, and grains that touch can be parted.
        """
        self._has_fields, cell = has_fields, self._hulls.spacing.min()
        conflicts = list(self.conflicts())
        for gap, *pair in conflicts:
            if self.members[pair[0]] != self.members[pair[1]]:
                continue
            # If the safe gap cannot be had, any clearly wider one is worth a move.
            needs = (self._safe, (self._safe + gap) / 2, max(gap, 0) + cell / 2)
            for need, move, grain in product(needs, (self._move_to_free, self._displace), pair):
                if need > gap and self._can_move(grain) and move(grain, need):
                    break
        return min(filter(None, map(self._conflict_of, list(self._near))), default=None)

    def enough_members(self) -> int:
        """A count that keeps these grains apart as they grow: one more than a greedy colouring's.

        It takes a connected sample in random order, as the moves will find the members taken.
        """
        close: dict[int, list[int]] = {}
        waiting = deque(range(len(self.members)))
        found: deque[int] = deque()
        while (found or waiting) and len(close) < _MOST_COLOURED:
            if (grain := (found or waiting).popleft()) not in close:
                pairs, others = self._neighbours(grain)
                close[grain] = others[pairs.gaps < self._safe].tolist()
                found += close[grain]
        taken: dict[int, int] = {}
        for grain in np.random.default_rng(0).permutation(list(close)).tolist():
            used = {taken.get(other) for other in close[grain]}
            taken[grain] = next(member for member in range(len(used) + 1) if member not in used)
        return min(max(taken.values(), default=0) + 2, len(self.members))

    def _move_to_free(self, grain: int, need: float) -> bool:
        member = self._free_member(grain, need)
        if member is not None:
            self._move(grain, member)
        return member is not None

    def _displace(self, grain: int, need: float) -> bool:
        """Frees a member by moving its few grains nearby to others."""
        pairs, others = self._neighbours(grain)
        close = np.unique(others[pairs.gaps < need])
        counts = np.bincount(self.members[close], minlength=len(self._places))
        for member in np.lexsort((-self._room(grain), counts)).tolist():
            if counts[member] > _MOST_DISPLACED:
                break
            in_the_way = close[self.members[close] == member].tolist()
            if member != self.members[grain] and all(
                self._can_move(each) and self._free_member(each, need) is not None
                for each in in_the_way
            ):
                if all(self._move_to_free(each, need) for each in in_the_way):
                    self._move(grain, member)
                    return True
                return False
        return False

    def _free_member(self, grain: int, need: float) -> int | None:
        room = self._room(grain).copy()
        room[self.members[grain]] = -np.inf
        return int(room.argmax()) if room.max() >= need else None

    def _can_move(self, grain: int) -> bool:
        """No plane parts it from a grain of its member whose hull overlaps its own."""
        return not self._has_fields or self._room(grain)[self.members[grain]] > 0

    def _move(self, grain: int, member: int) -> None:
        pairs, others = self._neighbours(grain)
        old = int(self.members[grain])
        if self._has_fields:
            kept_out = pairs.only((self.members[others] == old) | (self.members[others] == member))
            regions = [
                image for hull in self._hulls_of(grain) for image in self._images(hull, kept_out)
            ]
            self.moves.append(Move((self._places[old], self._places[member]), regions))
        self.members[grain] = member
        for other in others.tolist():
            self._rooms.pop(other, None)

    def _images(self, hull: int, kept_out: Pairs) -> Iterator[Region]:
        hulls = self._hulls
        supports, centre = hulls.region(hull, _MARGIN * self._safe, kept_out), hulls.centres[hull]
        lowest = -((centre + supports[hulls.up]) // hulls.periods)
        highest = (
            np.subtract(hulls.grid.shape, 1) - centre + supports[hulls.down]
        ) // hulls.periods
        for image in product(*map(range, lowest, highest + 1)):
            yield Region(hulls, centre + image * hulls.periods, supports)

    def _conflict_of(self, grain: int) -> tuple[float, int, int] | None:
        pairs, others = self._near[grain]
        gaps = np.where(self.members[others] == self.members[grain], pairs.gaps, np.inf)
        if not (gaps < self._safe).any():
            return None
        return float(gaps.min()), grain, int(others[gaps.argmin()])

    def _room(self, grain: int) -> Array:
        """The gap to the nearest other grain of each member, up to the horizon."""
        if grain not in self._rooms:
            pairs, others = self._neighbours(grain)
            self._rooms[grain] = np.full(len(self._places), self._horizon)
            np.minimum.at(self._rooms[grain], self.members[others], pairs.gaps)
        return self._rooms[grain]

    def _neighbours(self, grain: int) -> tuple[Pairs, Array]:
        """Its pairs with other grains, and which those are."""
        if grain not in self._near:
            pairs = self._hulls.near(self._hulls_of(grain), self._horizon)
            pairs = pairs.only(self._grains[pairs.second] != grain)
            self._near[grain] = pairs, self._grains[pairs.second]
        return self._near[grain]

    def _hulls_of(self, grain: int) -> Array:
        return self._by_grain[self._starts[grain] : self._starts[grain + 1]]
