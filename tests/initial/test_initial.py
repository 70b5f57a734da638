import numpy as np
import pytest
import sympy
import xarray
from hypothesis import given
from hypothesis import strategies as st
from initial_data import DATA, SHAPE, start, surveyed
from scipy import stats

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.initial import File, Random, open_components
from sifrk_mpi.model.grid import Grid
from sifrk_mpi.problem.scalar import Problem
from sifrk_mpi.problem.system import System

BOXES = [
    np.s_[0:5, 0:37, 0:43],
    np.s_[1:4, 15:34, 17:41],
    np.s_[4:5, 36:37, 0:43],
    np.s_[2:2, 0:37, 0:43],
]


def field_of(initial, shape=SHAPE):
    return open_components(initial, Problem(Grid(shape[::-1]), parameters={"a": 10}))[0]


def whole(initial, shape=SHAPE):
    field = field_of(initial, shape)
    try:
        return field.read(tuple(slice(0, n) for n in shape))
    finally:
        field.close()


@st.composite
def shapes_and_boxes(draw):
    shape = tuple(draw(st.lists(st.integers(1, 6), min_size=1, max_size=3)))
    return shape, tuple(slice(*sorted(draw(st.integers(0, n)) for _ in "ab")) for n in shape)


@given(shapes_and_boxes(), st.integers(0, 2**64))
def test_any_box_of_noise_is_part_of_one_serial_stream(shape_and_box, seed):
    shape, box = shape_and_box
    serial = np.random.default_rng(seed).random(shape) * 3 - 1
    np.testing.assert_array_equal(field_of(Random(-1, 2, seed), shape).read(box), serial[box])


def test_noise_is_uniform_and_stays_the_same_between_releases():
    values = whole(Random(0, 1)).ravel()
    assert stats.kstest(values, "uniform").pvalue > 0.01
    assert list(values[:2]) == [0.6369616873214543, 0.2697867137638703]


def test_far_corner_of_a_huge_grid():
    field = field_of(Random(0, 1), (4096,) * 3)
    expected = np.random.Generator(np.random.PCG64(0).advance(4096**3 - 2)).random(2)
    assert list(field.read(np.s_[4095:4096, 4095:4096, 4094:4096]).ravel()) == list(expected)


def test_expression_function_and_array_share_the_axis_order():
    z, y, x = np.meshgrid(*((np.arange(n) + 0.5) / n for n in SHAPE), indexing="ij")
    expected = x + 10 * y + 100 * z
    for initial in ("x + a*y + 100*z", lambda x, y, z: x + 10 * y + 100 * z, expected):
        for box in BOXES:
            np.testing.assert_allclose(field_of(initial).read(box), expected[box], rtol=1e-14)
    assert (whole(0.25) == 0.25).all() and (whole("a") == 10).all()


def test_named_axes_of_xarray_are_honoured():
    array = xarray.DataArray(DATA.T[::-1], dims=list("xyz"), coords={"x": -np.arange(43)})
    np.testing.assert_array_equal(whole(array), DATA)


def test_formulas_may_come_from_sympy_and_get_their_cautions():
    x, y = sympy.symbols("x y")
    np.testing.assert_allclose(whole(sympy.sin(x) * y**2), whole("sin(x) * y^2"), rtol=1e-14)
    assert (whole(x) == whole("x")).all()
    assert "exclusive or" in field_of("(x < 0.5) ^ (y < 0.5)").warnings[0]


def test_noise_is_added_after_rescaling_and_counts_in_the_extent(tmp_path):
    np.save(tmp_path / "a.npy", DATA)
    problem = Problem(Grid(SHAPE[::-1]))
    noise = np.random.default_rng(3).random(SHAPE) * 0.2 - 0.1
    for keys, base in (
        ({"file": tmp_path / "a.npy", "rescale": [1, 0]}, 1 - DATA / 199),
        ({"expression": "2"}, 2),
    ):
        initial = keys | {"noise": 0.1, "seed": 3}
        (values,), _ = start(initial, problem)
        np.testing.assert_allclose(values, base + noise, atol=1e-15)
        with surveyed(initial, problem) as (_, extent, _):
            assert extent.ranges == ((values.min(), values.max()),)


def system(**fields):
    return System(Grid((7, 6)), fields)


def test_each_field_and_member_has_noise_of_its_own():
    noise, seeded = {"random": [0, 1]}, {"expression": "0.5", "noise": 0.5, "seed": 1}
    fields = {
        "a": {"initial": noise},
        "b": {"initial": Random(0, 1)},
        "c": {"initial": {"random": [0, 1], "seed": 5}},
        "p": {"initial": noise, "count": 3},
        "q": {"initial": seeded, "count": 3},
    }
    values, _ = start(None, system(**fields))
    assert len(np.unique(values)) == values.size == 9 * 42
    np.testing.assert_array_equal(values[2], np.random.default_rng(5).random((6, 7)))
    np.testing.assert_array_equal(start(None, system(b=fields["b"]))[0][0], values[1])


def test_a_family_starts_from_formulas_functions_lists_arrays_and_files(tmp_path):
    problem = system(eta={"count": 3})
    x = problem.grid.coordinates()[0]
    expected = np.array([i * x * np.ones((6, 1)) for i in (1, 2, 3)])
    np.save(tmp_path / "a.npy", expected)
    for initial in (
        "i*x",
        lambda x, y, i: i * x,
        ["x", "2*x", "i*x"],
        expected,
        tmp_path / "a.npy",
    ):
        np.testing.assert_allclose(start({"eta": initial}, problem)[0], expected, rtol=1e-15)
    rescaled, _ = start({"eta": File(tmp_path / "a.npy", rescale=(0, 1))}, problem)
    np.testing.assert_allclose(rescaled, (expected - x.min()) / np.ptp(expected), atol=1e-15)
    with surveyed({"eta": "i*x"}, problem) as (_, extent, _):
        assert extent.radii["eta"] == pytest.approx(x.max() * 14**0.5)
    np.save(tmp_path / "a.npy", expected[0])
    assert "add grains = true" in start({"eta": tmp_path / "a.npy"}, problem)[1]


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        (None, "fields.a.initial: is missing"),
        (Random(0, 1), "by field name"),
        ({"aa": 1}, "did you mean a"),
        ({"a": "log(x - 0.5)"}, "fields.a.initial.expression: .* is NaN"),
        ({"a": "i"}, "fields.a.initial.expression: .*unknown name"),
        ({"a": {"file": "absent.npy"}}, "fields.a.initial.file: absent.npy does not exist"),
        ({"a": 0, "eta": np.zeros((4, 6, 7))}, "fields.eta.initial: .*4 members"),
        (
            {"a": 0, "eta": {"voronoi": 43}},
            "fields.eta.initial.voronoi: .*limit on this grid is 42",
        ),
    ],
)
def test_a_systems_errors_name_the_field(initial, message):
    with pytest.raises(InputError, match=message):
        start(initial, system(a={}, eta={"count": 3, "initial": 0}))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: "log(x - 0.5)", "NaN in the cell"),
        (lambda: lambda x, y, z: np.zeros(7), "piece by piece"),
        (lambda: DATA[0], r"shape \(37, 43\)"),
        (lambda: None, "initial: is missing"),
        (object, "not initial data"),
        (lambda: Random(0, np.inf), "finite"),
        (lambda: Random(0, 1, seed=-1), "initial.seed"),
        (lambda: File("a", map={0: 1}, rescale=(0, 1)), "not both"),
        (lambda: File("a", map={0: np.nan}), "finite"),
        (lambda: File("a", map={"#ff00zz": 1}), "is no label"),
        (lambda: File("a", map={"red": 1, "#f00": 2}), "two values"),
        (lambda: File("a", axes="xxy"), "initial.axes"),
        (lambda: File("a", frame=0.5), "initial.frame"),
        (lambda: File("a", background=0), "goes with grains"),
        (lambda: np.ma.masked_equal(DATA, DATA[0, 0, 1]), r"no value in .* = \[0, 0, 1\]"),
        (lambda: lambda x, y, z: np.ma.masked_greater(x, 0.5), "no value in the cell"),
        (lambda: {"expression": "x", "noise": -1}, "initial.noise"),
        (lambda: {"expression": "x", "random": [0, 1]}, "has random and expression"),
        (lambda: {"random": [0, 1], "noise": 1}, "goes with expression or file"),
        (lambda: {"expresion": "x"}, "did you mean expression"),
        (lambda: {"voronoi": 5}, "needs a field with a count"),
    ],
)
def test_other_bad_initial_data(make, message):
    with pytest.raises(InputError, match=message):
        whole(make())
