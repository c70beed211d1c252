# shellcheck shell=bash
# Source this in your login shell before `sbatch`. The job files source it again on the compute node.

TVSTOKES_ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
export TVSTOKES_ROOT

# ======================== SITE SETTINGS: the only lines to edit ========================
# module load python openmpi
# export SBATCH_ACCOUNT=your-project SBATCH_PARTITION=your-partition
# export HDF5_USE_FILE_LOCKING=FALSE     # on NFS or Lustre without locks
export TVSTOKES_VENV=${TVSTOKES_VENV:-$TVSTOKES_ROOT/.venv}
export TVSTOKES_MPI=${TVSTOKES_MPI:-pmi2}  # pmi2 for MPICH, pmix for Open MPI; see `srun --mpi=list`
export TVSTOKES_MOST_RESTARTS=${TVSTOKES_MOST_RESTARTS:-50}
# =======================================================================================

export PATH="$TVSTOKES_VENV/bin:$PATH"

# The bare job number of an array's last task would stand for the whole array.
TVSTOKES_JOB=${SLURM_ARRAY_JOB_ID:-${SLURM_JOB_ID:-}}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}

# Denoise $1 into $2 with any further options. If the time limit comes near, checkpoint and requeue the job.
tvstokes_job() {
    local status=0
    srun --mpi="$TVSTOKES_MPI" tvstokes denoise "$1" "$2" --checkpoint "$2.checkpoint" --resume "${@:3}" || status=$?
    # 138 is a rank that got the warning signal before Python could listen for it.
    ((status == 75 || status == 138)) || return "$status"
    tvstokes_requeue
}

tvstokes_requeue() {
    if ((${SLURM_RESTART_COUNT:-0} >= TVSTOKES_MOST_RESTARTS)); then
        echo "not requeued after $TVSTOKES_MOST_RESTARTS restarts; submit the job again to continue" >&2
    else
        echo "requeueing before the time limit" >&2
        scontrol requeue "$TVSTOKES_JOB"
    fi
    exit 75
}

# Whether the warning signal may have come already: 300 s before the limit, and Slurm may be 60 s early.
tvstokes_time_is_short() {
    local end
    end=$(date +%s -d "$(SLURM_TIME_FORMAT=standard squeue --noheader --format %e --jobs "$TVSTOKES_JOB")" 2>/dev/null) &&
        ((end - $(date +%s) < 360))
}
