#!/usr/bin/env bash
# Strong and weak scaling on 1, 2, 4, ... ranks, up to the allocation. Writes a table and a plot into FOLDER.
# Strong scaling keeps an image of SIDE squared; weak scaling gives each rank BLOCK squared. Needs the extra
# `experiments`.
#
#   source slurm/site.sh
#   sbatch --nodes=4 --ntasks-per-node=32 --mem=0 slurm/scaling.sbatch FOLDER [SIDE [BLOCK]]
#
#SBATCH --job-name=tvstokes-scaling
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --exclusive
#SBATCH --time=01:00:00
set -eo pipefail
# Slurm runs a copy of this file, and may pass no variables on. It does know where the original is.
original=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's|^ *Command=\(.*\)/slurm/[^/]*\.sbatch.*|\1|p' | head -n 1) || true
# shellcheck source=slurm/site.sh
source "${TVSTOKES_ROOT:-${original:?source slurm/site.sh before sbatch}}/slurm/site.sh"

folder=${1:?give the folder for the results}
runs=$folder/runs-$SLURM_JOB_ID.jsonl
tasks=$(tvstokes_srun --mpi=none echo | wc -l) # not every Slurm sets SLURM_NTASKS
per_node=$(((tasks + SLURM_JOB_NUM_NODES - 1) / SLURM_JOB_NUM_NODES))
mkdir -p "$folder"

for ((ranks = 1; ranks <= tasks; ranks *= 2)); do
    measure=(tvstokes_srun --ntasks="$ranks" --nodes=$(((ranks + per_node - 1) / per_node)))
    measure+=(python "$TVSTOKES_ROOT/scripts/scaling.py" measure --append "$runs")
    "${measure[@]}" strong "${2:-20000}"
    "${measure[@]}" weak "${3:-3125}"
done
python "$TVSTOKES_ROOT/scripts/scaling.py" table "$runs" --out "$folder"
