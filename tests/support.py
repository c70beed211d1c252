"""Images, launchers and independent references shared by the tests."""

import atexit
import functools
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import get_args

import h5py
import numpy as np
from scipy import ndimage, sparse

from tvstokes_mpi.options.keywords import Method

ROOT = Path(__file__).parent.parent
METHODS = get_args(Method)
TIMEOUT = 120
MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
ENVIRONMENT = os.environ | {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    "OMP_NUM_THREADS": "1",  # as the tests run side by side; those of threads say otherwise
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
}
COMMAND, FAULTY = (sys.executable, "-m", "tvstokes_mpi"), (sys.executable, ROOT / "tests/faults.py")
MAIN = ROOT / "tvstokes_mpi/__main__.py"
PAPER = {"delta": 0.15, "alpha": 10, "epsilon": 1e-3}


def start(*words, ranks=1, env=None, within=(), **keywords):
    command = [*within, *([MPIEXEC, "-n", ranks] if ranks > 1 else []), *words]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(list(map(str, command)), env=ENVIRONMENT | (env or {}), text=True, **pipes | keywords)


def finish(process, timeout=TIMEOUT):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        process.terminate()  # a launcher passes this on to its ranks
        try:
            process.wait(10)
        finally:
            process.kill()
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def execute(*words, status=0, timeout=TIMEOUT, **keywords):
    """Run a command to its end. A `status` of None accepts any."""
    result = finish(start(*words, **keywords), timeout)
    assert status in (None, result.returncode), f"status {result.returncode}\n{result.stdout}\n{result.stderr}"
    return result


def tvstokes(*words, **keywords):
    if can_be_forked(words, keywords):
        return execute(*forked_python(), MAIN, *words, **keywords)
    return execute(*COMMAND, *words, **keywords)


def with_fault(*words, **keywords):
    if can_be_forked(words, keywords):
        return execute(*forked_python(), FAULTY[1], *words, **keywords)
    return execute(*FAULTY, *words, **keywords)


def can_be_forked(words, keywords):
    """Not where limits, namespaces, the environment or the process's own memory matter."""
    is_plain = set(keywords) <= {"ranks", "cwd", "status", "timeout"}
    is_measured = "plan" not in words and any(str(word).startswith("--memory") for word in words)
    return is_plain and not is_measured


@functools.cache
def forked_python():
    """The command that runs a script in a fork of the server in `forked.py`, which this starts."""
    if h5py.get_config().mpi:  # importing it may start MPI, and a process cannot fork after that
        return (sys.executable,)
    folder = tempfile.TemporaryDirectory()
    address = f"{folder.name}/socket"
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(address)
        listener.listen()
        command = sys.executable, ROOT / "tests/forked.py", str(listener.fileno())
        server = subprocess.Popen(command, env=ENVIRONMENT, stdin=subprocess.PIPE, pass_fds=[listener.fileno()])
    atexit.register(folder.cleanup)
    atexit.register(server.communicate)
    return sys.executable, "-S", ROOT / "tests/stand_in.py", address


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it did not happen"
        time.sleep(0.02)


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def contents(path):
    """The bytes of a file, or those of all files below a folder, by their names."""
    if path.is_file():
        return path.read_bytes()
    return {str(each.relative_to(path)): each.read_bytes() for each in path.rglob("*") if each.is_file()}


def messages(result):
    """Our own lines, without the launcher's, and without the one that depends on which test came first."""
    return [line for line in result.stderr.splitlines() if line.startswith("tvstokes") and "compiling" not in line]


def clean_image(shape=(53, 67)):
    y, x = np.meshgrid(*(np.linspace(0, 1, size) for size in shape), indexing="ij")
    return 0.2 + 0.3 * x + 0.15 * np.sin(5 * y) + 0.25 * (np.hypot(y - 0.45, x - 0.55) < 0.3)


def noisy_image(shape=(53, 67), sigma=0.1, seed=0):
    return clean_image(shape) + np.random.default_rng(seed).normal(0, sigma, shape)


def counts(light, seed=0):
    return np.random.default_rng(seed).poisson(light)


def blurred_noise(shape, sigma, blur, seed=0):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), blur)
    return noise * sigma / noise.std()


def save(path, image, name="image", **keywords):
    with h5py.File(path, "w") as file:
        file.create_dataset(name, data=image, **keywords)
    return path


def load(path, name="denoised"):
    with h5py.File(path) as file:
        return file[name][()]


def header_of(checkpoint):
    with h5py.File(checkpoint) as file:
        return json.loads(file["header"][:].tobytes()) | {"format_version": file.attrs["format_version"]}


def psnr(a, b):
    return -10 * np.log10(np.mean((a - b) ** 2))


def gradient_matrix(shape):
    """The x differences on top of the y differences, for images flattened by rows."""

    def differences(size):
        return sparse.diags([np.r_[-np.ones(size - 1), 0], np.ones(size - 1)], [0, 1], shape=(size, size))

    height, width = shape
    along, across = (
        sparse.kron(sparse.eye(height), differences(width)),
        sparse.kron(differences(height), sparse.eye(width)),
    )
    return sparse.vstack([along, across]).tocsr()


def projection_matrix(shape):
    gradient = gradient_matrix(shape).toarray()
    return np.eye(len(gradient)) - gradient @ np.linalg.pinv(gradient.T @ gradient, rcond=1e-11) @ gradient.T


def noisy_tangents(d0):
    e = np.pad(d0, 1, mode="edge")
    return np.array([-(e[1:, 1:] - e[:-1, 1:]), e[1:, 1:] - e[1:, :-1]])


def reconstruction_data(variant, d0, tau, alpha, epsilon):
    """Step 2's `f`, and what is added to its minimiser."""
    if variant == "irv2":
        g = np.cumsum(tau[1][:-1, :-1], axis=1)
        return d0 - g, g
    n = np.array([tau[1][:-1, :-1], -tau[0][:-1, :-1]] if variant == "irv1" else [tau[1][:-1, 1:], -tau[0][1:, :-1]])
    xi = n / np.sqrt((n**2).sum(axis=0) + epsilon)
    return d0 + (gradient_matrix(d0.shape).T @ xi.ravel()).reshape(d0.shape) / alpha, 0
