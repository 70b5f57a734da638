import pickle
import re
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sifrk_mpi.case import builtin_cases, commented_case, load_case
from sifrk_mpi.case.keys import FIELD_KEYS, KEYS
from sifrk_mpi.case.template import TARGET
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import toml_text
from sifrk_mpi.engine.methods import choose_method
from sifrk_mpi.initial import File, Random
from sifrk_mpi.model.bounds.stabilization import Extent
from sifrk_mpi.stepping.setup import prepare

CLEAN = """
[parameters]
eps = 0.01
[grid]
points = [256, 8]
lower = -0.5
boundary = ["periodic", "neumann"]
[equation]
diffusivity = "eps**2"
reaction = "u - u**3"
[initial]
random = [-0.9, 0.9]
[time]
scheme = "sifrk22"
step = 0.05
end = 1000
"""
TYPED = """
[Time]
END = 1e3
Step = 1/20
Scheme = sIFRK(2,2)
[GRID]
Points = [256.0, "2^3"]
lower = −.5
boundary = [Periodic, “NEUMANN”]
[equation]
Diffusivity = eps^2
reaction = "u − u^3"
conserve-mass = False
[initial]
random = [−0.9, +0.9]
[Parameters]
EPS = 1E-2
"""
EULER = "a = [[1]]"


@pytest.fixture
def load(tmp_path):
    def load(text=CLEAN, *overrides):
        (tmp_path / "my case é.toml").write_text(text, encoding="utf-8")
        return load_case(tmp_path / "my case é.toml", overrides)

    return load


def filled(case):
    """The text that a run would store, had its data lain between 0 and 0.9."""
    extent = Extent(((0.0, 0.9),) * len(case.problem.components))
    method = choose_method("fft", case.options.task(case.problem), 1, 1)
    return case.toml(prepare(case.problem, case.options, method, extent, case.end))


def meaning(case):
    grid, problem = case.problem.grid, case.problem
    return (
        (grid.points, grid.lower, grid.upper, grid.boundary, grid.boundary_values),
        (
            problem.components[0].reaction,
            problem.components[0].conserve_mass,
            problem.components[0].operator.symbol([1.0] * grid.ndim),
        ),
        (
            case.initial,
            case.options.scheme.name,
            case.options.step,
            case.end,
            case.options.tolerance,
            case.snapshot_times,
        ),
        (
            case.history_every,
            case.checkpoint_minutes,
            case.options.precision,
            case.options.process_grid,
        ),
    )


def test_values_and_defaults(load):
    case = load()
    grid = case.problem.grid
    assert (grid.points, grid.lower, grid.upper) == ((256, 8), (-0.5, -0.5), (1, 1))
    assert meaning(case)[2:] == (
        (Random(-0.9, 0.9, 0), "sifrk22", 0.05, 1000, None, (0, 1000)),
        (1, 30, "float64", None),
    )
    assert meaning(pickle.loads(pickle.dumps(case))) == meaning(case)


def test_as_typed_means_the_same(load):
    assert meaning(load(TYPED)) == meaning(load())


def test_parameters_use_one_another_in_any_order(load):
    case = load(CLEAN.replace("eps = 0.01", 'eps = "2*H"\nh = "1/n"\nn = 64'))
    assert case.problem.parameters["eps"] == 1 / 32


@pytest.mark.parametrize(
    ("assignments", "read", "expected"),
    [
        (["TIME.Step = 1E−2"], lambda c: c.options.step, 0.01),
        (["time.step=eps/2", "parameters.EPS=0.5"], lambda c: c.options.step, 0.25),
        (["parameters.n=4", "time.end=n"], lambda c: c.end, 4),
        (["time.scheme=Heun-sIFRK(3,3)"], lambda c: c.options.scheme.name, "heun33"),
        (["grid.points=1e3"], lambda c: c.problem.grid.points, (1000, 1000)),
        (["grid.points=[4,5]"], lambda c: c.problem.grid.points, (4, 5)),
        (["grid.lower=none"], lambda c: c.problem.grid.lower, (0, 0)),
        (["initial.expression=where(x==0, 1, -1)"], lambda c: c.initial, "where(x==0, 1, -1)"),
        (
            ["grid.boundary.X=dirichlet"],
            lambda c: c.problem.grid.boundary,
            ("dirichlet", "neumann"),
        ),
        (
            ["grid.boundary=neumann", "grid.boundary.y=[dirichlet, neumann]"],
            lambda c: c.problem.grid.boundary,
            ("neumann", ("dirichlet", "neumann")),
        ),
        (["solver.process_grid=2"], lambda c: c.options.process_grid, [2]),
        (
            ["grid.boundary=Dirichlet", "grid.boundary_values.y=[1, eps]"],
            lambda c: c.problem.grid.boundary_values,
            {"x": (0, 0), "y": (1, 0.01)},
        ),
        (
            ["initial.file=/data/a #1.tif", "initial.map={0=-1}", "initial.map.85=1"],
            lambda c: c.initial,
            File("/data/a #1.tif", map={0: -1, 85: 1}),
        ),
    ],
)
def test_set(load, assignments, read, expected):
    assert read(load(CLEAN, *assignments)) == expected


@pytest.mark.parametrize(
    ("snapshots", "end", "times"),
    [
        ("0.1", 0.4, (0, 0.1, 0.2, 0.3, 0.4)),
        ("0.7", 2.1, (0, 0.7, 1.4, 2.1)),
        ("0.4", 1, (0, 0.4, 0.8, 1)),
        ("5", 1, (0, 1)),
        ("[0.5, 0, 0.3, 0.1*3, 7]", 1, (0, 0.3, 0.5, 1)),
    ],
)
def test_snapshot_times(load, snapshots, end, times):
    assert load(CLEAN, f"output.snapshots={snapshots}", f"time.end={end}").snapshot_times == times


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("step =", "stpe =", r"time\.stpe: unknown key; did you mean time\.step\?"),
        ("step =", "dt =", r"time\.dt: unknown key; .*step"),
        ("step =", "kappa =", r"time\.kappa: .*did you mean equation\.kappa"),
        ("[time]", "[tmie]", r"tmie: unknown section; did you mean time\?"),
        ("[parameters]", "end = 3\n[parameters]", r"end: belongs under a line \[time\]"),
        ("[parameters]", "format_version = 3\n[parameters]", "format_version: .*upgrade"),
        ("end = 1000", "", r"time\.end: is missing; add"),
        ("end = 1000", "end = 1\nEnd = 2", r"time\.end: is given twice"),
        ('"sifrk22"', '"hen33"', r"time\.scheme: .*heun33"),
        ('"neumann"', '"neuman"', r"grid\.boundary: .*did you mean neumann\?"),
        ("0.05", "-1", r"time\.step: must be greater than 0"),
        ("0.05", "nan", r"time\.step: "),
        ("0.05", "true", r"time\.step: needs a number"),
        ("0.05", "1e-300", r"time\.step: .*limit"),
        ("0.05", "0,05", "line 15, .*decimal comma"),
        ("0.05", '"0,05"', r"time\.step: .*decimal comma"),
        ("[-0.9, 0.9]", "[-0,9,0,9]", r"initial\.random: .*decimal comma"),
        ("[-0.9, 0.9]", "[1, 0]", r"initial\.random: the lower limit comes first"),
        ("[256, 8]", "[256.5, 8]", r"grid\.points: .*whole"),
        ("[256, 8]", "256×8", r"grid\.points: write a list in square brackets"),
        ("[256, 8]", "(256, 8)", r"grid\.points: write a list in square brackets"),
        ("[256, 8]", "[0, 8]", r"grid\.points: must be 1 or more"),
        ("[256, 8]", "[2, 2, 2, 2]", r"grid\.points: needs one to three"),
        ("eps**2", "epz**2", r"equation\.diffusivity: .*did you mean eps\?"),
        ("eps = 0.01", 'eps = "a"\na = "eps"', r"parameters\.\w+: is defined by itself"),
        ("random = [-0.9, 0.9]", "", "initial: needs one of .* none"),
        ("random = [-0.9, 0.9]", 'expression = "z"', r"initial\.expression: "),
        ("[initial]", '[initial]\nfile = "a"', r"initial: .*random and file"),
        ("[initial]", "[initial]\nrescale = [0, 1]", r"initial\.rescale: goes with file"),
        ("[time]", "[output]\nsnapshots = 1e-9\n[time]", r"output\.snapshots: .*100,000"),
        ("[time]", "[output]\nsnapshots = [-1]\n[time]", r"output\.snapshots: .*0 or more"),
    ],
)
def test_mistakes_name_file_and_key(load, old, new, message):
    with pytest.raises(InputError, match=rf"my case é\.toml: {message}"):
        load(CLEAN.replace(old, new))


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("time.step", "form time.step=0.05"),
        ("time.step=", "time.step: needs a value"),
        ("step=1", "did you mean time.step?"),
        ("time.step=0,05", "time.step: '0,05' may hold a decimal comma"),
        ("time.step=0", "time.step: must be greater than 0"),
        ("parameters.epz=1", "did you mean parameters.eps?"),
        ("grid.points=[1, 2", "grid.points: "),
    ],
)
def test_mistakes_in_set(assignment, message):
    with pytest.raises(InputError, match=f"^demo with --set: .*{re.escape(message)}"):
        load_case("demo", [assignment])


def test_unknown_case():
    with pytest.raises(InputError, match=r"did you mean demo\?"):
        load_case("dmeo")


def test_filled_in_case_finds_its_files_from_elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("cases").mkdir()
    Path("cases/mine.toml").write_text(EULER)
    text = CLEAN.replace("sifrk22", "mine.toml").replace("random = [-0.9, 0.9]", 'file = "a.npy"')
    Path("cases/case.toml").write_text(text)
    case = load_case("cases/case.toml")
    assert Path(case.initial.path) == tmp_path / "cases/a.npy"
    assert Path(load_case("cases/case.toml", ["initial.file=b"]).initial.path) == tmp_path / "b"
    Path("filled.toml").write_text(filled(case))
    assert meaning(load_case("filled.toml")) == meaning(case)


@pytest.mark.parametrize("name", builtin_cases())
def test_builtin_commented_case_keeps_its_keys(load, name):
    case, again = load_case(name.upper()), load(commented_case(name))
    assert builtin_cases()[name]
    faster = {"solver.method": "auto"} if case.initial is None else {}
    entries = faster | case.entries | (TARGET if name == "demo" else {})
    assert again.entries == {key: value for key, value in entries.items() if value is not None}


@pytest.mark.parametrize(
    ("changes", "pins"),
    [
        ([], {"bounds": [-1, 1], "kappa": 2}),
        (["equation.kappa=3"], {"bounds": [-1, 1], "kappa": 3}),
        (["time.scheme=strang"], {"bounds": [-1, 1]}),
        (["time.scheme=ifrk44"], {"bounds": [-1, 1]}),
        (["equation.reaction=u - u^3 + 0.1*sin(t)"], {}),
    ],
)
def test_filled_in_case_pins_only_what_was_used_and_always_holds(load, changes, pins):
    case = load(CLEAN, *changes)
    text = filled(case)
    tables = tomllib.loads(text)
    assert tables["format_version"] == 1
    equation = tables["equation"]
    assert {key: equation[key] for key in ("bounds", "kappa") if key in equation} == pins
    assert meaning(load(text)) == meaning(case)


def test_commented_case_and_manual_have_every_key():
    manual = (Path(__file__).parents[2] / "docs/case-file.md").read_text(encoding="utf-8")
    own = {key for key in FIELD_KEYS if f"equation.{key}" not in KEYS and "." not in key}
    documented = re.findall(r"^\| `(\w+(?:\.NAME)?\.[a-z_]+)` \|", manual, re.MULTILINE)
    assert set(documented) == {*KEYS, *(f"fields.NAME.{key}" for key in (*own, "initial"))}
    lines = re.findall(r"^(?:# )?(?:initial\.)?(\w+) = ", commented_case("demo"), re.MULTILINE)
    assert set(lines) == {"format_version", "eps", *own, *(key.partition(".")[2] for key in KEYS)}


words = st.sampled_from(["eps", "u", "1/0", "", "neumann", "nonlocal", "sifrk32", "x", "1e999"])
scalars = (
    words | st.text(max_size=5) | st.integers(-2, 9) | st.integers() | st.floats() | st.booleans()
)
anything = scalars | st.lists(scalars, max_size=4) | st.dictionaries(words, scalars, max_size=2)


@settings(max_examples=300)
@given(st.sampled_from([*KEYS, "parameters.eps"]), anything)
def test_any_value_is_refused_by_key_or_survives_saving(tmp_path_factory, key, value):
    typed = toml_text({"s": {"v": value}}).removeprefix("[s]\nv = ")
    try:
        case = load_case("demo", [f"{key}={typed}"])
    except InputError as error:
        assert error.key and str(error).startswith("demo") and "\n" not in str(error)
    else:
        saved = tmp_path_factory.getbasetemp() / "saved.toml"
        saved.write_text(toml_text(case.settings), encoding="utf-8")
        assert load_case(saved).settings == case.settings
