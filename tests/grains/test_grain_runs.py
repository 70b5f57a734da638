"""Grains in a job: what is stored, a resume, the later analysis and the report."""

import shutil
from collections import Counter
from unittest import mock

import grain_growth
import numpy as np
import pytest
from launch import execute
from runs import assert_same_run, at_step, ended, here, program, sets, stopped_at

from sifrk_mpi import open_results, run
from sifrk_mpi.grains import GrainTracking
from sifrk_mpi.report import write_report

CASE = """
grid = { points = [64, 64], upper = 96, boundary = ["periodic", "neumann"] }
time = { end = 80, step = 0.5, ramp = true }
solver = { method = "convolution" }
energy = { density = "sum(eta^4/4 - eta^2/2) + 0.75*(sum(eta^2)^2 - sum(eta^4)) + 1/4" }
accuracy = { check = "off" }
output = { snapshots = 20 }
analysis = { every = 20, integrals = { third = "grain(eta) == 3" } }
[fields.eta]
count = 8
gradient = 2
initial = { voronoi = 30, seed = 1 }
"""


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    path = tmp_path_factory.mktemp("grains") / "grains.toml"
    path.write_text(CASE)
    return path


@pytest.fixture(scope="module")
def folder(case):
    ended(here("run", case, "--out", case.with_name("run")), 0)
    return case.with_name("run")


def assert_same_grains(folder, other):
    found, expected = open_results(folder).analysis, open_results(other).analysis
    for row in range(len(expected["time"])):
        np.testing.assert_array_equal(found.grains(row), expected.grains(row))


def test_the_table_of_grains_is_that_of_the_stored_numbers(folder):
    results, members = open_results(folder), []
    assert results.analysis["domains"][0] > len(results.analysis.grains(0).number) == 30
    for row in range(len(results.times)):
        snapshot, table = results.snapshot(row), results.analysis.grains(row)
        numbers, eta = snapshot["grain(eta)"][...], np.asarray(snapshot)
        present, cells = np.unique(numbers, return_counts=True)
        np.testing.assert_array_equal(table.number, present)
        np.testing.assert_array_equal(table["volume"], cells * 1.5**2)
        sides = (numbers, np.roll(numbers, 1, axis=1)), (numbers[1:], numbers[:-1])
        pairs = {frozenset(pair) for a, b in sides for pair in zip(a.flat, b.flat, strict=True)}
        neighbours = Counter(each for pair in pairs if len(pair) == 2 for each in pair)
        assert table.neighbours.tolist() == [neighbours[each] for each in present]
        assert results.analysis["third"][row] == np.sum(numbers == 3) * 1.5**2
        members.append(set(zip(numbers.flat, eta.argmax(axis=0).flat, strict=True)))
        assert len(members[-1]) == len(present)
    assert not members[-1] <= members[1], "no grain has moved"


def test_a_stop_and_a_resume_by_the_other_method_change_nothing(case, folder, tmp_path):
    stopped_at(45, "run", case, "--out", tmp_path)
    ended(here("resume", tmp_path, *sets(solver_method="fft")), 0)
    assert_same_run(tmp_path, folder, 1e-9)
    assert_same_grains(tmp_path, folder)


@pytest.mark.slow
def test_a_kill_and_a_resume_on_other_ranks_change_nothing(case, folder, tmp_path):
    often = sets(output_checkpoint_minutes=0.002)
    kill = at_step(110, "os.kill(os.getpid(), signal.SIGKILL)", rank=1)
    killed = program("run", case, "--out", tmp_path, *often, ranks=2, prelude=kill)
    assert execute(killed).returncode
    assert open_results(tmp_path).summary["status"] == "running"
    resumed = program("resume", tmp_path, *sets(solver_method="fft"), ranks=3)
    ended(execute(resumed), 0, "from step")
    assert_same_run(tmp_path, folder, 1e-9)
    assert_same_grains(tmp_path, folder)


@pytest.mark.slow
def test_a_checkpoint_without_numbers_goes_on_without_moves(case, tmp_path):
    with mock.patch.object(GrainTracking, "restart_state", dict):
        stopped_at(45, "run", case, "--out", tmp_path)
    ended(here("resume", tmp_path), 0, "the run goes on as it began, without remap")
    results = open_results(tmp_path)
    frames = (results.snapshot(row) for row in (2, -1))
    earlier, later = (
        set(zip(each["grain(eta)"][...].flat, each[...].argmax(axis=0).flat, strict=True))
        for each in frames
    )
    assert later <= earlier


def test_a_merger_reaches_the_terminal_and_the_summary_and_outlasts_a_resume(case, tmp_path):
    fixed = ("--set", "fields.eta.remap=false", "--set", "fields.eta.count=5")
    ended(here("run", case, "--out", tmp_path, *fixed, *sets(time_end=40)), 0, "has merged with")
    told = open_results(tmp_path).summary["warnings"]
    ended(here("resume", tmp_path, *sets(time_end=41)), 0)
    assert "has merged with" in " ".join(told)
    assert set(told) <= set(open_results(tmp_path).summary["warnings"])


@pytest.mark.parametrize("stored", [None, '{ g = "grain(eta)" }'])
def test_analyze_knows_the_stored_grains(case, folder, stored, tmp_path):
    if stored:
        ended(here("run", case, "--out", tmp_path / "run", *sets(output_fields=stored)), 0)
    else:
        shutil.copytree(folder, tmp_path / "run")
    ended(here("analyze", tmp_path / "run"), 0)
    assert_same_grains(tmp_path / "run", folder)
    found, expected = (open_results(each).analysis for each in (tmp_path / "run", folder))
    for column in ("domains", "largest", "third"):
        np.testing.assert_array_equal(found[column], expected[column])


@pytest.mark.slow
@pytest.mark.parametrize("fields", [{}, {"output_fields": '{ g = "grain(eta)" }'}])
def test_the_report_shows_grains_by_number_and_how_they_grow(case, fields, tmp_path):
    ended(here("run", case, "--out", tmp_path, *sets(**fields)), 0)
    page = write_report(tmp_path).read_text()
    for words in (
        "Mean size",
        "Distribution of sizes",
        "against neighbours",
        "grain&#x27;s number",
    ):
        assert words in page


@pytest.mark.slow
def test_a_grains_area_changes_by_the_law_of_von_neumann_and_mullins(tmp_path):
    results = run(
        "grain-growth-3d", tmp_path / "run", set=grain_growth.PLANE | {"accuracy.check": "off"}
    )
    slope, sides = grain_growth.von_neumann(results)
    assert slope == pytest.approx(2 * np.pi / 3, rel=0.1) and sides == pytest.approx(6, abs=0.1)
