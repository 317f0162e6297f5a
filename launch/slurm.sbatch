#!/usr/bin/env bash
# sbatch --ntasks 13 launch/slurm.sbatch stations/*.csv --target PM2.5 --out results
#
# One task for each source, and one to coordinate. Install with the "mpi" extra, to use the cluster's MPI.
# Shortly before the time limit the run stops with a checkpoint, and the job requeues itself to go on from there.
#
#   SLURM_MPI_TYPE   srun's --mpi, if not the one that "distsparse --slurm-mpi" prints
#   MOST_REQUEUES    how often the job may requeue itself; 50 by default
#SBATCH --job-name distsparse
#SBATCH --cpus-per-task 1
#SBATCH --time 01:00:00
#SBATCH --signal B:USR1@60
#SBATCH --requeue
#SBATCH --open-mode append
set -euo pipefail

step= is_time_up=
trap 'is_time_up=yes; [[ -z $step ]] || kill -USR1 "$step" 2>/dev/null || true' USR1 # srun passes it on to the ranks
plugin=${SLURM_MPI_TYPE:-$(distsparse --slurm-mpi)}

status=1
if [[ -z $is_time_up ]]; then
  # Without --kill-on-bad-exit the other ranks may wait for a dead one until the time limit.
  # From Slurm 22.05 on, some releases of srun do not take --cpus-per-task from the job.
  srun --mpi="$plugin" --kill-on-bad-exit --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
    distsparse run --resume --abort-after 10min "$@" &
  step=$!
  # The shell runs a trap only between commands, but "wait" returns for it at once. So wait again for srun's status.
  wait "$step" && status=0 || status=$?
  if [[ -n $is_time_up ]]; then wait "$step" && status=0 || status=$?; fi
fi

# Status 0 is a finished run, and 2 is bad input, which another try would not mend.
if [[ -n $is_time_up && $status != 0 && $status != 2 ]]; then
  if ((${SLURM_RESTART_COUNT:-0} < ${MOST_REQUEUES:-50})); then
    echo "The time is nearly up, so job $SLURM_JOB_ID is requeued." >&2
    scontrol requeue "$SLURM_JOB_ID"
  else
    echo "The time is nearly up, and MOST_REQUEUES is used up; submit the job again to go on." >&2
  fi
fi
exit "$status"
