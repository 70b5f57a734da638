"""The process grid, and the sizes of batches and messages. Needs no MPI."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.engine.memory import CACHE_LINE, padded
from sifrk_mpi.engine.sharing import sharing_allowed
from sifrk_mpi.model.operators import Operator

T = TypeVar("T")
KEY = "solver.process_grid"

# In grid points' worth of work: one message, and the second transpose of a true pencil grid.
_MESSAGE_COST = 250
_PENCIL_SURCHARGE = 0.35
_RANKS_PER_NODE = 64  # of a typical cluster

_BATCH_BYTES = 320 * 1024
_GROUP_BYTES = 1280 * 1024  # Columns of more than this are slow to gather.
LONG_MESSAGE_BYTES = 32 * 1024  # From here on, a message's length costs more than its start.
MOST_MESSAGES = 256  # that a rank sends in one transpose, unless it has more peers
_PIPELINED_BYTES = 256 * 1024  # Shorter messages cost more time than they hide.
_PIPELINE_DEPTH = 128


def as_three_axes(values: Sequence[T], missing: T) -> tuple[T, T, T]:
    """x, y, z values as the engine's (z, y, x). The last axis of a 2D grid acts as its z."""
    return (
        values[-1] if len(values) > 1 else missing,
        values[1] if len(values) > 2 else missing,
        values[0],
    )


def ranks_along_z_and_y(process_grid: Sequence[int]) -> tuple[int, int]:
    return process_grid[-1], math.prod(process_grid[:-1])


def choose_process_grid(
    points: Sequence[int], ranks: int, requested: Sequence[int] | None = None
) -> list[int]:
    """[ranks along y, ranks along z] in 3D, [ranks along y] in 2D, [1] in 1D."""
    shape, entries = as_three_axes(points, 1), max(len(points) - 1, 1)
    size = " x ".join(map(str, points))
    usable = _usable(shape, ranks)
    if not usable:
        most = shape[0] * min(shape[1], shape[2] // 2 + 1)
        fewer = next(n for n in range(min(ranks, most), 0, -1) if _usable(shape, n))
        raise InputError(
            f"a grid of {size} points cannot be split over {ranks} ranks; use {fewer}",
            "grid.points",
        )
    best = min(usable, key=lambda split: _cost(shape, *split))
    chosen = [best[1], best[0]][-entries:]
    if requested is None:
        return chosen
    requested = list(requested)
    if len(requested) != entries or min(requested) < 1 or math.prod(requested) != ranks:
        meaning = "the ranks along y and along z" if entries == 2 else "the ranks along y"
        cause = f"{requested} must list {meaning}, for {ranks} in all"
    elif ranks_along_z_and_y(requested) not in usable:
        cause = f"{requested} leaves a rank without any of the {size} points"
    else:
        return requested
    raise InputError(f"{cause}; use {chosen}, or leave it out", KEY)


def worth_sharing(nbytes: int, ranks: int) -> bool:
    """Small planes go faster in batches than with a wait for each."""
    return ranks > 1 and nbytes >= LONG_MESSAGE_BYTES * ranks and sharing_allowed()


def planes_per_batch(
    shape: tuple[int, int, int], ranks: tuple[int, int], components: int, dtype: np.dtype[Any]
) -> int:
    """How many planes the ranks along y transpose at once, if they share no memory."""
    (nz, ny, nx), (along_z, along_y) = shape, ranks
    plane_bytes, planes = components * ny * (nx // 2 + 1) * dtype.itemsize, math.ceil(nz / along_z)
    size = max(_BATCH_BYTES * along_y, LONG_MESSAGE_BYTES * along_y**2) // plane_bytes
    # A sweep takes two rows for each number in a cache line.
    size = max(size, 2 * CACHE_LINE // dtype.itemsize * along_y // ny, 1)
    size = 1 << size.bit_length() - 1  # Powers of two fill whole cache lines.
    batches = max(MOST_MESSAGES // (along_y - 1), 1) if along_y > 1 else planes
    return min(max(size, math.ceil(planes / batches)), planes)


def components_per_group(batch_bytes: int, along_y: int, components: int) -> int:
    """How many components go through y and x together. With ranks along y, all: one message."""
    return components if along_y > 1 else min(max(_GROUP_BYTES // batch_bytes, 1), components)


def work_columns(columns: int, along_z: int, dtype: np.dtype[Any]) -> tuple[int, int]:
    """The padded length of a plane with so many columns, and the runs in which ranks get them."""
    unit = CACHE_LINE // dtype.itemsize
    return (columns, 1) if columns < 8 * unit * along_z else (padded(columns, dtype), unit)


def message_count(plane_bytes: int, nz: int, along_z: int) -> int:
    """Into how many messages a rank cuts what it sends to each of the other ranks along z."""
    planes, others = nz // along_z, max(along_z - 1, 1)
    long_ones = planes * plane_bytes // along_z // _PIPELINED_BYTES
    return max(min(planes, long_ones, MOST_MESSAGES // others, _PIPELINE_DEPTH), 1)


def same_operator(first: Operator, second: Operator) -> bool:
    """Such operators share their tables of eigenvalues."""
    pairs = zip(vars(first).values(), vars(second).values(), strict=True)
    return type(first) is type(second) and all(np.array_equal(*pair) for pair in pairs)


def _usable(shape: tuple[int, int, int], ranks: int) -> list[tuple[int, int]]:
    """Every (along z, along y) that gives each rank a share of each layout."""
    nz, ny, modes = shape[0], shape[1], shape[2] // 2 + 1
    return [
        (ranks // along_y, along_y)
        for along_y in range(1, min(ranks, ny, modes) + 1)
        if ranks % along_y == 0 and ranks // along_y <= min(nz, ny * (modes // along_y))
    ]


def _cost(shape: tuple[int, int, int], along_z: int, along_y: int) -> tuple[bool, float]:
    """First whether there are too many messages, and then the time."""
    nz, ny, nx = shape
    share = max(math.ceil(ny / along_y) / ny, math.ceil((nx // 2 + 1) / along_y) / (nx // 2 + 1))
    work = math.ceil(nz / along_z) * ny * nx * share
    # More peers along z get fewer pieces each, which overlap less. More along y leave the node.
    waiting = (along_z - 1) / MOST_MESSAGES + (along_y - 1) / _RANKS_PER_NODE
    time = work * (1 + _PENCIL_SURCHARGE * (along_y > 1) + waiting)
    return max(along_z, along_y) - 1 > MOST_MESSAGES, time + _MESSAGE_COST * (along_z + along_y)
