"""A tiny case, and ways to run it, watch it and compare its output folders."""

import hashlib
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path
from unittest import mock
from xml.etree import ElementTree

import h5py
import numpy as np
from launch import mpirun

from sifrk_mpi import Solver, open_results
from sifrk_mpi.cli.main import main
from sifrk_mpi.job.stopping import SIGNALS

# Uneven in every way. The step does not divide the snapshot times, nor 3 the number of steps.
TINY = Path(__file__).with_name("run") / "tiny.toml"
SYSTEM = TINY.with_name("system.toml")
ENDLESS = ("--set", "time.end=1e8", "--set", "time.step=0.001")


def sets(**settings):
    """`time_end=2` becomes `--set time.end=2`."""
    pairs = (f"{key.replace('_', '.', 1)}={value}" for key, value in settings.items())
    return [word for pair in pairs for word in ("--set", pair)]


def here(*args):
    """The command line inside this process, which saves the time to start one."""
    handlers = {number: signal.getsignal(number) for number in SIGNALS}
    output, errors = StringIO(), StringIO()
    try:
        with (
            redirect_stdout(output),
            redirect_stderr(errors),
            mock.patch("sifrk_mpi.job.terminal.terminal_columns", return_value=None),
        ):
            status = main([str(word) for word in args])
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    return subprocess.CompletedProcess(args, status, output.getvalue(), errors.getvalue())


def signal_at(step, *numbers):
    """A context in which this process gets signals during `step`."""

    def advance(solver, *args, original=Solver.advance, **options):
        for number in numbers if solver.step_count + 1 == step else ():
            signal.raise_signal(number)
        original(solver, *args, **options)

    return mock.patch.object(Solver, "advance", advance)


def stopped_at(step, *args, number=signal.SIGUSR1):
    with signal_at(step, number):
        ended(here(*args), 75, f"{number.name} was received")


def program(*args, ranks=1, prelude=""):
    """The command line that runs the program after the Python code `prelude`."""
    code = f"{prelude}\nfrom sifrk_mpi.cli.main import main\nraise SystemExit(main())"
    command = [sys.executable, "-c", code, *map(str, args)]
    return command if ranks == 1 else mpirun(ranks, *command)


def at_step(step, action, rank=0):
    """A prelude that does `action` on one rank, just before that step is taken."""
    return f"""
import os, signal
from sifrk_mpi import Solver
def advance(self, *args, original=Solver.advance, **options):
    if (self.step_count + 1, self.comm.rank) == ({step}, {rank}):
        {action}
    original(self, *args, **options)
Solver.advance = advance
"""


@contextmanager
def running(command, folder, env=None):
    """A job in the background, from when it has written some history."""
    options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=os.environ | (env or {}), text=True, **options) as job:
        try:
            history, deadline = folder / "history.csv", time.monotonic() + 120
            while not (history.exists() and history.read_text().count("\n") > 3):
                assert job.poll() is None, job.communicate()
                assert time.monotonic() < deadline
                time.sleep(0.02)
            yield job
        finally:
            job.send_signal(signal.SIGCONT)
            job.terminate()


def ended(result, status, *phrases):
    """Check the exit status, and that each phrase was said exactly once."""
    said = result.stdout + result.stderr
    assert result.returncode == status, said
    for phrase in phrases:
        assert said.count(phrase) == 1, said
    assert status == 1 or "Traceback" not in said, said


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(p.relative_to(folder)): hashlib.sha1(p.read_bytes()).hexdigest() for p in files}


def listed_times(folder, listing="series"):
    times = ElementTree.parse(folder / f"{listing}.xdmf").iterfind(".//Time")
    return [float(each.get("Value")) for each in times]


def stored(folder, series):
    """The arrays of each snapshot or slice, by time and name."""
    found = {}
    for path in sorted(folder.glob(f"{series}s/*.h5")):
        with h5py.File(path) as file:
            assert file.attrs["time"] not in found
            found[file.attrs["time"]] = {name: file[name][...] for name in file}
    return found


def assert_same_run(folder, other, tolerance=1e-12):
    for series, listing in (("snapshot", "series"), ("slice", "slices")):
        found, expected = stored(folder, series), stored(other, series)
        assert list(found) == list(expected) == (listed_times(folder, listing) if found else [])
        for moment, fields in expected.items():
            for name, values in fields.items():
                np.testing.assert_allclose(found[moment][name], values, 0, tolerance)
    found, expected = open_results(folder), open_results(other)
    for name, column in expected.history.items():
        np.testing.assert_allclose(found.history[name], column, tolerance, tolerance)
    if (other / "analysis.csv").exists():
        tables = (
            np.loadtxt(f / "analysis.csv", delimiter=",", skiprows=1) for f in (folder, other)
        )
        np.testing.assert_allclose(*tables, 1e-5, 1e-9)
        with h5py.File(folder / "analysis.h5") as own, h5py.File(other / "analysis.h5") as theirs:
            np.testing.assert_allclose(own["volumes"], theirs["volumes"])
    for key in ("status", "steps", "stage_evaluations", "time", "bounds", "bound_guaranteed"):
        assert found.summary.get(key) == expected.summary.get(key)
    assert not [*folder.rglob("*.partial*"), *folder.glob(".claim*"), *folder.rglob(".probe*")]
