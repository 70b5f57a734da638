"""Systems, lighter output and the analysis, as other readers find them in the folder."""

import csv
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from runs import SYSTEM, TINY, assert_same_run, ended, here, listed_times, sets, stopped_at, stored
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersCore import vtkCellCenters
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

from sifrk_mpi import Solver, open_results
from sifrk_mpi.case import load_case
from sifrk_mpi.output.fields import io_hints

LANDINGS = [0, 0.2, 0.25, 0.3, 0.4, 0.6, 0.8, 0.9, 1, 1.03]


@pytest.fixture(scope="module")
def solved():
    """The system's state and fields at each time, from a solver driven by hand."""
    case = load_case(SYSTEM)
    with Solver(case.problem, step=0.04, ramp=True) as solver:
        found = {}
        for time in LANDINGS:
            list(solver.steps(time))
            found[time] = solver.state, solver.gather()
    return found


def through_vtk(path, time):
    """The cells' centres, and every array by name."""
    reader = vtkXdmfReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    reader.UpdateTimeStep(time)
    mesh, centres = reader.GetOutputDataObject(0), vtkCellCenters()
    centres.SetInputData(mesh)
    centres.Update()
    arrays = map(mesh.GetCellData().GetArray, range(mesh.GetCellData().GetNumberOfArrays()))
    positions = vtk_to_numpy(centres.GetOutput().GetPoints().GetData())
    return positions, {array.GetName(): vtk_to_numpy(array).copy() for array in arrays}


def test_a_systems_folder_holds_what_the_solver_computes(whole_system, solved):
    snapshots, slices = stored(whole_system, "snapshot"), stored(whole_system, "slice")
    assert list(snapshots) == [0, 0.25, 0.6, 1.03]
    assert list(slices) == listed_times(whole_system, "slices") == [0, 0.2, 0.4, 0.6, 0.8, 1, 1.03]
    for series, cells in ((snapshots, np.s_[...]), (slices, np.s_[..., 3:4, :])):
        for time, fields in series.items():
            assert fields.keys() == {"a", "eta"}
            for name, values in fields.items():
                np.testing.assert_allclose(values, solved[time][1][name][cells], 0, 1e-13)
    with h5py.File(whole_system / "slices/slice-000001.h5") as file:
        facts = [file.attrs[key] for key in ("format_version", "axis", "index", "position")]
        assert facts == [2, b"y", 3, pytest.approx(0.7)]
        assert list(file.attrs["boundary"]) == [b"periodic", b"dirichlet/neumann", b"periodic"]

    header, *_, last = csv.reader((whole_system / "history.csv").read_text().splitlines())
    assert ",".join(header) == "step,time,dt,a_min,a_max,a_mean,eta_min,eta_max,eta_mean"
    state, fields = solved[1.03]
    figures = [f(fields[name]) for name in ("a", "eta") for f in (np.min, np.max, np.mean)]
    np.testing.assert_allclose(np.array(last, float), [state.step, 1.03, 0.03, *figures], 0, 1e-13)

    results = open_results(whole_system)
    summary, analysis = results.summary, results.analysis
    assert (summary["format_version"], summary["method"], summary["step_limit"]) == (2, "fft", None)
    assert summary["bound_guaranteed"] and not summary["bound_exceeded"]
    assert [each["count"] for each in summary["fields"].values()] == [None, 2]
    assert results.grid.walls[1] == ("dirichlet", "neumann")
    assert list(analysis["time"]) == [0, 0.3, 0.6, 0.9, 1.03]
    expected = [np.mean(solved[time][1]["a"] > 0) for time in analysis["time"]]
    np.testing.assert_allclose(analysis["fraction"], expected, 0, 1e-15)


@pytest.mark.parametrize(("listing", "cells"), [("series", np.s_[...]), ("slices", np.s_[:, 3])])
def test_vtk_finds_every_field_and_member_in_its_place(whole_system, solved, listing, cells):
    positions, arrays = through_vtk(whole_system / f"{listing}.xdmf", 0)
    assert arrays.keys() == {"a", "eta[1]", "eta[2]"}
    for member in (1, 2):
        exact = np.sin(positions @ [1, 2 * member, 1]) / 2
        np.testing.assert_allclose(arrays[f"eta[{member}]"], exact, 0, 1e-6)
    _, arrays = through_vtk(whole_system / f"{listing}.xdmf", 0.6)
    fields = solved[0.6][1]
    np.testing.assert_allclose(arrays["a"], fields["a"][cells].ravel(), 0, 1e-13)
    np.testing.assert_allclose(arrays["eta[2]"], fields["eta"][1][cells].ravel(), 0, 1e-13)


def test_chosen_fields_in_single_precision_keep_their_names(whole_system, out, solved):
    name = "<b>é & 'a' 2"
    chosen = f'{{ "{name}" = "a*y + t", grain = "argmax(eta)", one = "1" }}'
    light = sets(output_fields=chosen, output_precision="float32")
    stopped_at(9, "run", SYSTEM, "--out", out, *light)
    ended(here("resume", out), 0)
    positions, arrays = through_vtk(out / "series.xdmf", 1.03)
    fields = solved[1.03][1]
    assert arrays.keys() == {name, "grain", "one"} and arrays[name].dtype == np.float32
    np.testing.assert_allclose(arrays[name], fields["a"].ravel() * positions[:, 1] + 1.03, 2e-6)
    assert np.array_equal(arrays["grain"], fields["eta"].argmax(0).ravel() + 1)
    assert set(arrays["one"]) == {1}
    # The checkpoint has kept the fields themselves, in full.
    last = open_results(out).history["eta_mean"][-1]
    assert last == pytest.approx(open_results(whole_system).history["eta_mean"][-1], abs=1e-14)


@pytest.mark.parametrize("name", ["a/b", "a:b", ".record", " a"])
def test_a_name_that_no_dataset_can_have_is_refused(out, name):
    chosen = sets(output_fields=f'{{ "{name}" = "u" }}')
    ended(here("run", TINY, "--out", out, *chosen), 2, "output.fields")
    assert not out.exists()


def test_values_beyond_single_precision_are_not_stored_in_silence(out):
    huge = sets(initial_expression="1e60", equation_reaction="0", output_precision="float32")
    ended(here("run", TINY, "--out", out, *huge), 0, "u is outside the range of float32")


def test_a_resume_may_add_slices_and_analysis_and_change_the_precision(finished):
    more = sets(output_slices="{ every = 0.5 }", analysis_every=0.5, output_precision="float32")
    ended(here("resume", finished, *sets(time_end=2), *more), 0)
    assert list(stored(finished, "slice")) == [1.03, 1.5, 2]
    assert list(open_results(finished).analysis["time"]) == [1.03, 1.5, 2]
    for time, precision in ((1.03, np.float64), (2, np.float32)):
        _, arrays = through_vtk(finished / "series.xdmf", time)
        assert arrays["u"].dtype == precision
        assert np.array_equal(arrays["u"], stored(finished, "snapshot")[time]["u"].ravel())


def test_a_system_resumes_within_its_ramp_and_after_its_newest_checkpoint_is_lost(
    whole_system, out
):
    stopped_at(2, "run", SYSTEM, "--out", out)
    assert open_results(out).summary["time"] < 0.06  # two whole steps would have passed that
    stopped_at(25, "resume", out)
    sorted(out.glob("checkpoints/*"))[-1].unlink()
    ended(here("resume", out), 0, "from step 2,")
    assert_same_run(out, whole_system)


ENERGY = """
grid = { points = [8, 6], upper = 4, boundary = "neumann" }
energy = { density = "(record - p)^2 + p^2*(1 - p)^2" }
fields.record = { conserved = true, gradient = 0.5, initial = { random = [0, 1] } }
fields.p = { gradient = 0.2, mobility = 2, initial = { expression = "0.1" } }
time = { step = 0.05, end = 9, stop_when = "energy > 0 and step == 12" }
"""


@pytest.mark.parametrize(
    ("settings", "tolerance"),
    [(sets(time_tolerance=1e-5), 1e-9), (sets(solver_precision="float32"), 1e-5)],
    ids=["adaptive", "single"],
)
def test_a_system_with_an_energy_resumes(tmp_path, out, settings, tolerance):
    (case := tmp_path / "energy.toml").write_text(ENERGY)
    ended(here("run", case, "--out", tmp_path / "whole", *settings), 0, "after 12 steps")
    stopped_at(5, "run", case, "--out", out, *settings)
    result = here("resume", out)
    ended(result, 0, "after 12 steps")
    assert "left its bounds" not in result.stderr
    found, whole = open_results(out).history, open_results(tmp_path / "whole").history
    assert list(found)[:5] == ["step", "time", "dt", "energy", "record_min"]
    for name in whole:
        np.testing.assert_allclose(found[name], whole[name], tolerance, tolerance)


def test_results_do_not_depend_on_how_often_rows_are_written(whole_system, out):
    ended(here("run", SYSTEM, "--out", out, *sets(output_history_every=1)), 0)
    for name, values in stored(whole_system, "snapshot")[1.03].items():
        np.testing.assert_allclose(stored(out, "snapshot")[1.03][name], values, 0, 1e-13)


def test_overwrite_clears_slices_and_analysis(whole_system, out):
    shutil.copytree(whole_system, out)
    (out / "analysis-of-run.csv").write_text("time\n")
    ended(here("run", TINY, "--out", out, "--overwrite"), 0)
    assert not [*out.glob("analysis*"), *out.glob("slices/*"), *out.glob("slices.xdmf")]


def test_a_users_own_analysis_table_is_left_alone(out):
    out.mkdir()
    (out / "analysis.csv").write_text("time,mine\n")
    ended(here("run", SYSTEM, "--out", out, "--overwrite"), 2, "analysis.csv is not from a run")
    assert (out / "analysis.csv").read_text() == "time,mine\n"


def test_a_folder_of_format_2_resumes(out, tmp_path):
    """Users have such folders. Never make this one anew: change the program to read it."""
    shutil.copytree(Path(__file__).with_name("format-2"), out)
    ended(here("run", out / "case.toml", "--out", tmp_path / "whole"), 0)
    result = here("resume", out)
    ended(result, 0, "from step 10")
    assert "damaged" not in result.stderr and "earlier analysis" not in result.stderr
    assert_same_run(out, tmp_path / "whole")


def test_large_files_ask_for_striping_and_the_user_has_the_last_word():
    def stripes(size, **own):
        hints = io_hints(size, own)
        assert hints.get("stripe_width") == hints.get("striping_factor")
        return hints.get("striping_factor")

    assert io_hints(2**28, {}) == {}
    assert (stripes(2**30), stripes(2**40)) == ("4", "64")
    assert stripes(10, striping_factor="8") == stripes(2**30, stripe_width="8") == "8"
    assert stripes(2**40, striping_factor="") is None
