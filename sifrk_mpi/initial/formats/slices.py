"""A folder or a pattern of numbered images, one for each z. A rank opens only those it needs."""

import glob
import re
from collections.abc import Callable
from contextlib import closing
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sifrk_mpi.initial.formats.stored import Axis, Stored, reading, refusal
from sifrk_mpi.model.grid import Box

_IMAGES = (".tif", ".tiff", ".png", ".npy")
_COUNTER = re.compile(r"%0?\d*d")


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


def open_slices(path: Path, open_one: Callable[[Path], Stored]) -> Stored:
    files = sorted(slice_files(path), key=lambda each: (_numbers(each), each.name))
    if not files and path.is_dir():
        cause = f"is a folder without slices ({', '.join(_IMAGES)}); name a file or a pattern"
        raise refusal(path, cause)
    if not files:
        raise refusal(path, "matches no file")
    with reading(files[0]):
        first = open_one(files[0])
    if len(files) == 1 or first.parts >= {each.resolve() for each in files}:
        return first
    with closing(first):
        warnings = _gaps(path, files)
        if sum(axis.length > 1 and axis.role in "xyz?" for axis in first.axes) > 2:
            raise refusal(
                files[0], f"has the shape {first.shape}, so it is no slice; name it alone"
            )
        with reading(files[0]):
            dtype = first.read(tuple(slice(0, 1) for _ in first.axes)).dtype.newbyteorder("=")
    # A slice's own z, of length 1, may know the distance between slices.
    own = next((axis for axis in first.axes if axis.role == "z" and axis.length == 1), first.layer)
    axes = tuple(Axis(1) if axis is own else axis for axis in first.axes)
    kind, palette = _kind(first), first.palette

    def read_slice(file: Path, box: Box) -> NDArray[Any]:
        with reading(file), closing(open_one(file)) as stored:
            if _kind(stored) != kind:
                cause = f"has the shape {stored.shape}, but {files[0].name} has {first.shape}"
                same = stored.shape == first.shape
                raise refusal(file, f"lies otherwise than {files[0].name}" if same else cause)
            if stored.palette != palette:
                cause = f"has another palette than {files[0].name}; give colours as map's labels"
                raise refusal(file, cause)
            values = stored.read(box)
        if values.dtype.newbyteorder("=") != dtype:
            raise refusal(file, f"holds {values.dtype}, but {files[0].name} holds {dtype}")
        return values

    def read(box: Box) -> NDArray[Any]:
        planes = [read_slice(file, box[1:]) for file in files[box[0]]]
        values: NDArray[Any] = np.ma.stack(planes)
        return values

    along = Axis(len(files), "?", own.step, own.unit)
    return Stored(
        (along, *axes),
        read,
        warnings=(*warnings, *first.warnings),
        order_warning=first.order_warning,
    )


def _kind(stored: Stored) -> list[tuple[int, str, bool]]:
    """Writers differ in whether they call rows and columns y and x."""
    count = len(stored.axes)
    usual = dict(zip(range(count - 1, -1, -1), "xy", strict=False))
    return [
        (axis.length, "?" if axis.role == usual.get(place) else axis.role, axis.descending)
        for place, axis in enumerate(stored.axes)
    ]


def _numbers(file: Path) -> list[int]:
    return [int(digits) for digits in re.findall("[0-9]+", file.name)]


def _gaps(path: Path, files: list[Path]) -> tuple[str, ...]:
    """Refuses names that do not make one series, and warns of numbers that are left out."""
    forms = [re.sub("[0-9]+", "*", file.stem).lower() + file.suffix.lower()[:4] for file in files]
    usual = max(set(forms), key=lambda form: (forms.count(form), form))
    model = files[forms.index(usual)]
    if odd := [file.name for file, form in zip(files, forms, strict=True) if form != usual]:
        pattern = re.sub("[0-9]+", "%d", model.stem) + model.suffix
        cause = f"has {odd[0]} beside {model.name}; give a pattern for one series, as {pattern}"
        raise refusal(path, cause)
    columns = [each for each in zip(*map(_numbers, files), strict=True) if len(set(each)) > 1]
    for column in columns or [(0,) * len(files)]:
        for (a, b), (one, other) in zip(pairwise(column), pairwise(files), strict=True):
            if b <= a:
                cause = f"has {one.name} and {other.name}, which are not steps of one count"
                raise refusal(path, f"{cause}; give a pattern for one series, with * for z")
    steps = min((np.diff(column) for column in columns), key=np.ptp)
    if not np.ptp(steps):
        return ()
    at = int(np.argmax(steps > steps.min()))
    gaps = np.count_nonzero(steps > steps.min())
    return (
        f"skips numbers between {files[at].name} and {files[at + 1].name}"
        + f" and in {gaps - 1} more places" * int(gaps > 1)
        + ", but its slices are stacked without gaps",
    )
