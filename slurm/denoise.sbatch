#!/usr/bin/env bash
# One large image on several nodes. The job checkpoints and requeues itself before its time limit.
# The options are those of tvstokes denoise. Memory is left to you: sbatch takes no --mem beside a --mem-per-cpu here.
#
#   source slurm/site.sh
#   sbatch --nodes=2 --ntasks-per-node=32 --mem-per-cpu=2G slurm/denoise.sbatch INPUT OUTPUT [options]
#
#SBATCH --job-name=tvstokes
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -eo pipefail
# Slurm runs a copy of this file, and may pass no variables on. It does know where the original is.
original=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's|^ *Command=\(.*\)/slurm/[^/]*\.sbatch.*|\1|p' | head -n 1) || true
# shellcheck source=slurm/site.sh
source "${TVSTOKES_ROOT:-${original:?source slurm/site.sh before sbatch}}/slurm/site.sh"

tvstokes_job "${1:?give the input file}" "${2:?give the output file}" "${@:3}"
