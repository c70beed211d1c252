#!/usr/bin/env bash
# Set up and run all tests, on the MPICH wheel. Arguments go to pytest.
# With --openmpi first, run those that start MPI jobs on Debian's Open MPI and a parallel h5py instead.
# With --newest first, run a quick part of them on the newest Python that this machine has.
set -euo pipefail
# shellcheck source=scripts/environment.sh
source "$(dirname "$0")/environment.sh"
cd "$ROOT"
unset PYTHONDONTWRITEBYTECODE # or each of the thousands of processes would compile the package anew

if [[ ${1:-} == --openmpi ]]; then
    set_up_openmpi test
    exec python -m pytest -n 2 --dist worksteal -m launch "${@:2}"
fi
if [[ ${1:-} == --newest ]]; then
    set_up_newest test
    python --version
    exec python -m pytest -n 2 --dist worksteal -m quick "${@:2}"
fi
set_up_mpich test
exec python -m pytest -n 2 --dist worksteal "$@"
