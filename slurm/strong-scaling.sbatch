#!/bin/bash
# Strong scaling: the case's grid on 1, 2, 4, ... ranks, up to the whole allocation.
#
#   sbatch --ntasks=256 strong-scaling.sbatch [CASE] [options of scaling strong]
#
# `sifrk-mpi scaling strong CASE --ranks ... --slurm` submits this file once for each rank count.
#
# --nodes with --ntasks-per-node serves too. Set no --ntasks in this file: it would overrule them.
# To name your account and partition, fill in these lines and remove one # from each:
##SBATCH --account=
##SBATCH --partition=
#SBATCH --job-name=sifrk-strong
#SBATCH --time=0:30:00
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append
#SBATCH --exclusive

# Load the modules that sifrk-mpi was installed with:
# module load openmpi fftw hdf5

python=python
case=demo

# The ranks get this script's environment, with its modules, also after `sbatch --export=NONE`.
export SLURM_EXPORT_ENV=ALL

# Open MPI starts through PMIx, other libraries through the site's default.
if command -v ompi_info >/dev/null; then export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmix}; fi

"$python" -m sifrk_mpi scaling strong --launcher "srun --kill-on-bad-exit=1" \
    --out "runs/strong-$SLURM_JOB_ID" --default-case "$case" "$@"
