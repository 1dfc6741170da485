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
if [ "${1:-}" = --task ]; then
    job=$2 && shift 2
    study=${*:SLURM_ARRAY_TASK_ID+1:1}
    exec "$job" design "$study" --out "$1/$(basename "$study" .toml)"
fi
[ $# -ge 2 ] || { echo "Usage: $0 FOLDER STUDY..." >&2 && exit 2; }
twice=$(for study in "${@:2}"; do basename "$study" .toml; done | sort | uniq -d)
[ -z "$twice" ] || { echo "Two studies would share the folder $1/$twice. Rename one." >&2 && exit 2; }
# Slurm runs a copy of this file elsewhere, and perhaps without this environment. So the job
# script's place is passed on as an argument.
exec sbatch --array="1-$(($# - 1))" "$0" --task "$(dirname "$(readlink -f "$0")")/slurm-job.sh" "$@"
