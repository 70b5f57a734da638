"""A folder or a pattern of numbered slices, read as one stack."""

import pytest
from initial_data import BYTES, DATA, SHAPE, assert_holds, load, refused
from PIL import Image

from sifrk_mpi.initial import File, file_geometry


def slices(folder, names, planes=BYTES):
    for name, plane in zip(names, planes, strict=False):
        Image.fromarray(plane).save(folder / name)


@pytest.mark.parametrize("suffix", [".png", ".TIF"])
def test_slices_in_natural_order(tmp_path, suffix):
    slices(tmp_path, [f"scan 2b_{n}{suffix}" for n in range(8, 13)])
    for clutter in ("log.txt", "Thumbs.db", f"._scan 2b_8{suffix}"):
        (tmp_path / clutter).touch()
    for name in (".", f"*{suffix}", f"scan 2b_%d{suffix}"):
        assert_holds(tmp_path / name, DATA)
        assert file_geometry(File(tmp_path / name)) == (SHAPE[::-1], None)
    assert len(File(tmp_path).paths) == 5
    (tmp_path / f"scan 2b_10{suffix}").unlink()
    assert_holds(tmp_path, DATA[[0, 1, 3, 4]], warning=f"between scan 2b_9{suffix} and scan 2b_11")


@pytest.mark.parametrize(
    ("name", "plane", "message"),
    [
        ("c0_z4.png", BYTES[0, 1:], r"c0_z4.png has the shape \(36, 43\), but c0_z0.png has"),
        ("c0_z4.png", DATA[0].astype("u2"), "c0_z4.png holds uint16, but c0_z0.png holds uint8"),
        ("c1_z0.png", BYTES[0], "not steps of one count"),
        ("c0_z03.png", BYTES[0], "not steps of one count"),
        ("preview.png", BYTES[0], "preview.png beside c0_z0.png.* as c%d_z%d.png"),
    ],
)
def test_slices_that_make_no_stack(tmp_path, name, plane, message):
    slices(tmp_path, [f"c0_z{n}.png" for n in range(4)])
    slices(tmp_path, [name], [plane])
    with refused(message):
        load(tmp_path, SHAPE)


@pytest.mark.parametrize(
    ("names", "warning"),
    [
        ("z0.05 z0.1 z0.15 z0.2 z0.25", None),
        ("z_-1 z_-0.5 z_0 z_0.5 z_1", None),
        ("z_-5 z_-4 z_-3 z_-2 z_-1", None),
        ("scan-1 scan-2 scan-3 scan-4 scan-5", None),
        ("1.8 1.9 1.10 1.11 1.12", None),
        ("z1_t0 z1_t1 z1_t2 z1_t3 z1_t4", "count time frames"),
        ("a_ch00 a_ch01 a_ch02 a_ch03 a_ch04", "count channels"),
    ],
)
def test_what_the_names_of_slices_count(tmp_path, names, warning):
    slices(tmp_path, [f"{name}.png" for name in names.split()])
    assert_holds(tmp_path, DATA, warning=warning)
    assert_holds(tmp_path, DATA, axes="zyx")
