"""Each fault is provoked for real. It must end with one message, its status, and nothing lost."""

import json
import shlex
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from launch import cli, execute, mpirun
from runs import (
    ENDLESS,
    TINY,
    assert_same_run,
    at_step,
    contents,
    ended,
    here,
    program,
    running,
    sets,
)

from sifrk_mpi import open_results
from sifrk_mpi.output import lock

KILL_SCRIPT = Path(__file__).parents[2] / "scripts/checks/kill_and_resume.py"
# As with a quota, the disk seems to have room until a write fails.
HIDDEN_LIMIT = """
import shutil, types
shutil.disk_usage = lambda _: types.SimpleNamespace(total=2**50, free=2**50)
"""


def on_own_disk(folder, options, script):
    """Run a shell script that alone sees a small disk mounted on `folder`."""
    folder.mkdir(exist_ok=True)
    private = ["unshare", "--mount", "--map-root-user", "sh", "-c"]
    mount = f"mount -t tmpfs -o {options} none {shlex.quote(str(folder))}"
    if not shutil.which("unshare") or execute([*private, mount]).returncode:
        pytest.skip("this machine allows no private mount")
    return execute([*private, f"{mount} && {script}"])


@pytest.mark.slow
def test_seeded_kills():
    kills = 5
    launcher = shlex.join(mpirun(1)[:-2])
    options = ["--kills", kills, "--end", kills, "--seed", 1, "--most-ranks", 3]
    result = execute([sys.executable, KILL_SCRIPT, *options, "--mpirun", launcher], timeout=600)
    ended(result, 0, f"{kills} kills", "equal to the unbroken one")


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("prelude", ["", HIDDEN_LIMIT], ids=["seen", "hidden"])
def test_a_full_disk(tmp_path, out, prelude, ranks):
    disk = tmp_path / "disk"
    settings = sets(grid_points=[32, 32, 32], output_snapshots=0.2, output_checkpoint_minutes=1e-12)
    settings += sets(time_step=0.1, time_end=1)
    job = program("run", TINY, "--out", disk / "run", *settings, ranks=ranks, prelude=prelude)
    save = shlex.join(["cp", "-r", str(disk / "run"), str(out)])
    result = on_own_disk(disk, "size=1700k", f"{shlex.join(job)}; status=$?; {save}; exit $status")
    ended(result, 1, "error: ")
    assert "Traceback" not in result.stderr
    summary = open_results(out).summary
    assert summary["status"] == "failed"
    assert "no space left" in summary["message"].lower() or "full" in summary["message"]
    assert not list(out.rglob("*.partial"))

    ended(here("resume", out, *sets(output_checkpoint_minutes=9)), 0, "from step 3")
    ended(here("run", out / "case.toml", "--out", tmp_path / "whole"), 0)
    assert_same_run(out, tmp_path / "whole")


def test_a_disk_that_somebody_else_fills_to_the_last_byte(tmp_path):
    disk = tmp_path / "disk"
    fill = at_step(9, f"os.system('cat /dev/zero > {disk}/filler 2> /dev/null')")
    job = shlex.join(program("run", TINY, "--out", disk, *ENDLESS, prelude=fill))
    script = f"{job}; status=$?; cp {disk}/summary.json {disk}/history.csv {tmp_path}; exit $status"
    ended(on_own_disk(disk, "size=1m", script), 1, "error: ")
    assert json.loads((tmp_path / "summary.json").read_text())["status"] == "failed"
    assert (tmp_path / "history.csv").read_text().endswith("\n")


def test_a_folder_that_cannot_be_written(tmp_path):
    job = program("run", TINY, "--out", tmp_path / "disk" / "run", ranks=2)
    ended(on_own_disk(tmp_path / "disk", "ro", shlex.join(job)), 2, "cannot be written: Read-only")
    (tmp_path / "file").touch()
    ended(here("run", TINY, "--out", tmp_path / "file"), 2, "it is a file")


def test_a_full_log_does_not_end_the_run(unbroken, out):
    job = shlex.join(program("run", TINY, "--out", out))
    ended(execute(["sh", "-c", f"{job} > /dev/full"]), 0)
    assert_same_run(out, unbroken)


def test_an_exception_on_one_rank_ends_all(unbroken, out):
    prelude = at_step(9, "raise KeyError('only here')", rank=1)
    often = sets(output_checkpoint_minutes=1e-12)
    result = execute(program("run", TINY, "--out", out, *often, ranks=3, prelude=prelude))
    ended(result, 1, "error: on rank 1: KeyError('only here')", "Traceback")
    summary = open_results(out).summary
    assert (summary["status"], summary["message"]) == ("failed", "on rank 1: KeyError('only here')")
    ended(here("resume", out, *sets(output_checkpoint_minutes=9)), 0)
    assert_same_run(out, unbroken)


def test_a_value_that_is_not_finite_stops_the_run_and_is_not_stored(out):
    result = cli("run", TINY, "--out", out, *sets(equation_source="sqrt(0.3 - t)"), ranks=2)
    ended(result, 1, "error: ", "step 9")
    results = open_results(out)
    assert "Traceback" not in result.stderr
    assert (results.summary["status"], results.times) == ("failed", [0, 0.25])
    assert list(results.history["step"]) == [0, 3, 6]
    assert np.isfinite(results.snapshot(-1)).all()


def test_bad_input_is_said_once_and_writes_nothing(tmp_path):
    ended(cli(*sets(time_step=-1), ranks=3, cwd=tmp_path), 2, "error: ", "time.step")
    ended(cli("--outt", "x", ranks=3, cwd=tmp_path), 2, "error: ", "--outt")
    assert not list(tmp_path.iterdir())


def test_a_grid_too_large_for_memory_is_refused(out):
    ended(here("run", TINY, "--out", out, *sets(grid_points=30000)), 2, "grid.points", "TiB of mem")
    assert not out.exists()


def test_copies_that_are_each_alone_are_refused(out):
    # The launcher's size and rank stay in the environment, but MPI cannot reach the launcher.
    prelude = """
import os
for name in list(os.environ):
    ours = name.startswith(("OMPI_", "PMIX_", "PMI_", "HYDRA_", "ORTE_"))
    if ours and not name.endswith(("WORLD_SIZE", "WORLD_RANK", "PMI_SIZE", "PMI_RANK")):
        del os.environ[name]
os.environ.update(OMPI_MCA_pml="ob1", OMPI_MCA_ess_singleton_isolated="1")
"""
    result = execute(program("run", TINY, "--out", out, ranks=2, prelude=prelude))
    ended(result, 2, "started 2 copies")
    assert not out.exists()


def test_a_second_job_is_refused_until_the_first_is_killed(out):
    with running(program("run", TINY, "--out", out, *ENDLESS), out) as first:
        ended(here("run", TINY, "--out", out, "--overwrite"), 2, f"in use by process {first.pid}")
        assert first.poll() is None
        first.kill()
        ended(here("run", TINY, "--out", out, "--resume"), 0, "Finished")


def test_a_job_on_another_node_is_seen_by_its_heartbeat_and_fenced_off(out, monkeypatch):
    elsewhere = """
from sifrk_mpi.output import lock
identity = lock._identity() | {"machine": "another", "host": "node7"}
lock._identity, lock.BEAT_SECONDS = lambda: identity, 0.05
"""
    with running(program("run", TINY, "--out", out, *ENDLESS, prelude=elsewhere), out) as first:
        ended(here("resume", out), 2, "on node7; wait for it")
        first.send_signal(signal.SIGSTOP)
        monkeypatch.setattr(lock, "LEASE_SECONDS", 0.3)
        ended(here("run", TINY, "--out", out, "--overwrite"), 0, "waiting to see")
        second = contents(out)
        first.send_signal(signal.SIGCONT)
        _, errors = first.communicate(timeout=60)
    assert first.returncode == 1 and "no longer this job's" in errors
    assert contents(out) == second


@pytest.mark.slow
def test_more_than_2_gib_per_rank(out):
    points, formula = [1024, 1024, 520], "sin(x + 2*y + 3*z) / 2"
    settings = sets(grid_points=points, initial_expression=formula, time_scheme="sifrk11")
    settings += sets(time_end=0.04)
    try:
        ended(cli("run", TINY, "--out", out, *settings, ranks=2, timeout=850), 0)
        results = open_results(out)
        assert np.prod(points) * 8 / 2 > 2**31
        x, y, z = results.grid.coordinates()
        for k in (0, 259, 260, 511, 512, 519):
            expected = np.sin(x + 2 * y + 3 * z[k])[0] / 2
            np.testing.assert_allclose(results.snapshot(0)[k], expected, 0, 1e-13)
        # Resuming checks every byte. A step of almost no length then writes the field back.
        ended(cli("resume", out, *sets(time_end=0.04 + 1e-12), ranks=2, timeout=850), 0)
        results = open_results(out)
        np.testing.assert_allclose(results.snapshot(2)[::37], results.snapshot(1)[::37], 0, 1e-11)
    finally:
        shutil.rmtree(out, ignore_errors=True)
