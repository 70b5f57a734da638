"""The keys of what a run stores, and a grid that follows its file."""

import numpy as np
import pytest
import tifffile

from sifrk_mpi.case import Slices, load_case
from sifrk_mpi.core.errors import InputError

TABLES = {
    "grid": {"points": [10, 4, 5], "lower": -0.5, "upper": 0.5},
    "initial": {"random": [0, 1]},
    "time": {"end": 0.4},
}


@pytest.mark.parametrize(
    ("plane", "axis", "index", "position"),
    [
        ("", 2, 2, 0),
        (", X = 0.2", 0, 7, 0.25),
        (", y = 0.5", 1, 3, 0.375),
        (", y=-0.5", 1, 0, -0.375),
    ],
)
def test_slices(plane, axis, index, position):
    slices = load_case(TABLES, [f"output.slices={{ every = 0.3{plane} }}"]).slices
    assert slices == Slices(axis, index, pytest.approx(position), (0, 0.3, 0.4))


def test_times_that_differ_by_rounding_are_one():
    changes = ["output.snapshots=[0.1*3]", "analysis.every=0.1", "output.slices.every=[0.3]"]
    case = load_case(TABLES, changes)
    assert case.analysis_times == (0, 0.1, 0.2, 0.1 * 3, 0.4)
    assert case.slices.times == case.snapshot_times == (0, 0.1 * 3, 0.4)


def test_analysis_is_on_with_its_section_and_keeps_names_as_typed():
    assert load_case(TABLES).analysis is None
    assert load_case(TABLES | {"analysis": {}}).analysis_times == (0, 0.4)
    tables = TABLES | {"analysis": {"measures": "Length", "integrals": {"M 1.x": "u", "m": "x"}}}
    case = load_case(tables, ["analysis.integrals.M=u^2", "analysis.integrals.m=none"])
    assert case.analysis.columns == ("time", "length", "M 1.x", "M")
    assert load_case(tables, ["analysis=none"]).analysis is None


def test_a_tolerance_leaves_the_first_step_open_and_mass_chooses_its_scheme():
    options = load_case(TABLES, {"time.tolerance": 1e-3, "equation.conserve_mass": True}).options
    assert (options.step, options.scheme.name) == (None, "etdrk2")


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("output.slices={ z = 0 }", "output.slices: needs `every` and one plane"),
        ("output.slices={ every = 1, x = 0, z = 0 }", "output.slices: needs `every` and one plane"),
        ("output.slices={ every = 1, z = 3 }", "output.slices: z = 3 is outside the box"),
        ("output.slices={ evry = 1 }", "did you mean every"),
        ("output.fields={}", "output.fields: names nothing"),
        ("output.fields.a=v", "output.fields.a: "),
        ("output.precision=float16", "output.precision: "),
        ("output.hints.a=[1]", "output.hints: "),
        ("analysis.every=1e-9", "analysis.every: .* the limit is"),
        ("analysis.probes.p=[0, 0]", "analysis.probes.p: needs a point"),
        ("solver.method=convolve", "did you mean convolution"),
        ("time.ramp=2", "time.ramp: "),
        ("grid.points=none", "grid.points: is missing"),
    ],
)
def test_mistakes(assignment, message):
    with pytest.raises(InputError, match=f"^case with --set: .*{message}"):
        load_case(TABLES, [assignment])


def test_the_grid_follows_its_file_and_the_filled_in_case_does_not_need_it(tmp_path):
    scan, voxel = tmp_path / "scan.tif", {"spacing": 4, "unit": "um", "axes": "ZYX"}
    tifffile.imwrite(
        scan, np.zeros((5, 6, 8), "u1"), imagej=True, resolution=(2, 2), metadata=voxel
    )
    np.save(tmp_path / "plain.npy", np.zeros((3, 2)))
    tables = {"grid": {"lower": [0, -1, 0]}, "initial": {"file": scan}, "time": {"end": 1}}
    case = load_case(tables)
    assert (case.problem.grid.points, case.problem.grid.upper) == ((8, 6, 5), (4, 2, 20))
    assert load_case(tables, {"grid.upper": 7}).problem.grid.upper == (7, 7, 7)
    grid = load_case(tables, {"initial.file": tmp_path / "plain.npy", "grid": None}).problem.grid
    assert (grid.points, grid.upper) == ((2, 3), (1, 1))
    scan.unlink()
    assert load_case(case.settings).problem.grid == case.problem.grid
    with pytest.raises(InputError, match=r"initial\.file: .*scan\.tif"):
        load_case(tables)
