#!/usr/bin/env bash
# sbatch --ntasks 13 launch/slurm.sbatch stations/*.csv --target PM2.5 --out results
#
# One task for each source, and one to coordinate. Install with the "mpi" extra, to use the cluster's MPI.
#SBATCH --job-name distsparse
#SBATCH --cpus-per-task 1
#SBATCH --time 01:00:00
# A minute before the limit, stop with a checkpoint. A job that is requeued or submitted again goes on from it.
#SBATCH --signal TERM@60
#SBATCH --requeue
set -euo pipefail

# Choose --mpi from "srun --mpi=list": pmix for Open MPI, pmi2 for MPICH.
srun --mpi=pmix distsparse run "$@" --resume
