"""Domains, materials and boundary conditions, against sparse matrices and exact solutions."""

import itertools

import numpy as np
import pytest
from dense import noise
from reference_runs import solved, started
from scipy.linalg import expm
from scipy.optimize import brentq

from sifrk_mpi import Field, Grid, InputError, Problem, System


def masked_laplacian(grid, inside, diffusivity, surface=None):
    """L and b on the cells inside a box of Neumann walls, face by face."""
    cells = {cell: n for n, cell in enumerate(map(tuple, np.argwhere(inside)))}
    matrix, b = np.zeros((len(cells),) * 2), np.zeros(len(cells))
    for (cell, n), axis, way in itertools.product(cells.items(), range(grid.ndim), (-1, 1)):
        other, h = tuple(i + way * (k == axis) for k, i in enumerate(cell)), grid.spacing[-1 - axis]
        if other in cells:
            coupling = 2 / (1 / diffusivity[cell] + 1 / diffusivity[other]) / h**2
            matrix[n, [n, cells[other]]] += -coupling, coupling
        elif surface is not None and 0 <= other[axis] < grid.shape[axis]:
            matrix[n, n] -= 2 * diffusivity[cell] / h**2
            b[n] += 2 * diffusivity[cell] / h**2 * surface
    return matrix, b


@pytest.mark.parametrize(
    ("scheme", "step", "error"),
    [("strang", 0.3, 1e-13), ("ifrk44", 0.3, 1e-13), ("rkl2", 2e-3, 3e-5)],
)
@pytest.mark.parametrize("surface", [None, 0.7])
def test_a_domain_against_a_matrix_exponential(scheme, step, error, surface):
    grid = Grid((6, 5, 4), 0, (3, 2, 2), "neumann", domain="given by the data")
    (x, y, _), inside = grid.coordinates(), np.random.default_rng(1).random(grid.shape) < 0.6
    matrix, b = masked_laplacian(
        grid, inside, np.broadcast_to(0.1 + x * y / 9, grid.shape), surface
    )
    affine = np.block([[matrix, b[:, None]], [np.zeros(len(b) + 1)]])
    exact = (expm(0.6 * affine) @ np.append(noise(grid)[inside], 1))[:-1]
    problem = Problem(grid, "0.1 + x*y/9", "0", surface_value=surface)
    u = solved(problem, np.where(inside, noise(grid), np.nan), scheme, step, 0.6)
    np.testing.assert_allclose(u[inside], exact, 0, error)
    assert np.isnan(u[~inside]).all()


def test_nothing_leaks_through_the_surface_and_the_energy_falls():
    grid = Grid((12, 10), 0, (12, 10), domain="given by the data")
    data = np.where(np.random.default_rng(1).random(grid.shape) < 0.7, noise(grid) / 2, np.nan)
    for mobility in (1, "1 - c^2"):
        system = System(
            grid, {"c": Field(conserved=True, gradient=1, mobility=mobility)}, "(c^2 - 1)^2/4"
        )
        solution, _ = started(system, data, "rkl2", 0.1)
        rows = [solution.advance(5, measure=True) for _ in range(20)]
        assert rows[-1].mean[0] == pytest.approx(np.nanmean(data), abs=1e-15)
        assert (np.diff([row.energy for row in rows]) < 0).all()


@pytest.mark.parametrize("by_map", [False, True])
def test_layers_in_series_are_exact(by_map):
    grid = Grid(10, 0, 1, "dirichlet", {"x": (1, 0)})
    (x,), typed = grid.coordinates(), "where(m, 1, 9)" if by_map else "where(x < 0.3, 1, 9)"
    system = System(grid, {"u": Field(diffusivity=typed), "m": Field(diffusivity=0)})
    u, _ = solved(system, [0 * x, x < 0.3], "strang", 4, 4)
    resistance = np.minimum(x, 0.3) + np.maximum(x - 0.3, 0) / 9
    np.testing.assert_allclose(u, 1 - resistance / (0.3 + 0.7 / 9), 0, 1e-11)


K = brentq(lambda k: k * np.tan(k) - 2, 0, 1.5)
EXACT = {
    "robin": (
        ("neumann", "flux"),
        (0, "2*(1 - u)"),
        lambda x, t: 1 - np.cos(K * x) * np.exp(-K * K * t),
    ),
    "in time": (
        "dirichlet",
        ("sin(4*t)", "exp(-sqrt(2))*sin(4*t - sqrt(2))"),
        lambda x, t: np.exp(-(2**0.5) * x) * np.sin(4 * t - 2**0.5 * x),
    ),
    "flux": ("flux", ("-exp(t)", "exp(t + x)"), lambda x, t: np.exp(x + t)),
    "radiation": (("dirichlet", "flux"), ("exp(t)", "u^2*exp(-1 - t)"), lambda x, t: np.exp(x + t)),
}


@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        *((name, "rkl2") for name in EXACT),
        ("robin", "strang"),
        ("robin", "sifrk22"),
        ("in time", "etdrk4"),
        ("in time", "strang"),
        ("in time", "mclachlan"),
        ("flux", "strang"),
        ("flux", "etdrk4"),
    ],
)
def test_second_order_at_the_boundary(name, scheme):
    (kinds, values, exact), errors = EXACT[name], []
    for n in (16, 32):
        grid = Grid(n, 0, 1, {"x": kinds}, {"x": values})
        (x,) = grid.coordinates()
        u = solved(Problem(grid, 1, "0"), exact(x, 0), scheme, 0.2 / n, 0.5)
        errors.append(np.sqrt(np.mean((u - exact(x, 0.5)) ** 2)))
    assert errors[1] < 3e-3
    assert np.log2(errors[0] / errors[1]) > 1.9


@pytest.mark.parametrize(
    ("kinds", "values", "bounds"),
    [
        ("flux", ("3*(1.5 - u)", "-(y > 0.5)*u"), (-1, 1.5)),
        ("dirichlet", ("1.2*cos(2*pi*y)", 0), (-1.2, 1.2)),
        ("dirichlet", ("2*sin(t)", 0), (-2, 2)),
        ("flux", (0.1, 0), None),
        ("flux", ("-u^3", 0), None),
    ],
)
def test_the_bound_under_boundary_formulas(kinds, values, bounds):
    grid = Grid((6, 5), 0, 1, {"x": kinds}, {"x": values})
    scheme = "rkl2" if "^" in str(values) else "strang"
    solution, setup = started(Problem(grid, 0.1), noise(grid), scheme, 2.0)
    assert setup.guarantee.holds == bool(bounds)
    assert setup.stabilization.limits[0].invariant == bool(bounds)
    if bounds:
        assert setup.stabilization.limits[0].bounds == pytest.approx(bounds, abs=1e-12)
        sums = solution.advance(2, measure=True)
        assert bounds[0] <= sums.min[0] <= sums.max[0] <= bounds[1]
        cut = started(Problem(grid, 0.1), noise(grid), scheme, 2.0, kernel_tail=1e-5)[1].guarantee
        assert (cut.holds, "to within 1e-05" in cut.reason) == (False, True)


def test_a_boundary_formula_sets_the_bounds_and_nothing_else_does():
    grid = Grid(4, 0, 1, {"x": ("dirichlet", "neumann")}, {"x": ("300 + 8*sin(t)", 0)})
    _, setup = started(Problem(grid, 1, "0"), 300, "strang", 0.1)
    assert setup.stabilization.limits[0].bounds == (292, 308)


def test_a_value_that_grows_for_ever_does_not_set_the_rate():
    _, setup = started(Problem(Grid(4, 0, 1, "dirichlet", {"x": "t"})), 0.5, "rkl2", 0.1)
    assert setup.stabilization.rate == 2


def test_each_field_has_its_own_kinds():
    grid, held = (
        Grid((6, 4), 0, 1, {"x": "neumann"}),
        {"boundary": {"x": "dirichlet"}, "boundary_values": {"x": (1, 0)}},
    )
    both = solved(
        System(grid, {"a": Field(), "b": Field(**held)}), noise(grid), "strang", 0.01, 0.02
    )
    for found, own in zip(both, (grid, Grid((6, 4), 0, 1, **held)), strict=True):
        np.testing.assert_allclose(
            found, solved(Problem(own, 1, "0"), noise(grid), "strang", 0.01, 0.02), 0, 1e-13
        )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"boundary": "neumann"},
            "equation.boundary: an axis is periodic for all fields or for none",
        ),
        ({"surface_value": 1}, "equation.surface_value: .*no grid.domain"),
        ({"boundary_values": {"x": "u"}}, "boundary_values: .*u cannot be used here"),
        ({"boundary_values": {"x": "sin(tt)"}}, "boundary_values: .*unknown name 'tt'"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        Problem(Grid((6, 4), boundary={"x": "dirichlet"}), **keys)
