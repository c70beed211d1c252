"""Strike runs with a fault at a random moment, repeat each command until it ends, and check what it published.

A fault is a kill of one rank or of all, a limit on the size of one rank's files, or a full disk. It comes from outside.
A quarter of the faults fall at a time drawn from the whole length of a run. Starting up takes most of that, so the rest
wait until some work is saved, and fall at a time drawn from what is left.

With --network, the ranks are two clients of a GlusterFS, which cache for 30 s, and swap places for the second attempt.

Needs mount namespaces and the extra `test`. Exits with 1 if any run went wrong.
"""

import argparse
import json
import os
import random
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import tifffile
import zarr
from PIL import Image

from toolkit.common import save_noisy_photograph, table
from toolkit.processes import ENVIRONMENT, MPIEXEC, family, rank_pids

FAULTS = ("kill of a rank", "kill of the job", "failed write", "full disk")
READERS = {
    ".h5": lambda path: h5py.File(path, locking=False)["denoised"][()],
    ".tif": tifffile.imread,
    ".npy": np.load,
    ".mrc": mrcfile.read,
    ".zarr": zarr.load,
    "": lambda folder: np.array([tifffile.imread(path) for path in sorted(folder.iterdir())]),
}
EARLY_SHARE = 0.25
DISK_SIZE = "180m"
PATIENCE = 60  # seconds, after which a run has hung


@dataclass(frozen=True)
class Job:
    source: str
    target: str
    ranks: int
    options: tuple[str, ...] = ()


@dataclass(frozen=True)
class Sound:
    """What a job does without a fault: its result, its length, and the time from its first saved work to its output."""

    image: np.ndarray
    seconds: float
    seconds_with_work: float


@dataclass(frozen=True)
class Disk:
    """A small disk. Its files lie in `store`, and each of two ranks reaches them through one of the `views`."""

    store: Path
    views: tuple[Path, Path]
    filler: Path


@dataclass(frozen=True)
class Run:
    """A job in the folder of that `name` on a disk."""

    job: Job
    disk: Disk
    name: str

    @property
    def folder(self) -> Path:
        """As it truly is, through no client's cache."""
        return self.disk.store / self.name


SAVING = ("--checkpoint", "state", "--resume", "--checkpoint-every", "0.1")
EXTRAS = ("--report", "report.json", "--preview", "look.png")
STACK = ("--stack-axis", "0")
JOBS = [
    Job("image.npy", "out.h5", 2, SAVING + EXTRAS),
    Job("image.npy", "out.h5", 2, ("--grid", "1x2", "--compression", "gzip")),
    Job("image.npy", "out.tif", 1, SAVING),
    Job("image.npy", "out.npy", 2, ("--grid", "1x2", *SAVING)),
    Job("stack.npy", "out.h5", 2, STACK + SAVING),
    Job("stack.npy", "out.tif", 2, STACK + EXTRAS),
    Job("stack.npy", "out.zarr", 2, STACK + SAVING),
    Job("stack.npy", "out.mrc", 1, STACK),
    Job("stack.npy", "slices", 2, STACK + SAVING),
    Job("stack.npy", "slices", 2, (*STACK, "--compression", "gzip")),
    Job("image.npy", "out.h5", 2, ("--tile", "300", *SAVING)),
    Job("stack.npy", "out.zarr", 2, ("--volume", "--tile", "100", *SAVING)),
    Job("stack.zarr", "out.zarr", 2, STACK + SAVING),
    Job("stack.zarr", "out.zarr", 2, ("--volume", "--tile", "16x128x128", *SAVING)),
    Job("stack.zarr", "slices", 2, ("--volume", "--tile", "8x200x260", *SAVING)),
]


def start(run: Run, is_swapped: bool = False) -> subprocess.Popen:
    job = run.job
    folders = [view / run.name for view in run.disk.views]
    if is_swapped:
        folders.reverse()
    command = [sys.executable, "-m", "tvstokes_mpi", "denoise", f"../{job.source}", job.target, *job.options]
    if job.ranks > 1:
        first, second = (["-n", "1", "-wdir", folder, *command] for folder in folders)
        command = [MPIEXEC, *first, ":", *second]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.Popen(command, cwd=folders[0], env=ENVIRONMENT, text=True, **pipes)


@contextmanager
def in_new_folder(job: Job, disk: Disk) -> Iterator[Run]:
    folder = Path(tempfile.mkdtemp(dir=disk.views[0]))
    yield Run(job, disk, folder.name)
    disk.filler.unlink(missing_ok=True)
    shutil.rmtree(folder, ignore_errors=True)


def a_rank(process: subprocess.Popen, job: Job, chance: random.Random) -> int | None:
    """It waits for the ranks to exist, so as not to take the launcher for one. None if the job ends first."""
    while process.poll() is None:
        if len(ranks := rank_pids(process.pid)) == job.ranks:
            return chance.choice(ranks)
        time.sleep(0.002)
    return None


def strike(fault: str, process: subprocess.Popen, run: Run, chance: random.Random) -> None:
    if (victim := a_rank(process, run.job, chance)) is None:
        return
    everyone, limit = family(process.pid), chance.randrange(1 << 22)
    with suppress(OSError):
        if fault == "full disk":
            with run.disk.filler.open("wb", buffering=0) as filler:
                while True:
                    filler.write(bytes(1 << 20))
        if fault == "failed write":
            resource.prlimit(victim, resource.RLIMIT_FSIZE, (limit, limit))
    for pid in {"kill of a rank": [victim], "kill of the job": everyone}.get(fault, []):
        with suppress(OSError):
            os.kill(pid, signal.SIGKILL)


def wait(process: subprocess.Popen) -> str:
    try:
        return process.communicate(timeout=PATIENCE)[0]
    except subprocess.TimeoutExpired as error:
        for pid in family(process.pid):
            with suppress(OSError):
                os.kill(pid, signal.SIGKILL)
        raise AssertionError("it hung\n" + (error.output or b"").decode(errors="replace")) from None


def check(job: Job, folder: Path, expected: np.ndarray) -> bool:
    """Whether the output is there. Whatever has a name must be right, and the output must not be there alone."""
    target = folder / job.target
    if (folder / "report.json").exists() or (target.exists() and "--report" in job.options):
        assert json.loads((folder / "report.json").read_text())["shape"] == list(expected.shape), "a wrong report"
    if (folder / "look.png").exists() or (target.exists() and "--preview" in job.options):
        Image.open(folder / "look.png").load()
    if target.exists():
        assert np.abs(READERS[target.suffix](target) - expected).max() < 1e-4, "a wrong image"
    return target.exists()


def has_saved_work(folder: Path) -> bool:
    """Whether there is a checkpoint, or a journal that lists a finished plane or tile."""
    with suppress(OSError):
        for journal in folder.glob(".*.partial/journal-*"):
            with journal.open("rb") as file:
                if b'"unit"' in file.read(1 << 16):
                    return True
    return (folder / "state").exists()


def await_saved_work(process: subprocess.Popen, folder: Path) -> None:
    deadline = time.monotonic() + PATIENCE
    while process.poll() is None and not has_saved_work(folder) and time.monotonic() < deadline:
        time.sleep(0.005)


def run_soundly(job: Job, disk: Disk) -> Sound:
    with in_new_folder(job, disk) as run:
        began = time.time()
        process = start(run)
        await_saved_work(process, run.folder)
        saved = time.time()
        log = wait(process)
        assert process.returncode == 0, log
        target = run.folder / job.target
        published = target.stat().st_ctime
        return Sound(READERS[target.suffix](target), time.time() - began, max(published - saved, 0))


def bring_about(fault: str, process: subprocess.Popen, run: Run, sound: Sound, chance: random.Random) -> bool:
    """Returns whether the fault fell after work had been saved, and before the output had its name."""
    if chance.random() < EARLY_SHARE:
        time.sleep(chance.uniform(0, sound.seconds))
    else:
        await_saved_work(process, run.folder)
        time.sleep(chance.uniform(0, sound.seconds_with_work))
    is_amid_work = has_saved_work(run.folder) and not (run.folder / run.job.target).exists()
    strike(fault, process, run, chance)
    return is_amid_work


def see_through(fault: str, process: subprocess.Popen, run: Run, expected: np.ndarray) -> str:
    """How a job that was struck ends, if its command is given again."""
    log = wait(process)
    run.disk.filler.unlink(missing_ok=True)
    published = check(run.job, run.folder, expected)
    if process.returncode == 0:
        assert published, f"status 0 without an output\n{log}"
        return "unharmed"
    if fault == "full disk":
        assert process.returncode == 2 and log.count("tvstokes: error") == 1, f"not one clear message\n{log}"
    has_checkpoint = (run.folder / "state").exists()
    log = wait(process := start(run, is_swapped=True))
    assert process.returncode == 0 or (published and "exists" in log), f"the same command failed\n{log}"
    assert check(run.job, run.folder, expected), "no output"
    resumed = published or "resuming" in log or "earlier run" in log
    assert "has lost" not in log and (resumed or not has_checkpoint), f"a checkpoint was lost\n{log}"
    return "taken up" if resumed else "begun again"


def write_inputs(folder: Path) -> None:
    with tempfile.TemporaryDirectory() as work, h5py.File(save_noisy_photograph(Path(work, "a"), (1201, 1301))) as file:
        image = next(iter(file.values()))[()]
    stack = image[:1200, :1300].reshape(6, 200, 5, 260).swapaxes(1, 2).reshape(30, 200, 260)
    np.save(folder / "image.npy", image)
    np.save(folder / "stack.npy", stack)
    zarr.create_array(folder / "stack.zarr", data=stack, chunks=(8, 64, 64))


def campaign(runs: int, seed: int, disk: Disk) -> int:
    write_inputs(disk.views[0])
    run_soundly(JOBS[0], disk)  # it may have to compile
    sound = {job: run_soundly(job, disk) for job in JOBS}

    ends: Counter = Counter()
    for number in range(runs):
        chance = random.Random(f"{seed} {number}")
        fault = FAULTS[number % len(FAULTS)]
        job = chance.choice(JOBS)
        with in_new_folder(job, disk) as run:
            process = start(run)
            if bring_about(fault, process, run, sound[job], chance):
                ends[fault, "fell after saved work"] += 1
            try:
                ends[fault, see_through(fault, process, run, sound[job].image)] += 1
            except (AssertionError, OSError, ValueError) as error:
                ends[fault, "wrong"] += 1
                print(f"run {number}, {fault}, {job}: {error}", file=sys.stderr, flush=True)
    kinds = "fell after saved work", "unharmed", "taken up", "begun again", "wrong"
    print(table(["fault", *kinds], [[fault, *(ends[fault, kind] for kind in kinds)] for fault in FAULTS]))
    return int(any(ends[fault, "wrong"] for fault in FAULTS))


@contextmanager
def small_disk(is_networked: bool) -> Iterator[Disk]:
    if is_networked:
        clients = Path(os.environ["CLIENTS"])
        yield Disk(clients / "server/brick", (clients / "a", clients / "b"), clients / "server/filler")
        return
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={DISK_SIZE}", "tmpfs", folder], check=True)
        yield Disk(folder, (folder, folder), folder / "filler")
        subprocess.run(["umount", "--lazy", folder], check=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--network", action="store_true", help="on two clients of GlusterFS; needs root")
    parser.add_argument("--isolated", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.isolated:
        with small_disk(arguments.network) as disk:
            return campaign(arguments.runs, arguments.seed, disk)
    isolating = ["unshare", "--mount", *["--map-root-user"] * (os.geteuid() != 0)]
    if arguments.network:
        isolating = [str(Path(__file__).parent.parent / "gluster.sh"), "run"]
    command = [*isolating, sys.executable, *sys.argv, "--isolated"]
    return subprocess.run(command, env=os.environ | {"GLUSTER_SIZE": DISK_SIZE}).returncode


if __name__ == "__main__":
    sys.exit(main())
