"""An output folder, opened for reading. This needs no MPI, and the run may still be going."""

import json
import os
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from sifrk_mpi.analysis.store import StoredAnalysis
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief, nearest
from sifrk_mpi.model.grid import AXES, Grid
from sifrk_mpi.output.header import check_format, field_names, grain_names, open_hdf5
from sifrk_mpi.output.history import read_history
from sifrk_mpi.output.layout import Layout


class Snapshot:
    """A field at one time. Index it like an array [z, y, x]: only that part is read.

    Of several fields, pick one by its name first. A family's array is [member, z, y, x].
    """

    def __init__(self, path: Path, field: str | None = None) -> None:
        self.path = path
        try:
            with open_hdf5(path) as file:
                check_format(path, file.attrs.get("format_version", 1))
                self.time = float(file.attrs["time"])
                self.step = int(file.attrs["step"])
                self.fields, self.grains = field_names(file), grain_names(file)
                if field is not None and field not in self.fields + self.grains:
                    hint = nearest(field, self.fields + self.grains)
                    raise InputError(f"{path} holds no field {brief(field)}; {hint}")
                self.fields = self.fields if field is None else [field]
                datasets = [file[name] for name in self.fields]
                self.shape: tuple[int, ...] = min((each.shape for each in datasets), key=len)
                self.dtype: np.dtype[Any] = datasets[0].dtype
                self.plane: tuple[int, float] | None = None
                """Of a slice: the axis that it cuts, with x as 0, and where."""
                if "axis" in file.attrs:
                    axis = AXES.index(np.asarray(file.attrs["axis"], str).item())
                    self.plane = axis, float(file.attrs["position"])
        except (OSError, KeyError, RuntimeError) as error:
            raise InputError(f"{path} cannot be read; move it away ({error})") from None
        self.ndim = len(self.shape)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, str):
            return Snapshot(self.path, index)
        name, *others = self.fields
        if others:
            cause = f"holds {', '.join(self.fields)}; pick one first, as snapshot[{name!r}]"
            raise InputError(f"{self.path} {cause}")
        with open_hdf5(self.path) as file:
            return file[name][index]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self[...], dtype)

    def __repr__(self) -> str:
        return f"Snapshot(time={self.time}, fields={self.fields}, shape={self.shape})"


class Results:
    """What a run had written when it was opened; open it again to see more."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._layout = Layout(folder)
        self.summary = read_summary(self._layout)
        keys = ("points", "lower", "upper", "boundary", "boundary_values")
        self.grid = Grid(
            **{key: self.summary[key] for key in keys}, domain=self.summary.get("domain")
        )
        self._paths = list(self._layout.snapshots().values())
        self._slice_paths = list(self._layout.slices().values())

    @cached_property
    def times(self) -> list[float]:
        """The snapshots' times, rising."""
        return [Snapshot(path).time for path in self._paths]

    @cached_property
    def slices(self) -> list[Snapshot]:
        """The stored planes, oldest first. Each keeps the axis that it cuts, with one cell."""
        return [Snapshot(path) for path in self._slice_paths]

    @cached_property
    def history(self) -> dict[str, NDArray[Any]]:
        """The columns of history.csv by name."""
        try:
            return read_history(self._layout.history)
        except ValueError as error:
            raise InputError(f"{self._layout.history} is damaged: {error}") from None

    @cached_property
    def analysis(self) -> StoredAnalysis:
        """The columns of analysis.csv by name; none if there is no such file."""
        return StoredAnalysis(self.folder)

    @cached_property
    def case_text(self) -> str:
        path = self._layout.case
        return path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""

    @property
    def fields(self) -> dict[str, dict[str, Any]]:
        """What the summary says of each field, also of a scalar equation's `u`."""
        released = {"bounds_claimed": True, "count": None}
        keys = ("bounds", "bounds_claimed", "kappa", "extremes")
        own = {key: self.summary[key] for key in keys if key in self.summary}
        return dict(self.summary.get("fields", {"u": released | own}))

    def snapshot(self, index: int) -> Snapshot:
        """The snapshot at `times[index]`; -1 is the newest."""
        return Snapshot(self._paths[index])

    def to_xarray(self, slices: bool = False, **options: Any) -> Any:
        """The snapshots, or the slices, as a Dataset that reads only what is used.

        `options` go to `xarray.open_dataset`, such as `chunks` for Dask.
        """
        if find_spec("xarray") is None:
            raise ImportError("to_xarray needs xarray; install it with `pip install xarray`")
        from sifrk_mpi.output.labelled import open_series

        frames = self.slices if slices else [Snapshot(path) for path in self._paths]
        if not frames:
            raise InputError(f"{self.folder} holds no {'slices' if slices else 'snapshots'}")
        # A resume may have changed what is stored: the newest frame's plane and fields count.
        newest = frames[-1]
        frames = [frame for frame in frames if frame.plane == newest.plane]
        series = {
            name: [frame[name] if name in frame.fields else None for frame in frames]
            for name in newest.fields
        }
        times = [frame.time for frame in frames]
        # Dask names an array by its file and options, so these must tell different series apart.
        version = [(str(frame.path), frame.path.stat().st_mtime_ns) for frame in frames]
        return open_series(self.folder, series, times, self.grid, newest.plane, version, **options)

    def __repr__(self) -> str:
        state = f"{self.summary['status']} at t = {self.summary['time']:g}"
        return f"<Results in {self.folder}: {state}, {len(self._paths)} snapshots>"


def open_results(folder: str | os.PathLike[str]) -> Results:
    """Open the output folder of a run: finished, stopped or still going."""
    return Results(Path(folder))


def read_summary(layout: Layout) -> dict[str, Any]:
    try:
        summary: dict[str, Any] = json.loads(layout.summary.read_bytes())
        version = int(summary["format_version"])
    except OSError as error:
        cause = f"summary.json: {error.strerror}"
        raise InputError(f"{layout.root} is not the output folder of a run ({cause})") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{layout.summary} is damaged, or not from this program") from None
    check_format(layout.summary, version)
    return summary
