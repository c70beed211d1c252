#!/usr/bin/env bash
# Start a one-node Slurm in its own network namespace, and run the job files in slurm/ on it, unchanged.
# Needs root on Debian, and takes about eight minutes. With --openmpi, it uses that stack instead of the MPICH wheel.
set -euo pipefail
# shellcheck source=scripts/environment.sh
source "$(dirname "$0")/environment.sh"

if [[ ${1:-} != --inside ]]; then
    install_debian slurm-wlm munge iproute2
    if [[ ${1:-} == --openmpi ]]; then
        set_up_openmpi experiments
        export TVSTOKES_VENV=$ROOT/.venv-openmpi TVSTOKES_MPI=pmix
    else
        set_up_mpich experiments
    fi
    exec unshare --net "$0" --inside
fi

ip link set lo up
ip addr add 127.0.0.2/8 dev lo # name look-up fails with only the first address
cluster=$(mktemp -d)
work="$cluster/my data"
mkdir "$cluster/state" "$cluster/spool" "$work"
chmod 755 "$cluster"

stop() {
    local status=$?
    ((status == 0)) || tail -n 30 "$work"/*.out "$cluster"/*.log >&2 || true
    scancel --me 2>/dev/null || true
    for file in "$cluster"/*.pid; do
        kill "$(<"$file")" 2>/dev/null || true
    done
    sleep 2
    rm -rf "$cluster"
}
trap stop EXIT

export SLURM_CONF=$cluster/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=local
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$cluster/munge.sock,cred_expire=10
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation=$cluster/state
SlurmdSpoolDir=$cluster/spool
SlurmctldPidFile=$cluster/slurmctld.pid
SlurmdPidFile=$cluster/slurmd.pid
SlurmctldLogFile=$cluster/slurmctld.log
SlurmdLogFile=$cluster/slurmd.log
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=$(hostname -s) NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=debug Nodes=ALL Default=YES
CONF
mungekey --create --keyfile "$cluster/munge.key"
munged --key-file "$cluster/munge.key" --socket "$cluster/munge.sock" --pid-file "$cluster/munged.pid" \
    --log-file "$cluster/munged.log" --seed-file "$cluster/munged.seed"
slurmctld
slurmd

# Repeat a command until it succeeds, for at most ten minutes.
await() {
    for _ in {1..300}; do
        "$@" && return
        sleep 2
    done
    echo "gave up waiting for: $*" >&2
    return 1
}
node_is_idle() { [[ $(sinfo --noheader --format %T 2>/dev/null) == idle ]]; }
queue_is_empty() { [[ -z $(squeue --noheader) ]]; }
same_picture() {
    python - "$1" "$2" <<'PYTHON'
import sys

import h5py

a, b = (h5py.File(path)["denoised"][()] for path in sys.argv[1:])
print(f"{sys.argv[1]} differs from a plain run by {abs(a - b).max():.1e}")
sys.exit(not abs(a - b).max() < 1e-4)
PYTHON
}

await node_is_idle
# shellcheck source=slurm/site.sh
source "$ROOT/slurm/site.sh"
cd "$work"
PYTHONPATH=$ROOT/scripts python -c '
from common import save_noisy_photograph
for name, shape in ("big one", (2003, 2011)), ("a 1", (101, 103)), ("a 2", (107, 109)), ("a 3", (113, 127)):
    save_noisy_photograph(f"{name}.h5", shape)'

echo "== a job that runs into its time limit"
# The warning is due 300 s before the limit, so within a minute of the start. The iterations take longer than that.
long=(--tol 0 --max-iter 16000)
job=$(sbatch --parsable --nodes=1 --ntasks-per-node=2 --time=6 "$ROOT/slurm/denoise.sbatch" "big one.h5" "big out.h5" "${long[@]}")
await grep -qs requeueing "slurm-$job.out"
ls -l "big out.h5.checkpoint"
scontrol update JobId="$job" TimeLimit=20
await queue_is_empty
cat "slurm-$job.out"
grep -q "stopped by a signal" "slurm-$job.out"
grep -q "resuming step" "slurm-$job.out"
scontrol show job "$job" | grep -o "JobState=COMPLETED"
scontrol show job "$job" | grep -o "Restarts=[1-9]"
tvstokes denoise "big one.h5" plain.h5 --quiet "${long[@]}"
same_picture "big out.h5" plain.h5

echo "== an array job"
# Task 1 has two files and too little time for the second, so it requeues itself between them.
job=$(sbatch --parsable --array=1-2 --ntasks=2 --time=6 "$ROOT/slurm/array.sbatch" "array out" a*.h5 -- --variant irv2)
await queue_is_empty
grep requeueing "slurm-${job}_1.out"
for file in a*.h5; do
    tvstokes denoise "$file" plain.h5 --quiet --overwrite --variant irv2
    same_picture "array out/$file" plain.h5
done

echo "== the scaling study"
sbatch --wait --nodes=1 --ntasks-per-node=2 "$ROOT/slurm/scaling.sbatch" "scaling out" 2048 1024
cat "scaling out/scaling.md"
test -s "scaling out/scaling.png"
echo "All three job files ran."
