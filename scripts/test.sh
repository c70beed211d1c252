#!/usr/bin/env bash
# Set up and run the tests, on the MPICH wheel. Arguments go to pytest. One of these may come first:
#   --all      also run those that are marked `slow`
#   --openmpi  run those that start MPI jobs, on Debian's Open MPI with a parallel h5py
#   --newest   run a quick part on the newest Python that this machine has
set -euo pipefail
# shellcheck source=scripts/environment.sh
source "$(dirname "$0")/environment.sh"
cd "$ROOT"

case ${1:-} in
--all)
    set_up_mpich test
    marks=""
    shift
    ;;
--openmpi)
    set_up_openmpi test
    marks="launch"
    shift
    ;;
--newest)
    set_up_newest test
    python --version
    marks="quick"
    shift
    ;;
*)
    set_up_mpich test
    marks="not slow"
    ;;
esac
exec python -m pytest -n 2 --dist worksteal -m "$marks" "$@"
