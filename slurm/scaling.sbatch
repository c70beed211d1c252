#!/usr/bin/env bash
# Strong and weak scaling on 1, 2, 4, ... ranks, up to the allocation. Writes a table and a plot into FOLDER.
# Strong scaling keeps an image of SIDE squared; weak scaling gives each rank BLOCK squared. Needs the extra
# `experiments`.
#
#   source slurm/site.sh
#   sbatch --nodes=4 --ntasks-per-node=32 slurm/scaling.sbatch FOLDER [SIDE [BLOCK]]
#
#SBATCH --job-name=tvstokes-scaling
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=01:00:00
set -eo pipefail
# shellcheck source=slurm/site.sh
source "${TVSTOKES_ROOT:?source slurm/site.sh before sbatch}/slurm/site.sh"

folder=${1:?give the folder for the results}
runs=$folder/runs-$SLURM_JOB_ID.jsonl
per_node=$(((SLURM_NTASKS + SLURM_JOB_NUM_NODES - 1) / SLURM_JOB_NUM_NODES))
mkdir -p "$folder"

for ((ranks = 1; ranks <= SLURM_NTASKS; ranks *= 2)); do
    launch=(srun --mpi="$TVSTOKES_MPI" --ntasks="$ranks" --nodes=$(((ranks + per_node - 1) / per_node)))
    "${launch[@]}" python "$TVSTOKES_ROOT/scripts/scaling.py" measure strong "${2:-20000}" >>"$runs"
    "${launch[@]}" python "$TVSTOKES_ROOT/scripts/scaling.py" measure weak "${3:-3125}" >>"$runs"
done
python "$TVSTOKES_ROOT/scripts/scaling.py" table "$runs" --out "$folder"
