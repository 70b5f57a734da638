"""What a stored file of fields says of itself: its format, its grid and its datasets."""

from pathlib import Path

import h5py

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.output.layout import FORMAT_VERSION


def open_hdf5(path: Path) -> h5py.File:
    """Open a finished file. It never changes, and some cluster mounts refuse locks."""
    return h5py.File(path, "r", locking=False)


def check_format(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        cause = f"this program reads up to format {FORMAT_VERSION}; upgrade it"
        raise InputError(f"{path} has format {version}, but {cause}")


def field_names(file: h5py.File) -> list[str]:
    """The datasets that hold fields, in the order in which the case has them."""
    names = file.attrs.get("fields", [b"u"])
    return [name.decode() if isinstance(name, bytes) else name for name in names]


def grain_names(file: h5py.File) -> list[str]:
    """The datasets with grain numbers that come after the fields, such as grain(eta)."""
    return [name.decode() for name in file.attrs.get("grains", [])]


def record_name(version: int) -> str:
    """Of the dataset with a checkpoint's record. A system may have a field called record."""
    return "record" if version == 1 else ".record"
