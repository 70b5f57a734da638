"""What a file is to hold: which fields, in which precision, on which cells."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sifrk_mpi.analysis.derivatives import Derivatives
from sifrk_mpi.core.arrays import Array, Box, Reader, box_shape
from sifrk_mpi.formula.tree import Node, evaluate
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.model.grid import AXES


class Piece(NamedTuple):
    """Part of a dataset. It may be empty."""

    dataset: int
    box: Box
    values: Array


@dataclass(frozen=True)
class Contents:
    problem: Equations
    dtype: np.dtype[Any]
    formulas: Mapping[str, Node] | None = None
    """Stored in place of the fields."""
    plane: tuple[int, int] | None = None
    """The axis (0 is x) and the index of the one layer of cells that is stored."""
    grains: Sequence[str] = ()
    """Variables such as grain(eta) that are stored: by `formulas`, or else after the fields."""

    @cached_property
    def derivatives(self) -> Derivatives:
        formulas = (self.formulas or {}).items()
        return Derivatives(self.problem, {f"output.fields.{name}": tree for name, tree in formulas})

    @property
    def version(self) -> int:
        return 2 if self.formulas else self.problem.view.format_version

    @property
    def region(self) -> Box:
        parts = [slice(0, n) for n in self.problem.grid.points]
        if self.plane:
            axis, index = self.plane
            parts[axis] = slice(index, index + 1)
        return tuple(reversed(parts))

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of the datasets, by name."""
        cells, problem = box_shape(self.region), self.problem
        if self.formulas:
            return dict.fromkeys(self.formulas, cells)
        return {
            name: (len(places), *cells) if name in problem.families else cells
            for name, places in problem.fields.items()
        } | dict.fromkeys(self.grains, cells)

    @property
    def bytes(self) -> int:
        return sum(map(math.prod, self.shapes.values())) * self.dtype.itemsize

    @property
    def attributes(self) -> dict[str, Any]:
        grid = self.problem.grid
        lower, upper = list(grid.lower), list(grid.upper)
        more: dict[str, Any] = {}
        if self.version > 1:
            more["fields"] = np.array(
                [name.encode() for name in self.formulas or self.problem.fields]
            )
        if self.grains and not self.formulas:
            more["grains"] = np.array([name.encode() for name in self.grains])
        if self.plane:
            axis, index = self.plane
            cell = (grid.lower[axis] + (index + part) * grid.spacing[axis] for part in (0, 0.5, 1))
            lower[axis], centre, upper[axis] = cell
            more |= {"axis": np.bytes_(AXES[axis]), "index": index, "position": centre}
        return more | {
            "format_version": self.version,
            "points": box_shape(self.region)[::-1],
            "lower": lower,
            "upper": upper,
            "spacing": grid.spacing,
            "boundary": np.array(["/".join(dict.fromkeys(pair)) for pair in grid.kinds], "S"),
        }

    def losses(self, figures: Mapping[str, Sequence[float]]) -> Iterator[str]:
        """Warnings of fields, given by their extremes, that lie beyond the stored precision."""
        least, most = float(np.finfo(self.dtype).tiny), float(np.finfo(self.dtype).max)
        for name, values in figures.items():
            size = max(map(abs, values))
            if self.dtype == np.float32 and size and not least < size < most:
                span = f"{least:.0e} to {most:.0e}"
                yield f"{name} is outside the range of float32, {span}, in which it is stored"

    def pieces(
        self, box: Box, values: Array, time: float, readers: Mapping[str, Reader]
    ) -> Iterator[Piece]:
        """What values[component, z, y, x] in `box` add to each dataset in turn.

        `readers` give the `grains` and the `derivatives`.
        """
        kept = tuple(map(_overlap, box, self.region))
        cells = _within(kept, self.region)
        numbers = {name: readers[name](box)[_within(kept, box)] for name in self.grains}
        numbers |= {name: readers[name](kept) for name in self.derivatives.names}
        own = values[:, *_within(kept, box)]
        stored = self._stored(kept, own, time, numbers)
        outside = None if self.problem.grid.domain is None else np.isnan(own[0])
        for number, field in enumerate(stored):
            if outside is not None:
                field = np.where(outside, np.nan, field)
            members = (slice(0, len(field)),) if field.ndim > len(box) else ()
            with np.errstate(over="ignore"):
                converted = np.ascontiguousarray(field, self.dtype)
            yield Piece(number, (*members, *cells), converted)

    def _stored(
        self, box: Box, values: Array, time: float, numbers: Mapping[str, Array]
    ) -> Iterator[Array]:
        problem = self.problem
        if not self.formulas:
            yield from problem.by_field(values).values()
            yield from numbers.values()
            return
        known: dict[str, Any] = dict(zip(AXES, problem.grid.coordinates(box), strict=False), t=time)
        known |= {each.name: part for each, part in zip(problem.components, values, strict=True)}
        for formula in map(self.derivatives.pointwise, self.formulas.values()):
            yield np.broadcast_to(evaluate(formula, {**known, **numbers}), box_shape(box))


def _overlap(part: slice, other: slice) -> slice:
    start = max(part.start, other.start)
    return slice(start, max(start, min(part.stop, other.stop)))


def _within(box: Box, outer: Box) -> Box:
    pairs = zip(box, outer, strict=True)
    return tuple(slice(part.start - each.start, part.stop - each.start) for part, each in pairs)
