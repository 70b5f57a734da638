"""What a target chooses, against SciPy on the same stencil."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from sifrk_mpi import Field, Grid, InputError, Problem, Solver, SolverWarning, System

LINE = Grid([48], 0, 48)
NOISE = np.random.default_rng(0).uniform(-0.9, 0.9, 48)
SECOND = np.roll(np.eye(48), 1, 0) + np.roll(np.eye(48), -1, 0) - 2 * np.eye(48)
COARSENING = Problem(LINE, 4)


def truth(rate, start, end):
    """The solution at the end, and its range on the way."""
    path = solve_ivp(lambda _, u: rate(u), (0, end), start, "LSODA", rtol=1e-10, atol=1e-12).y
    return path[:, -1], np.ptp(path)


def coarsened(end):
    return truth(lambda u: 4 * SECOND @ u + u - u**3, NOISE, end)


def finished(solver, end):
    with solver:
        list(solver.steps(end, every=10**6))
        return solver.problem.view.by_field(solver.gather())


def error(found, right):
    return np.sqrt(np.mean((found.ravel() - right[0]) ** 2)) / right[1]


@pytest.mark.parametrize("target", [1e-3, pytest.param(1e-6, marks=pytest.mark.slow)])
def test_meets_the_target_with_the_bound_and_wastes_little(target):
    start, right = NOISE.copy(), coarsened(6)
    solver = Solver(COARSENING, start, accuracy={"target": target})
    start[:] = 0
    found = finished(solver, 6)["u"]
    assert target / 10 < error(found, right) <= target
    assert solver.bound_guaranteed and solver.accuracy["target"] == target
    again = Solver(COARSENING, NOISE, **solver.chosen, accuracy={"check": "off"})
    assert np.array_equal(finished(again, 6)["u"], found)
    for scheme, stages in (("strang", 1), ("ifrk44", 4)):
        step = 6 * 1.5 * stages / solver.stage_evaluations
        rival = Solver(COARSENING, NOISE, scheme, step, accuracy={"check": "off"})
        assert error(finished(rival, 6)["u"], right) > target


@pytest.mark.slow
def test_keeps_what_is_given():
    given = {"scheme": "etdrk2", "ramp": False, "method": "fft"}
    solver = Solver(COARSENING, NOISE, **given, accuracy={"target": 1e-3})
    assert 1e-4 < error(finished(solver, 6)["u"], coarsened(6)) <= 1e-3
    assert list(solver.chosen) == ["step"] and solver.scheme.name == "etdrk2"


def test_warns_of_a_given_step_that_is_too_long():
    solver = Solver(COARSENING, NOISE, "strang", 0.2, accuracy={"target": 1e-6})
    with pytest.warns(SolverWarning) as caught:
        finished(solver, 6)
    before, after = (str(each.message) for each in caught)
    assert "cannot be met with the given time.step" in before and "is missed" in after


@pytest.mark.slow
def test_end_is_the_time_that_it_chooses_for():
    solver = Solver(COARSENING, NOISE, "strang", accuracy={"target": 1e-4}, end=6)
    list(solver.steps(0.01))
    assert solver.chosen["step"] > 0.01
    assert error(finished(solver, 6)["u"], coarsened(6)) <= 1.1e-4


@pytest.mark.parametrize(
    ("problem", "options", "words"),
    [
        (COARSENING, {"accuracy": {"target": 0}}, "between 0 and 1"),
        (COARSENING, {"accuracy": {"target": 1e-15}}, "rounding in float64"),
        (COARSENING, {"accuracy": {"target": 1e-8}, "precision": "float32"}, "float64"),
        (Problem(LINE, noise=0.1), {"accuracy": {"target": 1e-3}}, "another path"),
        (COARSENING, {"end": 1}, "needs accuracy's target"),
        (COARSENING, {"ramp": [[1, 0.5]]}, "rise from 0"),
        (COARSENING, {"ramp": [[0, 2]]}, "shares must lie"),
        (COARSENING, {"ramp": [0, 1]}, "pairs of a time"),
    ],
)
def test_refusals(problem, options, words):
    with pytest.raises(InputError, match=words):
        Solver(problem, NOISE, **options)


def test_a_schedule_sets_the_steps():
    ramp = [[0, 0.25], [0.3, 1], [1.1, 0.5]]
    with Solver(COARSENING, NOISE, "strang", 0.4, ramp=ramp, accuracy={"check": "off"}) as solver:
        assert [state.dt for state in solver.steps(1.6)] == pytest.approx(
            [0.1, 0.1, 0.1, 0.4, 0.4, 0.2, 0.2, 0.1]
        )
    with Solver(COARSENING, NOISE, "strang", 0.8, ramp=ramp, accuracy={"check": "off"}) as solver:
        assert [state.time for state in solver.steps(1.3)] == pytest.approx([0.2, 0.7, 1.3])


@pytest.mark.slow
def test_conserved_field():
    field = Field(conserved=True, gradient=2, initial=NOISE / 10)
    solver = Solver(System(LINE, {"c": field}, "(c^2 - 1)^2/4"), accuracy={"target": 1e-4})
    right = truth(lambda c: SECOND @ (c**3 - c - 2 * SECOND @ c), NOISE / 10, 60)
    assert 1e-5 < error(finished(solver, 60)["c"], right) <= 1e-4


@pytest.mark.slow
def test_terms_with_derivatives():
    def rate(u):
        flux = (1 + ((u + np.roll(u, -1)) / 2) ** 2) * (np.roll(u, -1) - u)
        return flux - np.roll(flux, 1) + u - u**3

    problem = Problem(LINE, rate="div((1 + u^2)*grad(u)) + u - u^3")
    found = finished(Solver(problem, NOISE, accuracy={"target": 1e-3}), 4)["u"]
    assert 1e-5 < error(found, truth(rate, NOISE, 4)) <= 1e-3


@pytest.mark.slow
def test_domain_keeps_its_bound():
    matrix = np.diff(np.eye(30), axis=0)
    solver = Solver(
        Problem(Grid([48], 0, 48, domain="x < 30"), 4), NOISE, accuracy={"target": 1e-4}
    )
    right = truth(lambda u: -4 * matrix.T @ matrix @ u + u - u**3, NOISE[:30], 4)
    assert 1e-6 < error(finished(solver, 4)["u"][:30], right) <= 1e-4
    assert solver.bound_guaranteed


@pytest.mark.slow
def test_front_into_an_unstable_state_avoids_the_rounding_of_the_fft():
    grid, start = Grid([300], 0, 300, "neumann"), 1.0 * (np.arange(300) < 10)
    matrix = np.diff(np.eye(300), axis=0)
    path = solve_ivp(
        lambda _, u: u * (1 - u) - matrix.T @ (matrix @ u), (0, 60), start, rtol=1e-9, atol=1e-60
    )
    solver = Solver(Problem(grid, 1, "u*(1 - u)"), start, accuracy={"target": 1e-3})
    assert error(finished(solver, 60)["u"], (path.y[:, -1], 1)) <= 1.2e-3
    assert solver.method == "convolution"


@pytest.mark.slow
def test_a_function_that_fails_for_values_that_only_a_trial_gives_it():
    def reaction(u):
        if np.abs(u).max() > 1.2:
            raise ValueError("out of range")
        return 3 * (u - u**3)

    solver = Solver(Problem(LINE, 4, reaction, bounds=(-1, 1)), NOISE, accuracy={"target": 1e-2})
    right = truth(lambda u: 4 * SECOND @ u + 3 * (u - u**3), NOISE, 20)
    assert error(finished(solver, 20)["u"], right) <= 1e-2


@pytest.mark.slow
def test_chaos_is_warned_of():
    rates = {"a": "10*(b - a)", "b": "a*(28 - c) - b", "c": "a*b - 8*c/3"}
    fields = {name: Field(diffusivity=0, reaction=f, initial=1.0) for name, f in rates.items()}
    with (
        Solver(System(Grid([2]), fields), accuracy={"target": 1e-3}, end=60) as solver,
        pytest.warns(SolverWarning, match="amplifies small differences"),
    ):
        solver.advance(60)
