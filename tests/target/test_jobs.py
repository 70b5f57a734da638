"""A case with a target, through the commands."""

import tomllib

import numpy as np
import pytest
from launch import cli
from runs import ended, here, stopped_at

from sifrk_mpi import open_results

CASE = """
[grid]
points = [24, 10]
upper = [24, 10]
[equation]
diffusivity = 3
[initial]
random = [-0.9, 0.9]
[time]
end = 5
[accuracy]
target = 1e-4
[output]
snapshots = [1]
"""


@pytest.fixture
def case(tmp_path):
    (path := tmp_path / "mine.toml").write_text(CASE)
    return path


def last(folder):
    return np.asarray(open_results(folder).snapshot(-1))


def test_records_its_choice_and_keeps_it(case, tmp_path):
    whole, broken, again = (tmp_path / name for name in ("whole", "broken", "again"))
    output = here("run", case, "--out", whole)
    filled = tomllib.loads((whole / "case.toml").read_text())
    assert {"scheme", "step", "ramp"} < filled["time"].keys() and "method" in filled["solver"]
    assert f"step = {filled['time']['step']}" in output.stdout and not output.stderr
    assert 1e-5 < open_results(whole).summary["accuracy"]["rms"] <= 1e-4

    stopped_at(3, "run", whole / "case.toml", "--out", broken)
    assert "Chosen" not in here("run", case, "--out", broken, "--resume").stdout
    assert np.allclose(last(broken), last(whole), rtol=0, atol=1e-13)

    missed = here("run", whole / "case.toml", "--out", again, "--set", "accuracy.target=1e-6")
    ended(missed, 0, "accuracy.target = 1e-06 is missed")
    assert np.array_equal(last(again), last(whole))


@pytest.mark.slow
def test_check_foresees_a_choice(case):
    ended(here("check", case), 0, "a trial on the whole grid errs by")


@pytest.mark.slow
def test_converge_starts_from_the_choice(case):
    ended(here("converge", case), 0, "Chosen")


@pytest.mark.slow
def test_ranks_choose_alike(case, tmp_path):
    assert cli("run", case, "--out", tmp_path / "out", ranks=3).returncode == 0
    assert 1e-5 < open_results(tmp_path / "out").summary["accuracy"]["rms"] <= 1e-4
