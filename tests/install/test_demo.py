"""The demo at full size: installed outside the checkout, from conda-forge, and on 64 ranks."""

import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from launch import cli, execute, mpirun

from sifrk_mpi import open_results

pytestmark = [pytest.mark.slow, pytest.mark.timeout(3600)]
CHECKOUT = Path(__file__).parents[2]
SHELL_TOOLS = "basename bash cat cksum dirname env grep nproc readlink sed sh tee tr uname"


def succeed(*command, cwd=None):
    result = execute(command, cwd, timeout=1200)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def assert_same_run(folder, reference):
    results = open_results(folder)
    assert results.summary["status"] == "finished"
    assert results.times == reference.times
    for index in range(len(results.times)):
        ours, theirs = results.snapshot(index)[:], reference.snapshot(index)[:]
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-12)
    np.testing.assert_allclose(results.history["energy"], reference.history["energy"], rtol=1e-12)


@pytest.fixture(scope="module")
def one_rank(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo") / "one"
    assert cli("--out", folder, timeout=1200).returncode == 0
    return open_results(folder)


def test_64_ranks_equal_one(one_rank, tmp_path):
    result = cli("--out", tmp_path / "many", ranks=64, timeout=3000)
    assert result.returncode == 0, result.stderr
    assert open_results(tmp_path / "many").summary["ranks"] == 64
    assert_same_run(tmp_path / "many", one_rank)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_copy_runs_the_demo(source, one_rank, tmp_path):
    requirement = f"git+{CHECKOUT.as_uri()}"
    if source == "wheel":
        succeed(sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", tmp_path, CHECKOUT)
        (requirement,) = tmp_path.glob("*.whl")
    succeed(sys.executable, "-m", "venv", tmp_path / "venv")
    python, program = tmp_path / "venv/bin/python", tmp_path / "venv/bin/sifrk-mpi"
    succeed(python, "-m", "pip", "install", requirement)
    where = succeed(python, "-c", "import sifrk_mpi; print(sifrk_mpi.__file__)", cwd=tmp_path)
    assert where.startswith(str(tmp_path))

    succeed(*mpirun(2, program, "--out", "demo"), cwd=tmp_path)
    assert_same_run(tmp_path / "demo", one_rank)
    succeed(program, "report", "demo", cwd=tmp_path)
    succeed(program, "init", cwd=tmp_path)
    assert len(list(tmp_path.glob("*.sbatch"))) == 4


def test_conda_forge_needs_no_compiler_and_runs_the_demo_on_open_mpi_5(one_rank, tmp_path):
    """Set-up sees the shell's tools and a conda, but no compiler, MPI, Python or apt-get."""
    names = ("micromamba", "mamba", "conda")
    conda = next(filter(None, map(shutil.which, names)), os.environ.get("CONDA_EXE"))
    assert conda, "this test needs conda, mamba or micromamba"
    copy, tools, work = tmp_path / "copy", tmp_path / "bin", tmp_path / "work"
    shutil.copytree(CHECKOUT, copy, ignore=shutil.ignore_patterns(".*", "runs", "__pycache__"))
    tools.mkdir()
    work.mkdir()
    for tool in (*SHELL_TOOLS.split(), conda):
        (tools / Path(tool).name).symlink_to(shutil.which(tool))
    env = {"PATH": str(tools), "PYTHONPATH": "", "PYTHON": "", "RANKS": "3"}
    demo = execute([copy / "scripts/demo.sh"], work, env, timeout=3000)
    assert demo.returncode == 0, demo.stdout + demo.stderr
    assert_same_run(work / "runs/demo-1", one_rank)
    summary = open_results(work / "runs/demo-1").summary
    assert (summary["ranks"], summary["hdf5"]) == (3, "parallel")
    assert (work / "runs/demo-1/report.html").is_file()
    script = f"source {copy}/.venv/bin/activate && sifrk-mpi --version"
    assert "Open MPI v5" in execute([tools / "bash", "-c", script], work, env).stdout

    small = ["run", "demo", "--set", "grid.points=32", "--set", "time.end=0.2"]
    without_activation = [copy / ".venv/bin/mpirun", "--oversubscribe", "-n", "4"]
    run = execute([*without_activation, copy / ".venv/bin/sifrk-mpi", *small], work, env)
    assert run.returncode == 0
    for output in (demo.stderr, run.stderr):
        assert "Unable to find" not in output and "UCX" not in output
