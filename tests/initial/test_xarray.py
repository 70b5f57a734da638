"""A DataArray in memory gives what its NetCDF file gives."""

import numpy as np
import pytest
import xarray
from initial_data import DATA, refused, start
from writers import netcdf

from sifrk_mpi import File, Grid, Problem, System, run
from sifrk_mpi.initial import file_geometry

PLANE = DATA[0, :6, :6] * 1.0
STEPS = np.arange(6.0)
SQUARE = Problem(Grid((6, 6)))
FORMS = ("NETCDF4", "NETCDF3_CLASSIC")


def both(array, problem, path, name="u"):
    """The values in memory, and whether they warn, if its files agree on both."""
    values, warnings = start(problem.view.shown({name: array}), problem)
    for form in FORMS:
        array.to_netcdf(path, format=form)
        from_file, its_warnings = start(problem.view.shown({name: path}), problem)
        np.testing.assert_allclose(values, from_file, rtol=1e-6)
        assert bool(warnings) == bool(its_warnings)
    return values, warnings


@pytest.mark.parametrize(
    ("names", "attrs"),
    [
        *[(names, ({}, {})) for names in ("xy", "XY", ("lon", "lat"), ("x_um", "y_um"))],
        *[("ab", ({"units": f"degree{e}"}, {"units": "m"})) for e in ("s_E", "E", "_east")],
        ("ab", ({}, {"axis": "Y"})),
    ],
)
def test_axes_by_name_and_falling_coordinates(tmp_path, names, attrs):
    coords = [(names[0], STEPS, attrs[0]), (names[1], -STEPS, attrs[1])]
    values, _ = both(xarray.DataArray(PLANE[::-1].T, coords), SQUARE, tmp_path / "a")
    assert (values[0] == PLANE).all()


def test_units_in_names_and_warnings(tmp_path):
    array = xarray.DataArray(PLANE, {"y_nm": 500 * STEPS, "x [um]": STEPS})
    assert "distorted" in both(array, SQUARE, tmp_path / "a")[1]
    assert file_geometry(File(tmp_path / "a"))[1] == (1, 0.5)
    array = xarray.DataArray(PLANE, dims=("i", "j"))
    assert "names its axes i, j" in both(array, SQUARE, tmp_path / "a")[1]
    shuffled = xarray.DataArray(PLANE, {"y": STEPS, "x": STEPS}).isel(x=[3, 0, 5, 1, 2, 4])
    assert (start(shuffled, SQUARE)[0] == PLANE).all()


@pytest.mark.parametrize("members", [{"member": [1, 2, 3]}, {"kind": ["a", "bc", "d"]}])
def test_members_on_any_axis(tmp_path, members):
    data, system = DATA[:3, :6, :6] * 1.0, System(Grid((6, 6)), {"eta": {"count": 3}})
    array = xarray.DataArray(data.transpose(2, 0, 1), {"X": STEPS, **members, "Y": STEPS})
    values, warnings = both(array, system, tmp_path / "a", "eta")
    assert (values == data).all() and not warnings


def test_dates_are_frames_and_missing_cells_are_refused():
    dates = np.array(["2020-01-01", "2020-01-03"], "M8[ns]")
    array = xarray.DataArray([PLANE, PLANE], {"when": dates, "y": STEPS, "x": STEPS})
    with refused("^initial: the array has 2 time frames; adapt it with xarray's isel"):
        start(array, SQUARE)
    with refused(r"^initial: the array marks the cell \[y, x\] = \[0, 0\] as missing; fill"):
        start(array[0].assign_attrs(missing_value=PLANE[0, 0]), SQUARE)


@pytest.mark.parametrize("unpack", [True, False])
@pytest.mark.parametrize("scale", [0.01, -0.01])
def test_packed_values_are_unpacked_once(tmp_path, unpack, scale):
    limits = np.int16([PLANE.min(), PLANE.max()])
    attrs = {"scale_factor": np.float32(scale), "add_offset": np.float32(500)}
    values, path = PLANE * scale + 500, tmp_path / "a"
    netcdf(path, values, "y x", dtype="i2", attrs=attrs | {"valid_range": limits})
    with xarray.open_dataarray(path, mask_and_scale=unpack) as array:
        np.testing.assert_allclose(start(array, SQUARE)[0][0], values, rtol=1e-6)
        array.attrs["valid_range"] = limits - np.int16([0, 1])
        with refused("as missing"):
            start(array, SQUARE)


def test_a_lazy_array_is_not_loaded(tmp_path):
    netcdf(tmp_path / "a", PLANE, "y x")
    with xarray.open_dataarray(tmp_path / "a") as array:
        assert (start(array, SQUARE)[0] == PLANE).all()
        assert not array.variable._in_memory


def test_results_take_xarrays_options_and_start_a_run(tmp_path):
    settings = {"grid.points": [6, 5, 4], "time.end": 0.1}
    results = run("demo", tmp_path / "run", set=settings)
    last, problem = results.snapshot(-1)[:], Problem(results.grid)
    for options in ({"decode_times": False}, {"decode_cf": False}, {"drop_variables": "absent"}):
        values, warnings = start(results.to_xarray(**options).u.isel(time=-1).T, problem)
        assert (values[0] == last).all() and not warnings
    with pytest.raises(TypeError, match="decode_time'"):
        results.to_xarray(decode_time=False)
