"""κ follows the state in the same way on several ranks, after a resume and for any history."""

import numpy as np
import pytest
from launch import cli
from runs import ended, here

from sifrk_mpi import open_results

BLEND = """
grid = { points = [13, 10], upper = [13, 10] }
time = { end = 3, step = 0.01 }
output = { snapshots = [2] }
energy = { density = "c*log(c) + (1 - c)*log(1 - c) + 5*c*(1 - c)" }
fields.c = { conserved = true, gradient = 2, initial = { random = [0.45, 0.55] } }
"""


@pytest.mark.slow
@pytest.mark.parametrize("steps", ["time.step=0.01", "time.tolerance=1e-3"])
def test_a_run_that_goes_on_with_three_ranks_ends_as_one_that_never_stopped(tmp_path, steps):
    (case := tmp_path / "blend.toml").write_text(BLEND)
    whole, parts = tmp_path / "whole", tmp_path / "parts"
    ended(here("run", case, "--out", whole, "--set", steps), 0)
    rarely = "--set=output.history_every=77"
    ended(here("run", case, "--out", parts, "--set", steps, "--set=time.end=2", rarely), 0)
    ended(cli("resume", parts, "--set=time.end=3", ranks=3), 0)
    first, second = open_results(whole), open_results(parts)
    assert first.summary["fields"]["c"]["kappa"] == second.summary["fields"]["c"]["kappa"] > 50
    assert np.abs(first.snapshot(-1)[...] - second.snapshot(-1)[...]).max() < 1e-9
