#!/bin/bash
# A run longer than one job, into runs/job-<id>: it checkpoints and requeues itself until it ends.
#
#   sbatch --ntasks=256 [--time=24:00:00] long-run.sbatch [CASE] [options of run]
#
# --nodes with --ntasks-per-node serves too. Set no --ntasks in this file: it would overrule them.
# To name your account and partition, fill in these lines and remove one # from each:
##SBATCH --account=
##SBATCH --partition=
#SBATCH --job-name=sifrk-long
#SBATCH --time=4:00:00
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue

# Load the modules that sifrk-mpi was installed with:
# module load openmpi fftw hdf5

python=python
case=demo

# The ranks get this script's environment, with its modules, also after `sbatch --export=NONE`.
export SLURM_EXPORT_ENV=ALL

# Open MPI starts through PMIx, other libraries through the site's default.
if command -v ompi_info >/dev/null; then export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmix}; fi

# The run stops by itself before the time limit, or on `scancel --signal=USR1`, with status 75.
# --wait ends the other ranks soon after one has died; killing them at once could hide that status.
srun --kill-on-bad-exit=0 --wait=30 \
    "$python" -m sifrk_mpi run --out "runs/job-$SLURM_JOB_ID" --resume --default-case "$case" "$@"
status=$?

if ((status == 75)); then scontrol requeue "$SLURM_JOB_ID"; fi
exit $status
