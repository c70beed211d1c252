"""`tvstokes doctor`: each finding is a verdict, what was seen, and what to do about it."""

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from tvstokes_mpi.cli.threads import default_workers, threads_asked_for
from tvstokes_mpi.errors import InputError
from tvstokes_mpi.parallel import launcher

_TRIAL = "from mpi4py import MPI; print('size', MPI.COMM_WORLD.Get_size())"
_TRIAL_SECONDS = 30
_OPTIONAL = {
    "tifffile": "tifffile",
    "imagecodecs": "imagecodecs",
    "PIL": "pillow",
    "matplotlib": "matplotlib",
    "hdf5plugin": "hdf5plugin",
    "zarr": "zarr",
    "mrcfile": "mrcfile",
    "isal": "isal",
}


class Finding(NamedTuple):
    """One line of the doctor's findings."""

    verdict: str  # ok, note or PROBLEM
    seen: str
    advice: str = ""


def doctor() -> int:
    """Print the findings. The exit status is 1 if any is a problem."""
    findings = {
        "launcher": _launcher(),
        "MPI library": _library(),
        "HDF5": _hdf5(),
        "threads": _threads(),
        "JIT cache": _cache(),
        "optional": _optional(),
    }
    if launcher.speaks():
        for topic, (verdict, seen, advice) in findings.items():
            print(f"{verdict:9}{topic:13}{seen}" + (f"\n{'':22}-> {advice}" if advice else ""), flush=True)
    launcher.wait_for_speaker()
    return int(any(finding.verdict == "PROBLEM" for finding in findings.values()))


def _library() -> Finding:
    try:
        return Finding("ok", launcher.library())
    except InputError:
        return Finding("note", "none found, so runs are limited to one process", launcher.NO_LIBRARY)


def _launcher() -> Finding:
    if launcher.launched():
        try:
            return Finding("ok", f"it started {launcher.world().Get_size()} ranks that see each other")
        except InputError as error:
            return Finding("PROBLEM", "the processes do not form one job", str(error))
    own = shutil.which("mpiexec", path=Path(sys.executable).parent)
    found = shutil.which("mpiexec") or own
    if found is None:
        return Finding("note", "no mpiexec on the PATH", "under Slurm, check with: srun -n 2 tvstokes doctor")
    if _starts_two_ranks(found):
        return Finding("ok", f"{found} starts ranks that see each other")
    advice = "use the one of the MPI library below"
    if own and own != found:
        advice = f"call {own}, or activate its environment"
    return Finding("PROBLEM", f"{found} could not start two ranks that see each other", advice)


def _starts_two_ranks(mpiexec: str) -> bool:
    # Open MPI would otherwise refuse this trial for reasons that are no mismatch.
    allowances = ("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "OMPI_MCA_rmaps_base_oversubscribe")
    command, environment = (
        [mpiexec, "-n", "2", sys.executable, "-c", _TRIAL],
        os.environ | dict.fromkeys(allowances, "1"),
    )
    try:
        trial = subprocess.run(
            command, env=environment, input="", capture_output=True, text=True, timeout=_TRIAL_SECONDS
        )
    except (OSError, subprocess.TimeoutExpired):
        return False
    return trial.returncode == 0 and "1" not in trial.stdout


def _hdf5() -> Finding:
    import h5py

    versions = f"h5py {h5py.__version__} on HDF5 {h5py.version.hdf5_version}"
    if h5py.get_config().mpi:
        return Finding("ok", f"{versions}, parallel: ranks write through its mpio driver")
    return Finding(
        "ok", f"{versions}, not parallel: ranks write through MPI-IO", "nothing to do; a parallel h5py is optional"
    )


def _threads() -> Finding:
    workers = default_workers()
    if workers > 1 and threads_asked_for():
        seen = f"{workers} a rank, from OMP_NUM_THREADS={os.environ['OMP_NUM_THREADS']}"
        return Finding("note", seen, "see that the ranks on a node have that many cores each")
    return Finding("ok", f"{workers} a rank")


def _cache() -> Finding:
    from tvstokes_mpi.kernels.sweeps import sweep

    if sweep.stats.cache_path:
        return Finding("ok", f"{sweep.stats.cache_path} can be written")
    return Finding(
        "note", "no folder can be written, so every run compiles", "set NUMBA_CACHE_DIR to a writable folder"
    )


def _optional() -> Finding:
    missing = [package for module, package in _OPTIONAL.items() if find_spec(module) is None]
    if not missing:
        return Finding("ok", "the libraries for all formats and for previews are installed")
    return Finding(
        "note",
        f"missing: {', '.join(missing)}",
        f"for more formats, or for previews: pip install {' '.join(missing)}",
    )
