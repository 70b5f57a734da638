"""Initial data from a file: its shape against the grid's, and its labels into values."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sifrk_mpi.errors import InputError
from sifrk_mpi.initial.field import InitialField, Values, box_shape, finite, interval
from sifrk_mpi.initial.formats import Hdf5, Raw, Stored
from sifrk_mpi.initial.random import check_noise
from sifrk_mpi.initial.tiff import TIFF_MARKS, open_tiff
from sifrk_mpi.model.grid import Box
from sifrk_mpi.text import brief, nearest


@dataclass(frozen=True)
class File:
    """A `.npy` file, an HDF5 dataset or a TIFF stack, indexed [z, y, x].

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
    background: int | str | None = None
    noise: float = 0.0
    seed: int | None = None

    def __post_init__(self) -> None:
        check_noise(self.noise, self.seed)
        if self.map is not None and self.rescale is not None:
            raise InputError("give either map or rescale, not both", "initial.map")
        if self.rescale is not None:
            object.__setattr__(self, "rescale", interval(self.rescale, "initial.rescale"))
        if self.map is not None:
            numbers = [*self.map, *self.map.values()] if isinstance(self.map, Mapping) else []
            if not numbers or not all(
                isinstance(n, Real) and np.isfinite(float(n)) for n in numbers
            ):
                cause = f"needs a finite number for each label, not {brief(self.map)}"
                raise InputError(cause, "initial.map")


class FileField(InitialField):
    def __init__(self, file: File, shape: tuple[int, ...]) -> None:
        self.rescale = file.rescale
        self._file = file
        self._shape = shape
        with _reading(file):
            self._stored = _open_stored(Path(file.path), file.dataset)
        try:
            check_shape(self._stored.shape, shape, str(file.path), "initial.file")
        except InputError:
            self.close()
            raise

    def read(self, box: Box) -> Values:
        shape = box_shape(box)
        if 0 in shape:
            return np.empty(shape)
        # The file may have axes of length one that the grid lacks, or the other way round.
        parts = (part for part, length in zip(box, self._shape, strict=True) if length > 1)
        stored_box = tuple(next(parts) if n > 1 else slice(0, 1) for n in self._stored.shape)
        with _reading(self._file):
            stored = self._stored.read(stored_box).reshape(shape)
        values = finite(stored, box, str(self._file.path), "initial.file")
        return self._mapped(values, stored.dtype, self._file.map) if self._file.map else values

    def close(self) -> None:
        self._stored.close()

    def _mapped(self, found: Values, dtype: np.dtype[Any], table: Mapping[float, float]) -> Values:
        labels = np.array(sorted(table), dtype=float)
        values: Values = np.array([table[label] for label in sorted(table)], dtype=float)
        if dtype.kind == "f":
            labels = labels.astype(dtype).astype(float)  # 0.1 as the file rounds it
        index = np.searchsorted(labels[:-1], found)
        unmapped = labels[index] != found
        if unmapped.any():
            raise InputError(
                f"{self._file.path} holds the labels {_listed(np.unique(found[unmapped]))}, but map"
                f" has only {_listed(labels)}; add them, or use rescale for grey values",
                "initial.map",
            )
        return values[index]


def file_geometry(file: File) -> tuple[tuple[int, ...], tuple[float, ...] | None]:
    """The points along x, y, z, and the voxel's size if the file records it."""
    with _reading(file):
        stored = _open_stored(Path(file.path), file.dataset)
    stored.close()
    return stored.shape[::-1], None


def check_shape(found: tuple[int, ...], shape: tuple[int, ...], origin: str, key: str) -> None:
    """Refuse data that does not fit the grid. Extra axes of length one do no harm."""
    same_cells = [n for n in found if n != 1] == [n for n in shape if n != 1]
    if found == shape or (len(found) != len(shape) and same_cells):
        return
    axes = ", ".join("zyx"[-len(shape) :])
    advice = f"; to use it, set grid.points = {list(found[::-1])}" if 1 <= len(found) <= 3 else ""
    raise InputError(
        f"{origin} has the shape {found}, but the grid has [{axes}] = {shape}{advice}", key
    )


def _open_stored(path: Path, dataset: str | None) -> Stored:
    """The reader for a file, chosen by its contents rather than its name."""
    if path.is_dir():
        cause = f"{path} is a folder; name one file, such as a snapshot or a multi-page TIFF"
        raise InputError(cause, "initial.file")
    if not path.exists() and path.parent.is_dir():
        names = sorted(other.name for other in path.parent.iterdir())
        hint = nearest(path.name, names)
        raise InputError(f"{path} does not exist" + f"; {hint}" * ("?" in hint), "initial.file")
    with path.open("rb") as file:
        mark = file.read(6)
    if mark != b"\x93NUMPY" and not mark.startswith(TIFF_MARKS):
        return Hdf5(path, dataset)
    if dataset is not None:
        raise InputError(f"only HDF5 files have datasets, and {path} is none", "initial.dataset")
    if mark.startswith(TIFF_MARKS):
        return open_tiff(path)
    array = np.load(path, mmap_mode="r")
    return Raw(path, array.dtype, array.shape, array.offset, not array.flags.c_contiguous)


@contextmanager
def _reading(file: File) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each format and each codec has its own errors for a damaged file
        cause = getattr(error, "strerror", None) or f"it seems damaged or cut short ({error})"
        raise InputError(f"{file.path} cannot be read: {cause}", "initial.file") from None


def _listed(labels: NDArray[Any], most: int = 8) -> str:
    return ", ".join(f"{label:.10g}" for label in labels[:most]) + ", ..." * (len(labels) > most)
