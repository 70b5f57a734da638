"""analysis.csv and analysis.h5, as one rank writes them and anyone reads them.

A row reaches the table at once. The HDF5 file is only ever replaced by a longer copy, which is
done rarely enough to cost little, and by `sync`.
"""

import csv
import io
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import count
from pathlib import Path
from time import monotonic
from typing import Any

import h5py
import numpy as np

from sifrk_mpi.analysis.definition import Analysis
from sifrk_mpi.analysis.family import GrainTable
from sifrk_mpi.analysis.measuring import Measured
from sifrk_mpi.core.arrays import Array
from sifrk_mpi.core.errors import InputError

FORMAT_VERSION = 1
STEM = "analysis"
_OWN = "analysis-of-run"  # the run's own files, while those from `analyze` have their names
_FORMULA_STARTS = tuple("=+-@' ")
_GRAIN_COLUMNS = {"grain_number": np.int64, "grain_volume": float, "grain_neighbours": np.int64}
_WAIT_PER_WRITE = 50  # so rewriting the HDF5 file takes at most 2% of the time


class Store:
    """Call `start` or `cut` first. `publish(path)` puts path.partial on disk under that name."""

    def __init__(
        self,
        folder: Path,
        analysis: Analysis,
        publish: Callable[[Path], None],
        made_by: str = "run",
    ) -> None:
        self._folder, self._analysis, self._publish = folder, analysis, publish
        self._table, self._arrays = _paths(folder, STEM)
        self._made_by = made_by
        self._waiting: list[Measured] = []
        self._due = 0.0

    def start(self) -> None:
        """Begins both files anew."""
        self._write_arrays(keep=0)
        self._write_table([])

    def cut(self, time: float) -> str | None:
        """Drops what was measured after `time`. Gives a warning, if the rest cannot be kept."""
        if any(path.exists() for path in _paths(self._folder, _OWN)):
            _move(self._folder, _OWN, STEM)
        rows = None
        with suppress(OSError, KeyError), open_arrays(self._arrays) as file:
            origin = file.attrs["made_by"], file.attrs["definition"]
            if origin == (self._made_by, self._analysis.definition):
                rows = [row for row in file["table"][:].tolist() if row[0] <= time]
        if rows is not None:
            self._write_arrays(keep=len(rows))
            self._write_table(rows)
            return None
        kept = _set_aside(self._folder)
        self.start()
        return kept

    def append(self, measured: Measured) -> None:
        line = _line(measured.row.values()).encode()
        with self._table.open("ab", buffering=0) as file:
            length = file.tell()
            try:
                while line:
                    line = line[file.write(line) :]
            except OSError:
                file.truncate(length)  # a full disk must not leave half a row
                raise
        self._waiting.append(measured)
        if monotonic() > self._due:
            self.sync()

    def sync(self) -> None:
        """Puts all that was appended on disk."""
        if self._waiting:
            began = monotonic()
            with self._table.open("ab") as file:
                os.fsync(file.fileno())
            self._write_arrays()
            self._due = began + _WAIT_PER_WRITE * (monotonic() - began)

    def _write_table(self, rows: Iterable[Sequence[float]]) -> None:
        header = io.StringIO()
        csv.writer(header, lineterminator="\n").writerow(map(_as_text, self._analysis.columns))
        self._replace(self._table, "".join([header.getvalue(), *map(_line, rows)]).encode())

    def _write_arrays(self, keep: int | None = None) -> None:
        """Builds the file in memory: the HDF5 library may crash when a disk fills up under it."""
        image = io.BytesIO(b"" if keep == 0 else self._arrays.read_bytes())
        with h5py.File(image, "w" if keep == 0 else "r+") as file:
            if keep == 0:
                _create(file, self._analysis, self._made_by)
            elif keep:
                _shorten(file, keep)
            for measured in self._waiting:
                _extend(file, measured)
        self._replace(self._arrays, image.getvalue())
        self._waiting.clear()

    def _replace(self, path: Path, content: bytes) -> None:
        partial = path.with_name(f"{path.name}.partial")
        try:
            partial.write_bytes(content)
            self._publish(path)
        finally:
            partial.unlink(missing_ok=True)


class StoredAnalysis(dict[str, Array]):
    """The table's columns by name. While a run goes on, `arrays` may lack the newest rows."""

    def __init__(self, folder: Path) -> None:
        table, self._path = _paths(folder, STEM)
        try:
            super().__init__(read_table(table) if table.exists() else {})
        except (OSError, ValueError) as error:
            raise InputError(f"{table} is damaged; move it away ({error})") from None

    @cached_property
    def arrays(self) -> dict[str, Array]:
        """The datasets of analysis.h5, and its `definition`; none if there is no such file."""
        if not self._path.exists():
            return {}
        try:
            with open_arrays(self._path) as file:
                definition = {"definition": np.asarray(file.attrs["definition"])}
                return {name: dataset[:] for name, dataset in file.items()} | definition
        except (OSError, KeyError) as error:
            raise InputError(f"{self._path} is damaged; move it away ({error})") from None

    def structure_factor(self, index: int) -> tuple[Array, Array]:
        """k and S(k) at the time of one row; -1 is the newest."""
        return self.arrays["wavenumber"], self.arrays["structure_factor"][index]

    def volumes(self, index: int) -> Array:
        """Each domain's volume at the time of one row, falling."""
        return np.repeat(*self.distinct_volumes(index))

    def grains(self, row: int) -> GrainTable:
        """Each grain's lasting number, volume and count of neighbours at the time of one row."""
        if "grain_ends" not in self.arrays:
            cause = "measure the domains of a family that starts from voronoi or grains"
            raise InputError(f"{self._path} holds no grains; {cause}")
        rows = _rows(self.arrays["grain_ends"], row)
        return GrainTable(*(self.arrays[name][rows] for name in _GRAIN_COLUMNS))

    def distinct_volumes(self, index: int) -> tuple[Array, Array]:
        """The same as the distinct volumes, and how many domains have each."""
        rows = _rows(self.arrays["ends"], index)
        return self.arrays["volumes"][rows], self.arrays["counts"][rows]


def make_room(folder: Path) -> str | None:
    """Moves what `analyze` must not replace, and says so. A resume takes a run's own files back."""
    made_by = None
    with suppress(OSError, KeyError), open_arrays(_paths(folder, STEM)[1]) as file:
        made_by = file.attrs["made_by"]
    if made_by == "run":
        _move(folder, STEM, _OWN)
        return f"what the run itself measured is kept as {_OWN}.csv and .h5"
    return None if made_by else _set_aside(folder)


def read_table(path: Path) -> dict[str, Array]:
    """The columns of the complete rows; the last one may still be being written."""
    header, *lines = path.read_text(encoding="utf-8-sig").split("\n")[:-1]
    names = [name.removeprefix("'") for name in next(csv.reader([header]))]
    rows = [[float(cell) for cell in line.split(",")] for line in lines]
    return dict(zip(names, np.reshape(rows, (len(rows), len(names))).T.copy(), strict=True))


def open_arrays(path: Path) -> h5py.File:
    file = h5py.File(path, "r", locking=False)
    if (version := file.attrs.get("format_version", 0)) > FORMAT_VERSION:
        file.close()
        cause = f"this program reads up to format {FORMAT_VERSION}; upgrade it"
        raise InputError(f"{path} has format {version}, but {cause}")
    return file


def _rows(ends: Array, index: int) -> slice:
    return slice(np.append(0, ends[:-1])[index], ends[index])


def _paths(folder: Path, stem: str) -> tuple[Path, Path]:
    return folder / f"{stem}.csv", folder / f"{stem}.h5"


def _move(folder: Path, old: str, new: str) -> bool:
    pairs = zip(_paths(folder, old), _paths(folder, new), strict=True)
    return bool([source.replace(target) for source, target in pairs if source.exists()])


def _set_aside(folder: Path) -> str | None:
    stems = (f"{STEM}-{number}" for number in count(1))
    spare = next(stem for stem in stems if not any(folder.glob(f"{stem}.*")))
    told = f"the earlier analysis has other settings or cannot be read; it is kept as {spare}.*"
    return told if _move(folder, STEM, spare) else None


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula, but not after an apostrophe."""
    return f"'{name}" if name.startswith(_FORMULA_STARTS) else name


def _line(row: Iterable[float]) -> str:
    return ",".join(repr(value).removesuffix(".0") for value in row) + "\n"


def _create(file: h5py.File, analysis: Analysis, made_by: str) -> None:
    file.attrs.update(
        format_version=FORMAT_VERSION,
        program="sifrk-mpi",
        made_by=made_by,
        definition=analysis.definition,
    )
    file["columns"] = np.array(analysis.columns, h5py.string_dtype())
    width = len(analysis.columns)
    file.create_dataset("table", (0, width), float, maxshape=(None, width), chunks=(16, width))
    file.create_dataset(
        "structure_factor", (0, 0), float, maxshape=(None, None), chunks=(8, 64), fillvalue=np.nan
    )
    for names, kind in (("time level wavenumber volumes", float), ("counts ends", np.int64)):
        for name in names.split():
            _create_list(file, name, kind)


def _create_list(file: h5py.File, name: str, kind: Any, length: int = 0) -> None:
    file.create_dataset(name, (length,), kind, maxshape=(None,), chunks=(256,))


def _shorten(file: h5py.File, keep: int) -> None:
    for name in ("volumes", "counts"):
        file[name].resize(file["ends"][keep - 1], 0)
    for name in ("time", "level", "table", "structure_factor", "ends"):
        file[name].resize(keep, 0)
    if "grain_ends" in file:
        file["grain_ends"].resize(keep, 0)
        for name in _GRAIN_COLUMNS:
            file[name].resize(file["grain_ends"][-1], 0)


def _extend(file: h5py.File, measured: Measured) -> None:
    def add(name: str, values: Any) -> None:
        dataset = file[name]
        before = len(dataset)
        dataset.resize(before + len(values), 0)
        if dataset.size:
            dataset[before:] = values

    if len(measured.wavenumbers) > len(file["wavenumber"]):
        add("wavenumber", measured.wavenumbers)
        file["structure_factor"].resize(len(measured.wavenumbers), 1)
    if measured.grains and "grain_ends" not in file:
        _create_list(file, "grain_ends", np.int64, len(file["time"]))
        for name, kind in _GRAIN_COLUMNS.items():
            _create_list(file, name, kind)
    if "grain_ends" in file:
        for name, column in zip(_GRAIN_COLUMNS, measured.grains or (), strict=False):
            add(name, column)
        add("grain_ends", [len(file["grain_number"])])
    unknown = np.full(len(file["wavenumber"]), np.nan)
    add("structure_factor", [measured.structure_factor if measured.wavenumbers.size else unknown])
    add("time", [measured.row["time"]])
    add("level", [measured.level])
    add("table", [list(measured.row.values())])
    add("volumes", measured.volumes)
    add("counts", measured.counts)
    add("ends", [len(file["volumes"])])
