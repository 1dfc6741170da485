#!/usr/bin/env bash
# A Slurm job that stops at a checkpoint before its time limit, and requeues itself until done.
#     sbatch scripts/slurm-job.sh design study.toml --out runs/study
# Submit it from the checkout after scripts/setup, or with eit-oed on PATH, in a folder that all
# nodes share. Do not give --force, which would start afresh each time.
# EIT_OED_LAUNCHER replaces mpiexec, as in "srun --mpi=pmi2".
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

# The run is asked to stop by a file that all nodes see. Launchers do not all pass signals on: srun
# turns SIGTERM into a kill, and mpiexec may end its helpers on the other nodes.
export EIT_OED_STOP_FILE=$PWD/.eit-oed-stop-${SLURM_JOB_ID:-$$}
rm -f "$EIT_OED_STOP_FILE"
trap 'rm -f "$EIT_OED_STOP_FILE"' EXIT
warned= cancelled=
trap 'warned=1; touch "$EIT_OED_STOP_FILE"' USR1
trap 'cancelled=1; touch "$EIT_OED_STOP_FILE"' TERM
"${launcher[@]}" eit-oed "$@" &
job=$!
# A signal ends `wait` early. The second one then gives the job's own status.
while wait "$job"; status=$?; kill -0 "$job" 2>/dev/null; do :; done
[ "$status" -le 128 ] || { wait "$job"; status=$?; }

if [ -n "$cancelled" ]; then
    exit "$status"
elif [ -n "$warned" ] && [ "$status" = 75 ]; then
    echo "Out of time at a checkpoint: requeueing."
elif [ "$status" != 0 ] && ! timeout 60 srun --overlap --ntasks-per-node=1 --ntasks="${SLURM_JOB_NUM_NODES:-1}" true &&
    [ "${SLURM_RESTART_COUNT:-0}" -lt 100 ]; then
    # The run may fail over a lost node before Slurm notices that.
    echo "A node does not answer: requeueing."
else
    exit "$status"
fi
# The last task of an array has the array's own ID, which would requeue every task.
task=${SLURM_ARRAY_TASK_ID:+${SLURM_ARRAY_JOB_ID:-}_$SLURM_ARRAY_TASK_ID}
scontrol requeue "${task:-$SLURM_JOB_ID}"
exit "$status"
