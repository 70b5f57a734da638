#!/usr/bin/env bash
# Run the tests of tests/mpi on MPICH, taken from its wheel into .venv-mpich.
# Arguments go to pytest. h5py is serial there, so output takes the path without MPI-IO.
set -euo pipefail
cd "$(dirname "$0")/../.."
scripts/setup.sh

[[ -x .venv-mpich/bin/pip ]] || .venv/bin/python -m venv .venv-mpich
export PATH=$PWD/.venv-mpich/bin:$PATH
pip install --quiet mpich --editable ".[test]"
python -c 'from mpi4py import MPI; print(MPI.get_vendor()); assert MPI.get_vendor()[0] == "MPICH"'
exec python -m pytest tests/test_on_ranks.py "$@"
