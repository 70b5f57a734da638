"""Whole runs on three ranks, whose grids come from their files."""

import numpy as np
import pytest
import tifffile
from initial_data import DATA
from launch import cli

from sifrk_mpi import open_results


@pytest.mark.slow
def test_a_system_from_slices_and_grains(tmp_path):
    (tmp_path / "scan").mkdir()
    notes = {"imagej": True, "resolution": (2, 2), "metadata": {"spacing": 2.0, "unit": "um"}}
    for number, plane in enumerate(DATA.astype("u1"), 8):
        tifffile.imwrite(tmp_path / f"scan/z{number}.tif", plane, **notes)
    labels = np.add.outer(np.arange(37) // 13 * 3, np.arange(43) // 15) * np.ones((5, 1, 1), int)
    np.savez_compressed(tmp_path / "grains.npz", labels)
    (tmp_path / "case.toml").write_text("""
        [fields.c]
        initial = { file = "scan/z*.tif", rescale = [0, 1] }
        [fields.eta]
        count = 4
        initial = { file = "grains.npz", grains = true }
        [time]
        end = 0.01
    """)
    result = cli("run", "case.toml", "--out", "out", ranks=3, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    results = open_results(tmp_path / "out")
    assert (results.grid.points, results.grid.upper) == ((43, 37, 5), (21.5, 18.5, 10))
    np.testing.assert_allclose(results.snapshot(0)["c"][:], DATA / 199, atol=1e-13)
    eta = results.snapshot(0)["eta"][:]
    np.testing.assert_allclose(eta.sum(0), 1, atol=1e-13)
    for axis in (1, 2):
        owners = eta.argmax(0)
        is_edge = labels != np.roll(labels, 1, axis)
        np.testing.assert_array_equal(owners != np.roll(owners, 1, axis), is_edge)
