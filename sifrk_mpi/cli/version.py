"""show the versions of the program, MPI, FFTW and HDF5"""

from argparse import Namespace


def execute(args: Namespace) -> int:
    from sifrk_mpi.job.banner import aligned
    from sifrk_mpi.job.versions import versions
    from sifrk_mpi.output.fields import PARALLEL

    names = {"python": "Python", "mpi": "MPI", "fftw": "FFTW", "hdf5": "HDF5"}
    found = versions()
    found["hdf5"] += ", parallel" if PARALLEL else ", serial"
    print(aligned({names.get(name, name): found[name] for name in found}))
    return 0
