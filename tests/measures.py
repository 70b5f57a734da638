"""Measuring an array as a run would, and the same measures from whole-array NumPy and SciPy."""

import numpy as np
from mpi4py import MPI
from scipy import ndimage

from sifrk_mpi import Problem
from sifrk_mpi.analysis import Analysis, measure


def measured(problem, values, box=None, comm=MPI.COMM_SELF, time=0.0, **keys):
    """`problem` may be a grid. The values arrive in two chunks, of which one may be empty."""
    problem = problem if hasattr(problem, "components") else Problem(problem)
    values = np.reshape(values, (-1, *problem.grid.shape))
    box = box or tuple(slice(0, n) for n in problem.grid.shape)
    first, middle = box[0], (box[0].start + box[0].stop) // 2
    parts = [(slice(*ends), *box[1:]) for ends in ((first.start, middle), (middle, first.stop))]
    chunks, analysis = [(part, values[:, *part]) for part in parts], Analysis(problem, **keys)
    bounds = dict.fromkeys(problem.fields, (-1.0, 1.0))
    derivatives = analysis.derivatives.readers(chunks, box, time, comm)
    return measure(analysis, chunks, box, time, bounds, comm, derivatives)


def periodic_axes(grid):
    return [axis for axis, walls in enumerate(grid.walls[::-1]) if walls[0] == "periodic"]


def domain_volumes(inside, grid):
    labels, _ = ndimage.label(inside)
    for axis in periodic_axes(grid):
        rows = np.moveaxis(labels, axis, -1)
        for row in np.ndindex(rows.shape[:-1]):
            if (first := rows[row][0]) and (last := rows[row][-1]):
                labels[labels == first] = last
    return np.sort(np.unique(labels[inside], return_counts=True)[1])[::-1] * grid.cell_volume


def length_by_fft(fields, grid):
    """For a periodic grid: 2π over the mean k of the power's mean over each shell."""
    power = sum(np.abs(np.fft.fftn(field)) ** 2 for field in fields)
    waves = [
        2 * np.pi * np.fft.fftfreq(n, h) for n, h in zip(grid.points, grid.spacing, strict=True)
    ]
    k = np.sqrt(sum(each**2 for each in np.meshgrid(*waves[::-1], indexing="ij")))
    shell = np.floor(k / k[k > 0].min() + 0.500000001)
    shells = [shell == each for each in np.unique(shell)[1:]]
    factor = np.array([power[each].mean() for each in shells])
    length = 2 * np.pi * factor.sum() / sum((k * power)[each].mean() for each in shells)
    return length, factor * grid.cell_volume / k.size
