"""Whole jobs in a domain: what they store, how they resume, and the manual's figures."""

import math
import re
import shutil
import tomllib
from io import BytesIO
from pathlib import Path

import gallery
import h5py
import numpy as np
import pytest
import tifffile
from launch import cli, execute
from PIL import Image
from runs import assert_same_run, at_step, ended, here, program, sets, stopped_at
from scipy import ndimage, sparse, special
from scipy.sparse.linalg import spsolve

from sifrk_mpi import open_results, run
from sifrk_mpi.report import pictures

CASE = """
[grid]
domain = { file = "scan.npy", labels = [2] }
upper = [9, 7, 10]
boundary = { x = ["dirichlet", "flux"], z = "neumann" }
boundary_values = { x = ["0.5*cos(y)", "2*(1 - u)"] }
[initial]
random = [-0.9, 0.9]
[time]
step = 0.1
end = 1
[output]
snapshots = [0.5]
slices = { y = 3.5, every = 0.5 }
fields = { u = "u", slope = "dz(u)", height = "z" }
checkpoint_minutes = 1e-9
[analysis]
every = 0.5
integrals = { volume = "1", square = "grad(u)^2" }
[accuracy]
check = "off"
"""
# On three ranks the first has no cell. There are closed pockets and single cells.
INSIDE = np.random.default_rng(3).random((10, 7, 9)) < 0.55
INSIDE[:4] = False


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("domain")
    np.save(folder / "scan.npy", 1 + INSIDE)
    (folder / "case.toml").write_text(CASE)
    said = here("run", folder / "case.toml", "--out", folder / "whole")
    ended(said, 0, "dirichlet/flux, periodic", "x: dirichlet 0.5*cos(y) | flux 2*(1 - u)")
    ended(said, 0, f"{INSIDE.sum()} cells, a porosity of {INSIDE.mean():.4g}")
    return folder / "whole"


@pytest.fixture
def case(whole, tmp_path):
    shutil.copy(whole.parent / "scan.npy", tmp_path)
    return Path(shutil.copy(whole.parent / "case.toml", tmp_path))


def test_all_that_is_stored_covers_the_inside(whole):
    results = open_results(whole)
    last, u = results.snapshot(-1), results.snapshot(-1)["u"][...]
    for name in ("u", "slope", "height"):
        assert (np.isfinite(last[name][...]) == INSIDE).all()
        np.testing.assert_array_equal(results.slices[-1][name][:, 0], last[name][:, 3])
    faces = np.nan_to_num(np.diff(u, axis=0, prepend=np.nan, append=np.nan))
    np.testing.assert_allclose(last["slope"][...][INSIDE], (faces[1:] + faces[:-1])[INSIDE] / 2)
    figures = [results.history[name][-1] for name in ("min", "max", "mean")]
    assert figures == pytest.approx([np.nanmin(u), np.nanmax(u), np.nanmean(u)], rel=1e-13)
    assert results.to_xarray()["u"][-1].mean() == pytest.approx(figures[-1])
    assert results.analysis["volume"][-1] == INSIDE.sum()
    assert results.analysis["fraction"][-1] == np.mean(u[INSIDE] > 0)
    assert results.summary["porosity"] == INSIDE.mean() and results.summary["bound_guaranteed"]
    assert results.grid.kinds[0] == ("dirichlet", "flux") and results.grid.domain["labels"] == [2]
    assert results.grid.boundary_values == {"x": ("0.5*cos(y)", "2*(1 - u)")}
    with h5py.File(last.path) as file:
        assert file.attrs["boundary"][0] == b"dirichlet/flux"


def test_analyze_repeats_the_runs_analysis(whole, tmp_path):
    ended(here("analyze", whole, "--out", tmp_path), 0)
    tables = (np.loadtxt(f / "analysis.csv", delimiter=",", skiprows=1) for f in (tmp_path, whole))
    np.testing.assert_allclose(*tables, 1e-12)


def test_paraview_keeps_the_domain_under_a_threshold(whole):
    from vtkmodules.vtkFiltersCore import vtkThreshold
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    reader, threshold = vtkXdmfReader(), vtkThreshold()
    reader.SetFileName(str(whole / "series.xdmf"))
    reader.UpdateTimeStep(1)
    low, high = reader.GetOutputDataObject(0).GetCellData().GetArray("u").GetRange()
    assert (low, high) == tuple(open_results(whole).history[end][-1] for end in ("min", "max"))
    threshold.SetInputData(reader.GetOutputDataObject(0))
    threshold.SetInputArrayToProcess(0, 0, 0, 1, "u")
    threshold.SetLowerThreshold(low)
    threshold.SetUpperThreshold(high)
    threshold.Update()
    assert threshold.GetOutput().GetNumberOfCells() == INSIDE.sum()


def test_a_picture_tells_the_outside_from_every_value():
    png = pictures.slice_png(np.array([[np.nan, *np.linspace(-1, 1, 999)]]), (-1, 1))
    outside, *inside = np.array(Image.open(BytesIO(png)).convert("RGB"), int)[0]
    assert np.abs(inside - outside).sum(axis=1).min() > 100


@pytest.mark.slow
def test_the_report_draws_the_domain(whole):
    page = open_results(whole)._repr_html_()
    assert "The domain as a solid body" in page and "Porosity" in page


def test_a_resume_refuses_another_domain_and_needs_no_file(whole, case):
    out, scan = case.with_name("out"), case.with_name("scan.npy")
    stopped_at(4, "run", case, "--out", out)
    other = f'grid.domain={{ file = "{scan}", labels = [1] }}'
    ended(here("resume", out, "--set", other), 2, "grid.domain: was")
    np.save(scan, 1 + np.roll(INSIDE, 1))
    ended(here("resume", out), 2, "grid.domain: its file has changed")
    scan.unlink()
    ended(here("resume", out), 0)
    assert_same_run(out, whole)


@pytest.mark.slow
def test_a_kill_on_three_ranks_and_a_resume_on_two(whole, case):
    out, kill = case.with_name("out"), at_step(7, "os.kill(os.getpid(), signal.SIGKILL)", rank=1)
    killed = execute(
        program(
            "run", case, "--out", out, *sets(solver_process_grid="[1,3]"), ranks=3, prelude=kill
        )
    )
    assert killed.returncode and "1 of 3 have none" in killed.stdout
    ended(cli("resume", out, ranks=2), 0, "resuming")
    assert_same_run(out, whole)


@pytest.mark.slow
def test_all_ranks_refuse_a_label_that_the_file_lacks(case):
    case.write_text(CASE.replace("[2]", "[2, 3]"))
    ended(cli("run", case, "--out", case.with_name("out"), ranks=3), 2, "label 3; it holds 1, 2")


def test_check_tells_the_load(case):
    most = 3 * max(INSIDE[3:6].sum(), INSIDE[6:].sum()) / INSIDE.sum()
    said = here("check", case, *sets(solver_process_grid="[1,3]"))
    ended(said, 0, f"0.00 to {most:.2f} times the mean of cells inside; 1 of 3 have none")


def test_a_snapshot_starts_another_run(whole, case):
    snapshot = open_results(whole).snapshot(1)
    case.write_text(CASE.replace("random = [-0.9, 0.9]", f'file = "{snapshot.path}"'))
    later = run(case, case.with_name("out"), set={"time.end": 0.5}).snapshot(-1)["u"][...]
    np.testing.assert_allclose(later, open_results(whole).snapshot(-1)["u"][...], 0, 1e-12)


@pytest.mark.parametrize("noise", [0, pytest.param(0.01, marks=pytest.mark.slow)])
def test_converge_in_a_disc(tmp_path, noise):
    """The slowest radial mode of a disc with no flux is J₀(kr), with J₁(k) = 0."""
    k = special.jn_zeros(1, 1)[0]
    bessel = " + ".join(f"{(-k * k / 4) ** m / math.factorial(m) ** 2}*s^{m}" for m in range(12))
    (case := tmp_path / "disc.toml").write_text(
        f"""
        definitions.s = "x^2 + y^2"
        grid = {{ points = [16, 16], lower = -1.1, upper = 1.1, domain = "s < 1" }}
        equation = {{ diffusivity = 0.1, reaction = "-u" }}
        initial = {{ expression = "{bessel}" {", noise = 0.01" if noise else ""} }}
        time = {{ step = 0.1, end = 0.5 }}
        """
    )
    said = here("converge", case, "--grid")
    ended(said, 0)
    assert ("grid.domain cannot be refined" in said.stdout) == bool(noise)
    assert "nan" not in said.stdout + here("converge", case).stdout
    if not noise:
        results = run(case, tmp_path / "out", set={"accuracy.check": "off"})
        exact = special.j0(k * np.hypot(*results.grid.coordinates())) * np.exp(-0.5 - k * k / 20)
        error = np.sqrt(np.nanmean((results.snapshot(-1)[...] - exact) ** 2))
        told = float(re.search(r"(?m)^16x16 +\S+ +\S+ +(\S+)", said.stdout)[1])
        assert told == pytest.approx(error, rel=0.3)


def steady_flux(inside):
    """Between 1 and 0 across z of the unit cube, by a direct solve."""
    n, number = len(inside), np.cumsum(inside).reshape(inside.shape) - 1
    ends = [np.moveaxis(np.where(inside, number, -1), axis, 0) for axis in range(3)]
    pairs = np.hstack([[each[:-1].ravel(), each[1:].ravel()] for each in ends])
    first, second = pairs[:, pairs.min(axis=0) >= 0]
    links = sparse.coo_array((np.ones(len(first)), (first, second)), (inside.sum(),) * 2)
    walls = np.zeros((2, inside.sum()))
    walls[0, number[0][inside[0]]] = walls[1, number[-1][inside[-1]]] = 2
    matrix = sparse.diags_array((links + links.T).sum(axis=0) + walls.sum(axis=0) + 1e-13)
    u = spsolve((matrix - links - links.T).tocsc(), walls[0])
    return walls[1] @ u / n


def test_the_manuals_recipe_gives_the_tortuosity(tmp_path):
    noise = np.random.default_rng(0).normal(size=(20, 20, 20))
    pores = ndimage.gaussian_filter(noise, 1.2) > 0
    tifffile.imwrite(tmp_path / "scan.tif", np.where(pores, 0, 85).astype("u1"))
    manual = (Path(__file__).parents[2] / "docs/initial-data.md").read_text()
    recipe = re.search(r"(?s)The tortuosity of a scan.*?```toml\n(.*?)```", manual)[1]
    (tmp_path / "case.toml").write_text(recipe)
    exact = pores.mean() / steady_flux(pores)
    for end, error in ((tomllib.loads(recipe)["time"]["end"], 5e-3), (3, 1e-6)):
        results = run(tmp_path / "case.toml", tmp_path / "out", set={"time.end": end}, resume=True)
        found = results.summary["porosity"] / (2 * results.history["energy"][-1])
        assert found == pytest.approx(exact, rel=error)


def test_pfhub_1c_is_within_one_and_a_half_percent_of_both_uploads(tmp_path):
    results = run("pfhub1c", tmp_path / "run", set={"accuracy.check": "off"})
    assert results.history["energy"][0] == pytest.approx(31.88, abs=0.01)
    for energies in gallery.UPLOADS["pfhub1c"].values():
        assert np.abs(gallery.against_upload(results, energies)).max() < 0.015
    assert np.ptp(results.history["c_mean"]) < 1e-13


@pytest.mark.slow
def test_allen_cahn_keeps_its_bound_in_the_porous_ball(tmp_path):
    results = run("porous", tmp_path / "run")
    assert results.summary["bound_guaranteed"]
    assert 0.999 < results.history["max_norm"].max() <= 1 + 1e-13
    assert (np.diff(results.history["energy"]) < 0).all()
