"""The libraries in use. Asking does not start MPI."""

import ctypes
import platform
import re
from importlib.metadata import PackageNotFoundError, version
from importlib.util import find_spec
from pathlib import Path

import h5py


def versions() -> dict[str, str]:
    packages = ("numpy", "mpi4py", "mpi4py-fft", "h5py", "llvmlite")
    return {
        "sifrk-mpi": _package("sifrk-mpi"),
        "python": platform.python_version(),
        "mpi": mpi_library(),
        "fftw": _fftw(),
        "hdf5": h5py.version.hdf5_version,
    } | {name: _package(name) for name in packages}


def mpi_library() -> str:
    import mpi4py

    mpi4py.rc.initialize = False  # has no effect once MPI is running
    from mpi4py import MPI

    return " ".join(re.split(r"[,\n\0]", MPI.Get_library_version())[0].split())


def _package(name: str) -> str:
    try:
        return version(name)
    except PackageNotFoundError:
        return "unknown"


def _fftw() -> str:
    """Ask the library that mpi4py-fft's extension is linked to."""
    spec = find_spec("mpi4py_fft")
    try:
        extension = next(Path((spec and spec.origin) or "").parent.glob("fftw/fftw_xfftn*.so"))
        symbol = ctypes.c_char.in_dll(ctypes.CDLL(str(extension)), "fftw_version")
    except (StopIteration, OSError, ValueError):
        return "unknown"
    return ctypes.string_at(ctypes.addressof(symbol)).decode().removeprefix("fftw-")
