"""The times on which a run's steps land, and what is stored at each."""

import math
from collections.abc import Sequence
from typing import Literal

from sifrk_mpi.case import Case
from sifrk_mpi.case.outputs import SAME_TIME
from sifrk_mpi.output.layout import Series

Product = Series | Literal["analysis"]


def same_time(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=SAME_TIME)


def timetable(case: Case) -> dict[float, list[Product]]:
    """Rising, from 0 to the end, where everything is stored. The case has merged near times."""
    wanted: dict[Product, Sequence[float]] = {
        "snapshot": case.snapshot_times,
        "slice": case.slices.times if case.slices else (),
        "analysis": case.analysis_times,
    }
    table: dict[float, list[Product]] = {}
    for product, times in wanted.items():
        for time in times:
            table.setdefault(time, []).append(product)
    return dict(sorted(table.items()))
