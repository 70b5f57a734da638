"""Each way to transpose, in a whole step: mpirun -n 2 python scripts/benchmarks/transposes.py

With 4 ranks it compares slabs with the 2 × 2 process grid.
"""

import math
from unittest import mock

from timing import WORLD, Step, allen_cahn, race, say, stepper

from sifrk_mpi.engine.fourier import exchange

# The shortest part of a row, in bytes, that goes as a message of its own.
METHODS = {"shared window": None, "rows as messages": 0, "all-to-all": math.inf}


def rival(points: tuple[int, ...], process_grid: tuple[int, int], shortest: float | None) -> Step:
    transpose = "shared" if shortest is None else "messages"
    with mock.patch.object(exchange, "LONG_MESSAGE_BYTES", shortest or 0):
        return stepper(allen_cahn(points, transpose=transpose, process_grid=process_grid))


def main() -> None:
    splits = [(1, WORLD.size), (2, WORLD.size // 2)]
    say(f"{WORLD.size} ranks; ns per point and step\n{'':20}{''.join(f'{m:>18}' for m in METHODS)}")
    for n in (32, 64, 128, 256):
        rivals = {
            (split, method): rival((n,) * 3, split, shortest)
            for split in splits
            for method, shortest in METHODS.items()
        }
        seconds = race(rivals, rounds=11)
        for split in splits:
            costs = "".join(f"{1e9 * seconds[split, method] / n**3:18.1f}" for method in METHODS)
            say(f"{f'{n}³ on {split[0]} × {split[1]}':20}{costs}")


if __name__ == "__main__":
    main()
