"""A solver that is interrupted or misused goes on rightly, or not at all."""

import math
import signal

import numpy as np
import pytest

from sifrk_mpi import Grid, InputError, Problem, Random, Solver, SolverError

pytestmark = pytest.mark.filterwarnings("ignore:(adaptive steps may miss|the cells are too)")
GRID, NOISE = Grid((6, 5)), Random(-0.9, 0.9)


def solver_with(source, check="off", **options):
    problem = Problem(GRID, 0.01, source=source)
    return Solver(problem, NOISE, step=0.1, accuracy={"check": check}, **options)


def solver_that(act, nth, **options):
    """Its source does `act` at the nth evaluation within a step."""
    left = math.inf  # Setting up calls it too.

    def source(x, y, t):
        nonlocal left
        left -= 1
        if left == 0:
            left = math.inf
            act()
        return t * x

    solver, left = solver_with(source, **options), nth
    return solver


def interrupt():
    signal.raise_signal(signal.SIGINT)


@pytest.fixture(autouse=True)
def ctrl_c_raises():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.parametrize("options", [{}, {"scheme": "strang"}, {"tolerance": 1e-2}])
def test_ctrl_c_waits_for_the_end_of_the_step(options):
    unbroken = solver_with(lambda x, y, t: t * x, **options)
    list(unbroken.steps(1, every=3))
    for nth in (4, 5):
        solver = solver_that(interrupt, nth, **options)
        with pytest.raises(KeyboardInterrupt):
            list(solver.steps(1, every=3))
        assert 0 < solver.time < 1
        list(solver.steps(1, every=3))
        np.testing.assert_array_equal(solver.gather(), unbroken.gather())


@pytest.mark.parametrize(
    ("act", "error"),
    [(lambda: 1 / 0, ZeroDivisionError), (lambda: (interrupt(), interrupt()), KeyboardInterrupt)],
)
def test_half_a_step_is_never_used(act, error):
    solver = solver_that(act, 4)
    with pytest.raises(error):
        list(solver.steps(1))
    for call in (lambda: list(solver.steps(1)), solver.gather, solver.local, lambda: solver.state):
        with pytest.raises(SolverError, match=f"{error.__name__} broke off"):
            call()


def test_a_function_need_only_work_up_to_the_end():
    def source(x, y, t):
        assert t <= 1.1 + 1e-9
        return 0.1

    solver = solver_with(source, "auto")
    assert [list(solver.steps(until))[-1].time for until in (1, 1.1)] == [1, 1.1]


def test_a_closed_solver_refuses_plainly():
    with Solver(Problem(GRID), NOISE) as solver:
        list(solver.steps(0.01))
    for call in (solver.gather, solver.local, lambda: list(solver.steps(1))):
        with pytest.raises(ValueError, match="the solver is closed"):
            call()
    assert solver.state.time == solver.time == 0.01


def test_settings_cannot_be_changed_in_vain():
    solver = Solver(Problem(GRID), NOISE, precision=np.float32)
    for name in ("step", "dt", "kappa", "scheme", "tolerance", "bounds", "problem", "time"):
        with pytest.raises(AttributeError, match=f"{name} is fixed"):
            setattr(solver, name, 1)
    assert solver.gather().dtype == np.float32 and solver.scheme.name == "sifrk22"


def test_an_end_within_rounding_of_the_time_is_reached():
    solver = Solver(Problem(GRID), NOISE, step=0.1)
    list(solver.steps(0.1 + 0.2))
    assert list(solver.steps(0.3)) == [] and solver.step_count == 3
    with pytest.raises(InputError, match=r"not 0$"):
        list(solver.steps(-0.0))


def test_no_zero_has_a_sign():
    solver = Solver(Problem(GRID, reaction="-u"), -0.0)
    assert "-0" not in f"{solver.state} {solver.bounds} {solver.kappa} {solver.bound_reason}"
