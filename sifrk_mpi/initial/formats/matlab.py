"""MATLAB's files up to -v7. Those of -v7.3 are HDF5."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sifrk_mpi.core.arrays import Reader
from sifrk_mpi.initial.formats.access import unpacked_whole
from sifrk_mpi.initial.formats.stored_array import (
    ReadOptions,
    StoredArray,
    file_error,
    unnamed,
    with_order_check,
)

ITEM_BYTES = {"double": 8, "single": 4, "logical": 1} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def open_matlab(path: Path, options: ReadOptions) -> StoredArray:
    from scipy.io import loadmat, whosmat

    found = {name: (shape, kind) for name, shape, kind in whosmat(str(path), appendmat=False)}
    shapes = {name: shape for name, (shape, kind) in found.items() if kind in ITEM_BYTES}
    for name, (_, kind) in found.items():
        if name not in shapes and (name == options.dataset or not shapes):
            cause = f"holds {name} as a {kind}; save the full array as a variable of its own"
            raise file_error(path, cause, "dataset")
    name = options.choose_dataset(path, shapes)

    def unpack() -> NDArray[Any]:
        array = loadmat(str(path), appendmat=False, variable_names=[name])[name]
        return np.asarray(array.toarray() if hasattr(array, "toarray") else array)

    size = math.prod(shapes[name]) * ITEM_BYTES[found[name][1]]
    read = unpacked_whole(path, size, "a MATLAB array older than -v7.3", unpack)
    return with_order_check(as_in_matlab(shapes[name], read), shapes)


def as_in_matlab(shape: Sequence[int], read: Reader) -> StoredArray:
    warning = (
        "is from MATLAB, which does not record the axes' meaning, and A(i, j, k) is taken as"
        ' [z, y, x]; give axes = "yxz" for images and meshgrid, "xyz" for ndgrid, or "zyx"'
    )
    is_volume = sum(length > 1 for length in shape) > 2
    return StoredArray(unnamed(shape), read, order_warning=warning if is_volume else None)
