"""FFTW plans for single lines, in a form that compiled kernels can call.

mpi4py-fft's planner makes them. Its Python wrapper is passed by: one call through it takes longer
than the transform of a 256-point line.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from mpi4py_fft import fftw
from numpy.typing import NDArray

from sifrk_mpi.engine import memory
from sifrk_mpi.jit import Routine

# Measuring pays between these lengths. Shorter lines are quick anyway, and longer ones plan slowly.
_MEASURED_LENGTHS = range(48, 2**15)


@cache
def planned_fft(n: int, dtype: np.dtype[Any], forward: bool, aligned: bool) -> Routine:
    """A routine (source, target) for two distinct lines. `aligned`: both start on 16 bytes."""
    library = ctypes.PyDLL(fftw.fftlib[dtype.char].__file__)
    prefix = "fftw" if dtype.char == "D" else "fftwf"
    planner, execute = library[f"{prefix}_planxfftn"], library[f"{prefix}_execute_dft"]
    planner.restype = ctypes.c_void_p
    source, target = memory.aligned((n,), dtype), memory.aligned((n,), dtype)
    direction = fftw.FFTW_FORWARD if forward else fftw.FFTW_BACKWARD
    size, axis, kind = (ctypes.byref(ctypes.c_int(value)) for value in (n, 0, direction))
    flags = fftw.FFTW_MEASURE if n in _MEASURED_LENGTHS else fftw.FFTW_ESTIMATE
    flags |= 0 if aligned else fftw.FFTW_UNALIGNED
    plan = planner(1, size, source.ctypes, size, target.ctypes, 1, axis, kind, flags)
    routine = Routine(ctypes.cast(execute, ctypes.c_void_p).value or 0, plan)
    if not (plan and _is_right(routine, source, target, direction)):
        raise RuntimeError("FFTW gives wrong transforms here; use a NumPy not linked to MKL")
    return routine


def _is_right(fft: Routine, source: NDArray[Any], target: NDArray[Any], direction: int) -> bool:
    """A NumPy linked to MKL can replace FFTW's functions by ones that fail in silence."""
    source[...] = 0
    source[-1] = 1
    fft(source.ctypes.data, target.ctypes.data)
    wave = np.exp(-2j * np.pi * direction * np.arange(len(source)) / len(source))
    return np.allclose(target, wave, atol=1e-4)
