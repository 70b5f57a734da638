"""Which changes of a case a resume accepts, and that a filled-in case repeats its run."""

import shutil

import numpy as np
import pytest
from runs import TINY, contents, ended, here, sets

from sifrk_mpi import open_results
from sifrk_mpi.case import load_case

SYSTEM = """
[parameters]
limit = 9
[grid]
points = [6, 5]
boundary = { x = ["dirichlet", "neumann"] }
[fields.a]
diffusivity = 0.01
reaction = "a*(1 - a) - 0.1*a*sum(eta)"
initial = { random = [0.2, 0.8] }
[fields.eta]
count = 2
diffusivity = "0.01*i"
reaction = "a - eta"
initial = { expression = "0.2*i", noise = 0.01 }
[time]
step = 0.1
ramp = true
end = 0.4
stop_when = "t > limit"
[output]
slices = { every = 0.2, y = 0.5 }
[analysis]
measures = ["fraction"]
level = 0.5
"""


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    (folder / "system.toml").write_text(SYSTEM)
    ended(here("run", folder / "system.toml", "--out", folder / "out"), 0)
    return folder / "out"


def resume(first, tmp_path, *changes):
    out = shutil.copytree(first, tmp_path / "out")
    return here("resume", out, "--set=time.end=0.6", *(f"--set={each}" for each in changes)), out


def test_a_changed_and_extended_run_is_repeated_by_its_case(first, tmp_path):
    free = ["solver.method=convolution", "solver.kernel_tail=1e-15", "output.precision=float32"]
    same = ["fields.eta.diffusivity=i/100", "fields.eta.reaction=(a) − eta", "analysis.of=a"]
    result, out = resume(first, tmp_path, *free, *same, "time.stop_when=")
    ended(result, 0, "resuming")
    ended(here("run", out / "case.toml", "--out", tmp_path / "again"), 0)
    resumed, again = open_results(out), open_results(tmp_path / "again")
    assert resumed.summary["method"] == "convolution"
    for name, column in again.history.items():
        np.testing.assert_allclose(resumed.history[name], column, rtol=0, atol=1e-13)


def test_a_condition_takes_the_new_value_of_its_parameter(first, tmp_path):
    result, out = resume(first, tmp_path, "parameters.limit=0.41")
    ended(result, 0)
    assert 0.41 < open_results(out).summary["time"] < 0.6


@pytest.mark.parametrize(
    "change",
    [
        "fields.eta.count=3",
        "fields.eta.diffusivity=0.01*i^2",
        "fields.a.initial.seed=1",
        "fields.a.kappa=5",
        "fields.b.initial=0",
        "time.ramp=false",
        "grid.boundary.x=dirichlet",
        "analysis.level=0.4",
        "output.fields.a=a",
        "output.slices.y=0.1",
    ],
)
def test_other_changes_are_refused_and_harm_nothing(first, tmp_path, change):
    result, out = resume(first, tmp_path, change)
    ended(result, 2, "the run to be resumed")
    assert contents(out) == contents(first)


def test_a_case_without_a_first_step_continues_a_run_that_stored_one(tmp_path):
    """As every adaptive run of version 0.1 did."""
    words = ["run", TINY, "--out", tmp_path, *sets(time_scheme="sifrk64", time_tolerance=1e-3)]
    ended(here(*words), 0)
    ended(here(*words, "--resume", *sets(time_end=1.2, time_step="none")), 0, "resuming")
    assert load_case(tmp_path / "case.toml").options.step == 0.04
