"""The process grid gives every rank work, or the refusal names a rank count that does."""

import math
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sifrk_mpi.engine.fourier.decomposition import choose_process_grid
from sifrk_mpi.errors import InputError


@given(st.lists(st.integers(1, 70), min_size=1, max_size=3), st.integers(1, 400))
def test_no_rank_is_left_empty(points, ranks):
    try:
        split = choose_process_grid(points, ranks)
    except InputError as refusal:
        fewer = int(re.search(r"use (\d+)$", str(refusal))[1])
        assert fewer < ranks
        ranks, split = fewer, choose_process_grid(points, fewer)
    assert math.prod(split) == ranks
    assert all(count <= length for count, length in zip(split, points[1:] or [1], strict=True))
    assert choose_process_grid(points, ranks, split) == split


@pytest.mark.parametrize(
    ("points", "ranks", "split"),
    [
        ((256, 256, 256), 8, [1, 8]),
        ((256, 256, 1), 8, [8, 1]),
        ((1024, 1024, 1024), 16384, [64, 256]),
        ((2048, 2048, 2048), 1024, [16, 64]),
        ((64, 64), 6, [6]),
    ],
)
def test_the_choice_follows_the_shape(points, ranks, split):
    assert choose_process_grid(points, ranks) == split


@pytest.mark.parametrize("requested", [[3, 3], [6], [6, 1], [-2, -3]])
def test_a_process_grid_that_cannot_be_used_is_refused_with_one_that_can(requested):
    with pytest.raises(InputError, match=r"solver.process_grid: .*use \[2, 3\]"):
        choose_process_grid((8, 4, 12), 6, requested)
