#!/bin/bash
# One run, into runs/job-<id>. Near the time limit it stops with a checkpoint.
#
#   sbatch --ntasks=256 [--time=4:00:00] run.sbatch [CASE] [options of run]
#
# --nodes with --ntasks-per-node serves too. Set no --ntasks in this file: it would overrule them.
# To name your account and partition, fill in these lines and remove one # from each:
##SBATCH --account=
##SBATCH --partition=
#SBATCH --job-name=sifrk
#SBATCH --time=1:00:00
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append

# Load the modules that sifrk-mpi was installed with:
# module load openmpi fftw hdf5

python=python
case=demo

# The ranks get this script's environment, with its modules, also after `sbatch --export=NONE`.
export SLURM_EXPORT_ENV=ALL

# Open MPI starts through PMIx, other libraries through the site's default.
if command -v ompi_info >/dev/null; then export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmix}; fi

# --wait ends the other ranks soon after one has died.
srun --kill-on-bad-exit=0 --wait=30 \
    "$python" -m sifrk_mpi run --out "runs/job-$SLURM_JOB_ID" --resume --default-case "$case" "$@"
