"""Terms with derivatives: how they are read and split, and their order against exact solutions."""

import numpy as np
import pytest
import sympy as sp
from dense import laplacian, noise
from reference_runs import solved, started
from scipy.linalg import expm

from sifrk_mpi import Field, Grid, InputError, Problem, SolverError, System
from sifrk_mpi.core import features

PLANE = Grid((10, 8), 0, (5, 4.8), ("periodic", "neumann"))
WELL = "(c^2 - 1)^2/4"


@pytest.mark.parametrize(
    "rate",
    [
        "0.1*lap(u) + u - u^3",
        "div(0.1*grad(u)) + u - u^3",
        "u - u^3 + (dx(dx(u)) + d_dy(d_dy(u)))/10",
        "u + laplace(u/10) - u^3",
        "divergence([dx(u), dy(u)]*0.1) + f",
    ],
)
def test_a_rate_that_is_a_reaction_with_diffusion_becomes_one(rate):
    typed = Problem(PLANE, rate=rate, definitions={"f": "u - g", "g": "u^3"})
    plain = Problem(PLANE, 0.1)
    assert typed.features == plain.features
    assert started(typed, noise(PLANE), "sifrk22", 0.1)[1].guarantee.holds
    found, expected = (solved(each, noise(PLANE), "sifrk22", 0.1, 0.3) for each in (typed, plain))
    np.testing.assert_allclose(found, expected, 0, 1e-14)


def test_an_energy_in_derivatives_is_that_of_the_key_gradient():
    keyed = System(PLANE, {"c": Field(conserved=True, gradient=0.5)}, WELL)
    typed = System(PLANE, {"c": Field(conserved=True)}, WELL + " + grad(c)^2/4")
    general = System(
        PLANE, {"c": Field(conserved=True, mobility="1 + 0*x")}, WELL + " + gradient_squared(c)/4"
    )
    assert typed.features == keyed.features
    assert features.DERIVATIVES in general.features
    energies = [
        started(each, noise(PLANE), "etdrk4", 1)[0].engine.measure(0).energy
        for each in (keyed, typed, general)
    ]
    assert energies == pytest.approx([energies[0]] * 3, rel=1e-13)
    expected = solved(keyed, noise(PLANE), "etdrk4", 5e-4, 0.05)
    for scheme in ("etdrk4", "rkl2", "strang"):
        np.testing.assert_allclose(
            solved(general, noise(PLANE), scheme, 5e-4, 0.05), expected, 0, 3e-4
        )


@pytest.mark.parametrize("walls", ["periodic", "neumann", "dirichlet"])
def test_linear_terms_of_higher_order_are_exact_in_the_factor(walls):
    grid = Grid((6, 5), 0, 9, walls)
    problem = Problem(grid, rate="0.2*u - (u + 2*lap(u) + lap(lap(u)))")
    delta, one = laplacian(grid, 1.0)[0], np.eye(30)
    exact = expm(2 * (0.2 * one - (one + delta) @ (one + delta))) @ noise(grid).ravel()
    np.testing.assert_allclose(
        solved(problem, noise(grid), "etdrk4", 2, 2).ravel(), exact, 0, 1e-13
    )
    np.testing.assert_allclose(
        solved(problem, noise(grid), "rkl2", 0.01, 2).ravel(), exact, 0, 1e-5
    )


def test_a_crystal_needs_no_stencil_and_has_the_energy_that_was_typed():
    density = "(-0.3*c^2 + (c + lap(c))^2)/2 + c^4/4"
    crystal, c = System(PLANE, {"c": Field(conserved=True)}, density), noise(PLANE).ravel()
    assert features.DERIVATIVES not in crystal.features
    terms = (-0.3 * c**2 + (c + laplacian(PLANE, 1.0)[0] @ c) ** 2) / 2 + c**4 / 4
    for scheme in ("etdrk4", "rkl2"):
        found = started(crystal, noise(PLANE), scheme, 0.01)[0].engine.measure(0).energy
        assert found == pytest.approx(terms.sum() * PLANE.cell_volume, rel=1e-12)


X, Y, T = sp.symbols("x y t")
EXACT = (1 + sp.cos(X) * sp.cos(Y) * sp.exp(-T) / 2 + sp.cos(2 * X) * T / 4) / 2


def div(a, b):
    return sp.diff(a, X) + sp.diff(b, Y)


def lap(a):
    return div(sp.diff(a, X), sp.diff(a, Y))


def flux(coefficient, a):
    return div(coefficient * sp.diff(a, X), coefficient * sp.diff(a, Y))


U = EXACT
MANUFACTURED = {
    "diffusivity": ({"diffusivity": "u^2"}, flux(U**2, U)),
    "KPZ": ({"rate": "lap(u) + grad(u)^2"}, lap(U) + sp.diff(U, X) ** 2 + sp.diff(U, Y) ** 2),
    "mixed": (
        {"rate": "lap(u) + u*dx(dy(dx(dy(u))))*0 + dx(u*dx(u))"},
        lap(U) + sp.diff(U * sp.diff(U, X), X),
    ),
    "thin film": ({"rate": "-div(u^3*grad(lap(u)))"}, -flux(U**3, lap(U))),
    "velocity": (
        {"diffusivity": 0.1, "velocity": ["sin(x)*cos(y)", "-cos(x)*sin(y)"]},
        lap(U) / 10 - sp.sin(X) * sp.cos(Y) * sp.diff(U, X) + sp.cos(X) * sp.sin(Y) * sp.diff(U, Y),
    ),
}


@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        *((name, "rkl2") for name in MANUFACTURED),
        ("diffusivity", "strang"),
        ("thin film", "etdrk4"),
        ("velocity", "strang"),
        ("velocity", "mclachlan"),
    ],
)
def test_second_order_against_a_manufactured_solution(name, scheme):
    (keys, right), errors = MANUFACTURED[name], []
    source, exact = str(sp.diff(U, T) - right), sp.lambdify((X, Y, T), U)
    keys = keys | (
        {"rate": f"{keys['rate']} + {source}"} if "rate" in keys else {"reaction": source}
    )
    for n in (12, 24):
        grid = Grid((2 * n, n - 1), 0, (2 * np.pi, np.pi), ("periodic", "neumann"))
        u = solved(Problem(grid, **keys), exact(*grid.coordinates(), 0), scheme, 0.3 / n, 0.2)
        errors.append(np.sqrt(np.mean((u - exact(*grid.coordinates(), 0.2)) ** 2)))
    assert errors[1] < 3e-3
    assert np.log2(errors[0] / errors[1]) > 1.85


@pytest.mark.parametrize("scheme", ["etdrk4", "rkl2", "strang"])
def test_a_div_keeps_the_mass(scheme):
    problem = Problem(PLANE, rate="div((1 + u^2)*grad(u) - u*[y, 1 + x] + [dy(u), -dx(u)]*u/9)")
    u = solved(problem, noise(PLANE), scheme, 0.01, 0.05)
    assert abs(u - noise(PLANE)).max() > 0.1
    assert u.mean() == pytest.approx(noise(PLANE).mean(), abs=1e-15)


@pytest.mark.parametrize("step", [0.05, 1.0])
@pytest.mark.parametrize(
    "keys",
    [
        {"diffusivity": 1e-3, "velocity": ["5*sin(y + t)", "3*u - x"]},
        {"diffusivity": "1 - u^2"},
        {"diffusivity": ["u^2", "2 + sin(t)"], "velocity": "[-y, x]"},
    ],
)
def test_strang_keeps_the_bound_at_any_step(keys, step):
    grid = Grid((9, 7), 0, 4, "dirichlet", {"x": (1, -1), "y": 1})
    problem, data = Problem(grid, **keys), np.sign(noise(grid))
    solution, setup = started(problem, data, "strang", step)
    assert setup.guarantee.holds
    for _ in range(2):
        sums = solution.advance(10, measure=True)
        assert -1 - 1e-14 <= sums.min[0] <= sums.max[0] <= 1 + 1e-14
    assert not started(problem, data, "etdrk2", step)[1].guarantee.holds


def test_the_direction_of_a_flat_field_needs_no_guard():
    grid = Grid((12, 12), 0, 12, "neumann")
    fields = {"p": Field(mobility="1/a^2"), "U": Field(rate="2*lap(U) + dt(p)/2")}
    density = "a^2*grad(p)^2/2 - p^2/2 + p^4/4 + 3*U*(p - 2*p^3/3 + p^5/5)"
    data = np.array(
        [np.where(np.hypot(*grid.coordinates()) < 4, 1.0, -1.0), np.full((12, 12), -0.5)]
    )
    by_angle, by_powers = (
        solved(System(grid, fields, density, definitions={"a": a}), data, "rkl2", 0.05, 0.5)
        for a in ("1 + 0.05*cos(4*atan2(dy(p), dx(p)))", "0.85 + 0.2*(dx(p)^4 + dy(p)^4)/grad(p)^4")
    )
    turned = System(
        grid, fields, density, definitions={"a": "1 - 0.05*cos(4*atan2(dy(p), dx(p)) + pi)"}
    )
    np.testing.assert_allclose(solved(turned, data, "rkl2", 0.05, 0.5), by_angle, 0, 1e-9)
    p, heat = by_angle
    np.testing.assert_allclose(by_powers, by_angle, 0, 0.02)
    np.testing.assert_allclose(p, p.T, 0, 1e-13)
    assert (heat - p / 2).mean() == pytest.approx((data[1] - data[0] / 2).mean(), abs=1e-14)


@pytest.mark.parametrize("conserved", [False, True])
def test_the_spectrum_of_noise(conserved):
    grid, sigma = Grid(512, 0, 256), 0.3
    rate = "lap(u) - lap(lap(u))/10" if conserved else "0.1*lap(u) - u"
    solution, setup = started(
        Problem(grid, rate=rate, noise=sigma, conserved=conserved), 0.0, "etdrk2", 0.02
    )
    assert not setup.guarantee.holds
    power = []
    for _ in range(500):
        solution.advance(1e9, measure=False)
        power.append(abs(np.fft.rfft(solution.values()[0]) / 512) ** 2)
    waves = 16 * np.sin(np.pi * np.arange(257) / 512) ** 2
    theory = sigma**2 / 2 / (1 + 0.1 * waves) / 256
    found = np.mean(power[200:], axis=0)
    assert (found[0] < 1e-30) == conserved
    np.testing.assert_allclose((found / theory)[65:].reshape(3, -1).mean(axis=1), 1, 0.1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"rate": "grad(u)"}, "equation.rate: a vector stands where a number belongs"),
        ({"rate": "sin(grad(u))"}, "a vector stands"),
        ({"rate": "div(grad(u)*grad(u))"}, "a vector stands"),
        ({"rate": "u + grad(u) > 0"}, "a vector stands"),
        ({"rate": "div(u)"}, "div takes one vector"),
        ({"rate": "lap(grad(u))"}, "lap takes one number"),
        ({"rate": "div([u, u, u])"}, "one component for each of the grid's 2 axes"),
        ({"rate": "dz(u)"}, "dz needs the axis z, and this grid is 2D"),
        ({"rate": "-lap(u)"}, "equation.rate: is ill-posed"),
        ({"rate": "lap(u) + lap(lap(u))"}, "ill-posed"),
        ({"rate": "lap(u^3/9 - u)"}, "ill-posed"),
        ({"rate": "dt(u)"}, r"defined by itself \(dt\(u\) uses dt\(u\)\)"),
        ({"rate": "dt(2*u)"}, "dt takes the name of a field"),
        ({"rate": "a", "definitions": {"a": "b", "b": "a + u"}}, "a uses b uses a"),
        ({"definitions": {"a": "uu"}}, "definitions.a: .*unknown name 'uu'"),
        ({"rate": "u", "reaction": "u"}, "equation.reaction: cannot be used with equation.rate"),
        ({"source": "dx(x)"}, "derivatives may stand in"),
        ({"diffusivity": "u"}, "equation.diffusivity: falls to -0.8"),
        ({"velocity": [1]}, "equation.velocity: needs a component for each of 2"),
        ({"velocity": "x"}, "equation.velocity: needs a vector"),
        ({"diffusivity": "1 + u", "operator": "spectral"}, "equation.operator: .*constant"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        started(Problem(PLANE, **keys), noise(PLANE), "rkl2", 0.1)


def test_a_variable_mobility_leaves_the_phases_and_the_ramp_in_view():
    field = Field(conserved=True, gradient=1, mobility="c*(1 - c)")
    system = System(Grid(32, 0, 32), {"c": field}, "c^2*(1 - c)^2")
    _, setup = started(system, 0.5 + noise(system.grid) / 20, "etdrk4", 4, ramp=True)
    assert setup.stabilization.limits[0].bounds == pytest.approx((0, 1), abs=0.02)
    assert setup.control.ramp[1] == pytest.approx(4 * 0.25 / 4, rel=0.15)  # τ M F″²/4κ


def test_a_diffusivity_that_turns_negative_stops_the_run():
    with pytest.raises(SolverError, match=r"t = 1\.1, equation\.diffusivity falls to -0\.1"):
        solved(Problem(PLANE, "1 - t + 1e-9"), noise(PLANE), "strang", 0.1, 2)


def test_the_names_of_derivatives_may_still_name_parameters_and_fields():
    fields = {"div": Field(rate="dx*dx(div) + dt*lap(div)")}
    typed = System(PLANE, fields, parameters={"dx": 2, "dt": 3})
    assert typed.components[0].operator.diffusivity == (3, 3)
