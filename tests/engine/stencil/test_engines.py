"""Both engines against the reference engine, on equations with stencils.

The tests run on any number of ranks, and the last one starts them on six.
"""

import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from launch import execute, mpirun
from mpi4py import MPI

from sifrk_mpi import Grid, System
from sifrk_mpi.engine.methods import METHODS
from sifrk_mpi.engine.reference.engine import ReferenceEngine
from sifrk_mpi.model.bounds.stabilization import Extent
from sifrk_mpi.stepping.options import checked_options
from sifrk_mpi.stepping.setup import prepare
from sifrk_mpi.stepping.stepper import Stepper
from sifrk_mpi.stepping.timeline import Progress, Timeline

WORLD = MPI.COMM_WORLD
WALLS = {"x": ("dirichlet", "neumann"), "z": "dirichlet"}
BOX = Grid((11, 5, 7), 0, (11, 6, 7), WALLS, {"x": 0.5, "z": (0.8, 0.3)})
PERIODIC, LINE = Grid((9, 4, 7), 0, (9, 4, 7)), Grid(13, 0, 13, "neumann")
PLANE = Grid((13, 7), 0, (13, 8), ("neumann", "periodic"))
POROUS = Grid(BOX.points, 0, BOX.upper, WALLS, BOX.boundary_values, domain="x > 0")
FLAT_DOMAIN = Grid((9, 7), 0, 8, domain="x > 0")
ALLEN_CAHN = {"reaction": "u*(1 - u)*(2*u - 1)", "diffusivity": 0.7}


def one(grid, **field):
    return System(grid, {"u": field})


def mixture(grid, **field):
    return System(grid, {"c": {"conserved": True, "gradient": 1, **field}}, "c^2*(1 - c)^2")


def dendrite(grid):
    fields = {"p": {"mobility": "1/a^2"}, "U": {"rate": "2*lap(U) + dt(p)/2"}}
    density = "a^2*grad(p)^2/2 - p^2/2 + p^4/4 + U*(p - 2*p^3/3 + p^5/5)"
    return System(grid, fields, density, definitions={"a": "1 + 0.05*cos(4*atan2(dy(p), dx(p)))"})


def crystal(grid):
    return System(grid, {"u": {"conserved": True}}, "(-0.3*u^2 + (u + lap(u))^2)/2 + u^4/4")


def family(grid):
    field = {"count": 3, "diffusivity": "1 + e[i]^2", "reaction": "e[i]*(1 - sum(e^2))"}
    return System(grid, {"e": field})


def layered(grid):
    fields = {"u": {"diffusivity": "D", "reaction": "-u"}, "D": {"diffusivity": 0, "reaction": 0}}
    return System(grid, fields)


def heated(grid):
    walls = {"x": ("flux", "dirichlet"), "z": "dirichlet"}
    values = {"x": ("2*(1 - u^2)", "sin(t + z)"), "z": ("x*t", 0.5)}
    return one(grid, **ALLEN_CAHN, boundary=walls, boundary_values=values)


def robin(grid):
    walls = {"x": ("flux", "dirichlet"), "z": "dirichlet"}
    values = {"x": ("2*(1 - u)", "z/7"), "z": (0.2, 0.5)}
    return one(grid, **ALLEN_CAHN, boundary=walls, boundary_values=values)


def pulsed(grid):
    walls = {"x": ("flux", "dirichlet"), "z": "dirichlet"}
    values = {"x": ("2*(sin(9*t + y)^2 - u)", "sin(7*t + z)^2"), "z": ("x*t/11", 0.5)}
    return one(grid, **ALLEN_CAHN, boundary=walls, boundary_values=values)


def stirred(grid):
    return one(grid, **ALLEN_CAHN, velocity=["sin(y + t)", "cos(x)", "0.5"][: grid.ndim])


CASES = {
    "mobility": (lambda: mixture(PERIODIC, mobility="c*(1 - c)"), "etdrk4", "fft"),
    "mobility, explicit": (lambda: mixture(PLANE, mobility="c*(1 - c)"), "rkl2", "convolution"),
    "flow": (lambda: stirred(PLANE), "strang", "fft"),
    "domain": (lambda: one(POROUS, **ALLEN_CAHN), "strang", "convolution"),
}
MORE_CASES = {
    "flow between walls": (lambda: stirred(BOX), "strang", "convolution"),
    "two flows": (lambda: one(POROUS, **ALLEN_CAHN, noise=0.1), "mclachlan", "convolution"),
    "flow by stages": (lambda: stirred(BOX), "sifrk22", "convolution"),
    "flow by stages, fft": (lambda: stirred(BOX), "ifrk44", "fft"),
    "dendrite": (lambda: dendrite(PLANE), "etdrk4", "fft"),
    "dendrite, explicit": (lambda: dendrite(PERIODIC), "rkl2", "convolution"),
    "crystal": (lambda: crystal(PERIODIC), "rkl2", "convolution"),
    "crystal, fft": (lambda: crystal(PLANE), "etdrk2", "fft"),
    "family": (lambda: family(PLANE), "strang", "convolution"),
    "family, fft": (lambda: family(PERIODIC), "etdrk2", "fft"),
    "line": (lambda: one(LINE, rate="div((1 + u^2)*grad(u)) - u*dx(u)"), "rkl2", "convolution"),
    "noise": (lambda: one(BOX, **ALLEN_CAHN, noise=0.1), "strang", "convolution"),
    "conserved noise": (lambda: mixture(PLANE, noise=0.05), "etdrk2", "fft"),
    "mixture in a domain": (lambda: mixture(FLAT_DOMAIN), "rkl2", "convolution"),
    "surface": (lambda: one(POROUS, **ALLEN_CAHN, surface_value=1), "sifrk22", "convolution"),
    "flow in a domain": (lambda: stirred(POROUS), "strang", "convolution"),
    "map": (lambda: layered(PLANE), "ifrk44", "convolution"),
    "map, fft": (lambda: layered(PLANE), "etdrk4", "fft"),
    "robin": (lambda: robin(BOX), "strang", "convolution"),
    "pulsed walls": (lambda: pulsed(BOX), "strang", "convolution"),
    "changing walls": (lambda: heated(BOX), "rkl2", "convolution"),
}  # fmt: skip


def solved(problem, scheme, method, comm, **settings):
    """The fields after a few steps, where `comm` has them, and the last sums of all ranks."""
    random, grid = np.random.default_rng(1), problem.grid
    initial = random.uniform(0.1, 0.9, (len(problem.components), *grid.shape))
    if problem.components[0].in_domain:
        initial[:, random.random(grid.shape) < 0.4] = np.nan
        initial[:, -2:] = np.nan  # Some ranks have no cell inside.
    options = checked_options(problem, scheme, 0.05, method=method, **settings)
    setup = prepare(problem, options, METHODS[method], Extent(((0.1, 0.9),) * len(initial)))
    task = replace(options.task(problem), monitors=setup.control.monitors.formulas)
    if comm is None:
        engine, comm = ReferenceEngine(task, setup.stabilization), MPI.COMM_SELF
    else:
        split = setup.method.process_grid(task, comm.size, None)
        engine = setup.method.start(task, setup.stabilization, comm, split)
    with closing(engine):
        engine.load([each.__getitem__ for each in initial])
        progress = Progress(Timeline(setup.control.step))
        stepper = Stepper(engine, setup.control, progress, lambda x: np.max(comm.allgather(x), 0))
        while progress.timeline.time < 0.1:
            stepper.advance(0.1, measure=False)
        sums = comm.allgather(stepper.advance(0.11, measure=True))
        assert engine.looks_finite()
        fields = np.concatenate([block.copy() for block in engine.blocks()], axis=1)
    folds = {"min": np.min, "max": np.max, "mean": np.sum, "energy": np.sum, "peaks": np.max}
    totals = [fold([getattr(each, name) for each in sums], 0) for name, fold in folds.items()]
    return fields, engine.box, np.hstack(totals)


def assert_agrees(make, scheme, method, error=1e-11, **settings):
    problem = make()
    expected, _, expected_sums = solved(problem, scheme, method, None, **settings)
    fields, box, sums = solved(problem, scheme, method, WORLD, **settings)
    np.testing.assert_allclose(fields, expected[:, *box], 0, error)
    np.testing.assert_allclose(sums, expected_sums, 10 * error, 10 * error)


def slow(names):
    return [pytest.param(name, marks=pytest.mark.slow) for name in names]


@pytest.mark.parametrize("name", [*CASES, *slow(MORE_CASES)])
def test_fixed_steps(name):
    assert_agrees(*(CASES | MORE_CASES)[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", [*CASES, "pulsed walls"])
def test_adaptive_steps(name):
    assert_agrees(*(CASES | MORE_CASES)[name], error=1e-9, tolerance=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*CASES, "noise", "dendrite"])
def test_single_precision(name):
    assert_agrees(*(CASES | MORE_CASES)[name], error=2e-5, precision="float32")


@pytest.mark.parametrize("scheme", ["strang", pytest.param("rkl2", marks=pytest.mark.slow)])
def test_a_value_inside_a_domain_that_is_not_finite_shows(scheme):
    """The reaction has no value in one cell, which stands alone."""
    problem = one(FLAT_DOMAIN, reaction="where(t > 0.1 and x < 1, log(-u), 0)", bounds=(0, 1))
    initial = np.full(FLAT_DOMAIN.shape, 0.5)
    initial[1:, 0] = initial[:, 1] = np.nan
    options = checked_options(one(FLAT_DOMAIN), scheme, 0.05)
    setup = prepare(one(FLAT_DOMAIN), options, METHODS["convolution"], Extent(((0.5, 0.5),)))
    stabilization = replace(setup.stabilization, reactions=(problem.components[0].reaction,))
    task = options.task(problem)
    split = setup.method.process_grid(task, WORLD.size, None)
    with closing(setup.method.start(task, stabilization, WORLD, split)) as engine:
        engine.load([initial.__getitem__])
        estimating = [options.scheme.plan(0.05, 0.0, True)]
        assert WORLD.allreduce(engine.attempt(estimating, 0.2, 0.05)[0], MPI.MAX) == np.inf
        assert WORLD.allreduce(engine.step([task.plan], 0.0, 0.05, True).mean) == pytest.approx(0.5)
        assert engine.looks_finite()
        engine.step([task.plan], 0.2, 0.05, False)
        assert not WORLD.allreduce(engine.looks_finite(), MPI.LAND)
        assert np.isnan(WORLD.allreduce(engine.measure(0.25).mean))


@pytest.mark.slow
def test_all_of_them_on_uneven_ranks():
    selection = "-m", "slow or not slow", "-k", "not uneven_ranks", "-p", "no:cacheprovider"
    files = __file__, Path(__file__).with_name("test_series.py")
    command = mpirun(6, sys.executable, "-m", "pytest", "-qx", *selection, *files)
    result = execute(command, timeout=900)
    assert result.returncode == 0, result.stdout + result.stderr
