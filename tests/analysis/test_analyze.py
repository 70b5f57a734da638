"""The command that measures stored snapshots."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from launch import cli
from measures import domain_volumes
from runs import TINY, here, sets

from sifrk_mpi import open_results
from sifrk_mpi.core.errors import SolverWarning
from sifrk_mpi.output.folder import Folder

RELEASED = Path(__file__).parents[1] / "run/format-1"


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def released(tmp_path):
    return shutil.copytree(RELEASED, tmp_path / "run")


def test_a_released_folder_on_uneven_ranks(released):
    before = files(released)
    done = cli("analyze", released, *sets(analysis_level=0.1), ranks=4)
    assert done.returncode == 0, done.stderr
    assert before.items() < files(released).items()
    results = open_results(released)
    assert results.analysis["time"].tolist() == results.times
    for row in range(2):
        inside = results.snapshot(row)[...] > 0.1
        assert results.analysis["fraction"][row] == inside.mean()
        assert results.analysis.volumes(row).tolist() == list(domain_volumes(inside, results.grid))


def test_a_system_gets_the_rows_that_its_run_measured(system, tmp_path):
    assert cli("analyze", system.folder, "--out", tmp_path, ranks=3).returncode == 0
    found = np.loadtxt(tmp_path / "analysis.csv", delimiter=",", skiprows=1)
    assert found == pytest.approx(np.transpose(list(system.analysis.values()))[::2], rel=1e-12)


def test_stored_expressions_serve_where_they_can(system, run_system):
    folder = run_system(**{"output.fields": {"grain": "argmax(eta)", "same": "c"}}).folder
    refused = here("analyze", folder)
    assert refused.returncode == 2 and "needs eta, but the snapshots hold only" in refused.stderr
    assert here("analyze", folder, *sets(analysis_integrals="none")).returncode == 0
    assert (open_results(folder).analysis["largest"] == system.analysis["largest"][::2]).all()
    assert here("analyze", folder, *sets(analysis_of="c", analysis_every="[]")).returncode == 0
    assert (open_results(folder).analysis["<b>$c$"] == system.analysis["<b>$c$"][::4]).all()


def test_a_level_from_a_working_range_is_told(run_system):
    told = "analysis.level is not given; .* from c's working range"
    with pytest.warns(SolverWarning, match=told):
        results = run_system(**{"analysis.of": "c"})
    assert re.search(told, " ".join(results.summary["warnings"]))
    assert re.search(told, here("analyze", results.folder).stderr)
    assert "analysis.level" not in here("analyze", results.folder, *sets(analysis_level=1)).stderr


def test_a_run_resumes_with_its_own_rows(tmp_path):
    whole, parts = tmp_path / "whole", tmp_path / "parts"
    for folder, end in ((whole, 0.5), (parts, 0.25)):
        case = sets(analysis_every=0.125, time_end=end)
        assert here("run", TINY, "--out", folder, *case).returncode == 0
    assert "analysis-of-run.csv" in here("analyze", parts, *sets(analysis_level=0.3)).stdout
    assert len(open_results(parts).analysis["time"]) == 2
    assert here("resume", parts, *sets(time_end=0.5)).returncode == 0
    resumed, unbroken = (list(open_results(each).analysis.values()) for each in (parts, whole))
    np.testing.assert_allclose(resumed, unbroken, rtol=1e-12)


def test_the_files_of_a_job_that_is_running_are_left_alone(system, monkeypatch):
    monkeypatch.setattr("sifrk_mpi.output.lock.BEAT_SECONDS", 0.05)
    before, job = files(system.folder), Folder(system.folder, print)
    done = here("analyze", system.folder)
    job.release()
    assert done.returncode == 2 and "in use" in done.stderr and "--out" in done.stderr
    assert files(system.folder) == before


def test_a_table_of_the_user_is_kept(released):
    (released / "analysis.csv").write_text("mine")
    assert "analysis-1" in here("analyze", released).stdout
    assert (released / "analysis-1.csv").read_text() == "mine"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("grid.points=9", "only the keys of [analysis]"),
        ("analysis.of=v", "analysis.of"),
        ("analysis.levle=1", "did you mean analysis.level"),
        (None, "snapshot-000001.h5 cannot be read"),
    ],
)
def test_bad_input_writes_nothing(released, change, message):
    if change is None:
        (released / "snapshots/snapshot-000001.h5").write_text("damaged")
    before = files(released)
    done = here("analyze", released, *(["--set", change] if change else []))
    assert done.returncode == 2 and message in done.stderr
    assert files(released) == before
