#!/usr/bin/env bash
# One large image on several nodes. The job checkpoints and requeues itself before its time limit.
#
#   source slurm/site.sh
#   sbatch --nodes=2 --ntasks-per-node=32 slurm/denoise.sbatch INPUT OUTPUT [options of tvstokes denoise]
#
#SBATCH --job-name=tvstokes
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -eo pipefail
# shellcheck source=slurm/site.sh
source "${TVSTOKES_ROOT:?source slurm/site.sh before sbatch}/slurm/site.sh"

tvstokes_job "${1:?give the input file}" "${2:?give the output file}" "${@:3}"
