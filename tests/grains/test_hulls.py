"""Hulls and the regions of moves, against the distances between all cells."""

from itertools import permutations

import numpy as np
import pytest

from sifrk_mpi import Grid
from sifrk_mpi.core.arrays import pieces
from sifrk_mpi.grains.hulls import hulls_of
from sifrk_mpi.grains.remapping import Colouring, Swaps
from sifrk_mpi.initial.grains.adjacency import label_runs
from sifrk_mpi.initial.grains.voronoi import VoronoiLabels

GRIDS = [
    Grid(70, upper=7),
    Grid((31, 24), upper=(3, 4)),
    Grid((26, 25), upper=3, boundary=("neumann", "periodic")),
    Grid((15, 12, 11), upper=(2, 2, 1.5), boundary=("periodic", "neumann", "periodic")),
    Grid((23, 21, 2), upper=(3, 3, 0.3)),
]


def tessellation(grid, count=14):
    whole = tuple(slice(0, n) for n in grid.shape)
    found = VoronoiLabels(count, np.random.SeedSequence(3), grid).read(whole)
    return np.unique(found, return_inverse=True)[1].reshape(grid.shape)


def hulls_in_pieces(labels, grid, cells):
    found = (label_runs(labels[box], box) for box in pieces(grid.shape, cells))
    runs = [each._replace(parts=own[each.parts]) for own, each in found]
    return hulls_of(runs, labels.max() + 1, grid)


def distance(one, other, grid):
    steps = abs(np.argwhere(one)[:, None] - np.argwhere(other))
    periodic = np.equal(grid.boundary[::-1], "periodic")
    steps = np.where(periodic, np.minimum(steps, grid.shape - steps), steps)
    return np.linalg.norm(steps * grid.spacing[::-1], axis=-1).min()


@pytest.mark.parametrize("grid", GRIDS, ids=repr)
@pytest.mark.parametrize("scattered", [False, True])
def test_no_gap_is_overestimated_however_the_grid_is_cut(grid, scattered):
    labels = tessellation(grid) % (5 if scattered else 99)
    (hulls, anchors), (cut, others) = (hulls_in_pieces(labels, grid, n) for n in (10**6, 7))
    np.testing.assert_array_equal(hulls.supports, cut.supports)
    np.testing.assert_array_equal(anchors, others)
    count = len(anchors)
    assert labels.flat[anchors].tolist() == list(range(count))
    gaps = np.full((2, count, count), 1.0)
    for found, pairs in zip(
        gaps, (hulls.near(np.arange(count), 1), hulls.near_within(np.zeros(count), 1)), strict=True
    ):
        np.minimum.at(found, (pairs.first, pairs.second), pairs.gaps)
    np.testing.assert_allclose(gaps[0], np.minimum(gaps[1], gaps[1].T))
    ratios = []
    for a, b in permutations(range(count), 2):
        exact = min(distance(labels == a, labels == b, grid), 1)
        assert gaps[0, a, b] <= exact + 1e-12
        ratios += [gaps[0, a, b] / exact] if 0.5 < exact < 1 else []
    assert scattered or np.median(ratios) > 0.8


@pytest.mark.parametrize("grid", GRIDS, ids=repr)
def test_moves_take_whole_grains_and_only_permute_each_cells_values(grid):
    labels = tessellation(grid)
    hulls, _ = hulls_in_pieces(labels, grid, 10**6)
    grains = np.arange(labels.max() + 1)
    start = Colouring(hulls, grains, grains % 7, range(1, 8), 0.2)
    start.separate(has_fields=False)
    colouring = Colouring(hulls, grains, start.members, range(1, 15), 0.7)
    assert colouring.separate() is None and colouring.moves
    before = np.random.default_rng(0).random((16, *grid.shape)) / 10
    np.put_along_axis(before, 1 + start.members[labels][None], 1, axis=0)
    whole, cut, swaps = before.copy(), before.copy(), Swaps(colouring.moves)
    swaps(tuple(slice(0, n) for n in grid.shape), whole)
    for box in pieces(grid.shape, 17):
        swaps(box, cut[:, *box])
    np.testing.assert_array_equal(whole, cut)
    np.testing.assert_array_equal(whole.argmax(0), 1 + colouring.members[labels])
    np.testing.assert_array_equal(np.sort(whole, axis=0), np.sort(before, axis=0))
    np.testing.assert_array_equal(whole[[0, -1]], before[[0, -1]])
    for a, b in permutations(grains, 2):
        if colouring.members[a] == colouring.members[b]:
            assert distance(labels == a, labels == b, grid) >= 0.7
