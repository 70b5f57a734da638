"""HDF5, with what NetCDF-4, MATLAB, py-pde, Fiji, ilastik, DREAM.3D and our snapshots record."""

import json
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sifrk_mpi.initial.formats.access import check_size, transposed
from sifrk_mpi.initial.formats.cf import Dimension, auxiliary_names, cf_array, numbers, text
from sifrk_mpi.initial.formats.matlab import ITEM_BYTES, as_in_matlab, not_an_array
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
        dataset = _get(file, options.dataset or options.field)
        if not isinstance(dataset, h5py.Dataset) or (not options.dataset and dataset.is_scale):
            arrays = _arrays(file)
            shapes = {text(name): shape for name, shape in arrays.items()}
            chosen = options.choose_dataset(path, shapes)
            dataset = file[next(name for name in arrays if text(name) == chosen)]
        _check_readable(path, dataset)
        vectors = {name: getattr(_get(dataset.parent, name), "shape", ()) for name in "xyzXYZ"}
        stored = replace(with_order_check(_described(path, dataset), vectors), close=file.close)
        on_failure.pop_all()
    return stored


def _get(group: Any, name: str) -> Any:
    """None also for a link that leads nowhere, or in a circle."""
    with suppress(RuntimeError):
        return group.get(name)


def _attributes(item: Any) -> dict[str, Any]:
    """Without those that are empty, or of a type that h5py cannot give."""
    import h5py

    found = {}
    for key in item.attrs:
        with suppress(OSError, TypeError, ValueError, KeyError):
            if not isinstance(value := item.attrs[key], h5py.Empty):
                found[text(key)] = value
    return found


def _arrays(file: Any) -> dict[str | bytes, tuple[int, ...]]:
    """The shapes of the datasets that may be a field. A name that is no UTF-8 comes as bytes."""
    import h5py

    shapes, auxiliary = {}, set()

    def visit(name: str | bytes, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not text(name).startswith("#"):  # MATLAB's own
            attrs = _attributes(item)
            auxiliary.update(auxiliary_names(attrs))
            with suppress(TypeError, ValueError):  # a type that NumPy lacks
                if item.dtype.kind not in "OSU" and not (item.is_scale or _matlab_object(attrs)):
                    shapes[name] = item.shape or ()

    file.visititems(visit)
    for name in () if shapes else file:  # it may hold only links to other files
        visit(name, _get(file, name))
    return {name: shape for name, shape in shapes.items() if name not in auxiliary}


def _matlab_object(attrs: Mapping[str, Any]) -> str | None:
    """What a variable of MATLAB is, if it is stored as numbers but is no array of them."""
    kind = text(attrs.get("MATLAB_class", "double"))
    if "MATLAB_empty" in attrs and np.any(attrs["MATLAB_empty"]):
        return f"{kind} without elements"
    return None if kind in ITEM_BYTES else kind


def _check_readable(path: Path, dataset: Any) -> None:
    import h5py

    if "MATLAB_sparse" in dataset.parent.attrs:
        raise file_error(path, "holds a sparse matrix; save its full() instead")
    if kind := _matlab_object(_attributes(dataset)):
        raise not_an_array(path, dataset.name.lstrip("/"), kind)
    properties = dataset.id.get_create_plist()
    for code, *_, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            import hdf5plugin  # noqa: F401 (it registers the filters)
        if not h5py.h5z.filter_avail(code):
            cause = f"needs the HDF5 filter {code} {text(name)[:30]!r}, which hdf5plugin lacks"
            raise file_error(path, f"{cause}; rewrite it with `h5repack -f GZIP=1`")
        check_size(path, math.prod(dataset.chunks) * dataset.dtype.itemsize, "a compressed chunk")
    # HDF5 would give the fill value for whatever it cannot find.
    for name in (
        (each.file_name for each in dataset.virtual_sources()) if dataset.is_virtual else ()
    ):
        places = (Path(dataset.file.filename).parent / name, Path(name))
        if name != "." and not any(place.exists() for place in places):
            raise file_error(path, f"takes part of its data from {name}, which is missing")
    for name, *_ in dataset.external or ():
        if not Path(name).exists():
            raise file_error(path, f"has its data in {name}, which is not in the working folder")


def _described(path: Path, dataset: Any) -> StoredArray:
    attrs, root = _attributes(dataset), _attributes(dataset.file)
    is_netcdf = "_NCProperties" in root or "_Netcdf4Coordinates" in attrs
    dimensions = _dimensions(dataset, attrs)
    stored = cf_array(path, dataset.__getitem__, dataset.dtype, attrs, dimensions, is_netcdf)
    if "MATLAB_class" in attrs:
        return as_in_matlab(stored.shape[::-1], transposed(stored.read))
    if axes := _snapshot(dataset, root) or _py_pde(path, dataset, attrs, root) or _dream3d(dataset):
        return StoredArray(axes, stored.read)
    return replace(
        stored,
        axes=_with_steps(stored.axes, attrs.get("element_size_um")),
        warnings=(*stored.warnings, *_ignored_attributes(dataset, attrs, is_netcdf)),
    )


def _ignored_attributes(dataset: Any, attrs: Mapping[str, Any], is_netcdf: bool) -> Iterator[str]:
    """Warnings of attributes that may change what the values mean, but follow no convention."""
    for key in attrs:
        if re.fullmatch("scale|slope|offset|intercept|spacing|resolution|voxel_?size", key.lower()):
            value = np.ravel(attrs[key])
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


def _dimensions(dataset: Any, attrs: Mapping[str, Any]) -> list[Dimension]:
    """Named by a label or an attribute, or else by the scale that holds the coordinates."""
    shape = dataset.shape or ()
    names = [text(each) for each in np.ravel(attrs.get("DIMENSION_LABELS", ()))]
    with suppress(TypeError, KeyError):  # ilastik's
        names = [str(axis["key"]) for axis in _json(attrs.get("axistags"))["axes"]]
    lists = [attrs[key] for key in attrs if re.fullmatch(_AXIS_LISTS, key.lower())]
    for listed in (*lists, _attributes(dataset.parent).get("axes", ())):
        if not any(names):
            names = re.findall(r"\w+|\.", " ".join(map(text, np.ravel(listed))))
            names = list(names[0]) if len(names) == 1 < len(shape) else names
    names = names if len(names) == len(shape) else [""] * len(shape)
    dimensions = list(map(Dimension, names, shape))
    for place, (name, length, *_) in enumerate(dimensions):
        # A dataset that was copied without its scales still refers to them.
        with suppress(RuntimeError, LookupError, ValueError):
            scale = dataset.dims[place][0]
            own = _attributes(scale)
            is_blank = text(own.get("NAME")).startswith("This is a netCDF dimension but not")
            name = name or text(scale.name or "").rpartition("/")[2]
            values = None if is_blank else np.asarray(scale[()])
            dimensions[place] = Dimension(name, length, values, own)
    return dimensions


def _json(value: Any) -> Any:
    """None unless the attribute is JSON: other programs may use the same names for other things."""
    try:
        return json.loads(text(value))
    except ValueError:
        return None


def _with_steps(axes: tuple[FileAxis, ...], zyx: Any) -> tuple[FileAxis, ...]:
    """With sizes that are given in z, y, x order."""
    sizes = [float(str(size)) for size in numbers(zyx)][::-1]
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


def _snapshot(dataset: Any, root: Mapping[str, Any]) -> tuple[FileAxis, ...]:
    points, shape = tuple(numbers(root.get("points"))), dataset.shape or ()
    if not {"format_version", "spacing"} <= set(root) or shape[-len(points) :] != points[::-1]:
        return ()
    roles = "zyx"[-len(points) :]
    roles = f"c{roles}" if len(shape) > len(points) else roles
    return _with_steps(_named(shape, roles), numbers(root["spacing"])[::-1])


def _dream3d(dataset: Any) -> tuple[FileAxis, ...]:
    spacing = dataset.parent.parent.get("_SIMPL_GEOMETRY/SPACING")
    return () if spacing is None else _with_steps(_named(dataset.shape, "zyxc"), spacing[()][::-1])


def _py_pde(
    path: Path, dataset: Any, attrs: Mapping[str, Any], root: Mapping[str, Any]
) -> tuple[FileAxis, ...]:
    """A field's own file, or a FileStorage, whose first axis is the time."""
    storage = _json(root.get("field_attributes"))
    is_series = isinstance(storage, dict) and dataset.name == "/data"
    members = (_json(storage.get("fields")) or [storage]) if is_series else [attrs]
    grid = _json(members[0].get("grid"))
    if not ("class" in members[0] and isinstance(grid, dict) and {"class", "shape"} <= set(grid)):
        return ()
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
    names = tuple(str(_json(each.get("label"))) for each in members)
    for place, (axis, letter) in enumerate(zip(leading, "tc" if is_series else "c", strict=False)):
        is_named = len(names) == axis.length and "None" not in names
        leading[place] = FileAxis(axis.length, letter, names=names if is_named else ())
    return (*leading, *spatial)
