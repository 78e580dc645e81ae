#!/bin/sh
# `splitrt @role` on one node. Written by `splitrt slurm`; options given to sbatch override these.
#SBATCH --job-name=splitrt-@role
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=2
#SBATCH --output=splitrt-@role-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
set -eu
cd @folder
# Resumes the run if its folder holds one, so a job that is requeued or submitted again goes on.
exec @command
