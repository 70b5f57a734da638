"""A real two-node SLURM, in namespaces of its own."""

import os
import subprocess
import time
from pathlib import Path

import pytest
from launch import execute

LOCAL_SLURM = Path(__file__).parents[2] / "scripts/cluster/local-slurm.sh"
UNAVAILABLE = 77


class Cluster:
    def __init__(self, pid, configuration):
        self._enter = ["nsenter", f"--net=/proc/{pid}/ns/net"]
        self._env = {"SLURM_CONF": configuration}

    def execute(self, *command, cwd=None):
        return execute([*self._enter, *command], cwd, self._env)

    def output(self, *command, cwd=None):
        result = self.execute(*command, cwd=cwd)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout.strip()

    def submit(self, *arguments, cwd):
        return self.output("sbatch", "--parsable", *arguments, cwd=cwd)

    def job(self, number):
        fields = self.output("scontrol", "--oneliner", "show", "job", number).split()
        return dict(field.split("=", 1) for field in fields if "=" in field)

    def wait_until(self, condition, timeout=240):
        deadline = time.monotonic() + timeout
        while not condition():
            assert time.monotonic() < deadline, self.output("scontrol", "show", "jobs")
            time.sleep(0.2)

    def drain(self):
        self.wait_until(lambda: not self.output("squeue", "--noheader"))


@pytest.fixture(scope="session")
def running_slurm():
    # The cluster lives until `cat` reaches the end of its input, so also if pytest is killed.
    command = [LOCAL_SLURM, "--nodes", "2", "sh", "-c", 'echo "$SLURM_CONF"; cat']
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, env=dict(os.environ), text=True, **pipes) as server:
        configuration = server.stdout.readline().strip()
        if not configuration:
            reason = server.stderr.read().strip()
            (pytest.skip if server.wait() == UNAVAILABLE else pytest.fail)(reason)
        yield Cluster(server.pid, configuration)
    assert not Path(configuration).exists()


@pytest.fixture
def slurm(running_slurm):
    yield running_slurm
    running_slurm.output("scancel", "--partition=local")
