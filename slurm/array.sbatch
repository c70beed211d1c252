#!/usr/bin/env bash
# Many files, dealt out to the tasks of an array. Each result has its input's name, in FOLDER; a JPEG's ends in
# .png. Results that exist are kept, so the job can be submitted again. The array's indices must be evenly spaced.
#
#   source slurm/site.sh
#   sbatch --array=0-9 --mem-per-cpu=2G slurm/array.sbatch FOLDER INPUT... [-- options of tvstokes denoise]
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
inputs=() outputs=()
declare -A taken
while (($#)) && [[ $1 != -- ]]; do
    name=$(basename -- "$(realpath --no-symlinks --canonicalize-missing -- "$1")")
    [[ ! -d $1 && ${name,,} =~ \.jpe?g$ ]] && name=${name%.*}.png
    if [[ ${taken[$name]:-} || $1 -ef $folder/$name ]]; then
        echo "the result of $1 would be $folder/$name, which is an input or another input's result" >&2
        exit 2
    fi
    taken[$name]=1
    [[ -d $1 ]] && name+=/ # a folder gives a folder, even with a dot in its name
    inputs+=("$1") outputs+=("$folder/$name")
    shift
done
mkdir -p "$folder"

status=0 started=0
for ((n = own / step; n < ${#inputs[@]}; n += tasks)); do
    [[ -e ${outputs[n]} ]] && continue
    # A signal that came between two files reached nobody.
    ((started++)) && tvstokes_time_is_short && tvstokes_requeue
    tvstokes_job "${inputs[n]}" "${outputs[n]}" "${@:2}" || status=$?
done
exit "$status"
