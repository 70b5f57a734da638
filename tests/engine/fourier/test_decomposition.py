"""The process grid gives every rank work, or the refusal names a rank count that does."""

import math
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sifrk_mpi import Grid, Problem
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.engine.contract import Task
from sifrk_mpi.engine.fourier.decomposition import choose_process_grid
from sifrk_mpi.engine.fourier.method import Fourier
from sifrk_mpi.schemes.registry import find_scheme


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


@pytest.mark.parametrize("ranks_per_node", [1, 8, 48, 64, 128])
@pytest.mark.parametrize(("n", "ranks"), [(2048, 1024), (2048, 1000), (1024, 512), (4096, 16384)])
def test_a_rank_sends_a_few_hundred_messages_at_most(n, ranks, ranks_per_node):
    problem = Problem(Grid((n, n, n)))
    task = Task(problem.components, find_scheme("sifrk22").plan(0.1, 2), np.dtype(float))
    traffic = Fourier().traffic(task, choose_process_grid((n, n, n), ranks), ranks_per_node)
    assert 0 < traffic.messages <= 256
    assert 0.4 < traffic.bytes / (8 * n**3 / ranks) < 1.1
