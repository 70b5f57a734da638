"""Certified boxes and balls, checked by brute force; and the estimates where there is no proof."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from sifrk_mpi import Field, Grid, Problem, System
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.formula.tree import evaluate, together
from sifrk_mpi.model.bounds.stabilization import Extent, stabilize

GRID = Grid(16, upper=8)
GRAINS = "sum(eta^4/4 - eta^2/2) + gamma/2*(sum(eta^2)^2 - sum(eta^4))"


def pair(a, b, **keys):
    return System(GRID, {"a": Field(reaction=a, **keys), "b": Field(reaction=b)})


def family(reaction, count=3, grid=GRID, **keys):
    return System(grid, {"eta": Field(count=count, reaction=reaction, **keys)})


def stabilized(problem, *ranges, radius=None, end=math.inf):
    ranges *= len(problem.components) // len(ranges)
    return stabilize(problem, Extent(ranges, {"eta": radius} if radius else {}), end)


def slopes(problem, u, **others):
    values = {each.name: row for each, row in zip(problem.components, u, strict=True)}
    return evaluate(together(each.reaction for each in problem.components), values | others)


def assert_euler_steps_keep_the_box(problem, found):
    random = np.random.default_rng(0)
    low, high = np.array([each.bounds for each in found.limits]).T[..., None]
    u = low + (high - low) * random.uniform(-0.3, 1.3, (len(low), 5000)).clip(0, 1)
    f = slopes(problem, u, x=random.uniform(0.25, 7.75, 5000), t=random.exponential(5, 5000))
    kappas = np.array([[each.kappa or 1.0] for each in found.limits])
    for step in (1 / kappas, min(found.forward_step, 1e6), -min(found.backward_step, 1e6)):
        assert ((low - 1e-12 <= u + step * f) & (u + step * f <= high + 1e-12)).all()


@pytest.mark.parametrize(
    ("system", "data", "bounds", "kappas"),
    [
        (pair("a*(1 - a - b/2)", "b*(1 - b - 2*a)"), (0, 0.5), [(0, 1), (0, 1)], [1.5, 3]),
        (
            pair("a - a^3 + (b - a)/2", "b - b^3 + 30*(a - b)"),
            (-0.5, 0.5),
            [(-1, 1)] * 2,
            [2.5, 32],
        ),
        (pair("(a - a^3)*(b + 1)", "0"), (-0.5, 0.5), [(-1, 1), (-0.5, 0.5)], [3, 0]),
        (pair("1 - 3*a", "a - b*(2 + sin(x + t))"), (0, 0), [(0, 1 / 3), (0, 1 / 3)], [3, 3]),
        (family("eta*(i - eta)", 2), (0, 0.5), [(0, 1), (0, 2)], [1, 2]),
    ],
)
def test_boxes_that_are_known(system, data, bounds, kappas):
    found = stabilized(system, data)
    assert found.obstacle(False) is None
    np.testing.assert_allclose([each.bounds for each in found.limits], bounds, atol=1e-14)
    assert [each.kappa for each in found.limits] == kappas
    assert_euler_steps_keep_the_box(system, found)


def test_every_box_of_a_random_system_holds():
    random, proved = np.random.default_rng(0), 0
    terms = ["1", "{o}", "{s}", "{s}*{o}", "{o}^2", "sin(3*{o} + x)", "{s}*cos(t)", "abs({o})"]
    for _ in range(16):
        texts = [
            " + ".join([f"{random.normal():.2f}*{term}" for term in random.choice(terms, 3)])
            + random.choice([" - {s}^3", " - 2*{s}"])
            for _ in "ab"
        ]
        system = pair(texts[0].format(s="a", o="b"), texts[1].format(s="b", o="a"))
        found = stabilized(system, *np.sort(random.normal(size=(2, 2))).tolist())
        if found.unmet is None:
            proved += 1
            assert_euler_steps_keep_the_box(system, found)
    assert proved >= 8


def grains(count, gamma=1.5):
    return System(
        GRID, {"eta": Field(count=count, gradient=1)}, GRAINS, parameters={"gamma": gamma}
    )


@pytest.mark.parametrize(
    ("system", "data", "radius", "claim", "kappa"),
    [
        (family("eta*(1 - sum(eta^2))"), (-0.5, 0.5), 0.8, "|eta| ≤ 1", 2),
        (family("eta - eta*(eta[1]*eta[1] + eta[2]^2)", 2), (0, 1), 1 + 2e-16, "|eta| ≤ 1", 2),
        (family("eta*(1 - sum(eta^2))"), (-2, 2), 2, "|eta| ≤ 2", 11),
        (family("eta*(4 - sum(eta^2))/(1 + sum(eta^2))"), (-1, 1), 1, "|eta| ≤ 2", None),
        (grains(64), (0, 1), 1, "|eta| ≤ 1 with eta ≥ 0", 2),
        (grains(5, 3), (-0.1, 0.1), 0.2, "|eta| ≤ 1", 5),
        (grains(4, 0.6), (0, 1), 1, "|eta| ≤ 1 with eta ≥ 0", None),
    ],
)
def test_balls(system, data, radius, claim, kappa):
    found = stabilized(system, data, radius=radius)
    (limits,), random = set(found.limits), np.random.default_rng(0)
    assert (found.claim, found.obstacle(False), limits.centre) == (claim, None, 0)
    assert kappa in (None, limits.kappa)
    u = random.uniform(*limits.bounds, (len(system.components), 3000)) ** random.choice(
        [1, 99], 3000
    )
    u *= limits.bounds[1] * random.uniform(0, 1.3, 3000).clip(0, 1) / abs(u).max(axis=0)
    u /= np.linalg.norm(u / abs(u).max(axis=0), axis=0)
    for step in (1 / limits.kappa, -found.backward_step):
        new = u + step * slopes(system, u)
        assert np.linalg.norm(new, axis=0).max() <= limits.bounds[1] + 1e-12
        assert new.min() >= limits.bounds[0] - 1e-12


def test_a_ball_needs_one_operator_and_holds_the_walls():
    reaction = "eta*(1 - sum(eta^2))"
    unlike = stabilized(family(reaction, 2, diffusivity="i"), (-0.5, 0.5), radius=0.7)
    assert unlike.claim == "eta in [-1, 1]"
    walled = family(reaction, 2, Grid(8, boundary="dirichlet"), boundary_values={"x": "2 + i"})
    assert stabilized(walled, (0, 0.1), radius=0.1).claim == "|eta| ≤ 5"


def test_a_kappa_that_grows_with_the_count_is_not_used():
    keys = {"count": 24, "reaction": "eta - eta^3 - 3*eta*(sum(eta^2) - eta^2)", "diffusivity": "i"}
    found = stabilized(family(**keys), (0, 1), radius=1)
    assert max(found.limits[0].kappa, found.rate) < 10
    assert "the 71 that the proof needs" in found.obstacle(True)
    assert stabilized(family(**keys, kappa=71), (0, 1), radius=1).obstacle(True) is None


@pytest.mark.parametrize(
    ("system", "reason"),
    [
        (pair("b - 0.1*a", "-a - 0.1*b"), "no invariant box"),
        (pair("a - a^3", "a - b", bounds=(-1, 0.9)), "at a = 0.9 its reaction points out"),
        (pair("a - a^3", "a - b", bounds=(0, 1)), "reach -0.5, outside its bounds"),
        (pair("a - a^3", "a - b", kappa=1.9), "below the 2 that"),
        (pair("a - a^3", "a - b", source="x"), "source"),
        (pair("a - a^3", "a - b", operator="spectral"), "spectral"),
        (pair("a - a^3", "a - b", conserve_mass=True), "conserve_mass"),
        (pair("-a + (a > b)/9", "-b"), "may jump"),
        (pair("-cbrt(a)", "-b"), "infinite slope"),
        (pair("-a + 1e-9/(b - 0.1234)", "-b"), "no invariant box"),
        (pair("-a + 1/(x - 3.3)", "-b"), "in x may be infinite"),
        (pair("-a + t", "-b"), "no end is set"),
    ],
)
def test_no_claim(system, reason):
    assert reason in stabilized(system, (-0.5, 0.5)).obstacle(True)


def test_a_spike_between_samples_widens_the_box():
    found = stabilized(pair("-a + 5*exp(-((b - 0.31234)/1e-7)^2)", "0"), (0, 1))
    assert found.unmet is None
    assert found.limits[0].bounds[1] >= 5


def test_the_end_matters_only_to_what_grows_without_limit():
    for reaction in ("u - u^3 + 0.1*sin(x + t)", "u*(1 - u)*(1 + t*exp(-t)*heaviside(x - 2))"):
        problem = Problem(GRID, reaction=reaction)
        found = stabilized(problem, (0, 0.5), end=1)
        assert (found, found.unmet) == (stabilized(problem, (0, 0.5)), None)
        assert_euler_steps_keep_the_box(problem, found)
    quench = stabilized(Problem(GRID, reaction="t*u - u^3"), (0, 0.5), end=4)
    assert (quench.claim, quench.unmet) == ("u in [0, 2] until t = 4", None)


@pytest.mark.parametrize(
    ("reaction", "exact"),
    [
        ("x*u - u^3", lambda u, x: u**4 / 4 - x * u**2 / 2),
        ("-sinh(u) + x", lambda u, x: np.cosh(u) - 1 - x * u),
    ],
)
def test_the_potential_of_a_reaction_in_x(reaction, exact):
    found, u = stabilized(Problem(GRID, reaction=reaction), (-1, 1)), np.linspace(-2, 2, 9)
    np.testing.assert_allclose(evaluate(found.potential, {"u": u, "x": 0.7}), exact(u, 0.7), 1e-13)


def test_potentials_must_fit_the_reactions():
    fitting = Problem(GRID, reaction="x - u", potential="u^2/2 - x*u")
    assert stabilized(fitting, (0, 1)).potential is fitting.density
    assert stabilized(pair("-a", "0"), (0, 1)).potential is None
    with pytest.raises(InputError, match=r"fields\.b\.potential: .*minus the reaction of b"):
        stabilized(pair("-a", "a", potential="a^2/2"), (0, 1))


@pytest.mark.parametrize(
    ("system", "start", "end"),
    [
        (pair("1 - 4*a + a^2*b", "3*a - a^2*b"), (1.01, 3), 60),
        (pair("-a*b^2 + 0.04*(1 - a)", "a*b^2 - 0.1*b"), (1, 0.25), 200),
        (pair("a*(1 - b)", "b*(a - 1)"), (3, 0.5), 20),
        (pair("1e6*a*(1 - 1e9*b)", "1e6*b*(1e-4*a - 1)"), (3e4, 5e-10), 2e-5),
    ],
)
def test_without_a_proof_the_range_and_the_rate_are_near_the_true_ones(system, start, end):
    found = stabilized(system, *((value, value) for value in start))
    path = solve_ivp(lambda _, u: slopes(system, u), (0, end), start, rtol=1e-6, atol=1e-20).y
    for limits, values in zip(found.limits, path, strict=True):
        assert not limits.invariant
        assert limits.bounds == pytest.approx((values.min(), values.max()), abs=np.ptp(values) / 5)
    nudged = [slopes(system, path * (1 + 1e-6 * np.eye(2)[k, :, None])) for k in range(2)]
    jacobians = (nudged - slopes(system, path)) / (1e-6 * path[:, None])
    assert found.rate == pytest.approx(abs(np.linalg.eigvals(jacobians.T)).max(), rel=0.25)


def test_the_working_range_leaves_room_for_a_turing_pattern():
    def highest(diffusivity):
        system = pair("0.1 - a + a^2*b", "0.9 - a^2*b", diffusivity=diffusivity)
        return stabilized(system, (0.99, 1.01), (0.9, 0.9)).limits[0].bounds[1]

    assert highest(0.5) < 1.1
    assert 3 < highest(0.01) < 6  # The spots reach 3.8.


@pytest.mark.parametrize("data", [(0.48, 0.53), (0.41, 0.43)])
def test_a_conserved_field_ranges_between_its_phases(data):
    field = Field(conserved=True, gradient=2, mobility=5)
    found = stabilized(System(GRID, {"c": field}, "5*(c - 0.3)^2*(0.7 - c)^2"), data)
    assert found.limits[0].bounds == (0.3, 0.7)
    assert "no maximum principle" in found.unmet


def test_data_outside_the_domain_are_refused_by_their_field():
    with pytest.raises(InputError, match=r"fields\.b\.initial: b reaches -2, where fields\.a"):
        stabilized(pair("log(b) - a", "0"), (0, 1), (-2, -1))
