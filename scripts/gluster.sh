#!/usr/bin/env bash
# A private GlusterFS, whose clients trust names, sizes and times for 30 s or $CACHE_SECONDS, as those of NFS do.
#
#   gluster.sh run COMMAND...       run a command beside two clients, mounted at $CLIENTS/a and $CLIENTS/b
#   gluster.sh serve FOLDER         within private namespaces: serve from FOLDER, under this host's name
#   gluster.sh mount HOST FOLDER    mount what that host serves, as a client with its own caches
#   gluster.sh check                succeed if this machine can do all that
#
# Needs root, and Debian's glusterfs-server, fuse3 and iproute2. With `run`, nothing can be reached from outside or
# outlives the command. $GLUSTER_SIZE limits the disk, which is in memory, and the command finds it at $CLIENTS/server.
set -euo pipefail

isolated=(unshare --net --uts --mount --pid --fork --kill-child --mount-proc)

serve() {
    mkdir -p "$1" /var/lib/glusterd /var/log/glusterfs
    mount -t tmpfs -o "size=${GLUSTER_SIZE:-50%}" tmpfs "$1"
    for private in /var/lib/glusterd /var/log/glusterfs /run; do
        mount -t tmpfs tmpfs "$private"
    done
    glusterd
    gluster --mode=script volume create shared "$(hostname):$1/brick" force >/dev/null
    gluster --mode=script volume set shared storage.reserve 0 >/dev/null # or a disk stays full for some seconds
    gluster --mode=script volume start shared >/dev/null
}

mount_client() {
    mkdir -p "$2"
    local seconds=${CACHE_SECONDS:-30}
    glusterfs --volfile-server="$1" --volfile-id=shared \
        --entry-timeout="$seconds" --negative-timeout="$seconds" --attribute-timeout="$seconds" "$2"
}

run_beside_two_clients() {
    CLIENTS=$(mktemp -d)
    export CLIENTS
    trap 'umount --lazy "$CLIENTS"; rmdir "$CLIENTS"' EXIT
    mount -t tmpfs tmpfs "$CLIENTS"
    hostname files
    ip link set lo up
    ip address add 192.168.91.1/32 dev lo # GlusterFS refuses to serve from 127.0.0.1
    ip link add spare type bridge # Open MPI does not start with a loopback interface alone
    ip address add 192.168.92.1/24 dev spare
    ip link set spare up
    printf '%s\n' "127.0.0.1 localhost" "192.168.91.1 files" >"$CLIENTS/hosts"
    mount --bind "$CLIENTS/hosts" /etc/hosts
    serve "$CLIENTS/server"
    mount_client files "$CLIENTS/a"
    mount_client files "$CLIENTS/b"
    "$@"
}

case ${1:-} in
run) exec "${isolated[@]}" "$0" run-isolated "${@:2}" ;;
run-isolated) run_beside_two_clients "${@:2}" ;;
serve) serve "$2" ;;
mount) mount_client "$2" "$3" ;;
check) command -v glusterd >/dev/null && [[ -w /dev/fuse ]] && "${isolated[@]}" true 2>/dev/null ;;
*) sed -n '2,10s/^# \?//p' "$0" >&2 && exit 2 ;;
esac
