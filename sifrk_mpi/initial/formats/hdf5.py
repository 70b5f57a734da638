"""HDF5, with what NetCDF-4, MATLAB, py-pde, Fiji, ilastik, DREAM.3D and our snapshots note."""

import json
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sifrk_mpi.initial.formats.access import check_size, transposed
from sifrk_mpi.initial.formats.cf import (
    ATTRIBUTES,
    decoded,
    dimension,
    helpers,
    role,
    text,
    unclear,
)
from sifrk_mpi.initial.formats.matlab import ITEM_BYTES, as_in_matlab
from sifrk_mpi.initial.formats.stored_array import (
    FileAxis,
    ReadOptions,
    StoredArray,
    file_error,
    unnamed,
    with_order_check,
)

CACHE_BYTES = 32 * 2**20
_AXIS_LISTS = r"axes|dims|_array_dimensions|(axis|axes|dim|dimension)_?(order|names|labels)"


def is_hdf5(path: Path) -> bool:
    import h5py

    return bool(h5py.is_hdf5(path))


def open_hdf5(path: Path, options: ReadOptions) -> StoredArray:
    import h5py

    with ExitStack() as on_failure:
        # Some cluster file systems refuse locks, and a reader needs none.
        file = on_failure.enter_context(
            h5py.File(path, "r", locking=False, rdcc_nbytes=CACHE_BYTES)
        )
        dataset = file.get(options.dataset or options.field)
        if not isinstance(dataset, h5py.Dataset) or (not options.dataset and dataset.is_scale):
            dataset = file[options.choose_dataset(path, _arrays(file))]
        _check_readable(path, dataset)
        vectors = {name: getattr(dataset.parent.get(name), "shape", ()) for name in "xyzXYZ"}
        stored = replace(with_order_check(_described(path, dataset), vectors), close=file.close)
        on_failure.pop_all()
    return stored


def _arrays(file: Any) -> dict[str, tuple[int, ...]]:
    import h5py

    shapes, aside = {}, set()

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not name.startswith("#"):  # MATLAB's own
            aside.update(helpers(item.attrs))
            is_numeric = text(item.attrs.get("MATLAB_class", "double")) in ITEM_BYTES
            if is_numeric and item.dtype.kind not in "OSU" and not item.is_scale:
                shapes[name] = item.shape or ()

    file.visititems(note)
    for name in () if shapes else file:  # it may hold only links to other files
        note(name, file.get(name))
    return {name: shape for name, shape in shapes.items() if name not in aside}


def _check_readable(path: Path, dataset: Any) -> None:
    import h5py

    if "MATLAB_sparse" in dataset.parent.attrs:
        raise file_error(path, "holds a sparse matrix; save its full() instead")
    properties = dataset.id.get_create_plist()
    for code, *_, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            import hdf5plugin  # noqa: F401 (it registers the filters)
        if not h5py.h5z.filter_avail(code):
            cause = f"needs the HDF5 filter {code} {text(name)[:30]!r}, which hdf5plugin lacks"
            raise file_error(path, f"{cause}; rewrite it with `h5repack -f GZIP=1`")
        check_size(path, math.prod(dataset.chunks) * dataset.dtype.itemsize, "a compressed chunk")
    # HDF5 would give the fill value for whatever it cannot find.
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        places = (Path(dataset.file.filename).parent / source.file_name, Path(source.file_name))
        if source.file_name != "." and not any(place.exists() for place in places):
            raise file_error(
                path, f"takes part of its data from {source.file_name}, which is missing"
            )


def _described(path: Path, dataset: Any) -> StoredArray:
    attrs = {key: dataset.attrs[key] for key in ATTRIBUTES if key in dataset.attrs}
    is_netcdf = "_NCProperties" in dataset.file.attrs or "_Netcdf4Coordinates" in dataset.attrs
    read = decoded(dataset.__getitem__, dataset.dtype, attrs, is_netcdf)
    shape = dataset.shape or ()
    if "MATLAB_class" in dataset.attrs:
        return as_in_matlab(shape[::-1], transposed(read))
    for writer in (_snapshot, _py_pde, _dream3d):
        if axes := writer(path, dataset):
            return StoredArray(axes, read)
    names = _axis_names(dataset)
    found = [_dimension(path, dataset, *each) for each in enumerate(names)]
    axes = _with_steps(tuple(axis for axis, _ in found), dataset.attrs.get("element_size_um", ()))
    warnings = (
        *(each for _, warnings in found for each in warnings),
        *_ignored_attributes(dataset, is_netcdf),
    )
    return StoredArray(axes, read, warnings=warnings, order_warning=unclear(names, axes))


def _ignored_attributes(dataset: Any, is_netcdf: bool) -> Iterator[str]:
    """Warnings of attributes that may change what the values mean, but follow no convention."""
    for key in dataset.attrs:
        if re.fullmatch("scale|slope|offset|intercept|spacing|resolution|voxel_?size", key.lower()):
            value = np.ravel(dataset.attrs[key])
            if value.dtype.kind not in "iuf" or value.size == 0:
                continue
            neutral = {"scale": 1, "slope": 1, "offset": 0, "intercept": 0}.get(key.lower())
            if (value != (value[0] if neutral is None or value.size > 1 else neutral)).any():
                noted = f"{key} = {', '.join(f'{each:g}' for each in value[:4])}"
                yield f"notes {noted}, which follows no convention and is not applied"
    fill = dataset.fillvalue if dataset.dtype.kind in "iuf" and not is_netcdf else 0
    chunks = np.ceil(np.divide(dataset.shape, dataset.chunks)).prod() if dataset.chunks else 0
    if fill and chunks and dataset.id.get_num_chunks() < chunks:
        yield f"has parts that were never written, which hold its fill value {fill:g}"


def _axis_names(dataset: Any) -> list[str]:
    attrs, names = dataset.attrs, [dim.label for dim in dataset.dims]
    if "axistags" in attrs:
        names = [axis["key"] for axis in json.loads(text(attrs["axistags"]))["axes"]]
    lists = [(attrs, key) for key in attrs if re.fullmatch(_AXIS_LISTS, key.lower())]
    for source, key in (*lists, (dataset.parent.attrs, "axes")):
        if key in source and not any(names):
            names = re.findall(r"\w+|\.", " ".join(map(text, np.ravel(source[key]))))
            names = list(names[0]) if len(names) == 1 < dataset.ndim else names
    names = names if len(names) == dataset.ndim else [""] * dataset.ndim
    scales = [dim[0].name.rpartition("/")[2] if len(dim) else "" for dim in dataset.dims]
    return [name or scale for name, scale in zip(names, scales, strict=True)]


def _dimension(path: Path, dataset: Any, place: int, name: str) -> tuple[FileAxis, tuple[str, ...]]:
    length, scales = dataset.shape[place], dataset.dims[place]
    if not len(scales):
        return FileAxis(length, role(name)), ()
    scale = scales[0]
    is_blank = text(scale.attrs.get("NAME", "")).startswith("This is a netCDF dimension but not")
    attrs = {key: scale.attrs[key] for key in ATTRIBUTES if key in scale.attrs}
    return dimension(path, name, length, None if is_blank else scale[()], attrs)


def _with_steps(axes: tuple[FileAxis, ...], zyx: Any) -> tuple[FileAxis, ...]:
    """With sizes that are given in z, y, x order."""
    sizes = [float(str(size)) for size in np.ravel(zyx)][::-1]
    spatial = [place for place, axis in enumerate(axes) if axis.role in "xyz?"][::-1]
    steps = {
        place: sizes[index]
        for count, place in enumerate(spatial)
        if (index := "xyz".find(axes[place].role) if axes[place].role != "?" else count)
        < len(sizes)
    }
    return tuple(axis._replace(step=steps.get(k, axis.step)) for k, axis in enumerate(axes))


def _named(shape: tuple[int, ...], roles: str) -> tuple[FileAxis, ...]:
    return tuple(map(FileAxis, shape, roles)) if len(roles) == len(shape) else ()


def _snapshot(path: Path, dataset: Any) -> tuple[FileAxis, ...]:
    attrs = dataset.file.attrs
    if not {"format_version", "points", "spacing"} <= set(attrs):
        return ()
    points = tuple(np.ravel(attrs["points"]))
    if dataset.shape[-len(points) :] != points[::-1]:
        return ()
    roles = "c" * (dataset.ndim > len(points)) + "zyx"[-len(points) :]
    return _with_steps(_named(dataset.shape, roles), attrs["spacing"][::-1])


def _dream3d(path: Path, dataset: Any) -> tuple[FileAxis, ...]:
    spacing = dataset.parent.parent.get("_SIMPL_GEOMETRY/SPACING")
    return () if spacing is None else _with_steps(_named(dataset.shape, "zyxc"), spacing[()][::-1])


def _py_pde(path: Path, dataset: Any) -> tuple[FileAxis, ...]:
    """A field's own file, or a FileStorage, whose first axis is the time."""
    attrs: Mapping[str, Any] = dataset.attrs
    is_series = "field_attributes" in dataset.file.attrs and dataset.name == "/data"
    if is_series:
        attrs = json.loads(text(dataset.file.attrs["field_attributes"]))
    members = json.loads(text(attrs["fields"])) if is_series and "fields" in attrs else [attrs]
    if not {"grid", "class"} <= set(members[0]):
        return ()
    grid = json.loads(text(members[0]["grid"]))
    if grid.get("class") not in ("CartesianGrid", "UnitGrid"):
        raise file_error(path, f"is on py-pde's {grid.get('class')}, not on a Cartesian grid")
    sides = grid.get("bounds") or [(0, length) for length in grid["shape"]]
    spatial = [
        FileAxis(length, letter, (high - low) / length)
        for length, letter, (low, high) in zip(grid["shape"], "xyz", sides, strict=False)
    ]
    leading = list(unnamed(dataset.shape[: -len(spatial)]))
    if len(leading) > is_series + 1:
        raise file_error(path, "holds a tensor field; save one of its components")
    names = tuple(str(json.loads(text(each.get("label", "null")))) for each in members)
    for place, axis in enumerate(leading):
        is_named = len(names) == axis.length and "None" not in names
        leading[place] = FileAxis(
            axis.length, "tc"[place + (not is_series)], names=names if is_named else ()
        )
    return (*leading, *spatial)
