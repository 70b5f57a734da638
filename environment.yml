# Everything that sifrk-mpi needs, with parallel HDF5 and without root or a compiler.
# scripts/setup.sh uses this file. By hand: create it, activate it, then see docs/install.md.
name: sifrk-mpi
channels:
  - conda-forge
dependencies:
  - python>=3.11,<3.14  # mpi4py-fft has no later build
  - openmpi>=5
  - h5py=*=mpi_openmpi*
  - hdf5plugin
  - imagecodecs
  - llvmlite>=0.45
  - matplotlib-base>=3.7
  - mpi4py>=4.0
  - mpi4py-fft>=2.0.6,<2.1
  - numpy>=2.0
  - pillow
  - pip
  - scipy
  - tifffile
