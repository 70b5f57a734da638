"""Run `tests/mpi` under pytest-mpi, which starts no ranks itself."""

import shutil
import sys
from pathlib import Path

import pytest
from launch import execute, mpirun

MPI_TESTS = Path(__file__).parent / "mpi"


def run_pytest(folder, ranks, receipts):
    command = [sys.executable, "-m", "pytest", "--with-mpi", "-q", "-p", "no:cacheprovider", folder]
    return execute(mpirun(ranks, *command), env={"SIFRK_MPI_TEST_RECEIPTS": receipts}, timeout=600)


@pytest.mark.parametrize(
    "ranks", [1, 2, 3, *(pytest.param(n, marks=pytest.mark.slow) for n in (4, 6))]
)
def test_mpi_tests_pass_on_every_rank(ranks, tmp_path):
    result = run_pytest(MPI_TESTS, ranks, tmp_path)
    assert result.returncode == 0, result.stdout + result.stderr

    passed = [(tmp_path / f"{rank}-of-{ranks}").read_text().splitlines() for rank in range(ranks)]
    assert all(names == passed[0] for names in passed)
    assert passed[0], "every test was skipped"
    print(f"{len(passed[0])} tests passed on each of {ranks} ranks")


def test_failure_on_one_rank_ends_all(tmp_path):
    shutil.copy(MPI_TESTS / "conftest.py", tmp_path)
    (tmp_path / "test_lopsided.py").write_text(
        "from mpi4py import MPI\n"
        "def test_lopsided():\n"
        "    assert MPI.COMM_WORLD.rank == 0\n"
        "    MPI.COMM_WORLD.Barrier()\n"
    )
    result = run_pytest(tmp_path, 2, tmp_path)
    assert result.returncode != 0
    assert "FAILED on rank 1" in result.stderr
