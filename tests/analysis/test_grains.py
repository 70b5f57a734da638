"""A family is measured by its grains."""

import numpy as np
import pytest
from measures import domain_volumes, length_by_fft, measured

from sifrk_mpi import Grid, System


def family(grid, count):
    return System(grid, {"eta": {"count": count, "reaction": "0"}, "c": {"reaction": "0"}})


def with_c(members):
    return np.concatenate([members, np.full_like(members[:1], 7)])


def test_grains_are_the_parts_of_each_member_and_sign():
    grid = Grid((11, 8, 6), boundary=("periodic", "neumann", "periodic"))
    leaders = np.random.default_rng(0).integers(-1, 4, grid.shape)
    members = np.array([0.9 * np.sign(leaders) * (abs(leaders) == m) + 0.05 for m in (1, 2, 3)])
    found = measured(family(grid, 3), with_c(members), probes={"first": [0, 0, 0]})
    volumes = np.concatenate([domain_volumes(leaders == m, grid) for m in (-1, 1, 2, 3)])
    assert np.repeat(found.volumes, found.counts).tolist() == sorted(volumes, reverse=True)
    assert found.row["fraction"] == np.mean(leaders != 0)
    assert found.row["first"] == leaders.flat[0]


def test_a_boundary_counts_once_whatever_is_on_its_other_side():
    grid = Grid((120, 80), 0, (120, 80))
    x, y = grid.coordinates()
    disc = (1 + np.tanh((25 - np.hypot(x - 40.2, y - 39.9)) / 2)) / 2
    band = (abs(x - 100) < 10) + 0 * y
    members = np.array([disc, band, 1 - disc - band])
    for shown, grains in ((members, 3), (members * [[[1]], [[1]], [[0]]], 2)):
        row = measured(family(grid, 3), with_c(shown)).row
        assert row["interface"] == pytest.approx(2 * np.pi * 25 + 2 * 80, rel=0.01)
        assert row["domains"] == grains
        length, _ = length_by_fft([member > 0.5 for member in shown], grid)
        assert row["length"] == pytest.approx(length)


def test_a_formula_of_a_system_is_measured_as_a_field():
    grid = Grid(6)
    members = np.array([[1, 1, 0, 1, 0, 0], [0, 0, 1, 0, 0, 0]], float)
    integrals = {"all": "c*sum(eta)"}
    row = measured(family(grid, 2), with_c(members), of="eta[1]", integrals=integrals).row
    assert (row["domains"], row["all"]) == (2, pytest.approx(7 * 4 / 6))
