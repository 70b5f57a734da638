"""SIGTERM before a command has written anything ends it at once, and changes nothing."""

import os
import signal
import subprocess
import time

import pytest
from launch import execute
from runs import TINY, contents, ended, here, program, sets

from sifrk_mpi import open_results

# A call into C that no signal interrupts, as the compiler's and FFTW's are.
STUCK_IN = """
import hashlib, os, pathlib, {0}
def stuck(*_, **__):
    pathlib.Path(f"stuck-{{os.getpid()}}").touch()
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**29)
{0}.{1} = stuck
"""
SOLVER = ("sifrk_mpi.solver.solver", "Solver.for_run")
COMMANDS = {
    "run": (SOLVER, ["run", TINY, "--out", "new/run"]),
    "overwrite": (SOLVER, ["run", TINY, "--out", "old", "--overwrite"]),
    "resume": (SOLVER, ["resume", "old", *sets(time_end=2)]),
    "converge": (SOLVER, ["converge", TINY]),
    "analyze": (("sifrk_mpi.job.analyzing", "measure"), ["analyze", "old"]),
    "check": (("sifrk_mpi.job.estimate", "dry_setup"), ["check", TINY]),
}
QUICK = [("run", 1), ("resume", 2)]


@pytest.mark.parametrize(
    ("name", "ranks"),
    [
        pytest.param(name, ranks, marks=() if (name, ranks) in QUICK else pytest.mark.slow)
        for name in COMMANDS
        for ranks in (1, 2)
    ],
)
def test_sigterm_ends_the_setup(name, ranks, finished, tmp_path):
    old, (place, words) = finished.rename(tmp_path / "old"), COMMANDS[name]
    before = contents(old)
    command = program(*words, ranks=ranks, prelude=STUCK_IN.format(*place))
    with subprocess.Popen(command, cwd=tmp_path, env=dict(os.environ)) as job:
        try:
            while len(stuck := list(tmp_path.glob("stuck-*"))) < (1 if name == "check" else ranks):
                assert job.poll() is None
                time.sleep(0.05)
            for path in stuck:  # as SLURM does; mpirun would follow it with SIGKILL
                os.kill(int(path.name.partition("-")[2]), signal.SIGTERM)
            assert job.wait(30) != 0
        finally:
            job.terminate()
    assert contents(old) == before
    assert not (tmp_path / "new").exists()


def test_a_programs_own_handler_is_not_passed_over(tmp_path):
    code = f"""
import signal, sifrk_mpi
signal.signal(signal.SIGTERM, lambda *_: print("handled"))
def for_run(*args, original=sifrk_mpi.Solver.for_run, **options):
    signal.raise_signal(signal.SIGTERM)
    return original(*args, **options)
sifrk_mpi.Solver.for_run = for_run
raise SystemExit(sifrk_mpi.run({str(TINY)!r}, "run").summary["status"] != "stopped")
"""
    ended(execute(program(prelude=code), cwd=tmp_path), 0, "handled")


def test_analyze_finishes_its_files(finished, monkeypatch):
    from sifrk_mpi.analysis.store import Store

    def start(store, original=Store.start):
        original(store)
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(Store, "start", start)
    ended(here("analyze", finished), 0)
    rows = (finished / "analysis.csv").read_text().splitlines()[1:]
    assert len(rows) == len(open_results(finished).times)
