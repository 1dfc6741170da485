#!/usr/bin/env bash
# A Slurm job that stops at a checkpoint before its time limit, and requeues itself until done.
#     sbatch scripts/slurm-job.sh design study.toml --out runs/study
# Submit it from the checkout after scripts/setup, or with eit-oed on PATH. Do not give --force,
# which would start afresh each time. EIT_OED_LAUNCHER replaces mpiexec, as in "srun --mpi=pmi2".
#SBATCH --job-name=eit-oed
#SBATCH --ntasks=2
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail
[ -x .venv/bin/eit-oed ] && PATH=$PWD/.venv/bin:$PATH
PATH=$PATH:$(dirname "$0")/../.venv/bin # for the tasks of an array, from any folder
read -ra launcher <<<"${EIT_OED_LAUNCHER:-mpiexec -n ${SLURM_NTASKS:-1}}"

warned=
trap 'warned=1; kill -USR1 "$job"' USR1
trap 'kill -TERM "$job"' TERM # cancelled: stop at a checkpoint, and stay stopped
"${launcher[@]}" eit-oed "$@" &
job=$!
# A signal ends `wait` early. The second one then gives the job's own status.
while wait "$job"; status=$?; kill -0 "$job" 2>/dev/null; do :; done
[ "$status" -le 128 ] || { wait "$job"; status=$?; }

if [ -n "$warned" ] && [ "$status" = 75 ]; then
    echo "Out of time at a checkpoint: requeueing."
    # The last task of an array has the array's own ID, which would requeue every task.
    task=${SLURM_ARRAY_TASK_ID:+${SLURM_ARRAY_JOB_ID:-}_$SLURM_ARRAY_TASK_ID}
    scontrol requeue "${task:-$SLURM_JOB_ID}"
fi
exit "$status"
