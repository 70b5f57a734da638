"""How a problem is to be solved: the keys of a case's [time] and [solver], checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sifrk_mpi.schemes.scheme import Scheme


@dataclass(frozen=True)
class Options:
    scheme: Scheme
    step: float | None
    """With a tolerance, the first step; None lets the program choose that."""
    tolerance: float | None = None
    ramp: bool = False
    max_step: float | None = None
    method: str = "fft"
    kernel_tail: float | None = None
    precision: str = "float64"
    process_grid: Sequence[int] | None = None

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.precision)
