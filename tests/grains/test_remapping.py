"""Runs with few members, against those with a member for each grain, where none can merge."""

import re
import warnings
from functools import cache
from unittest import mock

import numpy as np
import pytest
from PIL import Image
from unchecked import Solver

from sifrk_mpi import File, Grid, InputError, SolverWarning, System
from sifrk_mpi.grains import members_needed, tracked_families
from sifrk_mpi.initial.grains import members

DENSITY = "sum(eta^4/4 - eta^2/2) + 0.75*(sum(eta^2)^2 - sum(eta^4)) + 1/4"
SEEDS = {"voronoi": 30, "seed": 1}
PLANE = Grid((64, 64), upper=96)
TIMES = (50, 100, 150)


def system(count, grid=PLANE, initial=SEEDS, density=DENSITY, **keys):
    return System(
        grid, {"eta": {"count": count, "gradient": 2, "initial": initial} | keys}, density
    )


def solver_of(problem, step=0.5, method="convolution"):
    return Solver(problem, None, "strang", step, ramp=True, method=method)


def evolved(solver, times, read):
    found = []
    with solver:
        for time in times:
            list(solver.steps(time, every=10**6))
            found.append(read(solver))
    return found


def numbers(solver):
    return solver.grain_numbers("eta")


@cache
def reference(grid=PLANE, grains=30, times=TIMES):
    """Member k holds the grain k."""
    solver = solver_of(system(grains, grid, SEEDS | {"voronoi": grains}, remap=False))
    return evolved(solver, times, lambda each: each.local()["eta"].argmax(axis=0) + 1)


def assert_same_grains(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        assert set(ours.flat) == set(theirs.flat)
        volumes = [np.unique(each, return_counts=True)[1] for each in (ours, theirs)]
        assert abs(volumes[0] - volumes[1]).max() <= 0.01 * volumes[1].mean()


def warned(problem, time=150):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SolverWarning)
        solver = solver_of(problem)
        evolved(solver, [time], id)
    assert [str(each.message) for each in caught] == solver.warnings
    return " ".join(solver.warnings)


@pytest.mark.parametrize("method", ["convolution", pytest.param("fft", marks=pytest.mark.slow)])
def test_grains_grow_as_with_a_member_for_each(method):
    def read(solver):
        eta = solver.local()["eta"]
        assert solver.bound_guaranteed and not solver.warnings
        assert eta.min() > -1e-13 and np.square(eta).sum(axis=0).max() < 1 + 1e-13
        return numbers(solver), eta.argmax(axis=0)

    found, leaders = zip(*evolved(solver_of(system(9), method=method), TIMES, read), strict=True)
    assert [len(np.unique(each)) for each in found] == [22, 17, 14]
    assert_same_grains(found, reference())
    assert (leaders[0] != leaders[-1])[found[0] == found[-1]].any(), "no grain has moved"


def test_units_do_not_matter():
    metres, joules, seconds = 2e-8, 3e7, 4e-5
    keys = {"gradient": 2 * joules * metres**2, "mobility": 1 / (joules * seconds)}
    problem = system(9, Grid((64, 64), upper=96 * metres), density=f"{joules}*({DENSITY})", **keys)
    found = evolved(solver_of(problem, 0.5 * seconds), [t * seconds for t in TIMES], numbers)
    assert_same_grains(found, reference())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("grid", "times"),
    [
        (Grid((128, 128), upper=192), (50, 200, 400)),
        (Grid((150, 110), upper=(150, 143), boundary="neumann"), (50, 200)),
        (Grid((40, 40, 40), upper=60), (30, 60, 100)),
    ],
    ids=["2D", "2D with walls", "3D"],
)
def test_64_grains_with_as_many_members_as_they_need(grid, times):
    seeds = SEEDS | {"voronoi": 64}
    count = members_needed(system(3, grid, seeds), "eta", seeds)
    assert count <= 32, "it saves little"
    found = evolved(solver_of(system(count, grid, seeds)), times, numbers)
    assert_same_grains(found, reference(grid, 64, times))


def test_too_few_members_get_a_warning_with_a_count_that_does():
    advice = re.search(r"at t = 0, none of the 5 .* count = (\d+) would do", warned(system(5), 1))
    assert int(advice[1]) == members_needed(system(3), "eta", SEEDS)
    assert not warned(system(int(advice[1])))


def test_without_remap_a_merger_is_told_even_in_the_last_step():
    assert not warned(system(6, remap=False), 1)
    assert "by t = 7, the grain 5 has merged with 29" in warned(system(6, remap=False), 7)


@pytest.mark.slow
def test_grains_keep_their_numbers_under_a_mobility_that_varies():
    problem = system(9, initial={"voronoi": 9, "seed": 1}, mobility="1 + cos(2*pi*x/96)/2")
    solver = Solver(problem, None, "etdrk2", 0.25)
    found, leaders = evolved(solver, [200], lambda s: (numbers(s), s.local()["eta"].argmax(0)))[0]
    np.testing.assert_array_equal(found, leaders + 1)


@pytest.mark.slow
def test_labels_last_also_in_two_parts_and_in_colour(tmp_path):
    start = evolved(solver_of(system(30)), [0], numbers)[0].astype(int)
    labels = start * 1000 - 7000
    labels[start == 28] = labels[start == 1][0]  # far apart
    np.save(tmp_path / "a.npy", labels)
    file = File(tmp_path / "a.npy", grains=True, background=5000)
    first = evolved(solver_of(system(12, initial=file)), [0], numbers)[0]
    np.testing.assert_array_equal(first, np.where(labels == 5000, np.nan, labels))
    runs = (system(count, initial=File(tmp_path / "a.npy", grains=True)) for count in (11, 29))
    assert_same_grains(*(evolved(solver_of(each), [60], numbers) for each in runs))

    colours = np.random.default_rng(0).integers(0, 256, (31, 3), "u1")
    colours[3], colours[4] = (9, 9, 9), (0, 0, 9)
    Image.fromarray(colours[start]).save(tmp_path / "a.png")
    solver = solver_of(system(12, initial=File(tmp_path / "a.png", grains=True)))
    np.testing.assert_array_equal(
        evolved(solver, [0], numbers)[0], (colours @ [2**16, 2**8, 1])[start]
    )


def test_grains_that_race_through_a_background_are_moved_in_time(tmp_path):
    labels = np.zeros((64, 64), int)
    for number, (y, x) in enumerate(np.ndindex(4, 4), 1):
        labels[16 * y + x : 16 * y + x + 2, 16 * x + y : 16 * x + y + 2] = number
    np.save(tmp_path / "a.npy", labels)
    nuclei = File(tmp_path / "a.npy", grains=True, background=0)
    with mock.patch.object(members, "colour", lambda grains, *_: np.zeros(16, int)):
        solver = solver_of(system(8, initial=nuclei), 0.25)
    found = evolved(solver, [30], numbers)
    assert not solver.warnings
    assert_same_grains(found, evolved(solver_of(system(16, initial=nuclei), 0.25), [30], numbers))


def test_a_grain_that_appears_gets_a_new_number_and_keeps_it():
    source = "where(t > 9 and t < 11 and abs(x - 45) < 4, 1, 0)*(i == 2)"
    start = "(i == 1)*(abs(x - 15) < 5)"
    problem = system(2, Grid(60, upper=60), start, source=source, remap=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SolverWarning)
        found = evolved(solver_of(problem, 0.1), [1, 12, 20], numbers)
    np.testing.assert_array_equal(np.array(found)[:, [15, 45]], [[1, np.nan], [1, 2], [1, 2]])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"mobility": "1 + i/10"}, "not alike"),
        ({"gradient": "1 + i/10"}, "not alike"),
        ({"density": f"{DENSITY} + eta[1]^2/50"}, "not alike"),
        ({"conserve_mass": True}, "conserve_mass"),
        ({"conserved": True}, "a conserved field"),
        ({"operator": "fractional", "power": 0.5}, "fractional"),
    ],
)
def test_grains_stay_where_a_move_would_change_the_problem(keys, cause):
    assert tracked_families(system(3, **keys)) == {"eta": False}
    with pytest.raises(InputError, match=f"fields.eta.remap: grains cannot move, since.*{cause}"):
        tracked_families(system(3, remap=True, **keys))


@pytest.mark.parametrize(("term", "moves"), [("sum(eta*b)", False), ("sum(eta)*sum(b)", True)])
def test_grains_stay_with_members_that_another_family_is_paired_with(term, moves):
    fields = {name: {"count": 3, "gradient": 1, "initial": SEEDS} for name in ("eta", "b")}
    problem = System(PLANE, fields, f"{DENSITY} + {term}")
    assert tracked_families(problem) == {"eta": moves, "b": moves}


def test_a_family_without_labels_has_no_numbers_and_no_automatic_count():
    problem = system(3, initial={"random": [0, 0.1]})
    with pytest.raises(InputError, match=r"output\.fields\.g: grain\(eta\) needs a start from"):
        tracked_families(problem, None, {"output.fields.g": problem.parse("grain(eta) > 1", "")})
    with pytest.raises(InputError, match=r'fields\.eta\.count: "auto" needs a start from'):
        members_needed(problem, "eta", problem.initial["eta"])
