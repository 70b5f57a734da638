"""What every reader returns, and how it picks one of a file's arrays."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import permutations
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sifrk_mpi.core.arrays import Array, Reader
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief, nearest, plain

# Where the stored x and y point in the picture, by the Orientation tag of TIFF and EXIF.
ORIENTATIONS = {
    2: [[-1, 0], [0, 1]],
    3: [[-1, 0], [0, -1]],
    4: [[1, 0], [0, -1]],
    5: [[0, 1], [1, 0]],
    6: [[0, 1], [-1, 0]],
    7: [[0, -1], [-1, 0]],
    8: [[0, -1], [1, 0]],
}


class FileAxis(NamedTuple):
    length: int
    role: str = "?"
    """x, y, z, t, c for channels, s for grey or RGB with or without alpha, or ? if not recorded."""
    step: float | None = None
    unit: str = ""
    descending: bool = False
    names: tuple[str, ...] = ()
    """Of channels."""


@dataclass(frozen=True)
class StoredArray:
    axes: tuple[FileAxis, ...]
    read: Reader
    """Gives a box in the stored type; a masked array if cells may be missing."""
    close: Callable[[], object] = lambda: None
    warnings: tuple[str, ...] = ()
    """Each continues a sentence that starts with the file's name."""
    order_warning: str | None = None
    """Likewise, but dropped if the case gives `axes`."""
    palette: bytes = b""
    """RGB bytes, if the values are indices into a palette."""
    layer: FileAxis = FileAxis(1)  # noqa: RUF009 (it is immutable)
    """Of a single image: the distance to the next, if it records one."""
    parts: frozenset[Path] = frozenset()
    """The files that it joins, if it names others."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.length for axis in self.axes)


@dataclass(frozen=True)
class ReadOptions:
    """The keys of a case that say what to read from a file."""

    dataset: str | None = None
    field: str = "u"
    """The array to take if the case names none."""
    labels: tuple[float | str, ...] = ()
    """Numbers and colours."""
    grains: bool = False
    axes: str | None = None
    channel: int | str | None = None
    frame: int | None = None

    @property
    def colours(self) -> bool:
        return any(isinstance(label, str) for label in self.labels)

    def refuse_dataset(self, path: Path) -> None:
        if self.dataset is not None:
            raise file_error(path, "holds one array, which has no name; remove dataset", "dataset")

    def choose_dataset(self, path: Path, shapes: Mapping[str, Sequence[int]]) -> str:
        """The named array, or else the field's namesake, or else the only likely one."""
        wanted = self.dataset or self.field
        if wanted in shapes:
            return wanted
        for least in (
            () if self.dataset else (2, 1, 0)
        ):  # images come before vectors, and scalars last
            likely = [name for name in shapes if sum(n > 1 for n in shapes[name]) >= least]
            if len(likely) == 1:
                return likely[0]
            if likely:
                cause = f"holds several arrays, so name one as dataset; {_hint('', shapes)}"
                raise file_error(path, cause, "dataset")
        hint = _hint(wanted, shapes) if shapes else "it has no array of numbers at all"
        raise file_error(path, f"has no dataset {brief(wanted)}; {hint}", "dataset")


def file_error(path: object, cause: str, key: str = "file") -> InputError:
    return InputError(f"{path} {cause}", f"initial.{key}")


@contextmanager
def read_errors(path: object) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except ImportError as error:
        package = (error.name or "imagecodecs").partition(".")[0].replace("PIL", "pillow")
        cause = f"needs a library that is missing ({error}): pip install --upgrade {package}"
        raise file_error(path, cause) from None
    except Exception as error:
        raise file_error(path, f"cannot be read: {_diagnosis(error)[:300]}") from None


def _diagnosis(error: Exception) -> str:
    """Each library and codec has its own errors for bad bytes, so those are what is left over."""
    if cause := getattr(error, "strerror", None):
        return str(cause)
    if "already open for write" in str(error):
        return "a program is still writing it, or ended without closing it (see `h5clear -s`)"
    is_unexpected = isinstance(
        error, LookupError | TypeError | AttributeError | NotImplementedError
    )
    if is_unexpected or re.search("(not |un)supported|requires the", str(error)):
        return (
            "it uses a part of its format that is not supported, unless it is cut short; save it"
            f" as .npy or plain HDF5 ({error})"
        )
    return f"it seems damaged or cut short ({error})"


def even_step(coordinates: Array, rounding: float = 0.0) -> float | None:
    """The signed step, if all are equal to 1%, or to the `rounding` of the coordinates."""
    steps = np.diff(coordinates.astype(float))
    if coordinates.dtype.kind == "f":
        rounding = max(rounding, float(np.spacing(np.abs(coordinates).max())))
    step = float(steps.mean())
    return step if step and np.ptp(steps) <= 0.01 * abs(step) + 2 * rounding else None


def unnamed(shape: Sequence[int]) -> tuple[FileAxis, ...]:
    return tuple(FileAxis(int(length)) for length in shape)


def spaced(lengths: Sequence[int], steps: Sequence[float]) -> list[FileAxis]:
    """The axes [t, z, y, x], from lengths and signed steps in x, y, z order. 0 is no step."""
    axes = zip(lengths, "xyzt", [*steps, 0, 0, 0, 0], strict=False)
    return [FileAxis(n, role, abs(step) or None, descending=step < 0) for n, role, step in axes][
        ::-1
    ]


def with_order_check(stored: StoredArray, shapes: Mapping[str, Sequence[int]]) -> StoredArray:
    """Vectors x, y and z in the same file may show that an array is not indexed [z, y, x]."""
    lengths = {name.lower(): max(s) for name, s in shapes.items() if s and max(s) == math.prod(s)}
    is_unnamed = all(axis.role == "?" for axis in stored.axes) and len(stored.axes) <= 3
    orders = permutations("zyx"[-len(stored.axes) :]) if is_unnamed else ()
    fitting = ["".join(each) for each in orders if tuple(map(lengths.get, each)) == stored.shape]
    if not fitting or "zyx".endswith(fitting[0]):
        return stored
    warning = (
        f"has vectors {', '.join(sorted(fitting[0]))} whose lengths do not fit its array as"
        f" [{', '.join(sorted(fitting[0])[::-1])}], which is how it is taken; they fit axes ="
        f' "{fitting[-1]}"'
    )
    return replace(stored, order_warning=warning)


def coloured(stored: StoredArray, table: Array) -> StoredArray:
    """A palette image as the colours that it shows. `table` is [index, sample]."""
    return replace(
        stored,
        axes=(*stored.axes, FileAxis(table.shape[1], "s")),
        read=lambda box: table[:, box[-1]][np.asarray(stored.read(box[:-1]), np.intp)],
        palette=b"",
    )


def oriented(stored: StoredArray, directions: Array) -> StoredArray:
    """Turned as a file asks: row k of `directions` is where its x, y or z points in space."""
    size = len(directions)
    if np.allclose(directions, np.eye(size), atol=1e-4):
        return stored
    if not np.allclose(np.abs(directions).max(axis=1), 1, atol=1e-4):
        warning = "records axes that are oblique in space; they are taken as x, y and z"
        return replace(stored, order_warning=warning)
    axes, turns = list(stored.axes), []
    for place, axis in enumerate(axes):
        if axis.role in "xyz"[:size]:
            direction = directions["xyz".index(axis.role)]
            to = int(np.argmax(np.abs(direction)))
            descending = axis.descending != (direction[to] < 0)
            axes[place] = axis._replace(role="xyz"[to], descending=bool(descending))
            turns.append(f"{axis.role} along {'-' if direction[to] < 0 else ''}{'xyz'[to]}")
    as_stored = "".join(axis.role for axis in stored.axes).replace("s", "")
    warning = (
        f"records its {', '.join(turns[::-1])}, and is turned that way;"
        f' axes = "{as_stored}" takes it as it is stored'
    )
    return replace(stored, axes=tuple(axes), order_warning=warning)


def _hint(wanted: str, shapes: Mapping[str, Sequence[int]], most: int = 6) -> str:
    names = sorted(shapes, key=lambda name: -np.prod(shapes[name], dtype=float))
    leaves = {name.rpartition("/")[2]: name for name in names[::-1]}
    for options in (leaves, {name: name for name in names}):
        word = wanted.rpartition("/")[2] if options is leaves else wanted
        if (hint := nearest(word, options)).startswith("did you mean"):
            found = plain(hint.removeprefix("did you mean ").removesuffix("?"))
            return f"did you mean {next(options[o] for o in options if plain(o) == found)}?"
    more = f" and {len(names) - most} smaller ones" if len(names) > most else ""
    return f"choose from {', '.join(name[:100] for name in names[:most])}{more}"
