"""Each measure against geometry, or against a solution that is known."""

import math

import numpy as np
import pytest
from measures import domain_volumes, length_by_fft, measured
from mpi4py import MPI
from unchecked import Solver

from sifrk_mpi import Grid, InputError, Problem, Random
from sifrk_mpi.analysis import Analysis, connected, measure, measuring

CUBE = Grid((44, 44, 44), -22, 22)


def ball(grid, radius, centre=(0.3, -0.1, 0.2), width=1.0):
    distance = np.sqrt(sum((x - c) ** 2 for x, c in zip(grid.coordinates(), centre, strict=False)))
    return np.tanh((radius - distance) / width)


def interface(grid, u, **keys):
    return measured(grid, u, measures=["interface"], **keys).row["interface"]


@pytest.mark.parametrize("width", [1e-9, 0.3, 1, 3, 100])
@pytest.mark.parametrize("radius", [15.4, 19])
def test_sphere_and_circle_within_a_percent_from_sharp_to_wide(radius, width):
    area = interface(CUBE, ball(CUBE, radius, width=width))
    assert area == pytest.approx(4 * np.pi * radius**2, rel=0.01)
    square = Grid((88, 88), -44, 44)
    length = interface(square, ball(square, 2 * radius, width=width))
    assert length == pytest.approx(4 * np.pi * radius, rel=0.01)


def test_sphere_on_flat_cells_at_another_level():
    grid = Grid((60, 30, 44), (-10, -11, -12), (10, 11, 12))
    area = interface(grid, ball(grid, 8), level=math.tanh(1))
    assert area == pytest.approx(4 * np.pi * 7**2, rel=0.01)


def test_periodic_seams_are_not_seen():
    u = ball(CUBE, 12)
    moved = measured(CUBE, np.roll(u, (20, 25, 17), (0, 1, 2))).row
    assert moved == pytest.approx(measured(CUBE, u).row, rel=1e-11) and moved["domains"] == 1


@pytest.mark.parametrize("walls", ["neumann", "dirichlet", {"x": ("dirichlet", "neumann")}])
def test_walls_cut_the_surface_and_are_no_part_of_it(walls):
    grid = Grid((24, 30, 30), (0, -15, -15), (24, 15, 15), walls)
    area = interface(grid, ball(grid, 12, (0, 0, 0)))
    assert area == pytest.approx(2 * np.pi * 12**2, rel=0.005)


@pytest.mark.parametrize("points", [(9,), (9, 4), (9, 4, 1), (9, 4, 3)])
@pytest.mark.parametrize("pattern", [[1, 1, 1, 1, 0, 0, 0, 0, 0], [1, -1, 1, -1, 1, 0, 0, 1, 1]])
def test_planes_are_exact_however_close(points, pattern):
    inside = np.array(pattern) > 0
    for walls, seam in (("periodic", inside[0] != inside[-1]), ("neumann", 0)):
        grid = Grid(points, 0, 2, walls)
        area = interface(grid, np.broadcast_to(pattern, grid.shape))
        assert area == pytest.approx((np.diff(inside).sum() + seam) * 2 ** (grid.ndim - 1))


def test_a_domain_that_winds_through_many_tiles_is_one(monkeypatch):
    monkeypatch.setattr(connected, "TILE_CELLS", 30)
    grid = Grid((21, 19), boundary="neumann")
    snake = np.zeros(grid.shape)
    snake[::2] = snake[1::4, -1] = snake[3::4, 0] = 1
    row = measured(grid, snake).row
    assert (row["domains"], row["largest"]) == (1, snake.sum() * grid.cell_volume)
    chessboard = np.indices(grid.shape).sum(0) % 2
    assert measured(grid, chessboard).row["domains"] == chessboard.sum()


@pytest.mark.parametrize("walls", ["periodic", "neumann"])
def test_length_of_one_wave_is_its_wavelength(walls):
    grid = Grid((30, 16, 9), 0, (3, 2, 0.5), walls)
    x, y, z = grid.coordinates()
    u = 0.3 + np.cos(4 * np.pi * x / 3) * np.cos(3 * np.pi * y) + 0 * z
    assert measured(grid, u).row["length"] == pytest.approx(1 / math.hypot(2 / 3, 3 / 2))


def test_a_uniform_field_has_no_length_and_no_interface():
    row = measured(Grid((7, 5)), np.full((5, 7), 0.3)).row
    assert math.isnan(row.pop("length"))
    assert row == pytest.approx(
        {"time": 0, "fraction": 1, "interface": 0, "domains": 1, "largest": 1}
    )


@pytest.mark.parametrize("scale", [1, 1e-30, 1e28])
def test_single_precision_of_large_grids_changes_little(monkeypatch, scale):
    grid = Grid((20, 17, 12))
    u = np.random.default_rng(0).uniform(-1, 0.6, grid.shape)
    u[3, 3:8, 3:8] = 0
    u[3, 5, 5] = 1e-200
    double = measured(grid, u * scale).row
    monkeypatch.setattr(measuring, "MOST_CELLS_IN_DOUBLE", 0)
    found = measured(grid, u * scale)
    assert found.row == pytest.approx(double, rel=1e-7)
    assert found.row["domains"] == len(domain_volumes(u > 0, grid))
    assert found.row["length"] == pytest.approx(length_by_fft([u], grid)[0], rel=1e-7)


def columns(problem, initial, times, step):
    analysis, rows = Analysis(problem), []
    with Solver(problem, initial, "strang", step, comm=MPI.COMM_SELF) as solver:
        for time in times:
            list(solver.steps(time, every=10**6))
            bounds = {"u": solver.bounds}
            rows.append(measure(analysis, solver.chunks(), solver.box, time, bounds, solver.comm))
    return {name: np.array([each.row[name] for each in rows]) for name in analysis.columns}


def test_diffusion_from_a_point_has_the_length_of_theory():
    """S is exp(-2k²t), whose mean k is 1/√(2πt)."""
    problem = Problem(Grid(4096, 0, 4096), 1, "0", operator="spectral")
    times = np.array([2, 8])
    found = columns(problem, "x < 1", times, 2)["length"]
    assert found == pytest.approx(2 * np.pi * np.sqrt(2 * np.pi * times), rel=0.005)


@pytest.mark.slow
def test_allen_cahn_coarsens_as_the_root_of_time():
    """The walls' width adds a constant to the length, which its increments are free of."""
    problem = Problem(Grid((2048, 2048), 0, 2048), 0.7)
    found = columns(problem, Random(-0.9, 0.9), [40, 160, 640], 1)
    first, second = np.diff(found["length"])
    assert math.log(second / first, 4) == pytest.approx(0.5, abs=0.03)
    _, earlier, later = found["interface"]
    assert math.log(earlier / later, 4) == pytest.approx(0.5, abs=0.03)


def test_integrals_and_probes():
    grid = Grid((10, 4), (0, 1), (1, 3))
    x, y = grid.coordinates()
    integrals = {"one": 1, "moment": "t*y*u", "broken": "log(u - 20)"}
    probes = {"face": [0.3, 1], "inside": [0.99, "5/2 - 0.1"]}
    found = measured(grid, x + 10 * y, time=2, of="2*u", integrals=integrals, probes=probes)
    assert found.row["one"] == pytest.approx(2)
    assert found.row["moment"] == pytest.approx(2 * (2 + 10 * (26 / 3 - 2 * 0.5**2 / 12)))
    assert (found.row["face"], found.row["inside"]) == pytest.approx((25.7, 46.9))
    assert "analysis.integrals.broken is not finite" in found.warnings[-1]


@pytest.mark.parametrize(
    ("of", "level"), [("u", 0.75), ("1 - u", 0.25), ("u^2", 2), ("u - x", 0.25)]
)
def test_default_level_is_the_middle_of_the_bounds(of, level):
    analysis = Analysis(Problem(Grid(4)), of)
    assert analysis.level_within({"u": (-0.5, 2)}) == pytest.approx(level, abs=1e-5)
    assert bool(analysis.level_warning({"u": (-0.5, 2)}, ())) == (of != "u")


def test_a_working_range_from_phase_to_phase_gives_a_sound_level():
    analysis = Analysis(Problem(Grid(4), reaction="u - u^3"))
    assert analysis.level_warning({"u": (-1, 1)}, ["u"]) is None
    assert "0.5 is used" in analysis.level_warning({"u": (-1, 2)}, ["u"])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"of": "v"}, "analysis.of"),
        ({"of": "z"}, "analysis.of"),
        ({"level": math.nan}, "analysis.level"),
        ({"measures": ["lenght"]}, "did you mean length"),
        ({"integrals": ["u"]}, "needs a table"),
        ({"integrals": {"time": "u"}}, "already names"),
        ({"integrals": {"a\nb": "u"}}, "one line"),
        ({"integrals": {"": "u"}}, "one line"),
        ({"integrals": {"a": ["u"]}}, "analysis.integrals.a"),
        ({"integrals": {"a": "u"}, "probes": {"a": [0, 0]}}, "already names"),
        ({"probes": {"a": [0.5]}}, r"needs a point \[x, y\]"),
        ({"probes": {"a": [0.5, 1.5]}}, "y = 1.5 lies outside"),
    ],
)
def test_bad_keys_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Analysis(Problem(Grid((4, 4))), **keys)
