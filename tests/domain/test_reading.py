"""A domain from every kind of source, and initial data within it."""

import numpy as np
import pytest
import tifffile
from initial_data import COLOURS, DATA, refused, start, surveyed
from PIL import Image

from sifrk_mpi import Field, File, Grid, Problem, Random, System
from sifrk_mpi.case import load_case
from sifrk_mpi.initial import open_domain
from sifrk_mpi.job import porosity

LABELS = (85 * (DATA % 3)).astype("u1")
INSIDE = LABELS != 85


def problem(domain, shape=DATA.shape, **keys):
    return Problem(Grid(shape[::-1], 0, shape[::-1], domain=domain), **keys)


def cells(domain, shape=DATA.shape, **keys):
    return np.isfinite(start(Random(0, 1), problem(domain, shape, **keys))[0][0])


@pytest.fixture
def scan(tmp_path):
    voxels = {"resolution": (4, 4), "metadata": {"spacing": 0.5, "unit": "um", "axes": "ZYX"}}
    tifffile.imwrite(tmp_path / "scan.tif", LABELS, imagej=True, **voxels)
    return tmp_path / "scan.tif"


def test_a_condition_as_text_or_as_a_function():
    _, y, x = np.indices(DATA.shape) + 0.5
    names = {"parameters": {"R": 20}, "definitions": {"r": "hypot(x, y)"}}
    assert (cells("r < R", **names) == (np.hypot(x, y) < 20)).all()
    assert (cells(lambda x, y, z: x > y) == (x > y)).all()


def test_an_array_and_a_file(scan):
    for domain in (
        INSIDE,
        File(scan, map={0: 1, 85: 0, 170: 1}),
        {"file": scan, "labels": [0, 170]},
    ):
        assert (cells(domain) == INSIDE).all()


def test_colours_channels_and_missing_cells(tmp_path):
    which = DATA[0] % 3
    Image.fromarray(COLOURS[which]).save(picture := tmp_path / "a.png")
    np.save(holed := tmp_path / "a.npy", np.where(which == 0, np.nan, which))
    for keys in (
        {"file": picture, "labels": ["red"]},
        {"file": picture, "labels": 0, "channel": "blue"},
        {"file": holed, "labels": ["missing"]},
    ):
        assert (cells(keys, which.shape) == (which == 0)).all()


def test_the_file_gives_the_grid_and_its_voxels(scan):
    domain = {"file": scan, "labels": [0]}
    case = load_case({"grid": {"domain": domain}, "initial": {"expression": 0}, "time": {"end": 1}})
    assert (case.problem.grid.points, case.problem.grid.upper) == ((43, 37, 5), (10.75, 9.25, 2.5))
    assert case.initial_files == [scan]


def test_data_count_only_inside(tmp_path):
    np.save(path := tmp_path / "a.npy", holed := np.where(INSIDE, DATA, np.nan))
    wild = np.where(INSIDE, DATA, 1e9)
    for initial in (holed, wild, np.ma.array(wild, mask=~INSIDE), File(path)):
        np.testing.assert_array_equal(start(initial, problem(INSIDE))[0][0], holed)
        with surveyed(initial, problem(INSIDE)) as (_, extent, _):
            assert extent.ranges == ((0, 198),)
    np.save(path, wild)
    found = start(File(path, rescale=(0, 1)), problem(INSIDE))[0][0]
    np.testing.assert_allclose(found, holed / 198)
    assert np.isfinite(start("sqrt(9 - x)", problem("x < 9"))[0]).sum() == 9 * 37 * 5
    with refused(r"is NaN in the cell \[z, y, x\] = \[0, 0, 9\]"):
        start("sqrt(9 - x)", problem("x < 10"))


def test_labels_outside_are_no_grains(tmp_path):
    np.save(tmp_path / "a.npy", [1, 1, np.nan, 7, 7, 2, 2])
    field = Field(count=2, initial=File(tmp_path / "a.npy", grains=True))
    system = System(Grid(7, 0, 7, "neumann", domain="x < 2 or x > 5"), {"eta": field})
    values, warnings = start(None, system)
    np.testing.assert_array_equal(values.sum(axis=0), [1, 1, np.nan, np.nan, np.nan, 1, 1])
    assert not warnings


@pytest.mark.parametrize(
    ("domain", "message"),
    [
        ("x < 0.2", "grid.domain: holds at no cell's centre"),
        ("x - 1", "grid.domain: must be true or false, but is -0.5"),
        ("u > 0", "grid.domain: .*u cannot be used here"),
        ("scan.tif", 'grid.domain: .*file = "scan.tif", labels'),
        (np.ones((2, 2), bool), "grid.domain: the array has the shape"),
        (lambda x: x > 0, "grid.domain: cannot be evaluated: TypeError"),
        ({"labels": [0, 1]}, "grid.domain.labels: .* label 1; it holds 0, 85, 170$"),
        ({}, "grid.domain: needs a file and the labels"),
        ({"label": [0]}, "grid.domain: .*did you mean labels"),
        ({"labels": [0], "frame": 3}, "grid.domain.frame: .*has no time frames"),
        ({"labels": [0], "file": "gone.tif"}, "grid.domain.file: .*gone.tif"),
    ],
)
def test_refusals(scan, domain, message):
    with refused(message):
        cells({"file": scan} | domain if isinstance(domain, dict) else domain)


def test_a_sample_that_misses_the_domain_does_not_refuse_it():
    domain, corner = open_domain(problem("x > 42 and y > 36")), (slice(0, 2),) * 3
    assert sum(domain.inside(box).sum() for box in domain.survey([corner], lambda a: [a])) == 5


def test_the_cells_of_each_rank(monkeypatch):
    monkeypatch.setattr(porosity, "_PIECE_CELLS", 500)
    blocks = [INSIDE[z, y] for z in np.s_[:2, 2:] for y in np.s_[:12, 12:24, 24:]]
    assert porosity.predicted(problem(INSIDE), [3, 2]) == ([b.sum() for b in blocks], False)
    monkeypatch.setattr(porosity, "_MOST_PIECES", 12)
    counts, sampled = porosity.predicted(problem(INSIDE), [3, 2])
    assert sampled and counts == pytest.approx([b.sum() for b in blocks], rel=0.1)
