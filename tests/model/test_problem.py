"""Grids, operator symbols against dense stencils, and what a problem refuses."""

import itertools
import pickle

import numpy as np
import pytest

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.model.grid import Grid
from sifrk_mpi.problem.scalar import Problem


def test_coordinates_are_cell_centres_in_array_order():
    grid = Grid((4, 2.0, "3"), (0, 10, -3), (1, 12, 0), "Neumann")
    x, y, z = grid.coordinates((slice(1, 3), slice(0, 2), slice(3, 4)))
    assert (grid.shape, grid.cell_volume, grid.boundary) == ((3, 2, 4), 0.25, ("neumann",) * 3)
    assert (x.tolist(), y.tolist(), z.tolist()) == (
        *([[[0.875]]], [[[10.5], [11.5]]], [[[-1.5]], [[-0.5]]]),
    )


def test_nonlocal_symbol_is_the_direct_sum_over_the_ball():
    grid, horizon = Grid((10, 8, 12)), 0.3
    problem = Problem(grid, 0.7, operator="nonlocal", horizon=horizon, kernel="1/r")
    x, y, z = np.array([0, 0.3, 0.3, 3]), np.array([0, 0, 1, 2]), np.array([[0], [0.5], [np.pi]])
    total = moment = 0
    for i, j, k in itertools.product(range(-4, 5), repeat=3):
        r = np.linalg.norm(np.multiply((i, j, k), grid.spacing))
        if 0 < r <= horizon + 1e-14:
            total, moment = total + (np.cos(i * x + j * y + k * z) - 1) / r, moment + r
    symbol = problem.components[0].operator.symbol((x, y, z))
    np.testing.assert_allclose(symbol, 0.7 * 6 * total / moment, rtol=1e-12)
    assert symbol[0, 0] == 0


def test_wall_forcing_and_energy_follow_from_ghost_cells():
    grid = Grid((3, 1), boundary="dirichlet", boundary_values={"x": (1, 2), "Y": 3})
    (problem,) = Problem(grid, (2, 5)).components
    expected = np.array([[2 * 18 * 1, 0, 2 * 18 * 2]]) + 2 * (2 * 5 * 3)
    np.testing.assert_allclose(problem.wall_forcing((slice(0, 1), slice(0, 3))), expected)
    np.testing.assert_allclose(problem.wall_forcing((slice(0, 1), slice(1, 3))), expected[:, 1:])
    assert problem.wall_energy == pytest.approx((18 * (1 + 4) + 3 * 2 * 5 * 9) / 3)
    level = Problem(Grid(3, boundary="dirichlet", boundary_values={"x": 2}))
    assert level.components[0].wall_forcing is None


@pytest.mark.parametrize("values", [2, (0, 2), (2, 2)])
def test_two_kinds_of_wall_on_one_axis(values):
    grid = Grid((4, 3), boundary={"X": ["Neumann", "dirichlet"]}, boundary_values={"x": values})
    assert grid.walls == (("neumann", "dirichlet"), ("periodic", "periodic"))
    assert grid.boundary == (("neumann", "dirichlet"), "periodic")
    assert grid == Grid(grid.points, 0, 1, grid.boundary, grid.boundary_values)
    assert list(Problem(grid, 3).components[0].faces()) == [(0, 3, 48, 2)]


def test_a_value_at_a_neumann_face_is_not_taken_for_a_flux_in_silence():
    grid = Grid(4, boundary={"x": ("dirichlet", "neumann")}, boundary_values={"x": (1, 0.5)})
    assert Problem(grid).components[0].wall_values == [1]
    assert "0.5 is ignored" in Problem(grid).warnings[0]


def test_a_parameter_keeps_its_meaning_in_a_reaction():
    grid, typed = Grid((4, 4)), "sum*u*(1 - u/x) - t*erf*u"
    problem = Problem(grid, reaction=typed, parameters={"x": 2, "t": 3, "sum": 4, "erf": 5})
    assert problem.is_scalar
    assert (
        problem.components[0].reaction
        == Problem(grid, reaction="4*u*(1 - u/2) - 15*u").components[0].reaction
    )
    assert not Problem(grid, reaction="u*x").is_scalar


def test_a_problem_can_be_sent_to_other_ranks():
    problem = Problem(Grid((8, 8)), operator="nonlocal", horizon=0.3, source="x*t")
    copy = pickle.loads(pickle.dumps(problem))
    assert (copy.grid, copy.components[0].reaction) == (
        problem.grid,
        problem.components[0].reaction,
    )
    assert copy.components[0].source == problem.components[0].source


WALLS = {"boundary": "dirichlet"}
NONLOCAL = {"operator": "nonlocal", "horizon": 0.3}


@pytest.mark.parametrize(
    ("grid", "equation", "message"),
    [
        ({"points": (4, 0)}, {}, "grid.points: must be between"),
        ({"points": (2, 2, 2, 2)}, {}, "grid.points: needs one to three"),
        ({"lower": (0, 0, 0)}, {}, "grid.lower: has 3 values"),
        ({"upper": (1, 0)}, {}, "grid.upper: must be above"),
        ({"upper": 1e-200}, {}, "grid.upper: cells of size"),
        ({"boundary": "neuman"}, {}, "grid.boundary: .*did you mean neumann"),
        ({"boundary": {"x": ("periodic", "neumann")}}, {}, "periodic at one face only"),
        ({"boundary": {"z": "neumann"}}, {}, "grid.boundary: 'z' is not known"),
        ({"points": 4, "boundary": ("dirichlet", "neumann")}, {}, "for two kinds of wall"),
        ({"boundary_values": {"x": (0, 1)}}, {}, "grid.boundary_values: only Dirichlet"),
        (WALLS | {"boundary_values": {"z": (0, 1)}}, {}, "grid.boundary_values: 'z' is not"),
        ({}, {"diffusivity": -1}, "equation.diffusivity: must be 0 or more"),
        ({}, {"power": 0.5}, "equation.power: belongs to the fractional"),
        ({}, {"operator": "fractional"}, "equation.power: is missing"),
        ({}, {"operator": "fractional", "power": 1.5}, "equation.power: must be above 0"),
        ({}, NONLOCAL | {"diffusivity": (1, 2)}, "nonlocal .* a diffusivity per axis"),
        ({}, NONLOCAL | {"horizon": 0.1}, "equation.horizon: .* next cell"),
        ({}, NONLOCAL | {"horizon": 1e300}, "equation.horizon: .* limit"),
        ({}, NONLOCAL | {"kernel": "0.2 - r"}, "equation.kernel: .* not negative"),
        ({}, NONLOCAL | {"kernel": "0"}, "equation.kernel: is zero"),
        (WALLS, NONLOCAL, "nonlocal operator does not support Dirichlet"),
        (WALLS | {"boundary_values": {"x": 1}}, {"operator": "spectral"}, "unequal Dirichlet"),
        (WALLS, {"conserve_mass": True}, "conserve_mass: .* Dirichlet"),
        ({}, {"conserve_mass": True, "source": 1}, "conserve_mass: .* source"),
        ({}, {"reaction": "exp(-1/T)*u"}, "unknown name 'T'"),
        ({}, {"source": "z"}, "equation.source: .* is in x, y, t"),
        ({}, {"bounds": (1, -1)}, "equation.bounds: needs a lower"),
        ({}, {"kappa": -2}, "equation.kappa: must be 0 or more"),
        ({}, {"parameters": {"my eps": 1}}, "parameters: 'my eps' cannot be a name"),
    ],
)
def test_refusals_name_the_key(grid, equation, message):
    with pytest.raises(InputError, match=message):
        Problem(Grid(**{"points": (8, 8)} | grid), **equation)
