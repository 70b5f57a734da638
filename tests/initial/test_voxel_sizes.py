"""The size of a voxel, where each format records it."""

import numpy as np
import pytest
import tifffile
from initial_data import BYTES, DATA, assert_holds
from PIL import Image
from writers import hdf5, itk, netcdf, ome, vtk, vtk_image

from sifrk_mpi.initial import File, file_geometry

IMAGEJ = {"axes": "ZYX", "spacing": 2.0, "unit": "um"}
SIZES = {
    "PhysicalSizeX": 0.5,
    "PhysicalSizeY": 0.25,
    "PhysicalSizeZ": 2000,
    "PhysicalSizeZUnit": "nm",
}
COORDS = {
    "x": (np.arange(43) / 2, "m"),
    "y": (np.arange(37) / 4, "m"),
    "z": (np.arange(5) * 200.0, "cm"),
}


def imagej_slices(folder):
    folder.mkdir()
    notes = {"spacing": 2.0, "unit": "um"}
    for z, plane in enumerate(BYTES):
        tifffile.imwrite(folder / f"{z}.tif", plane, imagej=True, resolution=(2, 4), metadata=notes)


def dream3d(path):
    hdf5(path, DATA[..., None], "Volume/CellData/Phases")
    hdf5(path, np.float32([0.5, 0.25, 2]), "Volume/_SIMPL_GEOMETRY/SPACING")


VOXEL_WRITERS = {
    "imagej slices": imagej_slices,
    "dream3d": dream3d,
    "imagej": lambda p: tifffile.imwrite(p, BYTES, imagej=True, resolution=(2, 4), metadata=IMAGEJ),
    "ome": lambda p: ome(p, BYTES, axes="ZYX", **SIZES),
    "fiji": lambda p: hdf5(p, DATA, attrs={"element_size_um": np.float32([2, 0.25, 0.5])}),
    "netcdf": lambda p: netcdf(p, DATA.T, "x y z", coords=COORDS),
    "a.mhd": lambda p: itk(p, DATA, spacing=(0.5, 0.25, 2)),
    "a.vtk": lambda p: vtk(p, vtk_image({"u": DATA}, False, (0.5, 0.25, 2))),
    "a.vti": lambda p: vtk(p, vtk_image({"u": DATA}, True, (0.5, 0.25, 2))),
}


@pytest.mark.parametrize("kind", VOXEL_WRITERS)
def test_voxel_sizes(tmp_path, kind):
    VOXEL_WRITERS[kind](path := tmp_path / kind)
    assert file_geometry(File(path)) == ((43, 37, 5), (0.5, 0.25, 2))
    assert_holds(path, DATA, upper=1, warning="grid.upper = [21.5, 9.25, 10]")
    assert_holds(path, DATA, upper=(2.15, 0.925, 1))


def test_a_printers_resolution_is_no_voxel_size(tmp_path):
    for name in ("a.tif", "a.png"):
        Image.fromarray(BYTES[0]).save(tmp_path / name, dpi=(72, 72))
        assert file_geometry(File(tmp_path / name)) == ((43, 37), None)
        Image.fromarray(BYTES[0]).save(tmp_path / name, dpi=(254, 127))
        assert_holds(tmp_path / name, DATA[0], warning="distorted")
        assert_holds(tmp_path / name, DATA[0], upper=(43, 74))
