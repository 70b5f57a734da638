"""The built-in cases with derivatives agree with theory and with others, and get no warning."""

import derivative_cases as cases
import numpy as np
import pytest

from sifrk_mpi import run


@pytest.mark.slow
def test_a_dendrite_grows_within_4_percent_of_solvability_theory(tmp_path):
    speeds = cases.tip_speeds(run("dendrite", tmp_path / "run"))
    assert speeds[-1] == pytest.approx(cases.TIP_SPEED, rel=0.04)


@pytest.mark.slow
def test_the_tip_of_pfhub_3a_is_within_the_range_of_the_uploads(tmp_path):
    results, (least, most) = run("pfhub3a", tmp_path / "run"), cases.UPLOADED_TIPS
    assert results.times[-1] == 1500 and least < cases.tips(results)[-1] < most


@pytest.mark.slow
def test_a_dendrite_in_3d_grows_alike_along_each_axis_and_keeps_its_enthalpy(tmp_path):
    results = run("dendrite-3d", tmp_path / "run")
    p = results.snapshot(-1)["p"][...]
    np.testing.assert_allclose(p.transpose(1, 2, 0), p, atol=1e-2)
    along_diagonal = np.sqrt(3) * np.count_nonzero(np.einsum("iii->i", p) > 0)
    # At rest, the crystal would be 1.15 times as long along an axis as along a diagonal.
    assert np.count_nonzero(p[0, 0] > 0) > 1.3 * along_diagonal
    assert np.ptp(results.history["U_mean"] - results.history["p_mean"] / 2) < 1e-4


@pytest.mark.slow
def test_a_crystal_finds_the_lattice_of_one_mode_theory(tmp_path):
    results = run("crystal-3d", tmp_path / "run")
    # That theory is the limit of small |r|. The seed is 10% off.
    assert cases.lattice_constant(results) == pytest.approx(cases.LATTICE_CONSTANT, rel=0.02)
    shells = np.repeat(np.sqrt([3, 4, 8]) / 2, [8, 6, 12]) * cases.LATTICE_CONSTANT
    distances = cases.neighbours(results, len(shells))
    assert len(distances) > 50 and np.abs(distances / shells - 1).max() < 0.04


@pytest.mark.slow
def test_a_variable_mobility_keeps_mass_and_lowers_the_energy(tmp_path):
    history = run("variable-mobility", tmp_path / "run").history
    assert np.ptp(history["c_mean"]) < 1e-13 and (np.diff(history["energy"]) < 0).all()
    assert abs(history["c_min"][-1]) < 0.02 and abs(history["c_max"][-1] - 1) < 0.02


@pytest.mark.slow
def test_stirring_keeps_the_bound(tmp_path):
    results = run("stirring", tmp_path / "run")
    assert results.summary["bound_guaranteed"] and results.history["max_norm"].max() < 1 + 1e-13
    assert results.history["energy"][-1] > 5 * results.history["energy"][0]
