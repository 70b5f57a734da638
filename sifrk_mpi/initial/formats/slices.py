"""A folder or a pattern of numbered images, one for each z. A rank opens only those it needs."""

import glob
import re
from collections.abc import Callable
from contextlib import closing
from fractions import Fraction
from pathlib import Path

import numpy as np

from sifrk_mpi.core.arrays import Array, Box
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.initial.formats.cf import role
from sifrk_mpi.initial.formats.stored_array import FileAxis, StoredArray, file_error, read_errors

_IMAGES = (".tif", ".tiff", ".png", ".npy")
_COUNTER = re.compile(r"%0?\d*d")
_WHOLE = r"(?:(?<![^_=(])-)?[0-9]+"  # in "scan-1" the dash is no sign


def names_slices(path: Path) -> bool:
    is_pattern = re.search(r"[*?[]", path.name) or _COUNTER.search(path.name)
    return path.is_dir() or bool(is_pattern and not path.exists())


def slice_files(path: Path) -> list[Path]:
    """In no order. Hidden files are left out, and so is whatever in a folder is no image."""
    if path.is_dir():
        found = [each for each in path.iterdir() if each.suffix.lower() in _IMAGES]
    else:
        pattern = _COUNTER.sub("[0-9]*", path.name)
        found = [path.parent / name for name in glob.glob(pattern, root_dir=path.parent)]
    return [each for each in found if not each.name.startswith(".") and not each.is_dir()]


def open_slices(path: Path, open_one: Callable[[Path], StoredArray]) -> StoredArray:
    files = sorted(slice_files(path))
    if not files and path.is_dir():
        cause = f"is a folder without slices ({', '.join(_IMAGES)}); name a file or a pattern"
        raise file_error(path, cause)
    if not files:
        raise file_error(path, "matches no file")
    model = files[0]
    with read_errors(model):
        first = open_one(model)
    if len(files) == 1 or first.parts >= {each.resolve() for each in files}:
        return first
    with closing(first):
        files, warnings, order_warning = _ordered(path, files)
        if sum(axis.length > 1 and axis.role in "xyz?" for axis in first.axes) > 2:
            raise file_error(
                model, f"has the shape {first.shape}, so it is no slice; name it alone"
            )
        with read_errors(model):
            dtype = first.read(tuple(slice(0, 1) for _ in first.axes)).dtype.newbyteorder("=")
    # A slice's own z, of length 1, may know the distance between slices.
    own = next((axis for axis in first.axes if axis.role == "z" and axis.length == 1), first.layer)
    axes = tuple(FileAxis(1) if axis is own else axis for axis in first.axes)
    layout, palette = _layout(first), first.palette

    def read_slice(file: Path, box: Box) -> Array:
        with read_errors(file), closing(open_one(file)) as stored:
            if _layout(stored) != layout:
                cause = f"has the shape {stored.shape}, but {model.name} has {first.shape}"
                same = stored.shape == first.shape
                raise file_error(
                    file, f"is oriented differently from {model.name}" if same else cause
                )
            if stored.palette != palette:
                cause = f"has another palette than {model.name}; give colours as map's labels"
                raise file_error(file, cause)
            values = stored.read(box)
        if values.dtype.newbyteorder("=") != dtype:
            raise file_error(file, f"holds {values.dtype}, but {model.name} holds {dtype}")
        return values

    def read(box: Box) -> Array:
        planes = [read_slice(file, box[1:]) for file in files[box[0]]]
        values: Array = np.ma.stack(planes)
        return values

    along = FileAxis(len(files), "?", own.step, own.unit)
    return StoredArray(
        (along, *axes),
        read,
        warnings=(*warnings, *first.warnings),
        order_warning=first.order_warning or order_warning,
    )


def _layout(stored: StoredArray) -> list[tuple[int, str, bool]]:
    """Writers differ in whether they call rows and columns y and x."""
    count = len(stored.axes)
    usual = dict(zip(range(count - 1, -1, -1), "xy", strict=False))
    return [
        (axis.length, "?" if axis.role == usual.get(place) else axis.role, axis.descending)
        for place, axis in enumerate(stored.axes)
    ]


def _ordered(path: Path, files: list[Path]) -> tuple[list[Path], tuple[str, ...], str | None]:
    """The series, any warning of gaps, and any warning that it may not run along z.

    "1.10" may be a height or two counts, so the reading that makes the better series is taken.
    """
    found, errors = [], []
    for number in (rf"{_WHOLE}(?:\.[0-9]+)?", _WHOLE):
        try:
            found.append(_series(path, files, re.compile(number)))
        except InputError as error:
            errors.append(error)
    if not found:
        raise errors[-1]
    return min(found, key=lambda series: len(series[1]))


def _series(
    path: Path, files: list[Path], number: re.Pattern[str]
) -> tuple[list[Path], tuple[str, ...], str | None]:
    """Refuses names that do not make one series."""
    numbers = {file: [Fraction(each) for each in number.findall(file.stem)] for file in files}
    files = sorted(files, key=lambda file: (numbers[file], file.name))
    forms = [number.sub("*", file.stem).lower() + file.suffix.lower()[:4] for file in files]
    usual = max(set(forms), key=lambda form: (forms.count(form), form))
    model = files[forms.index(usual)]
    if odd := [file.name for file, form in zip(files, forms, strict=True) if form != usual]:
        pattern = number.sub("%d", model.stem) + model.suffix
        cause = f"has {odd[0]} beside {model.name}; give a pattern for one series, as {pattern}"
        raise file_error(path, cause)
    columns = enumerate(zip(*(numbers[file] for file in files), strict=True))
    steps = {k: np.diff(np.array(column)) for k, column in columns if len(set(column)) > 1}
    for each in steps.values() or [np.zeros(1)]:
        if each.min() <= 0:
            at = int(np.argmax(each <= 0))
            cause = (
                f"has {files[at].name} and {files[at + 1].name}, which are not steps of one count"
            )
            raise file_error(path, f"{cause}; give a pattern for one series, with * for z")
    place = min(steps, key=lambda k: np.ptp(steps[k]))
    word = "".join(re.findall("[a-z]+", number.split(model.stem.lower())[place])[-1:])
    order_warning = (
        f"has names that count {'time frames' if role(word) == 't' else 'channels'}, as"
        f' {model.name}, but they are stacked along z; if that is meant, give axes = "zyx"'
    )
    return files, _gaps(files, steps[place]), order_warning if role(word) in "tc" else None


def _gaps(files: list[Path], steps: Array) -> tuple[str, ...]:
    gaps = np.flatnonzero(steps > steps.min())
    if not gaps.size:
        return ()
    where = f"between {files[gaps[0]].name} and {files[gaps[0] + 1].name}"
    more = f" and in {len(gaps) - 1} more places" if len(gaps) > 1 else ""
    return (f"skips numbers {where}{more}, but its slices are stacked without gaps",)
