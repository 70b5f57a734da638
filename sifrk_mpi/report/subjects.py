"""What the report draws of each stored field: its values, or a family's grains."""

import re
import tomllib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.colors import to_hex

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.output.results import Results, Snapshot
from sifrk_mpi.report import pictures
from sifrk_mpi.report.markup import Html, note, tag

FEW_MEMBERS = 3  # such a family may be a vector, so each member is drawn too
_SAMPLED_CELLS, _SAMPLED_FRAMES = 64, 5

Cells = tuple[int | slice, ...] | int
"""An index, or else the most cells along each axis of a thinned volume."""


@dataclass(frozen=True)
class Values:
    field: str
    limits: tuple[float, float]
    member: int | None = None
    outside = " Dark cells lie outside the domain."

    @property
    def name(self) -> str:
        return self.field if self.member is None else f"{self.field}[{self.member + 1}]"

    def read(self, frame: Snapshot, cells: Cells) -> Array:
        return _read(frame[self.field], () if self.member is None else (self.member,), cells)

    def png(self, frame: Snapshot, cells: Cells) -> bytes:
        return pictures.slice_png(self.read(frame, cells), self.limits)

    def legend(self) -> Html:
        stops = ",".join(to_hex(pictures.COLOURS(place)) for place in np.linspace(0, 1, 11))
        bar = tag("span", style=f"background:linear-gradient(to right,{stops})")
        low, high = self.limits
        return tag("p", f"{self.name} = {low:.4g}", bar, f"{high:.4g}", class_="colour-bar")


@dataclass(frozen=True)
class Grains:
    field: str
    level: float | None = None
    """Below this Σ |member| a cell is in no grain. None if a stored dataset holds the numbers."""
    numbered: str | None = None
    """The dataset with the grains' lasting numbers, if any. Else grains go by their members."""
    outside = " Pale cells lie outside the domain, or in no grain."

    @property
    def name(self) -> str:
        return self.field

    @property
    def meaning(self) -> str:
        return "grain's number" if self.numbered else "leading member"

    def read(self, frame: Snapshot, cells: Cells) -> Array:
        """Each cell's grain or member, and NaN where it has none."""
        numbers, solid = self.numbers(frame, cells)
        return np.where(solid > 0, numbers, np.nan)

    def numbers(self, frame: Snapshot, cells: Cells) -> tuple[Array, Array]:
        """Each cell's grain or member, and a field that is positive within grains."""
        if self.level is None:
            numbers = _read(frame[self.numbered or self.field], (), cells)
            return numbers, np.where(np.isnan(numbers), np.float32(-1), np.float32(1))
        stored = frame[self.field]
        total = best = leaders = np.zeros(())
        for member in range(stored.shape[0]):
            size = np.abs(_read(stored, (member,), cells))
            leaders = np.where(size > best, member + 1, leaders)
            total, best = total + size, np.maximum(best, size)
        return leaders, np.nan_to_num(total) - self.level

    def png(self, frame: Snapshot, cells: Cells) -> bytes:
        return pictures.grains_png(self.read(frame, cells))

    def legend(self) -> Html:
        return note(f"{self.name}: the colour tells the {self.meaning}.")


Subject = Values | Grains


def subjects(results: Results, frames: Sequence[Snapshot]) -> Iterator[Subject]:
    """What to draw of each field in the newest frame."""
    formulas = _stored_formulas(results)
    for name in frames[-1].fields:
        formula = "".join(str(formulas.get(name, name)).split())
        stored = frames[-1][name]
        if re.fullmatch(r"argmax\([^()]*(\([^()]*\)[^()]*)*\)", formula):
            yield Grains(name)
        elif re.fullmatch(r"grain\([^()]*\)", formula):
            yield Grains(name, numbered=name)
        elif formula not in results.fields:
            yield Values(name, _not_empty(*_sampled_range(name, holding(frames, name))))
        elif stored.ndim == results.grid.ndim:
            yield Values(name, _limits(results.fields[formula]))
        else:
            field = results.fields[formula]
            members = range(stored.shape[0] if stored.shape[0] <= FEW_MEMBERS else 0)
            if all(f"grain({name})" in frame.grains for frame in frames):
                yield Grains(name, numbered=f"grain({name})")
            else:
                yield Grains(name, max(map(abs, field["bounds"])) / 2)
            yield from (Values(name, _limits(field), member) for member in members)


def holding(frames: Sequence[Snapshot], *fields: str) -> list[Snapshot]:
    """The frames like the newest. A resume may have changed the stored fields, or the plane."""
    alike = (frame for frame in frames if frame.plane == frames[-1].plane)
    return [frame for frame in alike if set(fields) <= set(frame.fields)]


def spread(frames: Sequence[Snapshot], most: int) -> list[Snapshot]:
    """Up to `most` evenly spread frames, with the first and the last among them."""
    return [frames[round(i)] for i in np.linspace(0, len(frames) - 1, min(len(frames), most))]


def _read(stored: Snapshot, member: tuple[int, ...], cells: Cells) -> Array:
    if isinstance(cells, int):
        return pictures.read_volume(stored, cells, *member)
    return np.asarray(stored[*member, *cells])


def _stored_formulas(results: Results) -> dict[str, Any]:
    try:
        return dict(tomllib.loads(results.case_text)["output"]["fields"])
    except (ValueError, KeyError, TypeError):
        return {}


def _limits(field: dict[str, Any]) -> tuple[float, float]:
    (low, high), (least, most) = field["bounds"], field["extremes"]
    if field["bounds_claimed"]:
        rounding = 1e-4 * (high - low)
        least = least if least < low - rounding else low
        most = most if most > high + rounding else high
    return _not_empty(least, most)


def _sampled_range(name: str, frames: Sequence[Snapshot]) -> tuple[float, float]:
    cells = tuple(pictures.thinned(n, _SAMPLED_CELLS) for n in frames[-1][name].shape)
    values = np.stack([frame[name][cells] for frame in spread(frames, _SAMPLED_FRAMES)])
    values = values[np.isfinite(values)]
    return (float(values.min()), float(values.max())) if values.size else (0, 0)


def _not_empty(low: float, high: float) -> tuple[float, float]:
    return (low, high) if low < high else (low - 1, high + 1)
