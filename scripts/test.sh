#!/usr/bin/env bash
# Set up what is missing and run the tests. Arguments go to pytest: -m slow runs the slow ones.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/setup.sh test
source .venv/bin/activate  # a conda environment has its own mpirun

# A file's tests share a worker, and so their fixtures. Many start ranks of their own.
workers=$(($(nproc) > 8 ? 8 : $(nproc)))
exec .venv/bin/python -m pytest --numprocesses "$workers" --dist loadfile "$@"
