"""FFTW plans for single lines, in a form that compiled kernels can call.

The library is the one that mpi4py-fft is linked to. Its Python wrapper is bypassed: one call
through it takes longer than the transform of a 256-point line.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py_fft import fftw
from numpy.typing import NDArray

from sifrk_mpi.core.collective import raise_together
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.engine import memory
from sifrk_mpi.jit import Routine

# Measuring pays between these lengths. Shorter lines are quick anyway, and longer ones plan slowly.
_MEASURED_LENGTHS = range(48, 2**15)


def require_fftw(dtype: np.dtype[Any], comm: MPI.Intracomm) -> None:
    """All ranks raise if any lacks a working FFTW for these complex numbers."""
    fault = None
    try:
        planned_fft(12, dtype, forward=True, aligned=True)
    except InputError as error:
        fault = error
    raise_together(fault, comm)


@cache
def planned_fft(n: int, dtype: np.dtype[Any], forward: bool, aligned: bool) -> Routine:
    """A routine (source, target) for two distinct lines. `aligned`: both start on 16 bytes."""
    planner, execute = _function("plan_many_dft", dtype), _function("execute_dft", dtype)
    planner.restype = ctypes.c_void_p
    source, target = memory.aligned((n,), dtype), memory.aligned((n,), dtype)
    direction = fftw.FFTW_FORWARD if forward else fftw.FFTW_BACKWARD
    flags = fftw.FFTW_MEASURE if n in _MEASURED_LENGTHS else fftw.FFTW_ESTIMATE
    flags |= 0 if aligned else fftw.FFTW_UNALIGNED
    length, layout = ctypes.byref(ctypes.c_int(n)), (None, 1, 0)
    plan = planner(1, length, 1, source.ctypes, *layout, target.ctypes, *layout, direction, flags)
    routine = Routine(ctypes.cast(execute, ctypes.c_void_p).value or 0, plan or 0)
    if not (plan and _is_right(routine, source, target, direction)):
        raise InputError("FFTW gives wrong transforms here; build mpi4py-fft on another FFTW")
    return routine


def _function(name: str, dtype: np.dtype[Any]) -> Any:
    """From FFTW itself. A NumPy linked to MKL takes over the calls that libraries make by name:
    mpi4py-fft's, and those of FFTW's simpler planners to this one.
    """
    kind, suffix, other = (
        ("single", "f", "float64") if dtype.char == "F" else ("double", "", "float32")
    )
    if dtype.char not in fftw.fftlib:
        raise InputError(
            f"mpi4py-fft was built without FFTW's {kind} precision; install libfftw3{suffix}"
            f" and build mpi4py-fft again, or use {other}",
            "solver.precision",
        )
    symbol, path = f"fftw{suffix}_{name}", fftw.fftlib[dtype.char].__file__
    try:
        return ctypes.PyDLL(path)[symbol]
    except AttributeError:
        cause = f"this mpi4py-fft does not give access to FFTW's function {symbol}"
        raise InputError(f"{cause}; install mpi4py-fft 2.0.6, linked to a shared FFTW 3") from None


def _is_right(fft: Routine, source: NDArray[Any], target: NDArray[Any], direction: int) -> bool:
    """Look-alikes of FFTW can fail in silence."""
    source[...] = 0
    source[-1] = 1
    fft(source.ctypes.data, target.ctypes.data)
    wave = np.exp(-2j * np.pi * direction * np.arange(len(source)) / len(source))
    return np.allclose(target, wave, atol=1e-4)
