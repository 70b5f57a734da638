import json
import os
import shutil
import signal
import subprocess
import sys
import time

import h5py
import numpy as np
import pytest
from browsing import browsing, pictures
from launch import cli
from selenium.webdriver.common.by import By

from sifrk_mpi.output.results import open_results
from sifrk_mpi.report import write_report
from sifrk_mpi.report.charts import envelope
from sifrk_mpi.report.raycast import RIGHT, TOWARDS_EYE, UP, render

MARKUP = "<img src=x onerror=alert(1)> & é"


def report(folder):
    return write_report(folder).read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def folder_3d(still_run):
    folder = still_run(3, "x + 10*y + 100*z", name=MARKUP)
    with (folder / "case.toml").open("a", encoding="utf-8") as file:
        file.write(f"# </pre><script>alert(1)</script>{MARKUP}\n")
    done = cli("report", folder)
    assert (done.returncode, done.stdout.strip()) == (0, str(folder / "report.html"))
    return folder


@pytest.fixture
def browser(tmp_path):
    with browsing(tmp_path) as session:
        yield session


def test_in_a_browser(folder_3d, browser, tmp_path):
    alone = shutil.copy(folder_3d / "report.html", tmp_path / "alone.html")
    browser.get(alone.as_uri())

    def texts(selector):
        return [element.text for element in browser.find_elements(By.CSS_SELECTOR, selector)]

    assert texts("h1") == [MARKUP] and MARKUP in texts("#case pre")[0]
    assert texts("script") == [] and browser.get_log("browser") == []
    assert texts("#snapshots h3") == ["t = 0", "t = 0.15", "t = 0.4"]
    assert texts("#history h3")[:3] == ["Energy", "Max norm against the bound", "Step size"]
    assert "transforms" in texts("#time-per-phase th")
    assert texts("#bound h2")[0].startswith("u is guaranteed to stay in")
    for width in (1300, 500):
        browser.set_window_size(width, 900)
        shown = "return [...document.images].map(i => i.naturalWidth > 0 && i.height > 20)"
        assert browser.execute_script(shown) == [True] * (3 + 3 * 3 + 4)
        assert browser.execute_script("return document.body.scrollWidth <= window.innerWidth")


def test_slices_hold_the_snapshot_the_right_way_up(folder_3d):
    results = open_results(folder_3d)
    u, (low, high) = results.snapshot(0)[...], results.summary["bounds"]
    drawn = pictures((folder_3d / "report.html").read_text(encoding="utf-8"), "png")
    for picture, plane in zip(drawn[:3], (u[3], u[:, 4], u[:, :, 6]), strict=True):
        np.testing.assert_allclose(picture[::-1], 254 * (plane - low) / (high - low), atol=0.501)


def test_rendered_sphere_has_its_place_and_size():
    sides, centre, radius = np.array([1, 0.8, 0.6]), np.array([0.7, 0.3, 0.35]), 0.2
    z, y, x = np.ix_(*((np.arange(n) + 0.5) / n * s for n, s in ((40, 0.6), (30, 0.8), (50, 1))))
    distance = np.sqrt((x - centre[0]) ** 2 + (y - centre[1]) ** 2 + (z - centre[2]) ** 2)
    view = render(radius - distance, sides, 200)
    left, right, bottom, top = view.extent
    height, width = view.covered.shape
    rows, columns = np.nonzero(view.covered)
    middle = (
        left + (columns.mean() + 0.5) / width * (right - left),
        bottom + (rows.mean() + 0.5) / height * (top - bottom),
    )
    assert middle == pytest.approx((RIGHT @ centre, UP @ centre), abs=2e-3)
    area = view.covered.mean() * (right - left) * (top - bottom)
    assert area == pytest.approx(np.pi * radius**2, rel=0.03)
    assert not view.cut.any() and np.abs(view.value).max() < 1e-3
    assert np.cross(RIGHT, UP) == pytest.approx(TOWARDS_EYE)  # not a mirror image


def test_long_curves_keep_their_spikes():
    values = np.zeros(100_000)
    values[[12_345, 77_777]] = 1, -1
    rows = envelope(values)
    assert len(rows) < 2100 and {0, 12_345, 77_777, 99_999} <= set(rows)


def test_1d_run_that_leaves_its_bounds(still_run):
    folder = still_run(1, "0", "--set=equation.source=5", "--set=equation.bounds=[-1, 1]")
    page = report(folder)
    assert "u against x" in page and "<h2>No bound is claimed for u</h2>" in page
    summary = json.loads((folder / "summary.json").read_text())
    del summary["bounds_claimed"]  # as version 0.1 wrote it
    (folder / "summary.json").write_text(json.dumps(summary | {"bound_exceeded": True}))
    page = report(folder)
    assert "<h2>u left [-1, 1]</h2>" in page and "between 0 and 2: outside by 1." in page


def test_2d_run_while_going_and_after_a_stop(tmp_path):
    folder = tmp_path / "out"
    endless = ["--set=grid.points=[64, 48]", "--set=time.end=1e7", "--set=output.history_every=500"]
    command = [sys.executable, "-m", "sifrk_mpi", "run", "demo", "--out", folder, *endless]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, env=dict(os.environ)) as run:
        try:
            while len(list(folder.glob("snapshots/*.h5"))) < 5:
                assert run.poll() is None
                time.sleep(0.05)
            going = report(folder)
        finally:
            run.send_signal(signal.SIGUSR1)
    assert run.returncode == 75
    assert "still going" in going and "stopped early" in report(folder)
    assert [picture.shape for picture in pictures(going, "png")] == [(48, 64)] * 5


def test_run_killed_before_its_first_output(folder_3d, tmp_path):
    shutil.copy(folder_3d / "summary.json", tmp_path)
    assert "No snapshot has been written" in report(tmp_path)


def test_folder_without_a_run(tmp_path):
    done = cli("report", tmp_path)
    assert done.returncode == 2 and "not the output folder" in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_memory_on_1024_cubed(folder_3d, tmp_path):
    """Five float64 snapshots of 8 GiB each, as sparse files with a few planes written."""
    summary = json.loads((folder_3d / "summary.json").read_text())
    summary["points"] = [1024] * 3
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    (tmp_path / "snapshots").mkdir()
    for index in range(5):
        with h5py.File(tmp_path / f"snapshots/snapshot-{index:06d}.h5", "w") as file:
            file.attrs.update(time=index, step=index)
            file.create_dataset("u", (1024,) * 3, "f8")[500:516] = summary["bounds"][1]
    run = subprocess.Popen([sys.executable, "-m", "sifrk_mpi", "report", tmp_path])
    _, status, usage = os.wait4(run.pid, 0)
    run.returncode = status
    print(f"peak memory: {usage.ru_maxrss / 1024:.0f} MiB")
    assert status == 0 and usage.ru_maxrss < 2**20
