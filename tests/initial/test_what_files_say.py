"""What a file records of itself is honoured, or the user hears of it."""

import json

import h5py
import numpy as np
import pytest
import SimpleITK
import tifffile
import xarray
from initial_data import BYTES, COLOURS, DATA, SHAPE, assert_holds, load, refused, start
from PIL import Image, ImageOps
from scipy.io import savemat
from vtkmodules.vtkCommonCore import vtkStringArray
from vtkmodules.vtkIOLegacy import vtkStructuredPointsWriter
from writers import hdf5, itk, netcdf, npy, ome, vtk, vtk_image

from sifrk_mpi.initial import File, file_geometry
from sifrk_mpi.model.grid import Grid
from sifrk_mpi.problem.system import System

SERIES = np.random.default_rng(1).integers(0, 200, (3, 5, 2, 6, 7), "u1")  # t, z, c, y, x
NETCDF_FORMS = pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize(
    ("kind", "order"), [("imagej", "TZCYX"), ("ome", "CTZYX"), ("ome", "ZTCYX")]
)
def test_hyperstacks(tmp_path, kind, order, compression):
    data = SERIES.transpose(["TZCYX".index(letter) for letter in order])
    options = {kind: True, "compression": compression, "metadata": {"axes": order}}
    tifffile.imwrite(path := tmp_path / "a", data, photometric="minisblack", **options)
    assert_holds(path, SERIES[2, :, 1], frame=-1, channel=1)
    assert file_geometry(File(path, frame=0, channel=0)) == ((7, 6, 5), None)
    with refused("3 time frames; choose one with frame = 0 to 2"):
        load(path, (5, 6, 7))
    with refused("2 channels, and 2 is none of them"):
        load(path, (5, 6, 7), frame=0, channel=2)


def test_channels_are_no_planes_unless_the_grid_says_so(tmp_path):
    ome(path := tmp_path / "a", BYTES[:2], axes="CYX", Channel={"Name": ["pore", "solid"]})
    for attempt in (lambda: load(path, SHAPE[1:]), lambda: file_geometry(File(path))):
        with refused(r"2 channels \(pore, solid\); choose one with channel"):
            attempt()
    assert_holds(path, BYTES[1], channel="solid")
    assert_holds(
        path,
        BYTES[:2],
        warning="2 channels, which are taken as an axis of the grid",
    )
    assert_holds(path, BYTES[:2], axes="zyx")
    tifffile.imwrite(path, BYTES[:3], photometric="rgb", planarconfig="separate")
    assert_holds(path, BYTES[:3], warning="3 colour channels")
    assert_holds(path, BYTES[:3], axes="zyx")


def test_frames_and_channels_on_axes_without_names(tmp_path):
    npy(path := tmp_path / "a", SERIES[:, :, 0])
    assert_holds(path, SERIES[1, :, 0], frame=1)
    assert_holds(path, SERIES[2, :, 0], channel=2)
    assert_holds(path, SERIES[:, :, 0, :, 4], channel=4)
    assert_holds(path, SERIES[:, 3, 0].T, axes="xtyz", frame=3)


def test_each_of_an_ome_files_images_by_name(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a", ome=True) as file:
        for name, data in (("left", BYTES), ("right", BYTES[::-1])):
            file.write(data, metadata={"axes": "ZYX", "Name": name})
    assert_holds(tmp_path / "a", BYTES[::-1], dataset="right")
    with refused("choose from left, right"):
        load(tmp_path / "a", SHAPE)


@pytest.mark.parametrize("has_companion", [False, True])
def test_ome_planes_in_several_files(tmp_path, has_companion):
    order = [3, 0, 4, 1, 2]
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="{n}.ome.tif">urn:uuid:{n}</UUID></TiffData>'
        for z, n in enumerate(order)
    )
    image = (
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" SizeX="43"'
        f' SizeY="37" SizeZ="5" SizeC="1" SizeT="1">{planes}</Pixels></Image>'
    )
    xml = '<?xml version="1.0"?><OME xmlns="urn:ome" UUID="urn:uuid:{}">{}</OME>'
    (tmp_path / "a.companion.ome").write_text(xml.format("a", image))
    pointer = '<BinaryOnly MetadataFile="a.companion.ome" UUID="urn:uuid:a"/>'
    for z, n in enumerate(order):
        text = xml.format(n, pointer if has_companion else image)
        tifffile.imwrite(tmp_path / f"{n}.ome.tif", BYTES[z], description=text, metadata=None)
    assert_holds(tmp_path / "0.ome.tif", BYTES)
    assert_holds(tmp_path, BYTES)
    (tmp_path / "4.ome.tif").unlink()
    with refused("lacks 1 of the 5 planes"):
        load(tmp_path / "0.ome.tif", SHAPE)


def test_pages_stay_in_file_order_whatever_their_compression(tmp_path):
    data = np.concatenate([BYTES] * 3)
    with tifffile.TiffWriter(tmp_path / "a") as file:
        for z, plane in enumerate(data):
            file.write(plane, metadata=None, compression="zlib" if z == 3 else None)
    assert_holds(tmp_path / "a", data)


@pytest.mark.parametrize("orientation", range(2, 9))
def test_orientation_tag_as_pillow_applies_it(tmp_path, orientation):
    tifffile.imwrite(tmp_path / "a", BYTES[0], extratags=[(274, "H", 1, orientation)])
    image = Image.fromarray(BYTES[0])
    image.getexif()[274] = orientation
    assert_holds(tmp_path / "a", np.asarray(ImageOps.exif_transpose(image)), warning="is turned")
    assert_holds(tmp_path / "a", BYTES[0], axes="yx")


def test_directions_as_itk_and_vtk_apply_them(tmp_path):
    direction = (0, 0, 1, -1, 0, 0, 0, 1, 0)
    itk(tmp_path / "a.mha", BYTES, direction=direction)
    turned = SimpleITK.DICOMOrient(SimpleITK.ReadImage(tmp_path / "a.mha"), "LPS")
    image = vtk_image({"u": BYTES})
    image.SetDirectionMatrix(*direction)
    vtk(tmp_path / "a.vti", image)
    for name in ("a.mha", "a.vti"):
        assert_holds(tmp_path / name, SimpleITK.GetArrayFromImage(turned), warning="x along -y")
    itk(tmp_path / "a.mha", BYTES[0], direction=(0.8, -0.6, 0.6, 0.8))
    assert_holds(tmp_path / "a.mha", BYTES[0], warning="oblique")


def test_tiff_calibration_missing_values_and_inverted_greys(tmp_path):
    path, notes = tmp_path / "a", {"axes": "ZYX", "cf": 0, "c0": -32768, "c1": 1}
    tifffile.imwrite(path, (32768 - DATA).astype("u2"), imagej=True, metadata=notes)
    assert_holds(path, -DATA)
    tifffile.imwrite(path, BYTES, extratags=[(42113, "s", 0, "7")])
    assert_holds(path, np.where(DATA == 7, -1, DATA), map={"missing": -1})
    tifffile.imwrite(path, DATA[0] > 99, photometric="miniswhite", metadata=None)
    assert_holds(path, DATA[0] > 99, warning="shows 0 as white")
    with Image.open(path) as shown:
        assert_holds(path, np.asarray(shown) * 1.0, map={"black": 0, "white": 1})


@NETCDF_FORMS
def test_dimension_names_and_falling_coordinates(tmp_path, form):
    coords = {"lat": (np.arange(6, 0, -1, "f4"), "degrees_north"), "time": (np.r_[0.0, 1, 5], "s")}
    data = SERIES[:, :, 0].transpose(0, 3, 1, 2).astype("i2")
    netcdf(path := tmp_path / "a", data, "time X level lat", form, coords)
    assert_holds(path, SERIES[1, :, 0, ::-1], frame=1)
    with refused(r"\(5, 6, 7\) in the order \[z, y, x\].*grid.points = \[7, 6, 5\]"):
        load(path, (7, 5, 6), frame=1)
    netcdf(path, DATA[0, :3].astype("f4"), "y x", form, {"y": (np.r_[0.0, 1, 3], "")})
    assert_holds(path, DATA[0, :3], warning="uneven steps along y, from 1 to 2")
    netcdf(path, DATA[0, :3].astype("f4"), "y x", form, {"y": (np.r_[0.0, 2, 1], "")})
    with refused("neither rise nor fall"):
        load(path, (3, 43))


@NETCDF_FORMS
def test_coordinates_are_not_taken_for_the_data(tmp_path, form):
    coords = {"lon": (("j", "i"), DATA[1] * 1.0), "i": np.arange(43.0)}
    dataset = xarray.Dataset({"q": (("j", "i"), DATA[0] * 1.0)}, coords)
    dataset.to_netcdf(tmp_path / "a", format=form)
    assert_holds(tmp_path / "a", DATA[0], warning="names its axes j, i")
    assert_holds(tmp_path / "a", DATA[1], dataset="lon", axes="yx")


@NETCDF_FORMS
@pytest.mark.parametrize(
    ("names", "notes"),
    [
        (("x_index", "y_index"), ({}, {})),
        (("x [cm]", "slice_y"), ({}, {})),
        (("rlon", "rlat"), ({}, {})),
        (("a", "b"), ({"standard_name": "projection_x_coordinate"}, {"units": "degrees_north"})),
    ],
)
def test_axes_by_their_words_standard_names_and_units(tmp_path, form, names, notes):
    data = DATA[:, :6, :6].astype("f4")
    coords = {name: (name, np.arange(6.0), note) for name, note in zip(names, notes, strict=True)}
    coords["run"] = ("run", np.arange(5.0), {"units": "days since 2000-01-01"})
    array = xarray.DataArray(data.transpose(0, 2, 1), coords, ("run", *names), "q")
    array.to_netcdf(tmp_path / "a", format=form)
    assert_holds(tmp_path / "a", data[2], frame=2)
    with refused("5 time frames"):
        file_geometry(File(tmp_path / "a"))


def test_vectors_beside_an_array_tell_of_its_order(tmp_path):
    vectors = {"x": np.arange(43.0), "y": np.arange(37.0)}
    for data, warning in ((DATA[0], None), (DATA[0].T, 'they fit axes = "xy"')):
        np.savez(tmp_path / "a.npz", u=data, **vectors)
        savemat(tmp_path / "a.mat", {"u": data, **vectors})
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file.update(u=data, **vectors)
        for name in ("a.npz", "a.mat", "a.h5"):
            assert_holds(tmp_path / name, data, warning=warning)
            assert_holds(tmp_path / name, DATA[0], axes="xy" if warning else "yx")


def test_hdf5_notes_that_follow_no_convention(tmp_path):
    hdf5(path := tmp_path / "a", DATA, "plain", {"scale": 1, "spacing": [2, 2, 2], "offset": "-"})
    assert_holds(path, DATA, dataset="plain")
    for key, value in (("scale", 0.5), ("offset", -3), ("voxel_size", [4, 1, 1])):
        hdf5(path, DATA, key, {key: value})
        assert_holds(path, DATA, dataset=key, warning=f"notes {key} = ")
    hdf5(path, DATA, "holes", {"fill_value": 7})
    assert_holds(path, np.where(DATA == 7, -1, DATA), dataset="holes", map={"missing": -1})
    with h5py.File(path, "a") as file:
        file.create_dataset("part", SHAPE, "i4", chunks=(1, 37, 43), fillvalue=-9)[:4] = DATA[:4]
    assert "never written, which hold its fill value -9" in load(path, SHAPE, dataset="part")[1]
    with h5py.File(tmp_path / "master", "w") as file:
        file["phase"] = h5py.ExternalLink("a", "plain")
    assert_holds(tmp_path / "master", DATA)


def test_numbered_pages_and_sizes_in_other_tags(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a") as file:
        for z in (2, 0, 1, 4, 3):
            file.write(BYTES[z], metadata=None, extratags=[(297, "H", 2, (z, 5), False)])
    assert_holds(path, DATA, warning="sorted by their numbers")
    tifffile.imwrite(path, BYTES[0], extratags=[(33550, "d", 3, (30, 10, 0), False)])
    assert file_geometry(File(path))[1] == (30, 10)
    tifffile.imwrite(path, BYTES, resolution=(2, 2), metadata={"spacing": 3, "unit": "um"})
    assert file_geometry(File(path))[1] == (0.5, 0.5, 3)


def test_orientation_and_transparent_colour_of_png(tmp_path):
    path, exif = tmp_path / "a.png", Image.Exif()
    exif[274] = 6
    Image.fromarray(BYTES[0]).save(path, exif=exif)
    with Image.open(path) as image:
        assert_holds(path, np.asarray(ImageOps.exif_transpose(image)), warning="turned that way")
    Image.fromarray(BYTES[0]).save(path, transparency=7)
    assert_holds(path, np.where(DATA[0] == 7, -1, DATA[0]), map={"missing": -1})
    Image.fromarray(DATA[0] > 99).save(path, transparency=1)
    assert_holds(path, -1 * (DATA[0] > 99), map={"missing": -1})
    Image.fromarray(COLOURS[DATA[0] % 3]).save(path, transparency=(255, 0, 0))
    assert_holds(path, np.where(DATA[0] % 3, 255, -1), channel="blue", map={"missing": -1})


@pytest.mark.parametrize("form", ["ASCII", "Binary"])
def test_vtk_notes_in_words_are_passed_over(tmp_path, form):
    image, notes = vtk_image({"u": DATA * 1.0}), vtkStringArray()
    notes.SetName("notes")
    for note in ("two words", "", "long " * 40):
        notes.InsertNextValue(note)
    image.GetFieldData().AddArray(notes)
    writer = vtkStructuredPointsWriter()
    writer.SetFileName(str(tmp_path / "a"))
    writer.SetInputData(image)
    getattr(writer, f"SetFileTypeTo{form}")()
    writer.Write()
    assert_holds(tmp_path / "a", DATA)


@NETCDF_FORMS
def test_packed_values(tmp_path, form):
    packing = {"scale_factor": np.float32(0.01), "add_offset": 5.0}
    netcdf(tmp_path / "a", DATA * 0.01 + 4, form=form, dtype="i2", attrs=packing)
    assert_holds(tmp_path / "a", DATA * 0.01 + 4)
    netcdf(tmp_path / "a", BYTES, form=form, dtype="i1", attrs={"_Unsigned": "true"})
    assert_holds(tmp_path / "a", DATA)


@NETCDF_FORMS
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"fill_value": -9999},
        {"dtype": "i2", "attrs": {"scale_factor": 0.5}},
        {"attrs": {"missing_value": np.float32(1e20)}},
        {"fill_value": -1, "attrs": {"valid_range": np.float32([0, 199])}},
    ],
)
def test_missing_cells_are_refused_or_filled(tmp_path, form, options):
    data = np.ma.array(DATA, "f4")
    data[3, 2, 1] = 250 if "valid_range" in options.get("attrs", ()) else np.ma.masked
    netcdf(tmp_path / "a", data, form=form, **options)
    with refused(r"marks the cell \[z, y, x\] = \[3, 2, 1\] as missing"):
        load(tmp_path / "a", SHAPE, rescale=(-1, 1))
    data[3, 2, 1] = -5
    assert_holds(tmp_path / "a", data.data, map={"missing": -5})


@pytest.mark.parametrize("name", ["a.vti", "a.vtk"])
def test_vtk_arrays_components_and_invalid_points(tmp_path, name):
    flow = np.stack([DATA, -DATA, 2 * DATA], -1) * 1.0
    vtk(tmp_path / name, vtk_image({"phi": DATA * 0.5, "flow": flow}))
    assert_holds(tmp_path / name, DATA * 0.5, dataset="phi")
    assert_holds(tmp_path / name, -DATA, dataset="flow", channel=1)
    with refused("choose from flow, phi"):
        load(tmp_path / name, SHAPE)
    vtk(tmp_path / name, vtk_image({"phi": DATA, "vtkValidPointMask": (DATA > 3).astype("i1")}))
    assert_holds(tmp_path / name, np.where(DATA > 3, DATA, -1), map={"missing": -1})


def test_axis_names_in_hdf5(tmp_path):
    hdf5(path := tmp_path / "a", DATA.T, "labelled")
    with h5py.File(path, "a") as file:
        for dim, letter in zip(file["labelled"].dims, "xyz", strict=True):
            dim.label = letter
    tags = json.dumps({"axes": [{"key": letter} for letter in "xyzc"]})
    hdf5(path, DATA.T[..., None], "ilastik", {"axistags": tags})
    hdf5(path, DATA.T, "text", {"axes": "xyz"})
    hdf5(path, DATA.T, "list", {"dims": ["x", "y", "z"]})
    hdf5(path, DATA.T, "order", {"axis_order": "XYZ"})
    for name in ("labelled", "ilastik", "text", "list", "order"):
        assert_holds(path, DATA, dataset=name)


def test_a_virtual_dataset_needs_its_sources(tmp_path):
    hdf5(tmp_path / "part", DATA)
    layout = h5py.VirtualLayout(SHAPE, DATA.dtype)
    layout[:] = h5py.VirtualSource("part", "u", SHAPE)
    with h5py.File(tmp_path / "a", "w") as file:
        file.create_virtual_dataset("u", layout)
    assert_holds(tmp_path / "a", DATA)
    (tmp_path / "part").unlink()
    with refused("from part, which is missing"):
        load(tmp_path / "a", SHAPE)


def test_py_pde(tmp_path):
    """The attributes are those of py-pde's `to_file` and `FileStorage`."""
    grid = {"bounds": [[0, 43], [-37, 0]], "shape": [43, 37], "class": "CartesianGrid"}
    notes = {"class": '"ScalarField"', "grid": json.dumps(grid), "label": "null"}
    hdf5(tmp_path / "field", DATA[0].T, "data", notes)
    assert_holds(tmp_path / "field", DATA[0])
    with h5py.File(tmp_path / "series", "w") as file:
        file["times"], file["data"] = np.arange(5.0), DATA.transpose(0, 2, 1)
        file.attrs["field_attributes"] = json.dumps(notes)
    assert_holds(tmp_path / "series", DATA[-1], frame=-1)
    assert file_geometry(File(tmp_path / "series", frame=0)) == ((43, 37), (1, 1))


def test_each_field_of_a_system_takes_its_namesake_from_a_snapshot(tmp_path):
    with h5py.File(path := tmp_path / "a", "w") as file:
        file["c"], file["eta"] = DATA[0], DATA[1:]
        file.attrs.update(format_version=2, points=(43, 37), spacing=(0.5, 2))
    grid, fields = Grid((43, 37), upper=(21.5, 74)), {"c": {}, "eta": {"count": 4}}
    values, warnings = start(dict.fromkeys(fields, path), System(grid, fields))
    assert (values == DATA).all() and not warnings
    assert file_geometry(File(path), "eta", family=True) == ((43, 37), (0.5, 2))
    with refused("fields.eta.initial.file: .* holds 4 members, but the family has 3"):
        start({"eta": path}, System(grid, {"eta": {"count": 3}}))
