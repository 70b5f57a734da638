#!/usr/bin/env bash
# Set up what is missing, run the 3D demo on several ranks, and make its report.
# RANKS chooses their number; arguments go to `run`, such as --set time.end=20.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
"$checkout/scripts/setup.sh"
source "$checkout/.venv/bin/activate"  # a conda environment has its own mpirun

# Open MPI 4 and 5 refuse to run as root, or on more ranks than cores, unless told.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

ranks=${RANKS:-$(($(nproc) >= 4 ? 4 : 2))}
number=1
while [[ -e runs/demo-$number ]]; do number=$((number + 1)); done

sifrk_mpi=("$checkout/.venv/bin/python" -m sifrk_mpi)
mpirun -n "$ranks" "${sifrk_mpi[@]}" run demo "$@" --out "runs/demo-$number"
"${sifrk_mpi[@]}" report "$PWD/runs/demo-$number"
