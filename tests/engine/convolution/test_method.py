"""What the convolution method says of a task without starting."""

import subprocess
import sys
import tracemalloc

import pytest
from unchecked import Solver

from sifrk_mpi import Field, Grid, InputError, Problem, Random, System
from sifrk_mpi.engine.convolution.method import Convolution
from sifrk_mpi.engine.convolution.program import program
from sifrk_mpi.schemes.registry import SCHEMES, find_scheme
from sifrk_mpi.schemes.scheme import Scheme
from sifrk_mpi.schemes.tableau import Tableau, rows
from sifrk_mpi.stepping.options import checked_options

METHOD, GRID = Convolution(), Grid((8, 8))


def task(problem, scheme="strang", **options):
    return checked_options(problem, scheme, **options).task(problem)


@pytest.mark.parametrize(
    ("problem", "scheme", "reason"),
    [
        (Problem(GRID), "etdrk2", "ETD scheme.*use strang"),
        (Problem(GRID, operator="spectral"), "strang", "central-difference"),
        (Problem(GRID, operator="fractional", power=0.5), "strang", "central-difference"),
        (Problem(GRID, conserve_mass=True), "pifrk44", "conserve_mass"),
        (
            System(GRID, {"c": Field(initial=0.0, gradient=1, conserved=True)}, "c^2"),
            "etdrk4",
            "conserved",
        ),
        (Problem(GRID), Scheme("", Tableau(rows("1", "1/4 1/4", "1/6 1/6 2/3"))), "abscissas fall"),
    ],
)
def test_a_refusal_gives_the_reason_and_what_would_serve(problem, scheme, reason):
    with pytest.raises(InputError, match=f'{reason}.*"fft"'):
        Solver(
            problem,
            problem.view.shown(dict.fromkeys(problem.fields, 0.0)),
            scheme,
            method="convolution",
        )


@pytest.mark.parametrize(("scheme", "count"), [("sifrk22", 3), ("ifrk44", 4), ("ssp33", 3)])
@pytest.mark.parametrize("step", [0.1, 1 / 3, 7e-9])
def test_few_convolutions_serve_a_step(scheme, count, step):
    assert len(program([find_scheme(scheme).plan(step, 2.0)], lifted=False).spans) == count


@pytest.mark.parametrize(
    ("points", "ranks", "chosen"),
    [
        ((256, 256, 256), 2, [1, 2]),
        ((2048, 2048, 2048), 1024, [32, 32]),
        ((512, 512), 6, [6]),
        ((1000,), 7, [7]),
        ((2048, 2), 4, [4, 1]),
        ((9, 1, 1), 3, [3, 1, 1]),
    ],
)
def test_x_is_split_only_where_the_other_axes_are_thin(points, ranks, chosen):
    assert METHOD.process_grid(task(Problem(Grid(points))), ranks, None) == chosen


@pytest.mark.parametrize(
    ("ranks", "requested", "message"),
    [(7, None, "over 7 ranks; use 6"), (4, [2], "must list"), (5, [5, 1], "without any")],
)
def test_a_split_that_cannot_be_is_refused(ranks, requested, message):
    with pytest.raises(InputError, match=message):
        METHOD.process_grid(task(Problem(Grid((5, 4, 3)))), ranks, requested)


def test_only_halos_between_nodes_count_as_traffic():
    cube = task(Problem(Grid((256,) * 3), 1e-4))
    assert METHOD.traffic(cube, [1, 2], 2).bytes == 0
    between = METHOD.traffic(cube, [1, 2], 1)
    assert (between.bytes, between.exchanges) == (2 * 8 * 256**2 * 8, 1)


@pytest.mark.parametrize("tolerance", [None, 1e-2])
@pytest.mark.parametrize("values", [None, {"x": (1, 0)}, {"y": (1, 0), "z": (0, 0.5)}])
def test_memory_counts_every_array_of_every_scheme(values, tolerance):
    walls = dict.fromkeys(values or (), "dirichlet")
    problem = Problem(Grid((256,) * 3, 0, 1, walls or "periodic", values), 1e-4)
    for scheme in SCHEMES.values():
        if tolerance and not scheme.estimate_order:
            continue
        each = task(problem, scheme, tolerance=tolerance)
        if not (METHOD.refusal(each) or each.plan.explicit):
            plan = scheme.plan(0.3, 2.0 * scheme.stabilized, bool(tolerance))
            arrays = program([plan], bool(values), bool(tolerance)).arrays
            arrays += 2 if len(walls) > 1 else bool(values) and scheme.stabilized
            assert arrays <= METHOD.memory(each, [1, 1], 1) / 256**3 / 8 < 1.1 * arrays + 2.5


@pytest.mark.parametrize(
    ("points", "scheme", "step"),
    [
        ((160, 160, 96), "strang", 0.01),
        ((3, 300, 200), "ifrk44", 0.01),
        ((100_000,), "strang", 1e-6),
    ],
)
def test_memory_is_not_below_the_peak(points, scheme, step):
    problem = Problem(Grid(points, 0, 1, "dirichlet", {"x": (1, 0)}), 1e-4)
    with Solver(problem, Random(0, 1), scheme, step, method="convolution") as solver:
        tracemalloc.start()  # The state exists already, and is added below.
        list(solver.steps(3 * step, every=2))
        peak = tracemalloc.get_traced_memory()[1] + solver._run.engine._rows.layout.nbytes
        tracemalloc.stop()
    assert peak <= METHOD.memory(task(problem, scheme, step=step), solver.process_grid, 1)


def test_it_imports_neither_mpi_nor_llvm():
    code = (
        "import sys, sifrk_mpi.engine.convolution.method\n"
        "assert not {'mpi4py.MPI', 'llvmlite'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
