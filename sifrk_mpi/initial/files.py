"""Initial data from a file: the keys that describe it, and the fields that it gives."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from sifrk_mpi.core.arrays import Box, box_shape
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief
from sifrk_mpi.initial.field import Gather, InitialField, Values, interval
from sifrk_mpi.initial.formats import open_array
from sifrk_mpi.initial.formats.data_array import from_data_array
from sifrk_mpi.initial.formats.slices import names_slices, slice_files
from sifrk_mpi.initial.formats.stored_array import ReadOptions, file_error, read_errors
from sifrk_mpi.initial.grains.members import BACKGROUND, Grains
from sifrk_mpi.initial.labels import MISSING, Labels, checked_map, label, number_of, white
from sifrk_mpi.initial.random import check_noise
from sifrk_mpi.initial.view import GridView, distortion, points, voxel_size
from sifrk_mpi.model.grid import Grid


@dataclass(frozen=True)
class File:
    """An array or an image in a file, or a folder or a pattern of slices. See initial-data.md.

    `map` turns labels into values. `rescale` stretches the file's range onto an interval instead.
    """

    path: str | os.PathLike[str]
    dataset: str | None = None
    map: Mapping[Any, float] | None = None
    rescale: tuple[float, float] | None = None
    _: KW_ONLY
    channel: int | str | None = None
    frame: int | None = None
    axes: str | None = None
    grains: bool = False
    background: float | str | None = None
    noise: float = 0.0
    seed: int | None = None

    def __post_init__(self) -> None:
        for name, kinds, wanted in (
            ("path", str | os.PathLike, "a path"),
            ("dataset", str | None, "a name"),
            ("channel", Integral | str | None, "a number from 0, or a name"),
            ("frame", Integral | None, "a number from 0, or -1 for the last"),
            ("grains", bool, "true or false"),
        ):
            value = getattr(self, name)
            if not isinstance(value, kinds) or isinstance(value, bool) != (kinds is bool):
                key = "initial.file" if name == "path" else f"initial.{name}"
                raise InputError(f"needs {wanted}, not {brief(value)}", key)
        check_noise(self.noise, self.seed)
        if self.map is not None and self.rescale is not None:
            raise InputError("give either map or rescale, not both", "initial.map")
        if self.grains and (self.map is not None or self.rescale is not None):
            cause = "takes the labels as they are; remove map and rescale"
            raise InputError(cause, "initial.grains")
        if self.rescale is not None:
            object.__setattr__(self, "rescale", interval(self.rescale, "initial.rescale"))
        if self.map is not None:
            checked_map(self.map)
        if self.background is not None:
            label(self.background, "initial.background")
            if not self.grains:
                raise InputError("goes with grains = true", "initial.background")
        if self.axes is not None:
            letters = re.sub(r"[\s,]", "", str(self.axes).lower())
            if not letters or len(set(letters) & set("xyzct")) != len(letters):
                cause = "needs one of x, y, z, c (channels) and t (frames) for each stored axis"
                raise InputError(f'{cause}, as "xyz", not {brief(self.axes)}', "initial.axes")
            object.__setattr__(self, "axes", letters)

    @property
    def paths(self) -> list[Path]:
        """The file, or the slices in a folder or of a pattern."""
        path = Path(self.path)
        return sorted(slice_files(path)) if names_slices(path) else [path]


def file_geometry(
    file: File, field: str = "u", family: bool = False
) -> tuple[tuple[int, ...], tuple[float, ...] | None]:
    """The points along x, y, z, and the voxel's size if the file records all of it.

    `field` names the dataset to take by default.
    """
    with opened(file, field, None, family and not file.grains) as view:
        view.close()
    counts = points(view.spatial)
    sizes = voxel_size(view.spatial)[: len(counts)]
    return counts, tuple(size for size in sizes if size) if all(sizes) else None


def open_file(file: File, grid: Grid, field: str = "u", members: int = 0) -> list[InitialField]:
    """One field, or one for each of a family's `members`. They share the open file.

    Without `map`, a field's `read` gives the file's own labels, box by box.
    """
    with opened(file, field, grid.shape, members > 0 and not file.grains) as view:
        fields = [FileField(file, view, k) for k in _members(file, view, grid, members)]
        return Grains(fields[0], grid, members).fields() if file.grains else [*fields]


def open_data_array(array: Any, grid: Grid, members: int, noise: float) -> list[InitialField]:
    """An xarray DataArray, as `open_file` would give its NetCDF file."""
    file = File("the array", noise=noise)
    with _in_memory():
        stored = from_data_array(str(file.path), array)
        view = GridView(stored, str(file.path), ReadOptions(), grid.shape, members > 0)
        return [_DataArrayField(file, view, k) for k in _members(file, view, grid, members)]


def _members(file: File, view: GridView, grid: Grid, members: int) -> range:
    """Those to read. Checks the view against the grid and the family, and adds to its warnings."""
    view.warnings += distortion(view.spatial, grid)
    if view.members not in (None, members):
        raise file_error(file.path, f"holds {view.members} members, but the family has {members}")
    if members > 1 and not (view.members or file.grains or file.noise):
        view.warnings.append(
            "holds one field, so all members start alike; for labels, add grains = true"
        )
    return range(1 if file.grains else max(1, members))


@contextmanager
def opened(
    file: File, field: str, shape: tuple[int, ...] | None, family: bool
) -> Iterator[GridView]:
    """The file stays open, unless something fails."""
    given = [*(file.map or ()), *([] if file.background is None else [file.background])]
    labels = tuple(each for each in (label(g, "initial.map") for g in given) if each != MISSING)
    options = ReadOptions(
        file.dataset, field, labels, file.grains, file.axes, file.channel, file.frame
    )
    with ExitStack() as on_failure:
        with read_errors(file.path):
            stored = open_array(Path(file.path), options)
        on_failure.callback(stored.close)
        yield GridView(stored, str(file.path), options, shape, family)
        on_failure.pop_all()


class FileField(InitialField):
    working_bytes = 72 * 2**20  # a format's libraries, its cache or mapped window, and the labels

    def __init__(self, file: File, view: GridView, member: int) -> None:
        self.rescale = file.rescale
        self.warnings = tuple(f"initial.file: {file.path} {each}" for each in view.warnings)
        self._file, self._view, self._member = file, view, member
        table = checked_map(file.map) if file.map else {}
        self._background = None
        if file.background is not None:
            self._background = label(file.background, "initial.background")
            table = {MISSING: BACKGROUND}
        self._labels = Labels(str(file.path), table, file.grains)

    def prepare(self, boxes: Sequence[Box], gather: Gather) -> None:
        if self._view.samples not in (2, 4):
            return
        is_translucent = False
        with suppress(InputError):  # it comes up again when the values are read
            for alpha in (self._view.read(box, self._member)[..., -1] for box in boxes):
                is_translucent |= bool(((alpha > 0) & (alpha < white(alpha.dtype))).any())
        if any(gather(is_translucent)):
            self.warnings += (
                f"initial.file: {self._file.path} is partly transparent, and is read as if it were"
                ' opaque; channel = "alpha" reads its opacity instead',
            )

    def read(self, box: Box) -> Values:
        if 0 in box_shape(box):
            return np.empty(box_shape(box))
        stored, outside = self._view.read(box, self._member), self.outside(box)
        values = self._labels.values(stored, box, outside)
        if outside is not None and self._file.grains:
            values[outside] = BACKGROUND
        if self._background is not None and self._background != MISSING:
            values[values == number_of(self._background, stored.dtype)] = BACKGROUND
        return values

    def close(self) -> None:
        self._view.close()


class _DataArrayField(FileField):
    working_bytes = 0

    def __init__(self, file: File, view: GridView, member: int) -> None:
        super().__init__(file, view, member)
        self.warnings = tuple(f"initial: {file.path} {_for_xarray(w)}" for w in view.warnings)

    def read(self, box: Box) -> Values:
        with _in_memory():
            return super().read(box)


@contextmanager
def _in_memory() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(_for_xarray(error.cause), "initial") from None


def _for_xarray(message: str) -> str:
    """An array in memory has none of a file's keys, so advice to give them is replaced."""
    advice = r"[;,] (choose one|say it|or if it is|or give them|if |for labels|did you|a grid has)"
    message, *dropped = re.split(advice, message, maxsplit=1)
    return f"{message}; adapt it with xarray's isel, rename or fillna" if dropped else message
