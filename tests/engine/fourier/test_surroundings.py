"""Settings and libraries of clusters, under which the FFT method must still be right."""

import mmap
import sys
from pathlib import Path

import numpy as np
import pytest
from launch import execute, mpirun

from sifrk_mpi.engine.sharing import claim_pages, sharing_expected

TESTS = Path(__file__).parents[2]
PROGRAM = f"""
import sys; sys.path.append({str(TESTS)!r})
from transform_reference import assert_solver_agrees
from sifrk_mpi import Grid
assert_solver_agrees(Grid((30, 29, 28)))
"""


def test_an_mpi_without_shared_windows():
    result = execute(mpirun(2, sys.executable, "-c", PROGRAM), env={"OMPI_MCA_osc": "^sm"})
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(
    ("osc", "shares"), [("ucx", False), ("^sm", False), ("sm,ucx", True), ("^ucx", True)]
)
def test_the_prediction_of_memory_knows_of_that(osc, shares, monkeypatch):
    monkeypatch.setenv("OMPI_MCA_osc", osc)
    assert sharing_expected(0) == shares


def test_pages_that_cannot_be_had_are_found_without_a_bus_error(tmp_path):
    with open(tmp_path / "shared", "w+b") as file:
        file.truncate(4 * mmap.PAGESIZE)
        rows = np.frombuffer(mmap.mmap(file.fileno(), 0), np.uint8).reshape(4, -1)
        file.truncate(2 * mmap.PAGESIZE)
        assert claim_pages(rows[:2])
        assert not claim_pages(rows[1:3])


@pytest.mark.slow
def test_a_library_that_takes_over_the_names_of_fftw_as_mkl_does(tmp_path):
    names = ("plan_dft_1d", "plan_dft", "plan_many_dft", "plan_guru_dft", "execute_dft")
    source, library = tmp_path / "impostor.c", tmp_path / "impostor.so"
    source.write_text("".join(f"void fftw_{name}() {{ __builtin_trap(); }}\n" for name in names))
    assert execute(["cc", "-shared", "-fPIC", source, "-o", library]).returncode == 0
    result = execute([sys.executable, "-c", PROGRAM], env={"LD_PRELOAD": str(library)})
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [3, 4, 6])
def test_components_and_transposes_on_more_ranks(ranks):
    files = [TESTS / "mpi" / f"test_{name}.py" for name in ("components", "transposes")]
    command = [sys.executable, "-m", "pytest", "--with-mpi", "-p", "no:cacheprovider", "-m", "slow"]
    result = execute(mpirun(ranks, *command, *files), timeout=600)
    assert result.returncode == 0, result.stdout + result.stderr
