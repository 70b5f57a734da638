"""The solver against dense matrix exponentials."""

import itertools

import numpy as np
import pytest
from dense import (
    Reference,
    assert_agrees,
    centres,
    double_well,
    fractional_laplacian,
    laplacian,
    noise,
    nonlocal_diffusion,
)
from unchecked import Solver

from sifrk_mpi import Grid, InputError, Problem
from sifrk_mpi.schemes.registry import SCHEMES

MIXED = Grid((7, 4, 5), (-0.2, 0, 1), (1.2, 0.9, 1.8), ("neumann", "periodic", "dirichlet"))
OPEN = Grid((6, 5, 3), 0, (1.3, 1, 0.7), ("periodic", "neumann", "neumann"))
ONE_OF_EACH_KIND = ["heun33", "pifrk44", "etdrk2", "etdrk4", "ifrk44", "strang"]


@pytest.mark.parametrize("scheme", [*(n for n in SCHEMES if n != "rkl2"), "sifrk72", "ssp42"])
def test_every_scheme(scheme):
    diffusivity = (0.03, 0.1, 0.05)
    reference = Reference(laplacian(MIXED, diffusivity)[0], double_well, kappa=2)
    assert_agrees(Problem(MIXED, diffusivity), reference, scheme)


def test_a_tableau_file_with_a_negative_entry_and_a_falling_abscissa(tmp_path):
    path = tmp_path / "own.toml"
    path.write_text("a = [[3/4], [1/4, 1/4], [0, 0, 0], [1/2, -1/6, 1/3, 1/3]]")
    a = [[3 / 4], [1 / 4, 1 / 4], [0, 0, 0], [1 / 2, -1 / 6, 1 / 3, 1 / 3]]
    reference = Reference(laplacian(MIXED, 0.02)[0], double_well, kappa=2)
    with Solver(Problem(MIXED, 0.02), noise(MIXED), path, 0.25) as solver:
        list(solver.steps(0.5))
        assert np.abs(solver.gather() - reference.run(a, noise(MIXED), 0.25, 2)).max() < 1e-12
        assert not solver.bound_guaranteed


@pytest.mark.parametrize(
    ("points", "walls"),
    [
        *(((11,), kind) for kind in ("periodic", "neumann", "dirichlet")),
        *(
            ((6, 7), pair)
            for pair in itertools.permutations(("periodic", "neumann", "dirichlet"), 2)
        ),
        ((2, 1, 3), "neumann"),
        ((1, 3, 2), "dirichlet"),
        ((3, 2, 1), "periodic"),
    ],
    ids=str,
)
def test_walls_and_lengths(points, walls):
    grid = Grid(points, 0, 1.5, walls)
    assert_agrees(Problem(grid, 0.05), Reference(laplacian(grid, 0.05)[0], double_well, kappa=2))


@pytest.mark.parametrize("scheme", ONE_OF_EACH_KIND)
@pytest.mark.parametrize("values", [{"x": (1, -0.5), "z": (0.2, 0.7)}, {"x": 0.6, "z": 0.6}])
def test_dirichlet_values_are_lifted(scheme, values):
    grid = Grid((5, 4, 6), 0, (1, 0.7, 1.1), ("dirichlet", "neumann", "dirichlet"), values)
    matrix, walls = laplacian(grid, (0.02, 0.05, 0.1))
    reference = Reference(matrix, double_well, kappa=2, about=np.linalg.solve(matrix, -walls))
    assert_agrees(Problem(grid, (0.02, 0.05, 0.1), kappa=2), reference, scheme)


@pytest.mark.parametrize("scheme", [*ONE_OF_EACH_KIND, "sifrk64"])
def test_a_source_is_taken_at_each_stages_time(scheme):
    x, y, z = centres(MIXED)

    def f(u, t):
        return u - u**3 + np.sin(3 * t + x) * y * z / 4

    problem = Problem(MIXED, 0.05, source="sin(3*t + x) * y * z / 4", bounds=(-1, 1), kappa=2)
    assert_agrees(problem, Reference(laplacian(MIXED, 0.05)[0], f, kappa=2), scheme)


@pytest.mark.parametrize("scheme", ONE_OF_EACH_KIND)
def test_the_fractional_operator(scheme):
    reference = Reference(fractional_laplacian(MIXED, 0.2, 0.7), double_well, kappa=2)
    assert_agrees(Problem(MIXED, 0.2, operator="fractional", power=0.7), reference, scheme)


@pytest.mark.parametrize("scheme", ONE_OF_EACH_KIND)
def test_the_nonlocal_operator(scheme):
    matrix = nonlocal_diffusion(OPEN, 0.05, 0.5, lambda r: np.exp(-3 * r))
    problem = Problem(OPEN, 0.05, operator="nonlocal", horizon=0.5, kernel="exp(-3*r)")
    assert_agrees(problem, Reference(matrix, double_well, kappa=2), scheme)


def test_an_off_centre_range_is_stabilized_about_its_middle():
    reference = Reference(laplacian(OPEN, 0.05)[0], lambda u, t: u * (1 - u), kappa=1, about=0.5)
    problem = Problem(OPEN, 0.05, "u * (1 - u)", bounds=(0, 1))
    assert_agrees(problem, reference, initial=noise(OPEN) / 2 + 0.5)


def test_flory_huggins():
    def f(u, t):
        return 0.4 * np.log((1 - u) / (1 + u)) + 1.6 * u

    problem = Problem(OPEN, 0.05, "0.4 * ln((1 - u) / (1 + u)) + 1.6*u", kappa=8.02)
    assert_agrees(problem, Reference(laplacian(OPEN, 0.05)[0], f, kappa=8.02))


@pytest.mark.parametrize("scheme", [name for name in SCHEMES if SCHEMES[name].conserves_mean])
def test_mass_conservation(scheme):
    def f(u, t):
        return u - u**3 - np.mean(u - u**3)

    problem, initial = Problem(OPEN, 0.01, conserve_mass=True), noise(OPEN) * 0.7 + 0.2
    assert_agrees(problem, Reference(laplacian(OPEN, 0.01)[0], f, kappa=3), scheme, initial)
    with Solver(problem, initial, scheme, 0.5) as solver:
        assert max(abs(state.mean - initial.mean()) for state in solver.steps(100)) < 1e-12
        assert solver.bound_guaranteed == (scheme != "etdrk4")


def test_a_scheme_that_loses_mass_is_refused_with_those_that_keep_it():
    with pytest.raises(InputError) as refusal:
        Solver(Problem(OPEN, conserve_mass=True), noise(OPEN), "sifrk22")
    for name, scheme in SCHEMES.items():
        assert name in str(refusal.value) or not scheme.conserves_mean


@pytest.mark.parametrize("values", [{"z": 0}, {"z": 0.4}, {"z": (1, -0.5)}])
def test_the_energy_is_the_sum_over_cell_faces(values):
    grid = Grid(MIXED.points, MIXED.lower, MIXED.upper, MIXED.boundary, values)
    with Solver(Problem(grid, 0.05), noise(grid), step=0.1) as solver:
        (state,), u = list(solver.steps(0.1)), solver.gather()
    (hx, hy, hz), (low, high) = grid.spacing, grid.boundary_values["z"]
    along_z = np.sum(np.diff(u, axis=0) ** 2) + 2 * np.sum((u[0] - low) ** 2 + (u[-1] - high) ** 2)
    gradient = (
        np.sum(np.diff(u, axis=2) ** 2) / hx**2
        + np.sum((u - np.roll(u, 1, axis=1)) ** 2) / hy**2
        + along_z / hz**2
    )
    energy = (0.05 / 2 * gradient + np.sum((1 - u**2) ** 2) / 4) * hx * hy * hz
    found = (state.energy, state.min, state.max, state.mean)
    assert found == pytest.approx((energy, u.min(), u.max(), u.mean()), abs=1e-12)
