"""Start programs on several ranks, under Open MPI or MPICH."""

import functools
import os
import subprocess
import sys

import pytest


@functools.cache
def is_open_mpi():
    version = subprocess.run(["mpirun", "--version"], capture_output=True, text=True).stdout
    return "Open MPI" in version or "OpenRTE" in version


def launcher_options():
    """What this `mpirun` needs to run more ranks than cores; MPICH needs nothing."""
    if not is_open_mpi():
        return []
    return ["--oversubscribe", "--bind-to", "none", "--mca", "mpi_yield_when_idle", "1"]


def mpirun(ranks, *argv):
    """The command line that runs `argv` on `ranks` ranks."""
    return ["mpirun", *launcher_options(), "-n", str(ranks), *map(str, argv)]


def execute(command, cwd=None, env=None, timeout=120):
    """Run `command` with its text captured. `env` adds to the environment.

    The environment is always passed explicitly: once this process has started MPI, the one
    that children inherit holds variables that make a nested `mpirun` fail.
    """
    command = [str(word) for word in command]
    with subprocess.Popen(
        command,
        cwd=cwd,
        env={**os.environ, **(env or {})},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            output, errors = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            process.terminate()  # a launcher that is killed outright leaves its ranks behind
            try:
                output, errors = process.communicate(timeout=10)
            finally:
                process.kill()
            pytest.fail(f"no end after {timeout} s: {command}\n{output}\n{errors}")
    return subprocess.CompletedProcess(command, process.returncode, output, errors)


def cli(*args, ranks=1, cwd=None, env=None, timeout=120):
    """Run `python -m sifrk_mpi ARGS`; one rank runs without a launcher."""
    command = [sys.executable, "-m", "sifrk_mpi", *args]
    return execute(command if ranks == 1 else mpirun(ranks, *command), cwd, env, timeout)
