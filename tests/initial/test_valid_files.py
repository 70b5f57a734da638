"""Whatever else a valid file holds, its array is read."""

import io
import struct
import zlib

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import tifffile
from initial_data import BYTES, DATA, SHAPE, assert_holds, load, refused
from PIL import Image, PngImagePlugin
from vtkmodules import vtkCommonCore as core
from vtkmodules.util.numpy_support import numpy_to_vtk
from writers import hdf5, netcdf, vtk, vtk_image, vtk_rectilinear

from sifrk_mpi.initial import File, file_geometry
from sifrk_mpi.initial.files import open_file
from sifrk_mpi.model.grid import Grid

LEGACY = [("a.vtk", "FileTypeToASCII"), ("a.vtk", "FileTypeToBinary")]
RECTILINEAR = [*LEGACY, *(("a.vtr", f"DataModeTo{m}") for m in ("Ascii", "Binary", "Appended"))]


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF4"])
@pytest.mark.parametrize("others", [(), ("i1", "f8")])
def test_netcdf_records_and_attributes_of_any_name(tmp_path, form, others):
    attrs = dict.fromkeys(("data", "dimensions", "variables", "shape", "mode", "valid_min"), "3D")
    attrs |= {"units": "", "valid_range": "0 to 200", "empty": np.zeros(0)}
    with netCDF4.Dataset(path := tmp_path / "a", "w", format=form) as file:
        file.setncatts(attrs)
        for name, length in zip(("time", "y", "x"), (None, *SHAPE[1:]), strict=True):
            file.createDimension(name, length)
        file.createVariable("number", "f8")
        for dtype in others:
            file.createVariable(dtype, dtype, ("time", "x"))[:] = DATA[:, 0] // 2
        file.createVariable("φ", "i2", ("time", "y", "x"))[:] = DATA  # of an odd size
        file["φ"].setncatts(attrs)
    assert_holds(path, DATA[3], dataset="φ", frame=3)


def test_netcdf_records_past_2_gib(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a", "w", format="NETCDF3_64BIT_OFFSET") as file:
        file.set_fill_off()  # so the file is sparse
        for name in ("time", *"zyx"):
            file.createDimension(name, None if name == "time" else 648)
        file.createVariable("u", "f8", ("time", *"zyx"))[1, -1, -1, -2:] = [0.25, 0.5]
    (field,) = open_file(File(path, frame=1), Grid((648,) * 3))
    assert field.read(np.s_[647:648, 647:648, 645:648]).ravel().tolist() == [0, 0.25, 0.5]


def test_a_scale_factor_must_be_one_number(tmp_path):
    hdf5(tmp_path / "a", DATA, attrs={"scale_factor": [1, 2, 3, 4, 5]})
    with refused("scale_factor = .*not one number"):
        load(tmp_path / "a", SHAPE)


@pytest.mark.parametrize("value", ["text", h5py.Empty("f"), np.zeros(0), '{"a": 1}', b"\xb5"])
def test_hdf5_attributes_that_other_programs_use_otherwise(tmp_path, value):
    keys = "axistags grid class label element_size_um coordinates valid_min missing_value"
    keys += " format_version points spacing field_attributes"
    attrs = dict.fromkeys(keys.split(), np.bytes_(value) if isinstance(value, bytes) else value)
    hdf5(tmp_path / "a", DATA, "data", attrs)
    with h5py.File(tmp_path / "a", "a") as file:
        file.attrs.update(attrs)
        file.create_dataset(b"\xb5m", data=1)
        file["u"], file["x"] = h5py.SoftLink("/gone"), h5py.SoftLink("/x")
    assert_holds(tmp_path / "a", DATA)


@pytest.mark.parametrize("compress", [False, True])
def test_matlab_objects_beside_the_array(tmp_path, compress):
    """A string is an opaque object, with its contents in a last variable that has no name."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def variable(matlab_class, *parts):
        data = element(14, element(6, struct.pack("<II", matlab_class, 0)) + b"".join(parts))
        packed = zlib.compress(data)
        return struct.pack("<II", 15, len(packed)) + packed if compress else data

    string = variable(17, *(element(1, word) for word in (b"name", b"MCOS", b"string")))
    size = element(5, struct.pack("<ii", 1, 8))
    workspace = variable(9, size, element(1, b""), element(2, bytes(8)))
    scipy.io.savemat(file := io.BytesIO(), {"phi": DATA[0, 0], "cells": np.array([1, "a"], object)})
    header, arrays = file.getvalue()[:128], file.getvalue()[128:]
    (tmp_path / "a").write_bytes(header + string + arrays + workspace)
    assert_holds(tmp_path / "a", DATA[0, 0])
    with refused("holds name as a string"):
        load(tmp_path / "a", (43,), dataset="name")


@pytest.mark.parametrize(("name", "setting"), [*LEGACY, ("a.vti", "DataModeToAppended")])
def test_every_vtk_attribute_and_named_components(tmp_path, name, setting):
    data = DATA[:2, :3, :3]
    image = vtk_image({"u": data * 1.0})
    place = image.GetPointData()
    kinds = {"TCoords": 2, "Vectors": 3, "Normals": 3, "Tensors": 9, "GlobalIds": 1}
    for kind, count in kinds.items():
        array = numpy_to_vtk(np.outer(data, range(1, count + 1)).astype("f4"), deep=True)
        array.SetName(kind)
        array.SetComponentName(count - 1, "the last")
        array.GetRange(-1)
        getattr(place, f"Set{kind}")(array)
    for make, values, add in (
        (core.vtkStringArray, ["", "a b", "c" * 70], place.SetPedigreeIds),
        (core.vtkVariantArray, [core.vtkVariant(1), core.vtkVariant("a b")], place.AddArray),
        (core.vtkBitArray, [1, 0, 0], place.AddArray),
        (core.vtkLongLongArray, [1, 2], place.AddArray),
    ):
        (array := make()).SetName(make.__name__)
        for value in values * (data.size // len(values)):
            array.InsertNextValue(value)
        if name == "a.vtk":  # the XML writer crashes on some of these
            add(array)
    vtk(path := tmp_path / name, image, setting)
    assert_holds(path, data)
    assert_holds(path, 3 * data, dataset="Vectors", channel="the last")
    if name == "a.vtk":
        assert_holds(path, np.resize([1, 0, 0], data.shape), dataset="vtkBitArray")


def test_legacy_vtk_is_not_bound_to_lines(tmp_path):
    (tmp_path / "a").write_text(
        "# vtk DataFile Version 2.0\r\n\r\nascii dataset\nrectilinear_grid dimensions\n4 3 2\r\n"
        "x_coordinates 4 int 0 2 4 6 y_coordinates 3 float 1 .5 0 z_coordinates 2 float 0 1\n"
        "cell_data 6 scalars grains int lookup_table default 1 2 3\n4 5 6\n"
        "METADATA\nINFORMATION 1\nNAME words LOCATION here\nDATA 3\na\n\nb\n\n"
    )
    assert_holds(tmp_path / "a", [[4, 5, 6], [1, 2, 3]], upper=(6, 1))
    assert file_geometry(File(tmp_path / "a")) == ((3, 2), (2, 0.5))


@pytest.mark.parametrize(("name", "setting"), RECTILINEAR)
@pytest.mark.parametrize("on_cells", [False, True])
def test_rectilinear_vtk_must_be_even(tmp_path, name, setting, on_cells):
    x, y, z = (np.arange(n + on_cells) for n in SHAPE[::-1])
    even = [(1000 + x / 3).astype("f4"), y * -0.25, z * 2]
    vtk(path := tmp_path / name, vtk_rectilinear(DATA, even), setting)
    assert_holds(path, DATA[:, ::-1], upper=(43 / 3, 37 / 4, 10))
    assert file_geometry(File(path))[1] == pytest.approx((1 / 3, 0.25, 2), rel=1e-3)
    vtk(path, vtk_rectilinear(DATA, [x, y * 1.0, z + 0.1 * (z > 2)]), setting)
    with refused(r"uneven steps along z, from 1 to 1\.1.*Resample To Image"):
        load(path, SHAPE)


@pytest.mark.parametrize("description", ["ImageJ=1\nimages=9\nslices=9", '{"shape": [9, 37, 43]}'])
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_tiff_that_kept_an_old_description(tmp_path, description, compression):
    for data in (BYTES, BYTES[0]):
        options = {"description": description, "metadata": None, "compression": compression}
        tifffile.imwrite(tmp_path / "a", data, **options)
        assert_holds(tmp_path / "a", data, warning="does not fit its pages")


def test_texts_and_profiles_in_a_png(tmp_path):
    texts = PngImagePlugin.PngInfo()
    for key in ("dpi", "transparency", "interlace", "exif"):
        texts.add_text(key, "long" * 300_000, zip=True)
    extras = {"pnginfo": texts, "icc_profile": bytes(2**21), "exif": b"not readable"}
    Image.fromarray(BYTES[0]).save(tmp_path / "a.png", **extras)
    assert_holds(tmp_path / "a.png", DATA[0])


@pytest.mark.parametrize("bits", [2, 4])
def test_greys_of_few_bits_are_labels(tmp_path, bits):
    def png(*chunks):
        header = struct.pack(">IIBBBBB", 43, 37, bits, 0, 0, 0, 0)
        rows = np.packbits(np.unpackbits(labels[..., None], -1)[..., -bits:].reshape(37, -1), -1)
        pixels = zlib.compress(np.insert(rows, 0, 0, 1).tobytes())
        data = b"\x89PNG\r\n\x1a\n"
        for chunk in (b"IHDR" + header, *chunks, b"IDAT" + pixels, b"IEND"):
            data += struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        (tmp_path / "a").write_bytes(data)

    top, kinds = 2**bits - 1, BYTES[0] % 3
    labels = np.uint8([0, 1, top])[kinds]
    grey = "#555" if bits == 2 else "#111"
    for write in (lambda: tifffile.imwrite(tmp_path / "a", labels, bitspersample=bits), png):
        write()
        assert_holds(tmp_path / "a", labels)
        assert_holds(tmp_path / "a", kinds, map={0: 0, 1: 1, top: 2})
        assert_holds(tmp_path / "a", kinds, map={"black": 0, grey: 1, "white": 2})
    assert_holds(tmp_path / "a", kinds, map={0: 0, 255 // top: 1, 255: 2})
    png(b"tRNS\0\1")
    assert_holds(tmp_path / "a", kinds, map={0: 0, "missing": 1, top: 2})
    assert_holds(tmp_path / "a", kinds, map={"black": 0, "missing": 1, "white": 2})


@pytest.mark.parametrize(
    ("unit", "size"),
    [
        *[(each, 1e-3) for each in ("micrometers", "Microns", "µm", "1e-6 m", "10^-6 meter")],
        *[("nanometre", 1e-6), ("Angstroms", 1e-7), ("centimeters", 10), ("kilometers", 1e6)],
        *[("inches", 25.4), ("feet", 304.8), ("meters below ground", 1e3), ("0.5 mm", 0.5)],
        *[("ms", None), ("m/s", None), ("hPa", None)],
    ],
)
def test_units_of_length(tmp_path, unit, size):
    units = {"z": unit, "y": "mm", "x": "millimeters"}
    coords = {name: (np.arange(4.0), unit) for name, unit in units.items()}
    netcdf(path := tmp_path / "a", DATA[:4, :4, :4], coords=coords)
    assert file_geometry(File(path))[1] == (size and pytest.approx((1, 1, size)))
    if size is None:
        assert_holds(path, DATA[:4, :4, :4], upper=1, warning="cannot be compared")
