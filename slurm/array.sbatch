#!/usr/bin/env bash
# Many files, dealt out to the tasks of an array. Each result has its input's name, in FOLDER; a JPEG's ends in
# .png. Results that exist are kept, so the job can be submitted again. The array's indices must be evenly spaced.
#
#   source slurm/site.sh
#   sbatch --array=0-9 --mem-per-cpu=2G slurm/array.sbatch FOLDER INPUT... [-- options of tvstokes batch]
#
#SBATCH --job-name=tvstokes-array
#SBATCH --array=0-9
#SBATCH --nodes=1
#SBATCH --ntasks=4
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -eo pipefail
# Slurm runs a copy of this file, and may pass no variables on. It does know where the original is.
original=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's|^ *Command=\(.*\)/slurm/[^/]*\.sbatch.*|\1|p' | head -n 1) || true
# shellcheck source=slurm/site.sh
source "${TVSTOKES_ROOT:-${original:?source slurm/site.sh before sbatch}}/slurm/site.sh"

tasks=${SLURM_ARRAY_TASK_COUNT:-1} step=${SLURM_ARRAY_TASK_STEP:-1} own=$((SLURM_ARRAY_TASK_ID - SLURM_ARRAY_TASK_MIN))
if ((own % step || (tasks - 1) * step != SLURM_ARRAY_TASK_MAX - SLURM_ARRAY_TASK_MIN)); then
    echo "the indices of --array must be evenly spaced, such as 0-9, or some files would go to no task" >&2
    exit 2
fi

folder=${1:?give the folder for the results}
shift
inputs=()
while (($#)) && [[ $1 != -- ]]; do
    inputs+=("${1/#-/./-}") # or it would be taken for an option
    shift
done
((${#inputs[@]})) || exit 0
tvstokes_command batch "${inputs[@]}" --into "$folder" --part "$((own / step + 1))/$tasks" --resume "${@:2}"
