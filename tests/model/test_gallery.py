"""The built-in cases of systems meet the figures of docs/gallery.md, and get no warning."""

import gallery
import numpy as np
import pytest

from sifrk_mpi import run


def test_spinodal_decomposition_is_within_3_percent_of_both_uploads(tmp_path):
    results = run("pfhub1b", tmp_path / "run")
    for energies in gallery.UPLOADS["pfhub1b"].values():
        assert np.abs(gallery.against_upload(results, energies)).max() < 0.03
    assert np.ptp(results.history["c_mean"]) < 1e-13
    assert "Cahn-Hilliard has no maximum principle" in results.summary["bound_reason"]


@pytest.mark.slow
def test_ostwald_ripening_is_within_5_percent_of_moose(tmp_path):
    results = run("pfhub2a", tmp_path / "run")
    assert np.abs(gallery.against_upload(results, gallery.UPLOADS["pfhub2a"]["MOOSE"])).max() < 0.05
    assert np.ptp(results.history["c_mean"]) < 1e-13


def test_a_round_grain_shrinks_at_the_rate_of_the_theory(tmp_path):
    results = run("round-grain", tmp_path / "run")
    assert gallery.shrinking_rate(results) == pytest.approx(gallery.GRAIN_RATE, rel=0.03)


@pytest.mark.slow
def test_a_thousand_grains_coarsen_within_their_bound(tmp_path):
    results = run("grain-growth-3d", tmp_path / "run")
    counts = [len(results.analysis.grains(row).number) for row in range(7)]
    # With 64 members, which keep all grains far apart, there are 1000 and then 353.
    assert counts[0] == 1000 and (np.diff(counts) < 0).all() and abs(counts[-1] - 353) <= 1
    assert (np.diff(results.history["energy"]) < 0).all()
    assert results.summary["bound_guaranteed"]
    assert results.snapshot(-1)["solid"][...].max() <= 1 + 1e-5


@pytest.mark.slow
def test_a_vector_stays_in_its_ball_at_a_step_of_5(tmp_path):
    results = run("vector-allen-cahn", tmp_path / "run")
    assert results.summary["bound_guaranteed"] and results.history["dt"][-1] == 5
    assert 0.999 < gallery.largest_norm(results) <= 1 + 1e-14


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "field", "step", "error"),
    [("vector-allen-cahn", "u", 0.5, 0.009), ("gray-scott", "v", 0.125, 0.002)],
)
def test_a_shorter_step_changes_little(tmp_path, name, field, step, error):
    results, finer = (
        run(name, tmp_path / "run"),
        run(name, tmp_path / "finer", set={"time.step": step}),
    )
    assert gallery.step_error(results, finer, field) < error
    assert results.snapshot(-1)[field][...].std() > 0.05
