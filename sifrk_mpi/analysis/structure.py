"""The structure factor, summed over shells of wavenumber.

Each axis has a real orthonormal transform, so the block is transformed in place: cosines and sines
if it is periodic, and else cosines, which mirror the field in the walls. Shells do not tell k from
-k, so their sums are those of the complex transform.
"""

from __future__ import annotations

import math
from functools import reduce

import numpy as np

from sifrk_mpi.analysis.blocks import Block
from sifrk_mpi.core.arrays import Array, pieces
from sifrk_mpi.model.grid import Grid

BATCH_CELLS = 2**17


def shell_sums(values: Array, block: Block) -> Array:
    """This block's part of [modes, Σ power, Σ power × k] in each shell. Overwrites `values`."""
    for axis in range(values.ndim):
        _transform_along(values, axis, block)
    width, count = shells(block.grid)
    squares = [(k[own] / width) ** 2 for k, own in zip(_waves(block.grid), block.box, strict=True)]
    sums = np.zeros((3, count))
    for piece in pieces(values.shape, BATCH_CELLS):
        parts = [square[part] for square, part in zip(squares, piece, strict=True)]
        k = np.sqrt(reduce(np.add.outer, parts)).ravel()
        # Only k = 0 falls in shell 0. A mode between two shells joins the outer one.
        shell = np.maximum((k + (0.5 + 1e-9)).astype(np.intp), k > 0)
        power = np.square(values[piece], dtype=float).ravel()
        first = shell[0]
        shell -= first
        for row, weights in zip(sums, (None, power, power * k), strict=True):
            found = np.bincount(shell, weights)
            row[first : first + len(found)] += found
    sums[2] *= width
    return sums


def shells(grid: Grid) -> tuple[float, int]:
    """Their width, that of the longest wave, and their number with shell 0."""
    waves = [k for k in _waves(grid) if len(k) > 1]
    if not waves:
        return 1.0, 1
    top = math.hypot(*(k[-1] for k in waves))
    # Cells may be so flat that most shells of that width would be empty.
    width = max(min(k[1] for k in waves), top / (4 * max(grid.points)))
    return float(width), round(top / width) + 2


def radial(sums: Array, grid: Grid) -> tuple[Array, Array, float]:
    """The shells that have modes, without k = 0: k, the mean of S, and 2π over the mean k."""
    kept = np.flatnonzero(sums[0, 1:]) + 1
    power, moment = sums[1:, kept] / sums[0, kept]
    length = 2 * math.pi * float(power.sum() / moment.sum()) if moment.any() else math.nan
    return kept * shells(grid)[0], power * grid.cell_volume, length


def _waves(grid: Grid) -> list[Array]:
    """The wavenumber of each coefficient, along z, y and x."""
    return [
        (2 * ((np.arange(n) + 1) // 2) if lower == "periodic" else np.arange(n)) * math.pi / (n * h)
        for n, h, (lower, _) in zip(grid.points, grid.spacing, grid.walls, strict=True)
    ][::-1]


def _transform_along(values: Array, axis: int, block: Block) -> None:
    """In batches: transposes along the axis, transforms whole rows, and transposes back."""
    line, periodic = block.lines[axis], block.periodic[axis]
    rows = np.moveaxis(values, axis, -1)[np.newaxis]
    lengths = np.array(line.allgather(rows.shape[-1]))
    for piece in pieces(rows.shape[:-1], max(BATCH_CELLS // lengths.max(), line.size)):
        batch = rows[piece]
        if line.size == 1:
            batch[...] = _transformed(batch.astype(float), periodic)
            continue
        own = np.ascontiguousarray(batch, float)
        count = own.size // own.shape[-1]
        shares = np.diff(np.arange(line.size + 1) * count // line.size)
        share = shares[line.rank]
        sent, received = shares * own.shape[-1], share * lengths
        transposed = np.empty(received.sum())
        block.all_to_all(axis, own, sent, transposed, received)
        parts = np.split(transposed, received.cumsum()[:-1])
        parts = [part.reshape(share, n) for part, n in zip(parts, lengths, strict=True)]
        whole = _transformed(np.hstack(parts), periodic)
        for part, new in zip(parts, np.hsplit(whole, lengths.cumsum()[:-1]), strict=True):
            part[...] = new
        block.all_to_all(axis, transposed, received, own, sent)
        batch[...] = own


def _transformed(rows: Array, periodic: bool) -> Array:
    from scipy import fft, fftpack

    if not periodic:
        return np.asarray(fft.dct(rows, norm="ortho", overwrite_x=True))
    length = rows.shape[-1]
    scale = np.full(length, math.sqrt(2 / length))
    scale[[0, 0 if length % 2 else -1]] = math.sqrt(1 / length)  # these have no sine
    transformed: Array = fftpack.rfft(rows, overwrite_x=True)
    transformed *= scale
    return transformed
