#!/usr/bin/env bash
# Many files, dealt out to the tasks of an array. Each result has its input's name, in FOLDER; a JPEG's ends in
# .png. Results that exist are kept, so the job can be submitted again. The array's indices must be consecutive.
#
#   source slurm/site.sh
#   sbatch --array=0-9 slurm/array.sbatch FOLDER INPUT... [-- options of tvstokes denoise]
#
#SBATCH --job-name=tvstokes-array
#SBATCH --array=0-9
#SBATCH --nodes=1
#SBATCH --ntasks=4
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -eo pipefail
# shellcheck source=slurm/site.sh
source "${TVSTOKES_ROOT:?source slurm/site.sh before sbatch}/slurm/site.sh"

folder=${1:?give the folder for the results}
shift
inputs=() outputs=()
declare -A taken
while (($#)) && [[ $1 != -- ]]; do
    name=${1##*/}
    [[ ${name,,} =~ \.jpe?g$ ]] && name=${name%.*}.png
    if [[ ${taken[$name]:-} || $1 -ef $folder/$name ]]; then
        echo "the result of $1 would be $folder/$name, which is an input or another input's result" >&2
        exit 2
    fi
    taken[$name]=1
    inputs+=("$1") outputs+=("$folder/$name")
    shift
done
mkdir -p "$folder"

status=0 started=0
for ((n = SLURM_ARRAY_TASK_ID - SLURM_ARRAY_TASK_MIN; n < ${#inputs[@]}; n += SLURM_ARRAY_TASK_COUNT)); do
    [[ -e ${outputs[n]} ]] && continue
    # A signal that came between two files reached nobody.
    ((started++)) && tvstokes_time_is_short && tvstokes_requeue
    tvstokes_job "${inputs[n]}" "${outputs[n]}" "${@:2}" || status=$?
done
exit "$status"
