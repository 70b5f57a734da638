"""A series of stored fields as an xarray Dataset, whose values stay on disk until they are used."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.model.grid import AXES, Grid


def open_series(
    folder: Path,
    series: Mapping[str, Sequence[Any]],
    times: Sequence[float],
    grid: Grid,
    plane: tuple[int, float] | None,
    version: object,
    **options: Any,
) -> xarray.Dataset:
    """`series` has, for each field and time, something to index like an array, or None.

    `plane` is the axis that slices cut, and where. `version` changes whenever the values do.
    """
    centres = (each.ravel() for each in grid.coordinates())
    coordinates = {"time": times, **dict(zip(AXES, centres, strict=False))}
    arrays = {name: _Series(frames) for name, frames in series.items()}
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
    if plane:
        coordinates[AXES[plane[0]]] = [plane[1]]
    dataset = xarray.Dataset(variables, coordinates)
    dataset = dataset.squeeze(AXES[plane[0]]) if plane else dataset
    return xarray.open_dataset(
        folder, engine=_Backend, dataset=lambda: dataset, version=version, **options
    )


class _Backend(BackendEntrypoint):
    """Lets xarray add its own caching and chunking. Nothing is encoded, so decoders do nothing."""

    open_dataset_parameters = (
        *("mask_and_scale", "decode_times", "decode_timedelta", "use_cftime"),
        *("concat_characters", "decode_coords", "drop_variables", "dataset", "version"),
    )

    def open_dataset(self, filename_or_obj: Any, **options: Any) -> Any:
        if unknown := sorted(set(options) - set(self.open_dataset_parameters)):
            raise TypeError(f"to_xarray() got an unexpected keyword argument {unknown[0]!r}")
        return options["dataset"]().drop_vars(options["drop_variables"] or [], errors="ignore")


class _Series(BackendArray):
    """[time, ...] of one field; NaN at times when it was not stored."""

    def __init__(self, frames: Sequence[Any]) -> None:
        self._frames = frames
        self.shape = (len(frames), *frames[-1].shape)
        self.dtype = np.result_type(*{frame.dtype for frame in frames if frame is not None})

    def __getitem__(self, key: Any) -> Any:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        values = np.full(np.broadcast_to(0, self.shape)[key].shape, np.nan, self.dtype)
        wanted = np.arange(len(self._frames))[key[0]]
        for place, index in np.ndenumerate(wanted):
            if self._frames[index] is not None:
                values[place] = self._frames[index][key[1:]]
        return values
