#!/usr/bin/env bash
# Submits one array, with a self-requeueing design for each study. Results go to FOLDER/STUDY.
#     scripts/slurm-array.sh FOLDER STUDY...
# Slurm reads further options from variables such as SBATCH_PARTITION and SBATCH_TIMELIMIT.
#SBATCH --job-name=eit-oed
#SBATCH --ntasks=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
if [ -n "${EIT_OED_JOB:-}" ]; then
    study=${*:SLURM_ARRAY_TASK_ID+1:1}
    exec "$EIT_OED_JOB" design "$study" --out "$1/$(basename "$study" .toml)"
fi
[ $# -ge 2 ] || { echo "Usage: $0 FOLDER STUDY..." >&2 && exit 2; }
# Slurm runs a copy of this file elsewhere, so the job script's place is passed on.
EIT_OED_JOB=$(dirname "$(readlink -f "$0")")/slurm-job.sh exec sbatch --array="1-$(($# - 1))" "$0" "$@"
