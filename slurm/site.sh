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
if [[ -d $TVSTOKES_VENV/lib/mpich ]]; then
    # The MPICH wheel's UCX addresses can overflow Slurm's PMI messages, which fails some starts on several nodes.
    export MPIR_CVAR_CH4_NETMOD=${MPIR_CVAR_CH4_NETMOD:-ofi} FI_PROVIDER=${FI_PROVIDER:-tcp}
fi

# The bare job number of an array's last task would stand for the whole array.
TVSTOKES_JOB=${SLURM_ARRAY_JOB_ID:-${SLURM_JOB_ID:-}}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}

# When one rank dies the others must too, or they would wait for it until the time limit.
# From Slurm 22.05 on, srun does not take --cpus-per-task over from the job.
tvstokes_srun() {
    srun --mpi="$TVSTOKES_MPI" --kill-on-bad-exit=1 --export=ALL \
        ${SLURM_CPUS_PER_TASK:+--cpus-per-task="$SLURM_CPUS_PER_TASK"} "$@"
}

# Copy messages to standard error, and print the exit status that the command's last one stands for.
tvstokes_verdict() {
    local line verdict=''
    while IFS= read -r line || [[ $line ]]; do
        printf '%s\n' "$line" >&2
        case $line in
        *"tvstokes: stopped by a signal"*) verdict=75 ;;
        *"tvstokes: error: "*) verdict=2 ;;
        esac
    done
    echo "$verdict"
}

# Denoise $1 into $2 with any further options. If the time limit comes near, checkpoint and requeue the job.
tvstokes_job() {
    tvstokes_command denoise "$1" "$2" --checkpoint "${2%/}.checkpoint" --resume "${@:3}"
}

# Run a command of tvstokes that stops cleanly on a signal, and requeue the job if it does.
tvstokes_command() {
    local status=0 verdict
    # Once one rank has left with 75 or 2, srun kills any that are slower and reports that instead.
    {
        verdict=$(
            set -o pipefail
            tvstokes_srun tvstokes "$@" 2>&1 >&3 | tvstokes_verdict
        ) || status=${verdict:-$?}
    } 3>&1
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
