"""Normal random numbers that depend on the seed, the step and the cell alone.

So any number of ranks, and a resumed run, draw the same. Each is a hash of its counter, by the
output function of SplitMix64 (Steele, Lea and Flood, 2014), and Box and Muller's transform.
"""

import numpy as np

from sifrk_mpi.core.arrays import Array

GOLDEN = 0x9E3779B97F4A7C15
ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))
"""Each is z = (z xor z >> shift) × factor, in 64 bits."""


def stream_key(seed: int, step: int, stream: int) -> int:
    return int(np.random.SeedSequence([seed, step, stream]).generate_state(1, np.uint64)[0])


def normal(key: int, cells: Array) -> Array:
    """For cells that are numbered through the whole grid, x fastest."""
    z = np.uint64(key) + np.uint64(GOLDEN) * cells.astype(np.uint64)
    for shift, factor in ROUNDS:
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    radial, angular = (((z >> np.uint64(shift)) & np.uint64(2**32 - 1)) + 0.5 for shift in (32, 0))
    return np.asarray(np.sqrt(-2 * np.log(radial / 2**32)) * np.cos(2 * np.pi / 2**32 * angular))
