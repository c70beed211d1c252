# shellcheck shell=bash
# Sourced by the other scripts: makes a virtual environment in the checkout, installs into it and activates it.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
unset PYTHONDONTWRITEBYTECODE # so that what is used gets compiled once; pip would take minutes to compile it all

activate() {
    [[ -x $1/bin/pip ]] || "${PYTHON:-python3}" -m venv "$1"
    export PATH="$1/bin:$PATH"
}

# The MPICH wheel with ordinary h5py. Takes the extras to install.
set_up_mpich() {
    activate "$ROOT/.venv"
    pip install --quiet --no-compile --editable "${ROOT}[mpich,$1]"
}

# The same on the newest Python that this machine has, on the PATH or in pyenv. That gets the newest libraries too.
set_up_newest() {
    local python
    python=$(
        for each in $(compgen -c python3. | grep -x 'python3\.[0-9]*') "$(pyenv root 2>/dev/null)"/versions/3.*/bin/python3; do
            "$each" -c 'import ensurepip, sys; print(sys.version_info[1], sys.executable)' 2>/dev/null || true
        done | sort --numeric-sort | tail -n 1
    )
    PYTHON=${python#* } activate "$ROOT/.venv-newest"
    pip install --quiet --no-compile --editable "${ROOT}[mpich,$1]"
}

# Debian's Open MPI with a parallel h5py built against it. Takes the extras to install.
set_up_openmpi() {
    local packages=(gcc pkg-config libhdf5-openmpi-dev openmpi-bin)
    install_debian "${packages[@]}"
    activate "$ROOT/.venv-openmpi"
    ln -sf /usr/bin/mpiexec.openmpi "$ROOT/.venv-openmpi/bin/mpiexec" # whatever other launcher is on the PATH
    if ! python -c 'import h5py, sys; sys.exit(not h5py.get_config().mpi)' 2>/dev/null; then
        pip install --quiet --no-compile --upgrade mpi4py numpy cython pkgconfig packaging setuptools
        CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi CFLAGS="-O0 -g0" pip install --quiet \
            --force-reinstall --no-deps --no-cache-dir --no-build-isolation --no-binary h5py h5py
    fi
    pip install --quiet --no-compile --editable "${ROOT}[$1]"
    python -c 'import h5py, sys; sys.exit(None if h5py.get_config().mpi else "h5py is not parallel")'
}

install_debian() {
    local sudo=()
    [[ $(dpkg-query --show --showformat '${db:Status-Status}\n' "$@" 2>/dev/null | grep -cx installed) == "$#" ]] && return
    ((EUID == 0)) || sudo=(sudo)
    "${sudo[@]}" apt-get update --quiet=2
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install --quiet=2 --yes --no-install-recommends "$@"
}
