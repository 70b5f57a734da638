"""Colours, palettes and labels, and their values through `map`."""

import imagecodecs
import numpy as np
import pytest
from initial_data import BYTES, COLOURS, DATA, SHAPE, assert_holds, load, refused
from PIL import Image
from writers import itk, npy, pillow, vtk, vtk_image

BY_COLOUR = {"red": 0, "#0080FF": 1, "#fff": 2}


def palette_image(indices, table=COLOURS):
    image = Image.fromarray(indices.astype("u1"))
    image.putpalette(table.tobytes())
    return image


COLOUR_WRITERS = {
    "rgb.png": lambda p, n: Image.fromarray(COLOURS[n]).save(p),
    "rgba.png": lambda p, n: Image.fromarray(COLOURS[n]).convert("RGBA").save(p),
    "16.png": lambda p, n: p.write_bytes(imagecodecs.png_encode(COLOURS[n].astype("u2") * 257)),
    "palette.png": lambda p, n: palette_image(n).save(p),
    "palette.tif": lambda p, n: palette_image(n).save(p),
    "rgb.tif": lambda p, n: Image.fromarray(COLOURS[n]).save(p, compression="tiff_lzw"),
    "rgb.mha": lambda p, n: itk(p, COLOURS[n], is_vector=True),
    "rgb.vtk": lambda p, n: vtk(p, vtk_image({"u": COLOURS[n][None]})),
}


@pytest.mark.parametrize("kind", COLOUR_WRITERS)
def test_colour_labels(tmp_path, kind):
    COLOUR_WRITERS[kind](path := tmp_path / kind, DATA[0] % 3)
    assert_holds(path, DATA[0] % 3, map=BY_COLOUR)
    with refused('holds the labels "#0080ff", but map has only #ff0000, #ffffff'):
        load(path, SHAPE[1:], map={"red": 0, "white": 1})
    if kind.startswith("rgb"):
        assert_holds(path, COLOURS[DATA[0] % 3, 1], channel="green")
        with refused('is a colour image.*"#ff0000", "#0080ff", "#ffffff"'):
            load(path, SHAPE[1:])
    elif kind.startswith("palette"):
        assert_holds(path, DATA[0] % 3 - 1, map={0: -1, 1: 0, 2: 1})


def test_palettes_and_transparency_of_png(tmp_path):
    path, indices = tmp_path / "a.png", DATA[0] % 2
    palette_image(indices).save(path)
    assert_holds(path, indices, warning="its place in that palette")
    palette_image(indices, np.uint8([[255] * 3, [0] * 3])).save(path)
    assert_holds(path, 255 - 255 * indices)
    assert_holds(path, indices, map={255: 0, 0: 1})
    palette_image(indices).save(path, transparency=1)
    assert_holds(path, indices, map={"red": 0, "missing": 1})
    Image.fromarray(np.stack([BYTES[0], BYTES[1] + 1], -1)).save(path)
    assert_holds(path, DATA[0], warning="partly transparent")
    Image.fromarray(np.stack([BYTES[0], BYTES[1] // 9], -1)).save(path)
    with refused("is transparent in the cell"):
        load(path, SHAPE[1:])
    assert_holds(path, DATA[1] // 9, channel="alpha")
    pillow(path, BYTES, "png")
    assert_holds(path, DATA[3], frame=3)


@pytest.mark.parametrize(("dtype", "labels"), [("u1", [170, 0, 85]), ("f4", [0.1, 0.7, -3])])
def test_map(tmp_path, dtype, labels):
    npy(tmp_path / "a", np.array(labels, dtype)[DATA % 3])
    values = np.array([0.5, -1, 1])
    assert_holds(tmp_path / "a", values[DATA % 3], map=dict(zip(labels, values, strict=True)))


def test_slices_with_palettes_of_their_own(tmp_path):
    for z, plane in enumerate(DATA % 3):
        palette_image((plane + z) % 3, np.roll(COLOURS, z, 0)).save(tmp_path / f"{z}.png")
    assert_holds(tmp_path, DATA % 3, map=BY_COLOUR)
    with refused("another palette"):
        load(tmp_path, SHAPE, map={0: 0, 1: 1, 2: 2})
