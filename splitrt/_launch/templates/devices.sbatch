#!/bin/sh
# One splitrt @role for each task. Written by `splitrt slurm`; options given to sbatch override these.
#SBATCH --job-name=splitrt-@role
#SBATCH --ntasks=1
#SBATCH --output=splitrt-@role-%j.log
set -eu
cd @folder
export OMP_NUM_THREADS="${SLURM_CPUS_PER_TASK:-1}"
# The run outlives a device that fails, so the other tasks must too.
exec srun --label --kill-on-bad-exit=0 --wait=0 --cpus-per-task="$OMP_NUM_THREADS" @command
