"""Derived bounds, κ and potentials, and when the bound may be claimed."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.formula.calculus import derivative
from sifrk_mpi.formula.expression import FUNCTIONS, evaluate, parse
from sifrk_mpi.formula.intervals import enclose
from sifrk_mpi.model.bounds.stabilization import Extent, stabilize
from sifrk_mpi.model.grid import Grid
from sifrk_mpi.model.python_functions import on_arrays
from sifrk_mpi.problem.scalar import Problem

FLORY_HUGGINS = "0.4*log((1-u)/(1+u)) + 1.6*u"
NOISE = (-0.9, 0.9)


def stabilized(reaction="u - u**3", data=NOISE, walls=None, **options):
    grid = Grid(8, boundary="dirichlet", boundary_values={"x": walls}) if walls else Grid(8)
    return stabilize(Problem(grid, reaction=reaction, **options), Extent((data,)))


@pytest.mark.parametrize(
    ("reaction", "data", "bounds", "kappa"),
    [
        ("u - u**3", NOISE, (-1, 1), 2),
        ("u - u**3", (-1, 1), (-1, 1), 2),
        ("u - u**3", (0, 0), (-1, 1), 2),
        ("u - u**3", (0.2, 0.3), (-1, 1), 2),
        ("u - u**3", (-1.5, 1.5), (-1.5, 1.5), 5.75),
        ("u - u**3", (1, 1), (1, 1), 2),
        ("-4*u*(u - 1)*(u - 0.5)", (1e-11, 0.6), (0, 1), 2),
        ("u*(1 - u)", (0, 0.5), (0, 1), 1),
        ("u*(1 - u)", (0.1, 0.5), (0.1, 1), 1),
        ("(1 - u)**2", (0, 0.5), (0, 1), 2),
        ("-(u - 300)*(u - 310)*(u - 320)", (305, 315), (300, 320), 200),
        ("sin(pi*u)", (-1, 1), (-1, 1), math.pi),
        ("where(abs(u) < 0.5, u, sign(u) - u)", NOISE, (-1, 1), 1),
        ("0", NOISE, NOISE, 0),
    ],
)
def test_derived_bounds_and_kappa_are_exact(reaction, data, bounds, kappa):
    found = stabilized(reaction, data)
    assert (found.limits[0].bounds, found.limits[0].kappa, found.limits[0].centre) == (
        bounds,
        kappa,
        sum(bounds) / 2,
    )
    assert found.obstacle(False) is None


@pytest.mark.parametrize("theta", [0.8, 0.15])
def test_flory_huggins(theta):
    found = stabilized(f"{theta}/2*log((1-u)/(1+u)) + 1.6*u")
    root = brentq(lambda u: math.tanh(1.6 * u / theta) - u, 0.5, 1, xtol=1e-16)
    assert found.limits[0].bounds == pytest.approx((-root, root), abs=1e-15)
    assert found.limits[0].kappa == pytest.approx(theta / (1 - root**2) - 1.6, rel=1e-6)
    assert (found.limits[0].centre, found.obstacle(False)) == (0, None)


@pytest.mark.parametrize("reaction", ["u - u**3", lambda u: u - u**3])
def test_mass_conserving_double_well(reaction):
    found = stabilized(reaction, conserve_mass=True)
    assert found.limits[0].bounds == pytest.approx((-2 / math.sqrt(3), 2 / math.sqrt(3)), abs=1e-14)
    assert found.limits[0].kappa == 3
    assert (found.obstacle(False) is None) == isinstance(reaction, str)


def test_wall_values_are_enclosed_and_set_the_centre():
    equal, unequal = stabilized(walls=(1.5, 1.5)), stabilized(walls=(-1, 1))
    assert (equal.limits[0].bounds, equal.limits[0].centre, equal.obstacle(False)) == (
        (-1, 1.5),
        1.5,
        None,
    )
    assert "unequal" in unequal.obstacle(False)
    assert unequal.obstacle(True) is None


@pytest.mark.parametrize(
    ("reaction", "data", "forward", "backward"),
    [
        ("u - u**3", NOISE, 1 / 2, 1),
        ("u - u**3", (-1.5, 1.5), 1 / 5.75, 0),
        ("u*(1 - u)**2", (0, 1), 3, 1),
        ("-u", (0, 1), 1, 0),
        ("0", NOISE, math.inf, math.inf),
    ],
)
def test_the_longest_euler_steps(reaction, data, forward, backward):
    found = stabilized(reaction, data)
    assert (found.forward_step, found.backward_step) == pytest.approx((forward, backward), 1e-11)


def test_bounds_are_only_a_working_range_under_a_source():
    assert stabilized().limits[0].invariant
    assert not stabilized(source=lambda x, t: np.sin(x + t)).limits[0].invariant


def test_no_message_shows_a_negative_zero():
    assert stabilized("-u", (-0.0, 1), bounds=("-0", 1)).claim == "u in [0, 1]"
    with pytest.raises(InputError, match="u reaches 0,"):
        stabilized("log(u)", (-0.0, 1))


def test_a_spike_far_narrower_than_any_sampling_sets_kappa():
    spiked = "u - u**3 + 1e-3*exp(-((u - 0.31234)/1e-8)**2)"
    assert stabilized(spiked).limits[0].kappa == pytest.approx(
        1e5 * math.sqrt(2 / math.e) + 0.7073, abs=1e-3
    )
    assert "below max" in stabilized(spiked, kappa=2).obstacle(True)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"kappa": 1.999999}, "below max"),
        ({"bounds": (-1, 0.99)}, r"f(0.99) = 0.0197 pushes"),
        ({"bounds": (-1, 1), "data": (-1.01, 0)}, "of u reach -1.01"),
        ({"bounds": (-1, 1), "walls": (2, 2)}, "Dirichlet values of u reach 2"),
        ({"bounds": (-1.15, 1.15), "conserve_mass": True}, "with mass conserved"),
        ({"source": "sin(t)"}, "source"),
        ({"operator": "spectral"}, "spectral"),
        ({"reaction": lambda u: u - u**3}, "Python function"),
        ({"reaction": "sign(u - 0.1234) - u"}, "near u = 0.1234"),
        ({"reaction": "u - u**3 + where(abs(u - 0.31234) < 1e-12, 50, 0)"}, "near u = 0.31234"),
        ({"reaction": "u - u**3 + 50*(u == 0.31234)"}, "near u = 0.31234"),
        ({"reaction": "u - u**3 + 1e-15/(u - 0.31234)", "kappa": 9}, "near u = 0.31234"),
        ({"reaction": "u - u**3 + 1e-9*floor(u/0.7)"}, "may jump"),
        ({"reaction": "-cbrt(u)", "kappa": 100}, "max |f′| = inf"),
        ({"reaction": "u**3 - u", "data": (0, 2)}, "no bound"),
        ({"reaction": lambda u: u**3 - u, "data": (0, 2)}, "no bound"),
        ({"reaction": "1/(2 - u)"}, "no bound"),
        ({"reaction": "u*(1 - u)", "conserve_mass": True}, "no bound"),
        ({"reaction": "u - u**3 + 1e-9/(u - 0.31234)"}, "pole"),
        ({"reaction": "-sqrt(u)", "data": (0, 1)}, "infinite slope"),
        ({"reaction": FLORY_HUGGINS, "bounds": (-2, 2)}, "domain"),
    ],
)
def test_obstacles(options, reason):
    assert reason in stabilized(**options).obstacle(True)


@pytest.mark.parametrize(
    "options", [{}, {"reaction": FLORY_HUGGINS}, {"reaction": FLORY_HUGGINS, "conserve_mass": True}]
)
def test_derived_values_keep_the_guarantee_when_given_back(options):
    first = stabilized(**options)
    again = stabilized(**options, bounds=first.limits[0].bounds, kappa=first.limits[0].kappa)
    assert (again.limits[0].centre, again.obstacle(False)) == (first.limits[0].centre, None)


@pytest.mark.parametrize(
    ("options", "key", "cause"),
    [
        ({"reaction": math.sin}, "equation.reaction", "NumPy array"),
        ({"reaction": lambda u: u - u**3 - u.mean()}, "equation.reaction", "must be pointwise"),
        ({"reaction": lambda u: np.roll(u, 1) - u}, "equation.reaction", "must be pointwise"),
        ({"reaction": lambda u: u.max() - u**3, "data": (0, 0)}, "equation.reaction", "pointwise"),
        ({"source": lambda x, t: t * x / x.max()}, "equation.source", "must be pointwise"),
        ({"reaction": lambda u: None}, "equation.reaction", "returned None"),
        ({"reaction": FLORY_HUGGINS, "data": (-1, 1)}, "initial", "domain"),
        ({"reaction": FLORY_HUGGINS, "walls": (0, 1)}, "grid.boundary_values", "domain"),
        ({"potential": "(1 - u**2)**2"}, "equation.potential", "F' = -f"),
        ({"potential": "log(u)"}, "equation.potential", "nan"),
    ],
)
def test_refusals(options, key, cause):
    with pytest.raises(InputError, match=cause) as caught:
        stabilized(**options)
    assert caught.value.key == key


def mixing(u):
    return 0.4 * ((1 + u) * np.log1p(u) + (1 - u) * np.log1p(-u)) - 0.8 * u**2


@pytest.mark.parametrize(
    ("options", "exact", "span"),
    [
        ({}, lambda u: (1 - u**2) ** 2 / 4, (-3, 3)),
        ({"reaction": lambda u: u - u**3}, lambda u: (1 - u**2) ** 2 / 4, (-3, 3)),
        ({"potential": "u^4/4 - u^2/2"}, lambda u: u**4 / 4 - u**2 / 2, (-3, 3)),
        ({"reaction": "u*(1 - u)", "data": (0, 1)}, lambda u: u**3 / 3 - u**2 / 2 + 1 / 6, (0, 2)),
        ({"reaction": "-2*u"}, lambda u: u**2, (-1, 1)),
        ({"reaction": "-sinh(u)"}, lambda u: np.cosh(u) - 1, (-3, 3)),
        ({"reaction": FLORY_HUGGINS}, lambda u: mixing(u) - mixing(0.9575040240773), (-0.99, 0.99)),
    ],
)
def test_potential_inside_and_outside_the_bounds(options, exact, span):
    u = np.linspace(*span, 1001)
    potential = on_arrays(stabilized(**options).potential, "u", "")
    np.testing.assert_allclose(potential(u), exact(u), rtol=0, atol=1e-12)


TWO_OPERANDS = ["u*u - u/(1 + u)", "(2 + u)**u", "u**-3", "u**-2", "u**1.5", "u**4", "u**5"]
SWITCHES = ["where(u > 1 or not u >= -1, u, u*u)", "u * (u <= 2 and u != 0) + (u == 1)"]
CALLS = [
    f"{name}(2*u - 1{', 1 - u*u' * (name in ('atan2', 'hypot', 'max', 'min', 'mod'))})"
    for name in FUNCTIONS
    if name not in ("where", "clip")
] + ["clip(2*u - 1, -u*u, 1)"]


@pytest.mark.parametrize("text", CALLS + TWO_OPERANDS + SWITCHES)
def test_enclosures_hold_the_values_and_the_difference_quotients(text):
    tree, random = parse(text, ("u",)), np.random.default_rng(0)
    left = random.uniform(-4, 4, 2000)
    u = np.linspace(left, left + 10 ** random.uniform(-4, 0.7, left.size), 20)
    reach, slope = enclose(tree, u[0], u[-1]), enclose(derivative(tree), u[0], u[-1])
    values, smooth = evaluate(tree, {"u": u}), ~reach.broken
    assert smooth.sum() > 100
    assert np.isfinite(values[:, smooth]).all()
    quotients = np.diff(values[:, smooth], axis=0) / np.diff(u[:, smooth], axis=0)
    for found, low, high in (
        (values, reach.low, reach.high),
        (quotients, slope.low[smooth], slope.high[smooth]),
    ):
        slack = 1e-7 * (1 + np.abs(found))
        assert not ((found < low - slack) | (found > high + slack)).any()


@pytest.mark.parametrize("reaction", ["(1e-9 + u) - u", "sin(abs(u) + 1e300) - u**3"])
def test_a_formula_that_loses_its_digits_gets_no_guarantee(reaction):
    found = stabilize(Problem(Grid(4), reaction=reaction), Extent(((0.1, 0.4),)))
    assert "loses so many digits" in found.obstacle(exact_for_constants=True)
