"""A series of stored fields as an xarray Dataset, whose values stay on disk until they are used."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.model.grid import AXES, Grid
from sifrk_mpi.output.results import Snapshot


def open_series(
    folder: Path, frames: Sequence[Snapshot], grid: Grid, **options: Any
) -> xarray.Dataset:
    """A resume may have changed what is stored: the newest frame's plane and fields count."""
    newest = frames[-1]
    frames = [frame for frame in frames if frame.plane == newest.plane]
    centres = (each.ravel() for each in grid.coordinates())
    coordinates = {
        "time": [frame.time for frame in frames],
        **dict(zip(AXES, centres, strict=False)),
    }
    arrays = {name: _Series(frames, name) for name in newest.fields}
    counts = {name: each.shape[1] for name, each in arrays.items() if each.ndim > grid.ndim + 1}
    variables = {}
    for name, array in arrays.items():
        dimensions = ["time", *AXES[: grid.ndim][::-1]]
        if name in counts:
            dimensions.insert(1, "member" if len(set(counts.values())) == 1 else f"{name}_member")
            coordinates[dimensions[1]] = np.arange(1, counts[name] + 1)
        variables[name] = xarray.Variable(dimensions, indexing.LazilyIndexedArray(array))
    for name in variables.keys() & coordinates.keys():
        variables[f"{name} field"] = variables.pop(name)
    if newest.plane:
        cut = AXES[newest.plane[0]]
        coordinates[cut] = [newest.plane[1]]
    dataset = xarray.Dataset(variables, coordinates)
    dataset = dataset.squeeze(cut) if newest.plane else dataset
    # Dask names an array by its file and options, so these must tell different series apart.
    version = [(str(frame.path), frame.path.stat().st_mtime_ns) for frame in frames]
    return xarray.open_dataset(
        folder, engine=_Ready, ready=lambda: dataset, version=version, **options
    )


class _Ready(BackendEntrypoint):
    """Lets xarray add its own caching and chunking."""

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: Any = None,
        ready: Any = None,
        version: Any = None,
    ) -> Any:
        return ready().drop_vars(drop_variables or [])


class _Series(BackendArray):
    """[time, ...] of one field; NaN at times when it was not stored."""

    def __init__(self, frames: Sequence[Snapshot], name: str) -> None:
        self._frames, self._name = frames, name
        self.shape = (len(frames), *frames[-1][name].shape)
        self.dtype = np.result_type(*{frame.dtype for frame in frames})

    def __getitem__(self, key: Any) -> Any:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        values = np.full(np.broadcast_to(0, self.shape)[key].shape, np.nan, self.dtype)
        wanted = np.arange(len(self._frames))[key[0]]
        for place, index in np.ndenumerate(wanted):
            if self._name in self._frames[index].fields:
                values[place] = self._frames[index][self._name][key[1:]]
        return values
