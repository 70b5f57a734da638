"""Runs on several hosts, which have their own network, name, mounts and /dev/shm."""

import os
import sys
from pathlib import Path

import pytest
from launch import execute
from runs import SYSTEM, TINY, assert_same_run, at_step, ended, program, sets

from sifrk_mpi import open_results

CHECKOUT = Path(__file__).parents[2]
UNAVAILABLE = 77


def on_hosts(placement, command, cwd=None):
    path = os.environ.get("PYTHONPATH", "")  # only the first host inherits the environment
    hosts = [CHECKOUT / "scripts/cluster/two-hosts", *placement.split()]
    result = execute([*hosts, "env", f"PYTHONPATH={path}", *command], cwd)
    if result.returncode == UNAVAILABLE:
        pytest.skip(result.stderr)
    return result


@pytest.mark.slow
def test_a_run_passed_between_methods_and_placements_equals_an_unbroken_one(whole_system, out):
    jobs = [
        ("2,1", "fft", 4),
        ("1,2,1", "convolution", 17),
        ("3,1", "fft", None),
    ]
    for placement, method, stop in jobs:
        prelude = at_step(stop, "signal.raise_signal(signal.SIGUSR1)", rank=2)
        job = ("run", SYSTEM, "--out", out, "--resume", *sets(solver_method=method))
        ended(on_hosts(placement, program(*job, prelude=prelude)), 75 if stop else 0)
        summary = open_results(out).summary
        assert (summary["method"], summary["ranks"]) == (method, sum(map(int, placement[::2])))
    assert_same_run(out, whole_system)


def test_what_one_host_cannot_see_is_named_on_all_ranks(tmp_path):
    faults = [sys.executable, Path(__file__).with_name("host_faults.py"), TINY]
    ended(on_hosts("1", faults, cwd=tmp_path), 0, "all faults were named")
