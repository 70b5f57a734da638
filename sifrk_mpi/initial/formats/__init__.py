"""One reader for each format. Each says what a file records of itself, and fetches boxes."""

import os
import re
from pathlib import Path

from sifrk_mpi.core.text import nearest
from sifrk_mpi.initial.formats.hdf5 import is_hdf5, open_hdf5
from sifrk_mpi.initial.formats.matlab import open_matlab
from sifrk_mpi.initial.formats.metaimage import open_metaimage
from sifrk_mpi.initial.formats.netcdf import open_netcdf
from sifrk_mpi.initial.formats.npy import open_npy, open_npz
from sifrk_mpi.initial.formats.png import open_png
from sifrk_mpi.initial.formats.slices import names_slices, open_slices
from sifrk_mpi.initial.formats.stored_array import ReadOptions, StoredArray, file_error
from sifrk_mpi.initial.formats.tiff import open_tiff
from sifrk_mpi.initial.formats.vtk_legacy import open_vtk_legacy
from sifrk_mpi.initial.formats.vtk_xml import open_vtk_xml

_BY_FIRST_BYTES = {
    rb"\x93NUMPY": open_npy,
    rb"PK\x03\x04": open_npz,
    rb"II[*+]\0|MM\0[*+]": open_tiff,
    rb"\x89PNG": open_png,
    rb"CDF[\x01\x02\x05]": open_netcdf,
    rb"(?s).{124}(\0\x01IM|\x01\0MI)": open_matlab,
    rb"(?i)\s*# vtk DataFile": open_vtk_legacy,
    rb"(?s)\W*<(.*<)?VTKFile": open_vtk_xml,
    rb"(?s)([^\0]*\n)?\s*NDims\s*=": open_metaimage,
}
_KNOWN = ".npy, .npz, HDF5, NetCDF, MATLAB 5 or later, TIFF, PNG, .vti, .vtr, .vtk, .mhd and .mha"


def open_array(path: Path, options: ReadOptions) -> StoredArray:
    """The reader for a file, chosen by its contents rather than its name."""
    if names_slices(path):
        return open_slices(path, lambda each: open_array(each, options))
    if not path.exists() and path.parent.is_dir():
        hint = nearest(path.name, sorted(other.name for other in path.parent.iterdir()))
        raise file_error(path, f"does not exist; {hint}" if "?" in hint else "does not exist")
    if path.exists() and not path.is_file():
        raise file_error(
            path, "is a pipe or a device; every rank must be able to open it as a file"
        )
    with path.open("rb") as file:
        start = file.read(2048)
    if not start:
        raise file_error(path, "is empty")
    for pattern, reader in _BY_FIRST_BYTES.items():
        if re.match(pattern, start):
            return reader(path, options)
    if is_hdf5(path):
        return open_hdf5(path, options)
    header = path.with_suffix(".mhd")
    if header != path and header.is_file() and os.fsencode(path.name) in header.read_bytes():
        raise file_error(path, f"has no header; name {header.name} instead")
    raise file_error(path, f"is in none of the formats that can be read: {_KNOWN}")
