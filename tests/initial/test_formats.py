"""Each format gives back what its own writer was given, box by box, or says what is wrong."""

import base64
import os
import subprocess
import sys
from functools import partial

import hdf5plugin
import hdf5storage
import imagecodecs
import numpy as np
import pytest
import scipy.io
import tifffile
from initial_data import DATA, SHAPE, assert_holds, load
from PIL import Image
from writers import hdf5, itk, netcdf, npy, npz, page_by_page, pillow, vtk, vtk_image

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.initial import File, file_geometry, open_components, reading_bytes
from sifrk_mpi.initial.formats import access
from sifrk_mpi.model.grid import Grid
from sifrk_mpi.problem.scalar import Problem


def tiff(**options):
    return partial(tifffile.imwrite, **options)


def by_vtk(*settings, on_cells=False):
    return lambda path, data: vtk(path, vtk_image({"a b": data}, on_cells), *settings)


def with_thumbnail(path, data):
    with tifffile.TiffWriter(path) as file:
        for plane in data:
            file.write(plane, metadata=None)
            file.write(plane[::2, ::2], metadata=None, subfiletype=1)


RAW = ("EncodeAppendedDataOff", "CompressorTypeToNone")
ZYX = {"axes": "ZYX"}
WRITERS = {
    "npy": (npy, "f8"),
    "npy big-endian": (npy, ">i4"),
    "npy fortran": (lambda path, data: npy(path, np.asfortranarray(data)), "f4"),
    "npz": (npz, "i2"),
    "npz fortran": (lambda path, data: npz(path, np.asfortranarray(data)), "?"),
    "npz compressed": (partial(npz, save=np.savez_compressed), "f4"),
    "hdf5": (hdf5, "f8"),
    "hdf5 only dataset": (partial(hdf5, name="a/b", compression="gzip"), "u1"),
    "hdf5 lzf": (partial(hdf5, compression="lzf", shuffle=True, fletcher32=True), ">f4"),
    "netcdf 4": (partial(netcdf, compression="zlib"), "f4"),
    "netcdf classic": (partial(netcdf, form="NETCDF3_CLASSIC"), "i2"),
    "netcdf 64-bit": (partial(netcdf, form="NETCDF3_64BIT_OFFSET"), "f8"),
    "tiff": (tiff(), "u1"),
    "tiff big-endian": (tiff(byteorder=">"), "u2"),
    "tiff imagej one header": (tiff(imagej=True, truncate=True, metadata=ZYX), "f4"),
    "tiff strips": (tiff(compression="zlib", rowsperstrip=7, predictor=True), "u2"),
    "tiff tiles": (tiff(compression="lzw", tile=(16, 16), bigtiff=True), "f4"),
    "tiff cubes": (tiff(compression="zlib", tile=(2, 16, 16), volumetric=True), "i2"),
    "tiff ome": (tiff(compression="packbits", ome=True, metadata=ZYX), "u1"),
    "tiff palette": (tiff(compression="zlib", colormap=np.zeros((3, 256), "u2")), "u1"),
    "tiff one bit": (tiff(compression="zlib"), "?"),
    "tiff page by page": (page_by_page, "i2"),
    "tiff with thumbnails": (with_thumbnail, "u2"),
    "tiff by pillow": (partial(pillow, compression="tiff_lzw"), "u1"),
    "by itk.tif": (itk, "u2"),
    "by itk.mhd": (itk, "i2"),
    "by itk.mha": (itk, "f8"),
    "by itk.vtk": (itk, "u8"),
    "compressed.mhd": (partial(itk, compress=True), "f4"),
    "compressed.mha": (partial(itk, compress=True), "u1"),
    "text.vtk": (by_vtk(), "f4"),
    "bytes as text.vtk": (by_vtk(on_cells=True), "u1"),
    "binary.vtk": (by_vtk("FileTypeToBinary", on_cells=True), "i8"),
    "bytes.vtk": (by_vtk("FileTypeToBinary"), "u1"),
    "default.vti": (by_vtk(), "f8"),
    "text.vti": (by_vtk("DataModeToAscii"), "i1"),
    "inline.vti": (by_vtk("DataModeToBinary", "CompressorTypeToNone", on_cells=True), "f4"),
    "inline lzma.vti": (by_vtk("DataModeToBinary", "CompressorTypeToLZMA"), "u2"),
    "base64.vti": (by_vtk("CompressorTypeToNone", "HeaderTypeToUInt64"), "u1"),
    "raw.vti": (by_vtk(*RAW, "ByteOrderToBigEndian", on_cells=True), "i4"),
    "raw lz4.vti": (by_vtk(RAW[0], "CompressorTypeToLZ4", "HeaderTypeToUInt64"), "f8"),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_boxes_of_files(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(access, "MAPPED_BYTES", 4000)
    write, dtype = WRITERS[kind]
    write(tmp_path / kind, DATA.astype(dtype))
    path = (tmp_path / kind).rename(tmp_path / "données [1]")
    assert_holds(path, DATA.astype(dtype))
    assert file_geometry(File(path))[0] == SHAPE[::-1]


@pytest.mark.parametrize("kind", [kind for kind in WRITERS if not kind.endswith(".mhd")])
def test_a_file_that_is_cut_short_is_refused(tmp_path, capfd, caplog, kind):
    write, dtype = WRITERS[kind]
    write(path := tmp_path / kind, DATA.astype(dtype))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 5])
    with pytest.raises(InputError, match="cut short"):
        load(path, SHAPE)
    assert not capfd.readouterr().err and not caplog.records


def test_hdf5_filters_are_loaded_when_a_file_needs_them(tmp_path, monkeypatch):
    monkeypatch.delenv("HDF5_PLUGIN_PATH", raising=False)  # netCDF4 sets it to its own
    hdf5plugin.register(force=True)
    filters = (hdf5plugin.Blosc, hdf5plugin.Blosc2, hdf5plugin.Zstd, hdf5plugin.LZ4)
    names = [each.__name__ for each in (*filters, hdf5plugin.Bitshuffle, hdf5plugin.BZip2)]
    hdf5(tmp_path / "a", DATA, "plain")
    for name in names:
        hdf5(tmp_path / "a", DATA, name, **getattr(hdf5plugin, name)())
    script = """
import sys
from sifrk_mpi.initial.files import File, Grid, open_file
for name in sys.argv[2:]:
    (field,) = open_file(File(sys.argv[1], name), Grid((43, 37, 5)), "u", 0)
    total = field.read((slice(0, 5), slice(0, 37), slice(0, 43))).sum()
    print(total, sorted({"hdf5plugin", "tifffile", "PIL", "scipy"} & set(sys.modules)))
"""
    command = [sys.executable, "-c", script, tmp_path / "a", "plain", *names]
    lines = subprocess.check_output(command, text=True, env=os.environ).splitlines()
    assert lines == [f"{DATA.sum()}.0 []", *[f"{DATA.sum()}.0 ['hdf5plugin']"] * len(names)]


@pytest.mark.parametrize(
    "save",
    [
        scipy.io.savemat,
        partial(scipy.io.savemat, do_compression=True),
        partial(hdf5storage.savemat, store_python_metadata=False),
    ],
)
def test_matlab_arrays_are_the_same_in_every_version(tmp_path, save):
    save(path := str(tmp_path / "a.mat"), {"A": DATA * 1.0, "B": DATA[0] > 99, "note": "text"})
    assert_holds(path, DATA[0] > 99, dataset="B")
    assert_holds(path, DATA, dataset="A", warning='axes = "yxz"')
    assert_holds(path, DATA.transpose(2, 0, 1), dataset="A", axes="yxz")
    with pytest.raises(InputError, match=r"choose from A, B$"):
        load(path, SHAPE)


@pytest.mark.parametrize(("dtype", "scale"), [("u1", 1), ("u2", 301)])
@pytest.mark.parametrize("samples", ["g", "ga", "ggg", "ggga"])
def test_grey_pictures_keep_all_their_bits(tmp_path, dtype, scale, samples):
    grey = (DATA[0] * scale).astype(dtype)
    opaque = np.full_like(grey, np.iinfo(dtype).max)
    picture = np.stack([grey if each == "g" else opaque for each in samples], -1).squeeze()
    (tmp_path / "png").write_bytes(imagecodecs.png_encode(picture))
    assert_holds(tmp_path / "png", grey)
    kind = {"photometric": "rgb" if "ggg" in samples else "minisblack", "compression": "zlib"}
    kind |= {"extrasamples": ["unassalpha"]} if "a" in samples else {}
    tifffile.imwrite(tmp_path / "tif", picture, **kind)
    assert_holds(tmp_path / "tif", grey)
    if samples != "g":
        tifffile.imwrite(tmp_path / "tif", picture.transpose(2, 0, 1), planarconfig=2, **kind)
        assert_holds(tmp_path / "tif", grey)


def test_jpeg_inside_tiff(tmp_path):
    pillow(tmp_path / "grey", DATA.astype("u1"), compression="jpeg")
    assert_holds(tmp_path / "grey", tifffile.imread(tmp_path / "grey"))
    colours = np.stack([DATA, DATA[::-1], DATA // 2], -1).astype("u1")
    tifffile.imwrite(tmp_path / "rgb", colours, compression="jpeg")
    assert_holds(tmp_path / "rgb", tifffile.imread(tmp_path / "rgb")[..., 1], channel="green")


def test_one_bit_png(tmp_path):
    Image.fromarray(DATA[0] > 99).save(tmp_path / "a.png")
    assert_holds(tmp_path / "a.png", DATA[0] > 99)
    assert_holds(tmp_path / "a.png", DATA[0] <= 99, map={"black": 1, "white": 0})


def header(path, *lines):
    size = ["NDims = 3", "DimSize = 43 37 5", "ElementType = MET_USHORT"]
    path.write_text("\r\n".join([*size, *lines, ""]))
    return path


def test_metaimage_headers_as_people_write_them(tmp_path):
    path, data = tmp_path / "a.mhd", DATA.astype(">u2")
    big = "ElementByteOrderMSB = True"
    (tmp_path / "a b.raw").write_bytes(b"junk!" + data.tobytes())
    for size in (5, -1):
        assert_holds(header(path, big, f"HeaderSize = {size}", "ElementDataFile = a b.raw"), DATA)
    with pytest.raises(InputError, match="15,915 bytes of data, but the header describes 15,910"):
        load(header(path, big, "ElementDataFile = a b.raw"), SHAPE)
    for z, plane in enumerate(data):
        plane.tofile(tmp_path / f"s{2 * z:02}")
    assert_holds(header(path, big, "ElementDataFile = s%02d 0 8 2"), DATA)
    names = [f"s0{n}" for n in (8, 6, 4, 2, 0)]
    assert_holds(header(path, big, "ElementDataFile = LIST", *names), DATA[::-1])
    text = ("BinaryData = False", "ElementDataFile = LOCAL", " ".join(map(str, DATA.flat)))
    assert_holds(header(path, "ElementToIntensityFunctionSlope = 2", *text), 2 * DATA)
    with pytest.raises(InputError, match=r"has its data in gone\.raw, which is missing"):
        load(header(path, "ElementDataFile = gone.raw"), SHAPE)


def test_vti_whose_header_is_encoded_apart(tmp_path):
    data = DATA.astype("<f4").tobytes()
    text = (base64.b64encode(np.uint32(len(data)).tobytes()) + base64.b64encode(data)).decode()
    (tmp_path / "a").write_text(
        '<VTKFile type="ImageData"><ImageData WholeExtent="1 43 1 37 1 5">'
        '<Piece Extent="1 43 1 37 1 5"><PointData><DataArray type="Float32" format="binary">'
        f"{text}</DataArray></PointData></Piece></ImageData></VTKFile>"
    )
    assert_holds(tmp_path / "a", DATA)


@pytest.mark.parametrize("write", [npy, hdf5, tiff(), tiff(compression="zlib")])
@pytest.mark.parametrize(
    ("stored", "grid"),
    [
        ((6, 7), (6, 7)),
        ((1, 6, 7), (6, 7)),
        ((6, 7), (1, 6, 7)),
        ((1, 7), (7,)),
        ((7,), (7,)),
        ((1, 5, 6, 7), (5, 6, 7)),
        ((5, 1, 6, 7), (5, 6, 7)),
        ((5, 6, 7, 1), (5, 6, 7)),
    ],
)
def test_axes_of_length_one_do_no_harm(tmp_path, write, stored, grid):
    data = np.arange(np.prod(stored), dtype="u1")
    write(tmp_path / "a", data.reshape(stored))
    assert_holds(tmp_path / "a", data.reshape(grid))


def spoil(path, offset):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(b"\xff" * 16)


def spoilt_tiff(path):
    tifffile.imwrite(path, DATA.astype("u1"), compression="zlib", rowsperstrip=8)
    with tifffile.TiffFile(path) as file:
        for offset in (file.pages[0].dataoffsets[2], file.pages[2].dataoffsets[0]):
            spoil(path, offset)


def spoilt_vti(path):
    by_vtk()(path, DATA)
    spoil(path, path.stat().st_size - 200)


def spoilt_slices(path):
    path.mkdir()
    for z, plane in enumerate(DATA.astype("u1")):
        Image.fromarray(plane).save(path / f"{z}.png")
    spoil(path / "4.png", 500)


@pytest.mark.parametrize("write", [spoilt_tiff, spoilt_vti, spoilt_slices])
def test_what_lies_outside_the_box_is_not_read(tmp_path, write):
    write(tmp_path / "a.vti")
    (field,) = open_components(File(tmp_path / "a.vti"), Problem(Grid(SHAPE[::-1])))
    box = np.s_[1:4, 15:34, 17:41]
    np.testing.assert_array_equal(field.read(box), DATA[box])
    with pytest.raises(InputError, match="damaged"):
        field.read(np.s_[0:5, 0:37, 0:43])


def test_reading_does_not_keep_the_file_in_memory(tmp_path):
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", "f8", (128, 512, 512)).flush()
    script = """
import re, sys
from sifrk_mpi.initial.files import File, Grid, open_file
peak = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
(field,), before = open_file(File(sys.argv[1]), Grid((512, 512, 128)), "u", 0), peak()
for z in range(128):
    field.read((slice(z, z + 1), slice(0, 512), slice(0, 512)))
print(peak() - before)
"""
    grown_kib = int(subprocess.check_output([sys.executable, "-c", script, tmp_path / "a.npy"]))
    assert grown_kib < 32 * 1024  # an eighth of the file


UNPACKED_WHOLE = {
    "a.png": lambda path, data: Image.fromarray(data.reshape(-1, 43).astype("u1")).save(path),
    "a.mat": lambda path, data: scipy.io.savemat(path, {"u": data}, do_compression=True),
    "one chunk": partial(hdf5, chunks=SHAPE, compression="gzip"),
    "one strip": tiff(compression="zlib"),
} | {
    kind: WRITERS[kind][0]
    for kind in ("npz compressed", "compressed.mha", "text.vtk", "inline.vti")
}


@pytest.mark.parametrize("kind", UNPACKED_WHOLE)
def test_the_size_limit_holds_before_anything_is_unpacked(tmp_path, monkeypatch, kind):
    UNPACKED_WHOLE[kind](tmp_path / kind, DATA)
    monkeypatch.setattr(access, "WHOLE_BYTES", 7000)
    with pytest.raises(InputError, match=r"too large.*past the limit"):
        file_geometry(File(tmp_path / kind))


@pytest.mark.parametrize(
    "kind", ["npz", "netcdf classic", "by itk.mha", "binary.vtk", "default.vti"]
)
def test_no_size_limit_where_parts_can_be_read(tmp_path, monkeypatch, kind):
    WRITERS[kind][0](tmp_path / kind, DATA.astype("f8"))
    monkeypatch.setattr(access, "WHOLE_BYTES", 7000)
    assert_holds(tmp_path / kind, DATA)


def test_predicted_memory_counts_what_is_unpacked_whole(tmp_path):
    problem = Problem(Grid(SHAPE[::-1]))
    npz(tmp_path / "parts", DATA)
    npz(tmp_path / "whole", DATA, np.savez_compressed)
    parts, whole, gone = (reading_bytes(tmp_path / n, problem) for n in ("parts", "whole", "gone"))
    assert (whole - parts, gone) == (DATA.nbytes, 0)


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "a", DATA)
    monkeypatch.setitem(sys.modules, "tifffile", None)
    with pytest.raises(InputError, match="pip install --upgrade tifffile"):
        load(tmp_path / "a", SHAPE)


def with_nan(path):
    data = DATA.astype(float)
    data[3, 2, 1] = np.nan
    npy(path, data)


def many_datasets(path):
    for number in range(70):
        hdf5(path, [0.0], f"Statistics/Distribution number {number}/Deviation")
    hdf5(path, DATA[..., None], "Volume/Cells/Phases")


@pytest.mark.parametrize(
    ("write", "options", "message"),
    [
        (lambda p: npy(p, DATA.T), {}, r'\(43, 37, 5\).*points = \[5, 37, 43\].*axes = "xyz"'),
        (lambda p: npy(p, DATA[1:, ..., None]), {}, r"grid\.points = \[43, 37, 4\]"),
        (lambda p: npy(p, [DATA, DATA]), {}, "if its first axis holds channels or frames"),
        (lambda p: npy(p, np.stack([DATA] * 3, -1)), {}, "if its last axis holds channels"),
        (lambda p: npy(p, DATA), {"axes": "xy"}, "axes names 2 axes"),
        (lambda p: npy(p, DATA), {"frame": 3}, "has no time frames"),
        (lambda p: npy(p, DATA[:0]), {}, "no array of values"),
        (lambda p: npy(p, DATA % 3), {"map": {0: 1, 1: 1}}, "labels 2, but map has only 0, 1"),
        (with_nan, {}, r"NaN in the cell \[z, y, x\] = \[3, 2, 1\]"),
        (lambda p: npy(p, DATA * 1j), {}, "complex128"),
        (lambda p: hdf5(p, np.zeros(SHAPE, "f4,f4")), {}, "not real numbers"),
        (lambda p: npy(p, DATA.astype(object)), {}, "Python objects"),
        (lambda p: page_by_page(p, [DATA[0], DATA[0].T]), {}, "not one stack"),
        (lambda p: hdf5(p, DATA, "phi"), {"dataset": "phy"}, r"did you mean phi\?"),
        (many_datasets, {"dataset": "Phases"}, r"did you mean Volume/Cells/Phases\?$"),
        (many_datasets, {"dataset": "q"}, r"choose from Volume/Cells/Phases, .{,250}$"),
        (lambda p: [hdf5(p, DATA, name) for name in "ab"], {}, "dataset.*choose from a, b"),
        (lambda p: npy(p, DATA), {"dataset": "u"}, "remove dataset"),
        (lambda p: scipy.io.savemat(p, {"s": {"u": DATA}}), {}, "holds s as a struct"),
        (lambda p: netcdf(p, DATA, form="NETCDF3_64BIT_DATA"), {}, "nccopy"),
        (lambda p: p.write_text("# vtk DataFile\n\nASCII\nDATASET POLYDATA"), {}, "Resample"),
        (lambda p: p.write_text("1,2,3"), {}, "none of the formats"),
        (lambda p: p.touch(), {}, "is empty"),
        (lambda p: p.with_name("starts").touch(), {}, r"does not exist; did you mean starts\?"),
        (lambda p: p.mkdir(), {}, "is a folder without slices"),
    ],
)
def test_bad_files_say_what_was_found(tmp_path, capfd, caplog, write, options, message):
    write(tmp_path / "start")
    with pytest.raises(InputError, match=message) as caught:
        load(tmp_path / "start", SHAPE, **options)
    assert caught.value.key.startswith("initial.") and "start" in str(caught.value)
    assert not capfd.readouterr().err and not caplog.records
