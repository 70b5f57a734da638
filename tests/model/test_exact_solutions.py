"""Each kind of equation, through the solver, against a solution known in closed form."""

import numpy as np
import pytest
from scipy.special import j1
from unchecked import Solver

from sifrk_mpi import Grid, InputError, Problem, Random


def solve(problem, initial, end, scheme="sifrk64", step=0.01):
    with Solver(problem, initial, scheme, step) as solver:
        states = [solver.state, *solver.steps(end)]
        return solver.gather(), states, solver.bound_guaranteed


def error(problem, exact, end, **options):
    """The largest error at `end` of a run that starts from `exact(x, y, z, t)`."""
    u, *_ = solve(problem, lambda *x: exact(*x, 0), end, **options)
    return np.abs(u - exact(*problem.grid.coordinates(), end)).max()


MIXED = Grid((12, 9, 7), 0, (1, 2, 3), ("periodic", "neumann", "dirichlet"))
WAVENUMBERS = np.array([4 * np.pi, 1.5 * np.pi, np.pi])
DIFFERENCED = (2 - 2 * np.cos(WAVENUMBERS * MIXED.spacing)) / np.square(MIXED.spacing)


@pytest.mark.parametrize(
    ("options", "rate"),
    [
        ({"diffusivity": (0.01, 0.2, 0)}, DIFFERENCED @ (0.01, 0.2, 0)),
        ({"diffusivity": (0.01, 0, 0.3), "operator": "spectral"}, WAVENUMBERS**2 @ (0.01, 0, 0.3)),
        ({"operator": "fractional", "power": 0.3}, DIFFERENCED.sum() ** 0.3),
    ],
)
def test_a_mode_decays_at_its_eigenvalue(options, rate):
    def mode(x, y, z, t):
        kx, ky, kz = WAVENUMBERS
        return np.exp(-rate * t) * np.sin(kx * x + 1) * np.cos(ky * y) * np.sin(kz * z)

    problem = Problem(MIXED, reaction="0", **options)
    assert error(problem, mode, 0.3, scheme="sifrk22", step=0.1) < 1e-14


def test_nonlocal_operator_matches_its_integral_and_tends_to_the_laplacian():
    grid, k = Grid((240, 240), boundary=("periodic", "neumann")), np.hypot(4 * np.pi, 3 * np.pi)

    def rate(horizon):
        problem = Problem(grid, 1, "0", operator="nonlocal", horizon=horizon)
        _, states, _ = solve(problem, "cos(4*pi*x) * cos(3*pi*y)", 0.01, "sifrk11")
        return np.log(states[0].max / states[-1].max) / 0.01

    horizons = np.array([0.2, 0.1, 0.05])
    rates = np.array([rate(horizon) for horizon in horizons])
    over_a_disc = 8 / horizons**2 * (1 - 2 * j1(k * horizons) / (k * horizons))
    np.testing.assert_allclose(rates, over_a_disc, rtol=3e-3)
    assert np.log2((k**2 - rates[1]) / (k**2 - rates[2])) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(("scheme", "order"), [("sifrk22", 2), ("etdrk2", 2), ("pifrk44", 4)])
def test_a_source_keeps_the_order_in_time(scheme, order):
    def exact(x, y, t):
        return 0.5 * np.sin(x + 2 * t) * np.cos(y)

    u = "(0.5*sin(x + 2*t)*cos(y))"
    source = f"cos(x + 2*t)*cos(y) + 0.2*{u} - {u} + {u}^3"
    grid = Grid((8, 6), 0, ("2*pi", "pi"), ("periodic", "neumann"))
    problem = Problem(grid, 0.1, operator="spectral", source=source)
    coarse, fine = (error(problem, exact, 0.5, scheme=scheme, step=step) for step in (0.02, 0.01))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)


def test_diffusion_between_unequal_walls_ends_on_the_straight_line():
    grid = Grid((3, 10), 0, (1, 2), ("neumann", "dirichlet"), {"y": (3, -1)})
    u, states, _ = solve(Problem(grid, 0.5, "0"), Random(0, 1), 100, "sifrk22", 50)
    assert np.abs(u - (3 - 2 * grid.coordinates()[1])).max() < 1e-13
    assert states[-1].energy == pytest.approx(0.5 / 2 * 2**2 * 2)  # D/2 × slope² × area


def test_the_steady_front_between_walls_is_second_order_in_space():
    def distance(points):
        grid = Grid(points, -1, 2, "dirichlet", {"x": (np.tanh(-1), np.tanh(2))})
        u, _, guaranteed = solve(Problem(grid, 0.5), "tanh(x)", 40, "etdrk2", 0.5)
        assert guaranteed
        return np.abs(u - np.tanh(grid.coordinates()[0])).max()

    assert np.log2(distance(40) / distance(80)) == pytest.approx(2, abs=0.1)


def test_fisher_kpp_wave_of_ablowitz_and_zeppetella():
    def wave(x, t):
        return (1 + np.exp(x / np.sqrt(6) - 5 * t / 6)) ** -2

    coarse, fine = (
        error(Problem(Grid(n, -40, 40, "neumann"), 1, "u*(1 - u)"), wave, 3, step=0.02)
        for n in (100, 200)
    )
    assert fine < 5e-4
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("scheme", ["pifrk44", "etd1", "etdrk2"])
@pytest.mark.parametrize("operator", [{}, {"operator": "nonlocal", "horizon": 0.2}])
def test_mass_is_conserved(scheme, operator):
    grid = Grid((18, 15), boundary=("periodic", "neumann"))
    problem = Problem(grid, 1e-3, conserve_mass=True, **operator)
    u, states, guaranteed = solve(problem, Random(-0.6, 0.9), 100, scheme, 0.25)
    assert np.abs([u.mean() - state.mean for state in states]).max() < 1e-12
    assert guaranteed
    assert 0.9 < max(state.max_norm for state in states) <= 2 / np.sqrt(3)


def test_a_scheme_that_loses_mass_is_refused():
    with pytest.raises(InputError, match="use one of pifrk44, etd1"):
        Solver(Problem(Grid(8), conserve_mass=True), 0.0, "sifrk22")


def walled(*values):
    return Grid((9, 16), boundary=("periodic", "dirichlet"), boundary_values={"y": values})


def excess(grid, equation, scheme, step):
    """How far a run from two flat phases leaves its bounds, and whether it was said not to."""
    problem = Problem(grid, **{"diffusivity": 1e-3} | equation)
    with Solver(problem, "where(y < 0.5, 0, 1)", scheme, step) as solver:
        lower, upper = solver.bounds
        beyond = max(max(lower - s.min, s.max - upper) for s in solver.steps(5 * step))
        return beyond, solver.bound_guaranteed


@pytest.mark.parametrize("step", [0.01, 1, 1000])
@pytest.mark.parametrize(
    ("grid", "equation", "scheme"),
    [
        (walled(0.9), {"reaction": "-4*u*(u - 1)*(u - 0.5)"}, "sifrk22"),
        (walled(-1), {"operator": "fractional", "power": 0.4}, "sifrk64"),
        (walled(1, -1), {}, "etdrk2"),
        (Grid((9, 16), boundary="neumann"), {"operator": "nonlocal", "horizon": 0.3}, "heun33"),
        (Grid((9, 16)), {"reaction": "u*(1 - u)", "diffusivity": (0, 0.01)}, "pifrk44"),
    ],
)
def test_the_bound_holds_where_it_is_claimed(grid, equation, scheme, step):
    beyond, guaranteed = excess(grid, equation, scheme, step)
    assert guaranteed
    assert beyond < 1e-12


@pytest.mark.parametrize(
    ("grid", "equation", "step"),
    [
        (Grid((9, 16)), {"operator": "spectral"}, 0.05),
        (Grid((9, 16)), {"source": "1"}, 0.05),
        (Grid((9, 16)), {"kappa": 0.1, "reaction": "0.5 + 2*u - 2.5*u^3", "diffusivity": 0}, 1),
    ],
)
def test_the_bound_is_not_claimed_where_it_breaks(grid, equation, step):
    beyond, guaranteed = excess(grid, equation, "sifrk22", step)
    assert beyond > 1e-3
    assert not guaranteed
