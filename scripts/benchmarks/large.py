"""Real runs under --memory, beside ones of a tenth the size and `plan`.

Each large one is then made again with ten checkpoints, killed on the way, and resumed, which must give the same pixels.
It needs about 9 GB of disk, and a quarter of an hour on two cores.
"""

import argparse
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import zlib
from pathlib import Path

import h5py
import numpy as np

from toolkit import instruments
from toolkit.common import photograph, table
from toolkit.processes import ENVIRONMENT, MPIEXEC, rank_pids

CASES = {(30_000, 30_000): "512M", (1024, 1024, 1024): "1G"}
QUICK = {(3000, 3000): "300M", (150, 150, 150): "300M"}
COMMAND = sys.executable, "-m", "tvstokes_mpi"
SIGMA = 0.1 * 30_000  # in 16 bits


def truth(shape: tuple[int, ...], first: int, count: int, specimen: np.ndarray) -> np.ndarray:
    """Rows or slices of a picture or a specimen that is mirrored over the whole shape."""
    if len(shape) == 2:
        return 15_000 + 30_000 * photograph((count, shape[1]), first)
    spans = np.arange(first, first + count), np.arange(shape[1]), np.arange(shape[2])
    return 15_000 + 30_000 * specimen[np.ix_(*(span % len(specimen) for span in spans))]


def make(path: Path, shape: tuple[int, ...], specimen: np.ndarray) -> None:
    random, step = np.random.default_rng(0), max((1 << 22) * shape[0] // int(np.prod(shape)), 1)
    with h5py.File(path, "w") as file:
        image = file.create_dataset("image", shape, "u2")
        for first in range(0, shape[0], step):
            clean = truth(shape, first, min(step, shape[0] - first), specimen).astype("f4")
            image[first : first + step] = (clean + SIGMA * random.standard_normal(clean.shape, "f4")).clip(0, 65535)


def run(words: list[str], ranks: int, kill_after: float | None, checkpoint: Path) -> tuple[float, int, str]:
    """Seconds, the peak resident bytes of any process, and what was said."""
    began, command = time.monotonic(), [*([MPIEXEC, "-n", str(ranks)] if ranks > 1 else []), *COMMAND, *words]
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(command, env=ENVIRONMENT, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        if kill_after is not None:
            time.sleep(kill_after)
            while not checkpoint.exists() and time.monotonic() < began + 600:
                time.sleep(0.05)
            os.kill(rank_pids(process.pid)[-1], signal.SIGKILL)
        _, status, usage = os.wait4(process.pid, 0)
        log.seek(0)
        if (status != 0) != (kill_after is not None):
            sys.exit(f"{command} ended with {status}\n{log.read()}")
        return time.monotonic() - began, usage.ru_maxrss * 1024, log.read()


def fingerprint(path: Path) -> list[int]:
    with h5py.File(path) as file:
        return [zlib.crc32(each) for each in file["denoised"]]


def measure(shape: tuple[int, ...], memory: str, ranks: int, killed: bool, folder: Path, specimen: np.ndarray) -> list:
    source, target, state = folder / "in.h5", folder / "out.h5", folder / "state"
    make(source, shape, specimen)
    options = ["--memory", memory, "--output-dtype", "uint16", *["--volume"] * (len(shape) == 3)]
    planning = [*COMMAND, "plan", source, "--ranks", str(ranks), "--json", *options]
    plan = json.loads(subprocess.run(planning, capture_output=True, check=True).stdout)
    words = ["denoise", str(source), str(target), *options]
    seconds, peak, _ = run(words, ranks, None, state)
    interrupted = ""
    if killed:
        expected = fingerprint(target)
        target.unlink()
        words += ["--checkpoint", str(state), "--resume", "--checkpoint-every", str(seconds / 10)]
        first, second = (run(words, ranks, moment, state) for moment in (seconds / 3, None))
        assert "an earlier run has solved" in second[2] and fingerprint(target) == expected, second[2]
        interrupted, peak = f"{first[0] + second[0]:.0f}", max(peak, first[1], second[1])
    with h5py.File(target) as file:
        places = np.linspace(0, shape[0] - 1, 40).astype(int)
        error = np.sqrt(np.mean([(file["denoised"][n] - truth(shape, n, 1, specimen)[0]) ** 2 for n in places])) / SIGMA
    tiles = plan["tiles"] and f"{plan['tiles']['count']} of {' x '.join(map(str, plan['tiles']['shape']))}"
    memories = f"{peak / 2**20:.0f}", f"{plan['memory_per_rank'] / peak - 1:+.0%}"
    times = f"{seconds:.0f}", f"{plan['seconds'] / seconds - 1:+.0%}", f"{seconds / np.prod(shape) * 1e9:.0f}"
    return [" x ".join(map(str, shape)), memory, tiles, *memories, *times, interrupted, f"{error:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="at sizes that only show that it works")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--folder", type=Path, help="for the files; default: the temporary one")
    arguments = parser.parse_args()
    specimen, rows = np.pad(instruments.volume("tissue", (96, 96, 96), 1000), [(0, 96)] * 3, "symmetric"), []
    for shape, memory in (QUICK if arguments.quick else CASES).items():
        tenth = tuple(round(size / 10 ** (1 / len(shape))) for size in shape)
        for each in [shape] if arguments.quick else [tenth, shape]:
            folder = Path(tempfile.mkdtemp(dir=arguments.folder))
            try:
                rows.append(
                    measure(each, memory, arguments.ranks, each == shape and not arguments.quick, folder, specimen)
                )
            finally:
                shutil.rmtree(folder)
    memories, times = ["peak MiB a rank", "`plan` off by"], ["seconds", "`plan` off by", "ns a value"]
    columns = [*memories, *times, "seconds, killed and resumed", "error left, in sigma"]
    print(table(["uint16 image", "`--memory`", "tiles", *columns], rows))


if __name__ == "__main__":
    main()
