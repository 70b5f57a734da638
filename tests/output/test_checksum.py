import math

import numpy as np
import pytest

from sifrk_mpi.core.arrays import pieces
from sifrk_mpi.output.checksum import checksum

MASK = 2**64 - 1


def whole(u):
    return checksum(tuple(slice(0, n) for n in u.shape), u)


def splitmix64(number):
    z = number * 0x9E3779B97F4A7C15 & MASK
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 & MASK
    z = (z ^ z >> 27) * 0x94D049BB133111EB & MASK
    return z ^ z >> 31


@pytest.mark.parametrize("dtype", ["f8", "f4", ">f8"])
@pytest.mark.parametrize("shape", [(7,), (3, 4), (2, 5, 3)])
def test_it_is_the_documented_sum(shape, dtype):
    u = np.random.default_rng(0).normal(size=shape).astype(dtype)
    total = 0
    for cell in np.ndindex(shape):
        bits = int(u[cell].view(f"u{u.itemsize}"))
        weights = (splitmix64(3 * index + axis + 1) | 1 for axis, index in enumerate(cell[::-1]))
        total += (bits ^ bits >> 32) * math.prod(weights)
    assert whole(u) == total & MASK


@pytest.mark.parametrize("cells", [700, 5000, 10**6])
@pytest.mark.parametrize("shape", [(70_001,), (3, 40_000), (41, 37, 43)])
def test_any_pieces_add_up_to_the_whole(shape, cells):
    u = np.random.default_rng(0).normal(size=shape)
    boxes = list(pieces(shape, cells))
    assert max(u[box].size for box in boxes) <= cells
    assert sum(checksum(box, u[box]) for box in boxes) & MASK == whole(u)


def test_it_sees_swaps_shifts_and_pairs_of_flipped_signs():
    u = np.random.default_rng(0).normal(size=(4, 4, 4))
    variants = [u, u[::-1], u.T, np.roll(u, 1), -u, np.zeros_like(u)]
    assert len({whole(variant) for variant in variants}) == len(variants)
