#!/usr/bin/env bash
# Run a command on the login node of a private Slurm with the nodes alpha and beta:  cluster.sh srun -N 2 hostname
# Each node has its own network, host name and shared memory, and its own disk at $CLUSTER/local.
# All nodes see $CLUSTER/shared. Where gluster.sh works, each does so as a client of GlusterFS with its own caches.
# Needs root, and Debian's slurm-wlm, munge and iproute2. Nothing of it can be reached from outside, or outlives it.
set -euo pipefail

if [[ ${1:-} != --isolated ]]; then
    exec unshare --net --uts --mount --pid --fork --kill-child --mount-proc "$0" --isolated "$@"
fi
shift

CLUSTER=$(mktemp -d)
export CLUSTER SLURM_CONF=$CLUSTER/slurm.conf
trap 'umount --lazy "$CLUSTER"; rmdir "$CLUSTER"' EXIT
mount -t tmpfs -o mode=755 tmpfs "$CLUSTER"
mkdir "$CLUSTER"/{local,shared,state,sysfs}
declare -A address=([login]=192.168.90.1 [alpha]=192.168.90.2 [beta]=192.168.90.3)

{
    echo 127.0.0.1 localhost
    for host in "${!address[@]}"; do echo "${address[$host]} $host"; done
} >"$CLUSTER/hosts"
mount --bind "$CLUSTER/hosts" /etc/hosts
hostname login
ip link set lo up
ip link add switch up type bridge
ip address add "${address[login]}/24" dev switch

GLUSTER=$(dirname "$0")/gluster.sh
if "$GLUSTER" check; then
    "$GLUSTER" serve "$CLUSTER/server"
else
    echo "The nodes share a local folder, as GlusterFS cannot be mounted here." >&2
    GLUSTER=true
fi
export GLUSTER

cat >"$SLURM_CONF" <<CONF
ClusterName=trial
SlurmctldHost=login
SlurmUser=root
# A requeued job waits until its credential has expired.
AuthInfo=socket=$CLUSTER/munge.socket,cred_expire=10
StateSaveLocation=$CLUSTER/state
SlurmctldPidFile=$CLUSTER/login.pid
SlurmctldLogFile=$CLUSTER/login.log
SlurmdSpoolDir=$CLUSTER/%n.spool
SlurmdPidFile=$CLUSTER/%n.pid
SlurmdLogFile=$CLUSTER/%n.log
TmpFS=$CLUSTER/local
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=500
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName=alpha,beta CPUs=4 RealMemory=16000
PartitionName=all Nodes=ALL Default=YES
CONF
mungekey --create --keyfile "$CLUSTER/munge.key"
(cd "$CLUSTER" && munged --key-file "$PWD/munge.key" --socket "$PWD/munge.socket" --pid-file "$PWD/munge.pid" \
    --log-file "$PWD/munge.log" --seed-file "$PWD/munge.seed")
slurmctld

# Runs in the node's own namespaces. $1 is its name, and $2 its address.
boot() {
    hostname "$1"
    ip link add eth0 type veth peer name "to-$1" netns 1
    ip address add "$2/24" dev eth0
    ip link set eth0 up
    ip link set lo up
    # MPI libraries list the network's devices from /sys, where slurmd also needs the cgroups to stay.
    mount -t sysfs sysfs "$CLUSTER/sysfs"
    mount --bind "$CLUSTER/sysfs/class/net" /sys/class/net
    mount --bind "$CLUSTER/sysfs/devices/virtual/net" /sys/devices/virtual/net
    mount -t tmpfs tmpfs /dev/shm
    mount -t tmpfs tmpfs "$CLUSTER/local"
    mkdir "$CLUSTER/$1.spool"
    nsenter --target 1 --net ip link set "to-$1" master switch up
    "$GLUSTER" mount login "$CLUSTER/shared"
    slurmd -N "$1"
}
export -f boot
for node in alpha beta; do
    unshare --net --uts --ipc --mount bash -ec 'boot "$@"' - "$node" "${address[$node]}"
done
CACHE_SECONDS=0 "$GLUSTER" mount login "$CLUSTER/shared" # the command watches the nodes' work from here

until [[ $(sinfo --noheader --format %T 2>/dev/null) == idle ]]; do
    ((SECONDS < 60)) || { tail "$CLUSTER"/*.log >&2 && exit 1; }
    sleep 0.5
done
"$@"
