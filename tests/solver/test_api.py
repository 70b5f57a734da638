"""The solver as users' own programs drive it."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
from benchmarks.plain_pfft import PlainPFFT
from launch import execute, mpirun
from mpi4py import MPI

from sifrk_mpi import Grid, InputError, Problem, Random, Solver

CHECKOUT = Path(__file__).parents[2]
GRID = Grid((9, 6, 5), 0, (1, 2, 3), ("neumann", "periodic", "periodic"))
NOISE = Random(-0.9, 0.9)


def final_field(problem, initial, **options):
    with Solver(problem, initial, step=0.1, accuracy={"check": "off"}, **options) as solver:
        *_, state = solver.steps(0.5)
        return solver.gather(), state


def test_whole_array_transforms_give_the_same_field():
    u = np.random.default_rng(0).uniform(-0.9, 0.9, (12, 10, 14))
    plain = PlainPFFT(MPI.COMM_SELF, u.shape, 1e-3, 0.1, u.__getitem__)
    for _ in range(5):
        plain.step()
    ours, _ = final_field(Problem(Grid(u.shape[::-1]), 1e-3), u)
    np.testing.assert_allclose(ours, plain.local(), 0, 1e-14)
    plain.close()


def test_python_functions_act_as_their_expressions():
    typed = Problem(GRID, 0.01, "sin(3*u)", source="t*x - y*z/9")
    coded = Problem(
        GRID, 0.01, lambda u: np.sin(3 * u), source=lambda x, y, z, t: t * x - y * z / 9
    )
    expected, state = final_field(typed, "cos(x + 2*y - z)")
    found, found_state = final_field(coded, lambda x, y, z: np.cos(x + 2 * y - z))
    np.testing.assert_allclose(found, expected, 0, 1e-9)
    assert found_state.energy == pytest.approx(state.energy, 1e-8)


def test_steps_land_on_times_without_slivers():
    with Solver(Problem(GRID), NOISE, step=0.1) as solver:
        assert [s.step for s in solver.steps(0.1 * 3)] == [1, 2, 3]
        assert [(s.step, s.time) for s in solver.steps(100, every=500)][-1] == (1000, 100)
        assert [s.dt for s in solver.steps(100.25)] == pytest.approx([0.1, 0.1, 0.05])
        assert list(solver.steps(100.25)) == []
        with pytest.raises(InputError, match="until"):
            list(solver.steps(1))


def test_reading_the_field_does_not_disturb_the_run():
    expected, _ = final_field(Problem(GRID, 0.01), NOISE)
    with Solver(Problem(GRID, 0.01), NOISE, step=0.1) as solver:
        for state in solver.steps(0.5):
            u = solver.local()
            assert (state.min, state.max, state.mean) == pytest.approx((u.min(), u.max(), u.mean()))
            u.fill(np.nan)
        np.testing.assert_allclose(solver.gather(), expected, 0, 1e-15)


def test_a_closed_solver_says_so():
    with Solver(Problem(GRID), NOISE) as solver:
        pass
    solver.close()
    with pytest.raises(ValueError, match="closed"):
        solver.local()


def test_an_exception_in_a_program_on_one_rank_ends_all():
    code = """
from sifrk_mpi import Grid, Problem, Solver
with Solver(Problem(Grid((8, 8, 8))), 0.5) as solver:
    for state in solver.steps(1):
        assert solver.comm.rank == 0, "only here"
"""
    result = execute(mpirun(2, sys.executable, "-c", code), timeout=60)
    assert result.returncode == 1 and "AssertionError: only here" in result.stderr


MANY_SOLVERS = """
import resource, sys
from mpi4py import MPI
from sifrk_mpi import Grid, InputError, Problem, Solver

def use(count):
    problem = Problem(Grid((16, 16, 16)), bounds=(-1, 1), kappa=2)
    for _ in range(count):
        solver = Solver(problem, 0.5, "etd1")
        list(solver.steps(0.01))
        if solver.comm.size > 1:  # one rank's solver closes itself
            solver.close()
    # MPI hands out the lowest free handle, so a leak of any communicator would raise it.
    comm = MPI.COMM_WORLD.Dup()
    handle = comm.py2f()
    comm.Free()
    return handle, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

count = int(sys.argv[1])
(first, before), (last, after) = use(count // 10), use(count)
assert last <= first + 30, (first, last)
assert after - before < 8000, (before, after)  # KiB; the arrays alone come to 100 KiB a solver
"""


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("count", [200, pytest.param(2000, marks=pytest.mark.slow)])
def test_many_solvers_leak_nothing(ranks, count):
    result = execute(mpirun(ranks, sys.executable, "-c", MANY_SOLVERS, count), timeout=400)
    assert result.returncode == 0, result.stderr


PAGES = [
    p for p in (CHECKOUT / "README.md", *CHECKOUT.glob("docs/*.md")) if "```python" in p.read_text()
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_of_the_manual_run(page, tmp_path):
    """A page's examples form one program. `runs/001-demo` is a small run of the demo."""
    small = ["--set=grid.points=16", "--set=time.step=0.25"]
    assert execute([sys.executable, "-m", "sifrk_mpi", *small], cwd=tmp_path).returncode == 0
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    result = execute(mpirun(2, sys.executable, "-c", code), cwd=tmp_path, timeout=300)
    assert result.returncode == 0, result.stderr
