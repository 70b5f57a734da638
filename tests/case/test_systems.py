"""Cases with several fields, and cases given as Python tables."""

import re
import tomllib
from copy import deepcopy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sifrk_mpi.case import commented_case, load_case
from sifrk_mpi.case.filled import case_text
from sifrk_mpi.case.keys import FIELD_KEYS
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.formula.tree import evaluate
from sifrk_mpi.initial import File, Noisy, Random

REACTIONS = """
[parameters]
d = 0.4
[grid]
points = 12
boundary = { X = ["Dirichlet", "neumann"], y = "periodic" }
[fields.A]
Diffusivity = "d"
reaction = "1 - 3*A + A^2*θ + x*t"
boundary_values = { x = 2 }
initial = { random = [0.9, 1.1] }
[fields."θ"]
diffusivity = 0
[fields."θ".Initial]
file = "data/b.npy"
[fields.eta]
count = 3
diffusivity = "d*i"
reaction = "eta*(i - sum(eta^2))"
initial.expression = "0.1*i"
initial.noise = 0.01
[time]
end = 1
"""
ENERGY = {
    "grid": {"points": (8, np.int64(6)), "upper": np.array([2.0, 3.0])},
    "energy": {"density": "(c - p)^2 + p^4"},
    "fields": {
        "c": {"conserved": True, "gradient": 0.5, "initial": {"random": (0, 1), "seed": None}},
        "p": {"gradient": 0.2, "mobility": 2, "initial": 0.1},
    },
    "time": {"end": 1},
}


@pytest.fixture
def load(tmp_path):
    def load(*overrides, text=REACTIONS):
        (tmp_path / "system.toml").write_text(text, encoding="utf-8")
        return load_case(tmp_path / "system.toml", overrides)

    return load


def test_reactions(load, tmp_path):
    case = load()
    problem = case.problem
    assert problem.grid.walls == (("dirichlet", "neumann"), ("periodic", "periodic"))
    assert [each.name for each in problem.components] == ["A", "θ", "eta[1]", "eta[2]", "eta[3]"]
    diffusivities = [each.operator.diffusivity[1] for each in problem.components]
    assert diffusivities == pytest.approx([0.4, 0, 0.4, 0.8, 1.2])
    assert [each.wall_values for each in problem.components[:2]] == [[2], [0]]
    assert evaluate(problem.components[0].reaction, {"A": 2, "θ": 3, "x": 5, "t": 7}) == 42
    file = tmp_path / "data/b.npy"
    assert problem.initial == {
        "A": Random(0.9, 1.1),
        "θ": File(str(file)),
        "eta": Noisy("0.1*i", 0.01),
    }
    assert (case.initial, case.initial_files, case.options.scheme.name) == (None, [file], "strang")


def test_energy_from_tables_which_stay_as_they_were():
    tables = deepcopy(ENERGY)
    case = load_case(tables, {"fields.p.mobility": 3, "time": {"step": 0.5}, "grid.upper": None})
    assert repr(tables) == repr(ENERGY)
    assert (case.problem.grid.points, case.problem.grid.upper) == ((8, 6), (1, 1))
    assert (case.options.scheme.name, case.options.step, case.end) == ("etdrk4", 0.5, 1)
    assert evaluate(case.problem.components[1].reaction, {"c": 2.0, "p": 1.0}) == 3 * (2 - 4)
    assert case.problem.initial["p"] == "0.1"


def test_saved_and_commented_systems_load_alike(load, tmp_path):
    for case in (load(), load_case(ENERGY)):
        text = case_text(case.entries)
        assert tomllib.loads(text)["format_version"] == 2
        assert load(text=text).entries == case.entries
        commented = commented_case(str(tmp_path / "system.toml"))
        assert load(text=commented).entries == case.entries
        shown = set(re.findall(r"^(?:# )?(\w+) = ", commented, re.MULTILINE))
        assert shown > {key.removeprefix("initial.") for key in FIELD_KEYS}


@pytest.mark.parametrize(
    ("assignments", "field", "initial"),
    [
        (["fields.a.initial.seed=3"], "A", Random(0.9, 1.1, 3)),
        (["fields.eta.initial.random=[0, 1]"], "eta", Random(0, 1)),
        (["fields.eta.initial.expression=x"], "eta", Noisy("x", 0.01)),
        (["fields.eta.initial={ expression = x }"], "eta", "x"),
        (["fields.A.initial.noise=2", "fields.A.initial.expression=y"], "A", Noisy("y", 2)),
        (["fields.new.initial=x + y"], "new", "x + y"),
    ],
)
def test_set(load, assignments, field, initial):
    assert load(*assignments).problem.initial[field] == initial


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[time]", '[equation]\nreaction = "u"\n[time]', r"equation\.reaction: .*not both"),
        ("[time]", "[initial]\nrandom = [0, 1]\n[time]", r"initial\.random: .*fields\.A\.initial"),
        (
            "[time]",
            '[energy]\ndensity = "A^2"\n[time]',
            r"fields\.A\.diffusivity: .*energy\.density",
        ),
        ("[time]", "[fields.empty]\n[time]", r"fields\.empty: is empty"),
        ("[time]", "[fields.c]\nkappa = 1\n[time]", r"fields\.c\.initial: .*under \[fields\.c\]"),
        ("[time]", "[fields]\nreaction = 1\n[time]", r"fields\.reaction: .*\[fields\.NAME\]"),
        ("[time]", '[fields."a b"]\ninitial = 0\n[time]', "fields: 'a b' cannot be"),
        ("[time]", "[fields.x]\ninitial = 0\n[time]", r"fields\.x: x is already a coordinate"),
        ("[time]", "[fields.d]\ninitial = 0\n[time]", r"fields\.d: d is already a parameter"),
        ("[time]", "[field.c]\ninitial = 0\n[time]", "field: unknown section; did you mean fields"),
        ("count = 3", "cuont = 3", r"fields\.eta\.cuont: .*did you mean fields\.eta\.count"),
        ("count = 3", "count = 3\nseed = 1", r"fields\.eta\.seed: .*fields\.eta\.initial\.seed"),
        ("count = 3", "count = 3\ngradient = 1", r"fields\.eta\.gradient: .*no energy"),
        ("count = 3", "count = 0", r"fields\.eta\.count: must be 1 or more"),
        ("x*t", "eta[9]", r"fields\.A\.reaction: .*3"),
        ("x*t", "w", r"fields\.A\.reaction: .*w"),
        ('"0.1*i"', '"z"', r"fields\.eta\.initial\.expression: "),
        ('"d"\n', '"i"\n', r"fields\.A\.diffusivity: "),
        ("{ random = [0.9, 1.1] }", "[0, 1]", r"fields\.A\.initial: needs a table"),
        ("{ random = [0.9, 1.1] }", '"scan.tif"', r"fields\.A\.initial: .*file = "),
        ('["Dirichlet", "neumann"]', "dirichlet/neumann", r"grid\.boundary: write a pair"),
        ("initial.noise = 0.01", "initial.seed = 1", r"fields\.eta\.initial\.seed: goes with"),
        ('"Dirichlet", ', "", r"grid\.boundary: .*lower and upper face"),
        ('"Dirichlet"', '"periodic"', r"grid\.boundary: "),
    ],
)
def test_mistakes_name_their_key(load, old, new, message):
    with pytest.raises(InputError, match=rf"system\.toml: {message}"):
        load(text=REACTIONS.replace(old, new))


@pytest.mark.parametrize(
    ("source", "overrides", "message"),
    [
        (
            ENERGY,
            ["fields.cc.gradient=1"],
            "the case has no such field; did you mean c?",
        ),
        (ENERGY, ["equation.kappa=1"], "with --set: equation.kappa: a case has either"),
        ("demo", ["fields.u.diffusivity=1"], "it has [equation] and [initial] instead"),
        ("demo", ["energy.density=u^2"], "energy.density: needs its fields"),
        ("demo", ["equation.gradient=1"], "under a line [fields.NAME]"),
        ("demo", {"equation.reaction": np.sin}, "equation.reaction: a case holds numbers"),
        ("demo", {"initial": {"expression": np.eye(2)}}, "use Solver"),
        (3, (), "needs a path, a built-in case's name or a dict"),
    ],
)
def test_mistakes_in_overrides(source, overrides, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_case(source, overrides)


words = st.sampled_from(["i", "c", "p[1]", "", "x", "1/0", "nonlocal", "#ff0000"])
scalars = words | st.integers(-2, 70) | st.floats() | st.booleans()
anything = scalars | st.lists(scalars, max_size=3) | st.dictionaries(words, scalars, max_size=2)


@settings(max_examples=120)
@given(st.sampled_from([*FIELD_KEYS, "initial"]), anything)
def test_any_value_of_a_field_is_refused_by_key_or_survives_saving(key, value):
    family = {"energy.density": "c^2 + sum(p^2)", "fields.p.count": 2}
    try:
        case = load_case(ENERGY, family | {f"fields.p.{key}": value})
    except InputError as error:
        assert error.key and "\n" not in str(error)
    else:
        assert load_case(tomllib.loads(case_text(case.entries))).entries == case.entries
