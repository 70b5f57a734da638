#!/usr/bin/env bash
# Run the tests on several ranks under MPICH, taken from its wheel into .venv-mpich.
# Arguments go to pytest. h5py is serial there, so output takes the path without MPI-IO.
# PYTHON names the interpreter of a finished set-up, if that is not .venv's.
set -euo pipefail
cd "$(dirname "$0")/../.."
[[ -n ${PYTHON:-} ]] || scripts/setup.sh

[[ -x .venv-mpich/bin/pip ]] || "${PYTHON:-.venv/bin/python}" -m venv .venv-mpich
export PATH=$PWD/.venv-mpich/bin:$PATH
pip install --quiet mpich hypothesis pytest pytest-mpi pytest-timeout --editable .
python -c 'from mpi4py import MPI; print(MPI.get_vendor()); assert MPI.get_vendor()[0] == "MPICH"'
exec python -m pytest tests/test_on_ranks.py tests/run/test_transports.py "$@"
