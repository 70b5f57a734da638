"""A system's output folder from Python, and in the report."""

import shutil
import sys
from unittest import mock

import numpy as np
import pytest
from browsing import browsing, pictures
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

from sifrk_mpi import InputError
from sifrk_mpi.output.results import Snapshot
from sifrk_mpi.report import write_report
from sifrk_mpi.report.analysis import power_law


def test_fields_are_picked_by_name(system):
    snapshot = system.snapshot(1)
    x, y, z = system.grid.coordinates()
    assert np.asarray(snapshot["c"]) == pytest.approx(x + 10 * y + 100 * z + 0.2)
    assert (snapshot.fields, snapshot["eta"].shape) == (["eta", "c"], (4, 7, 9, 12))
    assert system.slices[3]["c"][:, 0] == pytest.approx((x + 5 + 100 * z + 0.3)[:, 0])
    with pytest.raises(InputError, match="pick one"):
        snapshot[0]
    with pytest.raises(InputError, match="did you mean eta"):
        snapshot["etta"]


@pytest.mark.parametrize("slices", [False, True])
def test_xarray_has_coordinates_and_times(system, slices):
    data = system.to_xarray(slices)
    expected = data.x + 10 * data.y + 100 * data.z + data.time
    assert abs(data.c - expected).max() < 1e-9
    assert data.eta.dims == ("time", "member", "z", *"y" * (not slices), "x")
    assert data.time.values == pytest.approx(np.linspace(0, 0.4, 5 if slices else 3))
    odd = {"time": [2, 0], "x": slice(None, None, -2), "z": [5, 1, 1]}
    assert abs(system.to_xarray(slices).c.isel(odd) - expected.isel(odd)).max() < 1e-9


def test_xarray_reads_only_what_is_used(system):
    sizes, read = [], Snapshot.__getitem__

    def counted(snapshot, index):
        values = read(snapshot, index)
        sizes.append(getattr(values, "size", 0))
        return values

    with mock.patch.object(Snapshot, "__getitem__", counted):
        data = system.to_xarray()
        row = data.eta.sel(time=0.4, member=2, z=0.5, y=0.5)
        assert repr(data) and sum(sizes) == 0
        values = row.values
    assert sum(sizes) == 12 and (values == system.snapshot(2)["eta"][1, 0, 2]).all()


def test_without_xarray_the_message_tells_how_to_get_it(system):
    with mock.patch.dict(sys.modules, xarray=None), pytest.raises(ImportError, match="pip install"):
        system.to_xarray()


def test_the_fit_takes_the_last_decade():
    time = np.array([0, 0.1, 0.5, 1, 2, 5, 10, 11])
    ends, line, slope = power_law(time, np.array([1, 7, 7, *3 * time[3:7] ** 0.4, np.nan]))
    assert [*ends, *line, slope] == pytest.approx([1, 10, 3, 3 * 10**0.4, 0.4])
    assert power_law(time[:2], time[:2]) is None


def test_report_of_a_system_in_a_browser(system, tmp_path):
    alone = shutil.copy(write_report(system.folder), tmp_path / "alone.html")
    leaders = np.argmax(system.slices[0]["eta"][:, :, 0], axis=0) + 1
    assert (pictures(alone.read_text(encoding="utf-8"), "png")[0][::-1] == leaders).all()
    with browsing(tmp_path) as browser:
        browser.get(alone.as_uri())

        def texts(selector):
            return [each.text for each in browser.find_elements(By.CSS_SELECTOR, selector)]

        def frame():
            return browser.execute_script(
                "const box = name => document.querySelector(name).getBoundingClientRect();"
                "return (box('.screen').x - box('.strip').x) / box('.screen').width"
            )

        assert {"Grains of eta", "Interface of c", "Snapshots of c", "Slices"} < {*texts("h2")}
        assert {"Structure factor", "<b>$c$", "Range and mean of c"} < {*texts("h3")}
        assert "eta (4 members)" in texts("#bound td") and browser.get_log("browser") == []
        assert browser.execute_script("return [...document.images].every(i => i.naturalWidth)")
        first = frame()
        WebDriverWait(browser, 60, 0.1).until(lambda _: frame() != first)
        browser.find_element(By.CSS_SELECTOR, "[value=pause]").click()
        assert browser.execute_script("return document.getAnimations()[0].playState") == "paused"
        assert round(frame(), 2) in range(5)
        browser.set_window_size(500, 900)
        assert browser.execute_script("return document.body.scrollWidth <= window.innerWidth")
