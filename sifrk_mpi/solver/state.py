"""The figures of the whole solution after a step, gathered from the ranks."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from sifrk_mpi.engine.contract import Sums
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.stepping.timeline import Progress


class Figures(NamedTuple):
    """Of one field; of a family, over all its members."""

    min: float
    max: float
    mean: float


@dataclass(frozen=True)
class State:
    """The whole field's figures after a step. `dt` is that step's size, and 0 at the start."""

    step: int
    time: float
    dt: float
    min: float
    max: float
    max_norm: float
    mean: float
    energy: float

    @property
    def fields(self) -> Mapping[str, Figures]:
        return {"u": Figures(self.min, self.max, self.mean)}


@dataclass(frozen=True)
class SystemState(State):
    """`min`, `max` and `mean` are over all fields. `energy` is NaN if the system has none."""

    by_field: Mapping[str, Figures]

    @property
    def fields(self) -> Mapping[str, Figures]:
        return self.by_field


def gathered(
    sums: Sums, progress: Progress, problem: Equations, has_energy: bool, comm: MPI.Intracomm
) -> State:
    """Collective."""
    peaks, totals = np.concatenate([-sums.min, sums.max]), np.append(sums.mean, sums.energy)
    comm.Allreduce(MPI.IN_PLACE, peaks, MPI.MAX)
    comm.Allreduce(MPI.IN_PLACE, totals, MPI.SUM)
    (depths, heights), (*means, energy) = peaks.reshape(2, -1).tolist(), totals.tolist()

    def figures(places: range) -> Figures:
        part = slice(places.start, places.stop)
        return Figures(-max(depths[part]) + 0.0, max(heights[part]), sum(means[part]) / len(places))

    low, high, mean = figures(range(len(means)))
    when = progress.step_count, progress.timeline.time, progress.dt
    whole = (*when, low, high, max(-low, high) + 0.0, mean, energy if has_energy else math.nan)
    if list(problem.fields) == ["u"]:
        return State(*whole)
    return SystemState(*whole, {name: figures(places) for name, places in problem.fields.items()})
