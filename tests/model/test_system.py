"""What a system's formulas mean, how large they grow, and what a system refuses."""

import pickle

import numpy as np
import pytest
import sympy

from sifrk_mpi import Field, Grid, System
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.formula.tree import evaluate, together

GRID = Grid((4, 3))
GRAINS = "sum(eta^4/4 - eta^2/2) + 0.75*(sum(eta^2)^2 - sum(eta^4)) + 1/4"
ETA = np.random.default_rng(0).uniform(-1, 1, (4, 9))
VALUES = {f"eta[{i}]": row for i, row in enumerate(ETA, 1)} | {"c": 0.3, "x": 2.0}


def reactions(system):
    return evaluate(together(each.reaction for each in system.components), VALUES)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sum(i*eta^2) + eta[2]*x", (np.arange(1, 5) @ ETA**2) + 2 * ETA[1]),
        ("max(eta) - min(abs(eta)) + max(c, 0)", ETA.max(axis=0) - abs(ETA).min(axis=0) + 0.3),
        ("argmax(eta)", ETA.argmax(axis=0) + 1),
        ("argmax(0*eta) + sum(1)", 5),
        ("sum(eta*(eta == max(eta)))", ETA.max(axis=0)),
        ("sum(eta*eta[mod(i, 4) + 1])", (ETA * np.roll(ETA, -1, axis=0)).sum(axis=0)),
        ("sum(if(i < 4, eta[i + 1], 0))", ETA[1:].sum(axis=0)),
    ],
)
def test_members_and_reductions(text, expected):
    system = System(GRID, {"c": Field(), "eta": Field(count=4)})
    np.testing.assert_allclose(evaluate(system.parse(text, "key"), VALUES), expected)


def test_a_family_has_one_equation_in_i():
    keys = {"count": "n", "diffusivity": "0.1*i", "reaction": "i*eta - sum(eta)"}
    grid = Grid(4, boundary="dirichlet", boundary_values={"x": 7})
    fields = {"eta": keys | {"boundary_values": {"x": ["i", 0]}}, "c": {}}
    system = System(grid, fields, parameters={"n": 4})
    expected = np.arange(1, 5)[:, None] * ETA - ETA.sum(axis=0)
    np.testing.assert_allclose(reactions(system)[:4], expected)
    assert system.fields == {"eta": range(4), "c": range(4, 5)}
    assert [each.operator.diffusivity[0] for each in system.components] == pytest.approx(
        [0.1, 0.2, 0.3, 0.4, 1]
    )
    assert [each.wall_values for each in system.components[2:]] == [[0, 3], [0, 4], [7]]


def test_an_energy_gives_the_gradient_flow():
    fields = {
        "eta": Field(count=4, gradient=3, mobility=2),
        "c": Field(conserved=True, gradient=0.5, mobility=7),
    }
    system = System(GRID, fields, f"{GRAINS} + c^2*sum(eta)")
    slope = ETA**3 - ETA + 3 * ETA * ((ETA**2).sum(axis=0) - ETA**2) + 0.09
    np.testing.assert_allclose(reactions(system), [*(-2 * slope), -0.6 * ETA.sum(axis=0)])
    eta, c = system.components[-2:]
    assert (eta.operator.diffusivity, eta.mobility, eta.energy_weight) == ((6, 6), None, 0.5)
    assert (c.operator.diffusivity, c.mobility.diffusivity) == ((0.5, 0.5), (7, 7))


def test_sympy_may_type_a_system():
    c, eta = sympy.Symbol("c"), sympy.IndexedBase("eta")
    fields = {"eta": Field(count=4, gradient=1), "c": Field(gradient=sympy.sqrt(2))}
    found = reactions(System(GRID, fields, c**2 * eta[2]))
    np.testing.assert_allclose(found[[1, 4]], [np.full(9, -0.09), -0.6 * ETA[1]])


@pytest.mark.parametrize("count", [2, 16, 64])
def test_a_family_takes_a_fixed_number_of_operations_for_each_member(count):
    system = System(GRID, {"eta": Field(count=count, gradient=1)}, GRAINS)
    trees = [each.reaction for each in system.components]
    assert len(together(trees).steps) <= 9 * count + 8
    assert [each.reaction for each in pickle.loads(pickle.dumps(system)).components] == trees


FAMILY = {"eta": {"count": 4}}
PHASE = {"p": {"gradient": 1}}


@pytest.mark.parametrize(
    ("fields", "density", "message"),
    [
        ({}, None, "fields: needs at least one"),
        ({"a": {"reaction": "a*bb"}, "b": {}}, None, "fields.a.reaction: .*'bb'.*did you mean b"),
        ({"a": {"reactoin": "a"}}, None, "fields.a: .*did you mean reaction"),
        ({"a": {"reaction": np.sin}, "b": {}}, None, "fields.a.reaction: needs a formula"),
        ({"a": {"gradient": 1}}, None, "fields.a.gradient: .*no energy.density"),
        ({"a": {"conserved": True}}, None, "fields.a.conserved: .*no energy.density"),
        ({"p": {"diffusivity": 1}}, "p^2", "fields.p.diffusivity: .*use gradient"),
        (PHASE, "p*q", "energy.density: .*unknown name 'q'"),
        ({"p": {"gradient": -1}}, "p^2", "fields.p.gradient: must be 0 or more"),
        ({"p": {"mobility": -1}}, "p^2", "fields.p.mobility: must be 0 or more"),
        (
            {"p": {"conserve_mass": True, "source": "x"}},
            "p^2",
            "fields.p.conserve_mass: .*adds mass",
        ),
        (FAMILY, "eta[9]", r"energy.density: there is no eta\[9\].* 1 to 4"),
        (FAMILY, "eta[0]", r"there is no eta\[0\]"),
        (FAMILY, "eta[1.5]", r"there is no eta\[1.5\]"),
        (FAMILY, "sum(eta[i + 1])", r"there is no eta\[5\]"),
        (FAMILY, "eta[x]", "index of eta may use only"),
        (FAMILY, "eta^2", r"eta has 4 members; choose one, as eta\[1\]"),
        (FAMILY, "eta(1)", r"write eta\[1\]"),
        (FAMILY, "i*eta[1]", "i numbers the members"),
        (FAMILY, "sum(eta, 1)", "takes one argument"),
        (FAMILY, "sum(eta*(1/(i - 1)))", "not a finite number"),
        (FAMILY | {"b": {"count": 3}}, "sum(eta*b)", "cannot be paired"),
        (PHASE, "p[1]", "square ones choose a member"),
        ({"eta": {"count": 65}}, None, "fields.eta.count: must be from 1 to 64"),
        ({"eta": {"count": 0}}, None, "fields.eta.count: must be from 1 to 64"),
        ({"x": {}}, None, "fields.x: x is already a coordinate"),
        ({"t": {}}, None, "fields.t: t is already the time"),
        ({"eps": {}}, None, "fields.eps: eps is already a parameter"),
        (FAMILY | {"i": {}}, None, "fields.i: i is already the number of a member"),
        ({"my field": {}}, None, "cannot be a name"),
        ({"or": {}}, None, "cannot be a name"),
        ({"a": {"boundary_values": {"x": 1}}}, None, "fields.a.boundary_values: only Dirichlet"),
        ({"a": {"operator": "nonlocal", "horizon": 0.01}}, None, "fields.a.horizon: .*next cell"),
    ],
)
def test_refusals_name_the_key(fields, density, message):
    with pytest.raises(InputError, match=message):
        System(GRID, fields, density, parameters={"eps": 1})


def test_a_conserved_field_refuses_dirichlet_walls():
    grid = Grid(4, boundary={"x": ("neumann", "dirichlet")})
    with pytest.raises(InputError, match=r"fields\.c\.conserved: .*let mass through"):
        System(grid, {"c": Field(conserved=True, gradient=1)}, "c^2")


def test_names_that_only_look_taken_are_free():
    fields = {"s": {"reaction": "-s*i"}, "i": {"reaction": "s*i - e"}, "e": {}, "T": {}, "X": {}}
    system = System(GRID, fields)
    assert system.parse("T*t + X*x + i*e", "key").names == ("T", "X", "e", "i", "t", "x")
