"""Derivatives, noise and boundary formulas, from a case file: on several ranks, and resumed."""

import numpy as np
import pytest
from launch import cli
from runs import ended, here

from sifrk_mpi import open_results

CASE = """
grid = { points = [11, 7], upper = [11, 7], boundary = { y = "neumann" } }
time = { end = 0.6, step = 0.05, seed = 3 }
output = { snapshots = [0.3] }
accuracy = { check = "off" }
definitions = { well = "(c^2 - 1)^2/4", swirl = ["sin(y)", "0"] }
energy = { density = "well + grad(c)^2/2" }

[fields.c]
conserved = true
mobility = "1 - c^2/2"
noise = 0.05
initial = { random = [-0.5, 0.5] }

[fields.u]
rate = "lap(u) + dt(c)/2"
velocity = "swirl"
noise = 0.02
boundary = { y = "flux" }
boundary_values = { y = ["sin(t)", "x/11"] }
initial = "0"
"""


@pytest.mark.parametrize("scheme", ["etdrk4", pytest.param("rkl2", marks=pytest.mark.slow)])
def test_a_run_that_goes_on_with_three_ranks_draws_the_same_noise(tmp_path, scheme):
    (case := tmp_path / "case.toml").write_text(CASE)
    whole, parts, given = tmp_path / "whole", tmp_path / "parts", f"--set=time.scheme={scheme}"
    ended(here("run", case, "--out", whole, given), 0)
    ended(here("run", case, "--out", parts, given, "--set=time.end=0.3"), 0)
    for change in ("definitions.well=c^4", "time.seed=4", "fields.u.boundary_values.y=[0,1]"):
        ended(here("resume", parts, "--set=time.end=0.6", f"--set={change}"), 2)
    ended(cli("resume", parts, "--set=time.end=0.6", ranks=3), 0)
    first, second = open_results(whole), open_results(parts)
    for name in "cu":
        difference = first.snapshot(-1)[name][...] - second.snapshot(-1)[name][...]
        assert np.abs(difference).max() < 1e-12
    assert np.ptp(first.history["c_mean"]) < 1e-15
    assert not first.summary["bound_guaranteed"]
