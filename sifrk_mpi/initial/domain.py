"""The cells to solve in, read box by box: those that meet a condition, or that have some labels."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np

from sifrk_mpi.core.arrays import Array, Box, box_shape, pieces
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief, choose
from sifrk_mpi.formula.expression import parse
from sifrk_mpi.initial.field import Gather, InitialField, first_cell
from sifrk_mpi.initial.files import File, FileField, opened
from sifrk_mpi.initial.grains.members import BACKGROUND
from sifrk_mpi.initial.labels import MISSING, Label, Labels, label, listed_labels, number_of
from sifrk_mpi.initial.view import distortion
from sifrk_mpi.model.grid import AXES, Grid, listed

KEY = "grid.domain"
_FILE_KEYS = ("file", "labels", "dataset", "channel", "frame", "axes")
_FILE_ENDING = re.compile(r"\.[a-z]\w+$", re.IGNORECASE)
_PIECE_CELLS = 2**20
_SHOWN_LABELS = 9


class Domain:
    """Reading is not collective, and any box may be read at any time."""

    def __init__(self, grid: Grid, warnings: Sequence[str], working_bytes: int) -> None:
        self._shape, self.working_bytes = grid.shape, working_bytes
        self.warnings = tuple(f"{KEY}: {text}" for text in warnings)
        self._seen: set[float] = set()
        """Values that the source is known to hold."""
        self._cached = lru_cache(maxsize=1)(self._read_ends)  # All components read the same box.

    def inside(self, box: Box) -> Array:
        return self._cached(tuple((part.start, part.stop) for part in box))

    def survey(self, boxes: Sequence[Box], gather: Gather) -> list[Box]:
        """Collective: those of this rank's `boxes` that have cells inside.

        It refuses a domain without cells, and a label that the file lacks.
        """
        occupied, fault = [], None
        try:
            occupied = [box for box in boxes if self.inside(box).any()]
        except InputError as error:  # The other ranks must not wait for this one.
            fault = error
        except Exception as error:
            fault = InputError(f"cannot be evaluated: {type(error).__name__}: {error}", KEY)
        cells = sum(math.prod(box_shape(box)) for box in boxes)
        faults, counts, seen = zip(*gather((fault, cells, self._seen)), strict=True)
        if fault := next(filter(None, faults), None):
            raise fault
        self._seen.update(*seen)
        if sum(counts) < math.prod(self._shape):  # A sample cannot show that something is absent.
            for box in pieces(self._shape, _PIECE_CELLS):
                if occupied and not self._refusal():
                    break
                occupied += [box] if self.inside(box).any() else []
        if refusal := self._refusal():
            raise refusal
        return occupied

    def close(self) -> None:
        raise NotImplementedError

    def _read_ends(self, ends: tuple[tuple[int, int], ...]) -> Array:
        box = tuple(slice(*pair) for pair in ends)
        with as_domain():
            return np.zeros(box_shape(box), bool) if 0 in box_shape(box) else self._read(box)

    def _read(self, box: Box) -> Array:
        raise NotImplementedError

    def _refusal(self) -> InputError | None:
        """Of a domain that holds no more than has been seen."""
        raise NotImplementedError


class Condition(Domain):
    """The cells where `truth` is 1. It is 0 in all others."""

    def __init__(self, truth: InitialField, grid: Grid) -> None:
        warnings = [text.partition(": ")[2] for text in truth.warnings]
        super().__init__(grid, warnings, truth.working_bytes)
        self._truth = truth

    def close(self) -> None:
        self._truth.close()

    def _read(self, box: Box) -> Array:
        values = self._truth.read(box)
        inside = np.asarray(values == 1)
        if (other := ~inside & (values != 0)).any():
            raise InputError(
                f"must be true or false, but is {values[other][0]:g} in {first_cell(other, box)};"
                ' give a condition such as "x < 0.5", or a file with its labels',
                KEY,
            )
        if inside.any():
            self._seen.add(1)
        return inside

    def _refusal(self) -> InputError | None:
        cause = "holds at no cell's centre, so there is nothing to solve"
        advice = "compare it with grid.lower, grid.upper and the size of a cell"
        return None if self._seen else InputError(f"{cause}; {advice}", KEY)


class Labelled(Domain):
    """The cells of a file that have one of the labels in its `map`."""

    def __init__(self, file: File, grid: Grid) -> None:
        with opened(file, "domain", grid.shape, False) as view:
            warnings = [*view.warnings, *distortion(view.spatial, grid)]
            self._dtype = view.read((slice(0, 1),) * grid.ndim, 0).dtype
        super().__init__(grid, [f"{file.path} {w}" for w in warnings], FileField.working_bytes)
        self._path, self._view = file.path, view
        self._labels = Labels(str(file.path), {MISSING: BACKGROUND}, True)
        self._wanted = {
            each: BACKGROUND if each == MISSING else number_of(each, self._dtype)
            for each in file.map or ()
        }

    def close(self) -> None:
        self._view.close()

    def _read(self, box: Box) -> Array:
        found = self._labels.values(self._view.read(box, 0), box)
        inside = np.zeros(found.shape, bool)
        for number in self._wanted.values():
            inside |= (is_there := found == number)
            if is_there.any():
                self._seen.add(number)
        if self._lacking() and len(self._seen) < _SHOWN_LABELS:  # for the refusal
            self._seen.update(np.unique(found)[:_SHOWN_LABELS].tolist())
        return inside

    def _lacking(self) -> list[Label]:
        return [each for each, number in self._wanted.items() if number not in self._seen]

    def _refusal(self) -> InputError | None:
        if not (lacking := self._lacking()):
            return None
        numbers = np.array(sorted(self._seen - {BACKGROUND}))
        as_colours = isinstance(lacking[0], str) and lacking[0] != MISSING
        held = listed_labels(numbers, self._dtype, as_colours or bool((numbers < 0).any()))
        shown = lacking[0] if isinstance(lacking[0], str) else f"{lacking[0]:.10g}"
        cause = f"{self._path} has no cell with the label {shown}; it holds {held or 'no values'}"
        return InputError(cause, f"{KEY}.labels")


def check_domain(grid: Grid, parameters: Mapping[str, Any]) -> None:
    """As far as that opens no file."""
    if isinstance(given := grid.domain, Mapping):
        labelled_file(given)
    elif isinstance(given, str) and _FILE_ENDING.search(given):
        table = f'{{ file = "{given}", labels = [0] }}'
        raise InputError(f"needs a condition; for a file, give its labels too, as {table}", KEY)
    elif isinstance(given, str):
        parse(given, AXES[: grid.ndim], parameters, KEY)


def labelled_file(keys: Mapping[str, Any]) -> File:
    """The file that the keys of `grid.domain` describe. Its `map` holds their labels."""
    given = {choose(name, _FILE_KEYS, KEY): value for name, value in keys.items()}
    path, labels = given.pop("file", None), given.pop("labels", [])
    if path is None or not listed(labels):
        example = '{ file = "scan.tif", labels = [0] }'
        cause = f"needs a file and the labels of the cells to solve in, as {example}"
        raise InputError(f"{cause}, not {brief(dict(keys))}", KEY)
    with as_domain():
        table = {label(each, f"{KEY}.labels"): 1 for each in listed(labels)}
        return File(path, map=table, **given)


@contextmanager
def as_domain() -> Iterator[None]:
    """Errors about initial data, such as `initial.file`, get the domain's keys."""
    try:
        yield
    except InputError as error:
        section, _, name = (error.key or "").partition(".")
        if section != "initial":
            raise
        raise InputError(error.cause, f"{KEY}.{name}" if name in _FILE_KEYS else KEY) from None
