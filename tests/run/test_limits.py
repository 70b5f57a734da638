"""Limits of time and memory, and what launchers say."""

import math
import time

import pytest

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.job.launcher import check_launcher
from sifrk_mpi.job.memory import node_limit
from sifrk_mpi.job.stopping import Deadline, find_deadline, parse_duration


@pytest.mark.parametrize(
    ("text", "seconds"),
    {
        "90": 5400,
        "5:30": 330,
        "2:00:00": 7200,
        "1-12": 129600,
        "1-0:30": 88200,
        " 2-01:02:03 ": 176523,
        "0": math.inf,
        "UNLIMITED": math.inf,
    }.items(),
)
def test_slurms_spellings_of_a_duration(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize("text", ["", "2h", "1.5", "-5", "1:2:3:4", "1-"])
def test_other_durations_are_refused(text):
    with pytest.raises(InputError, match="--wall-time"):
        parse_duration(text)


def test_slow_steps_and_writes_stop_a_run_sooner():
    deadline = Deadline(started=0, end=3600)
    assert not deadline.near(3400, step_seconds=1, write_seconds=1)
    assert deadline.near(3400, step_seconds=100, write_seconds=1)
    assert deadline.near(3400, step_seconds=1, write_seconds=50)
    assert deadline.near(3550, step_seconds=0, write_seconds=0)


def test_the_earlier_of_slurms_limit_and_wall_time_counts(monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time()) + 7200))
    now = time.monotonic()
    assert find_deadline(now, 3600, pytest.fail).name == "--wall-time"
    deadline = find_deadline(now, math.inf, pytest.fail)
    assert deadline.near(now + 7190, 0, 0) and not deadline.near(now + 7000, 0, 0)


def test_an_unknown_slurm_limit_is_a_warning(monkeypatch, tmp_path):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("SLURM_JOB_END_TIME", raising=False)
    warnings = []
    assert not find_deadline(0, math.inf, warnings.append).near(1e12, 0, 0)
    assert "--wall-time" in warnings[0]


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/job/step", {"job/memory.max": "5000", "job/step/memory.max": "max"}),
        ("4:memory:/job\n3:cpu:/other", {"memory/job/memory.limit_in_bytes": "5000"}),
        ("4:memory:/outside/the/container", {"memory/memory.limit_in_bytes": "5000"}),
    ],
)
def test_control_groups_limit_the_memory(tmp_path, membership, limits):
    files = {f"sys/fs/cgroup/{name}": limits[name] for name in limits}
    for name, text in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert node_limit(tmp_path) == 5000


@pytest.mark.parametrize(
    ("environment", "refused"),
    [
        ({"PMI_SIZE": "8"}, True),
        ({"SLURM_STEP_NUM_TASKS": "8"}, True),
        ({"SLURM_NTASKS": "8"}, False),
        ({"SLURM_STEP_NUM_TASKS": "8", "OMPI_COMM_WORLD_SIZE": "1"}, False),
        ({"SLURM_STEP_NUM_TASKS": "8", "SLURM_PTY_PORT": "1"}, False),
    ],
)
def test_which_launches_of_a_lone_rank_are_a_mismatch(monkeypatch, environment, refused):
    monkeypatch.setattr("os.environ", environment)
    if refused:
        with pytest.raises(InputError, match="8 copies"):
            check_launcher(1, "some MPI")
    else:
        assert check_launcher(1, "some MPI") is None
