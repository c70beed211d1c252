"""What files cost: time against the same solve in memory, calls, memory, disk, and time on a slow file system.

`counts` needs strace. `slow` needs that too, and bindfs, and the right to mount.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from toolkit import stored
from toolkit.calls import trace
from toolkit.common import best_times, table
from toolkit.processes import ENVIRONMENT, MPIEXEC, measured
from toolkit.stored import LAYOUTS
from tvstokes_mpi import denoise, denoise_file

MODES = {"stack": {"stack_axis": 0}, "volume": {"volume": True}}
WORDS = {"stack": ["--stack-axis", "0"], "volume": ["--volume"]}
BRIEF = ["--tol", "0.9"]  # the calls do not depend on how long the solve takes
MIB = 1 << 20


def command(*words: object, release: Path | None = None, ranks: int = 1) -> tuple[float, int]:
    """The seconds of a run of this checkout or of another, and the peak resident bytes of its largest process."""
    environment = ENVIRONMENT | {"OMP_NUM_THREADS": "1", "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}
    if release:
        environment["PYTHONPATH"] = str(release)
    launcher = [MPIEXEC, "-n", ranks] if ranks > 1 else []
    line = [*launcher, sys.executable, "-P", "-m", "tvstokes_mpi", "denoise", *words, "--overwrite", "--quiet"]
    with tempfile.NamedTemporaryFile() as peak:
        began = time.perf_counter()
        subprocess.run(measured(line, Path(peak.name)), env=environment, check=True)
        return time.perf_counter() - began, int(peak.read())


def speed(arguments: argparse.Namespace, folder: Path) -> None:
    """On one core. Each run from file to file has one in memory just before it, as the machine's speed drifts."""
    shape, rounds = ((8, 96, 96), 1) if arguments.quick else ((64, 1024, 1024), arguments.rounds)
    os.sched_setaffinity(0, [min(cores := os.sched_getaffinity(0))])
    volume = np.concatenate([slab for _, slab in stored.slabs(shape)])
    files = {}
    for number, (name, layout) in enumerate(LAYOUTS.items()):
        if layout.ending:
            (folder / str(number)).mkdir()
            files[name] = stored.store(folder / str(number), layout, shape)
    ratios: dict[str, list[str]] = {name: [] for name in files}
    for options in MODES.values():
        denoise(volume[:8, :96, :96], **options)
        runs: list[Callable[[], object]] = []
        for name, source in files.items():
            if len(runs) % 4 == 0:
                runs.append(partial(denoise, volume, workers=1, **options))
            keywords = options | LAYOUTS[name].options
            runs.append(partial(denoise_file, source, source.with_stem("out"), workers=1, overwrite=True, **keywords))
        seconds = best_times(runs, rounds).reshape(-1, 4)
        for name, each in zip(files, seconds[:, 1:].ravel(), strict=True):
            ratios[name].append(f"{each:.1f} / {seconds[:, 0].min():.1f} = {each / seconds[:, 0].min():.2f}")
    os.sched_setaffinity(0, cores)
    title = f"{' x '.join(map(str, shape))}, uint16"
    print(
        table([title, *(f"as a {mode}: seconds / in memory" for mode in MODES)], [[k, *v] for k, v in ratios.items()])
    )


def sizes(arguments: argparse.Namespace, folder: Path) -> None:
    """The output beside another checkout's, and the disk that a run takes at its peak."""
    shape = (8, 96, 96) if arguments.quick else (128, 512, 512)
    rows = []
    for name, layout in LAYOUTS.items():
        if not layout.is_compressed:
            continue
        source = stored.store(folder, layout, shape)
        for mode, words in WORDS.items():
            with tempfile.TemporaryDirectory(dir=folder) as place:
                target = Path(place, f"out{layout.ending}")
                with stored.peak_disk(target.parent) as seen:
                    command(source, target, *words, *layout.words)
                size = stored.disk_bytes(target)
                rows.append([name, mode, f"{size / MIB:.1f}", f"{max(seen) / size:.2f}", ""])
                if arguments.against:
                    command(source, target, *words, *layout.words, release=arguments.against)
                    rows[-1][-1] = f"{size / stored.disk_bytes(target):.3f}"
    print(table(["layout", "solved as a", "output, MiB", "peak disk / output", "output / the other checkout's"], rows))


def counts(arguments: argparse.Namespace, folder: Path) -> None:
    """At two sizes, and the larger on more ranks. Calls and bytes are those on the input and the output together."""
    shapes = [(8, 96, 96)] if arguments.quick else [(64, 448, 448), (128, 1024, 1024)]
    cases = [(shape, 1) for shape in shapes] + [(shapes[-1], ranks) for ranks in arguments.ranks]
    rows = []
    for name in arguments.layouts:
        layout = LAYOUTS[name]
        made = None
        for shape, ranks in cases:
            if shape != made:
                source = stored.store(folder, layout, made := shape)
            target = folder / f"out{layout.ending}"
            for mode, words in WORDS.items():
                stored.remove(target)
                found = trace(source, target, *words, *layout.words, *BRIEF, "--memory", "1G", ranks=ranks)
                parts = found.input, found.output, found.unpacked
                moved = sum(each.bytes_read + each.bytes_written for each in parts)
                transfers = sum(each.reads + each.writes for each in parts)
                row = [name, mode, f"{2 * np.prod(shape) / MIB:.0f}", ranks, sum(each.count for each in parts)]
                row += [f"{moved / MIB:.0f}", f"{moved / transfers / 1024:.0f}"]
                row.append(f"{found.input.bytes_read / stored.disk_bytes(source):.1f}")
                for each in found.input, found.output:
                    row.append(f"{each.opens_of_a_file:.1f}" if source.is_dir() else "")
                rows.append(row)
    rows.sort(key=lambda row: (arguments.layouts.index(row[0]), row[1]))
    header = ["layout", "solved as a", "MiB of pixels", "ranks", "calls", "MiB moved", "KiB a read or write"]
    print(table([*header, "times the input is read", "opens of an input file", "of an output file"], rows))


def memory(arguments: argparse.Namespace, folder: Path) -> None:
    """The peak of runs that are all allowed the same, for each layout and each way to run."""
    shape = (8, 96, 96) if arguments.quick else (64, 640, 640)
    ways = {
        "a stack": WORDS["stack"],
        "a volume": WORDS["volume"],
        "in tiles": [*WORDS["stack"], "--tile", 256],
        "across the planes": ["--stack-axis", 2],
        "`--preview`, 4 workers": [*WORDS["volume"], "--preview", folder / "look.png", "--workers", 4],
    }
    for words in WORDS.values():  # a run that compiles takes more
        command(stored.store(folder, LAYOUTS["plain TIFF"], (8, 96, 96)), folder / "out.tif", *words)
    rows = []
    for name in arguments.layouts:
        layout = LAYOUTS[name]
        source = stored.store(folder, layout, shape)
        rows.append([name])
        for way, words in ways.items():
            target = folder / ("out.h5" if way == "across the planes" else f"out{layout.ending}")
            _, peak = command(source, target, *words, *layout.words, *BRIEF, "--memory", f"{arguments.memory}M")
            rows[-1].append(peak >> 20)
    print(table([f"peak MiB under `--memory {arguments.memory}M`", *ways], rows))


@contextmanager
def slow_view(folder: Path) -> Iterator[Path]:
    """The same folder through FUSE, where every call that reaches the disk waits for a millisecond."""
    calls = "openat,pread64,pwrite64,fsync,newfstatat,mkdir,rename,unlink"
    with tempfile.TemporaryDirectory() as view:
        delay = [
            "strace",
            "-f",
            "--seccomp-bpf",
            "-o",
            os.devnull,
            "-e",
            calls,
            "-e",
            f"inject={calls}:delay_enter=1000",
        ]
        server = subprocess.Popen([*delay, "bindfs", "-f", "--no-allow-other", folder, view])
        try:
            while not os.path.ismount(view):
                if server.poll() is not None:
                    sys.exit("bindfs cannot mount here")
                time.sleep(0.05)
            yield Path(view)
        finally:
            subprocess.run(["umount", "--lazy", view], check=False)
            server.wait()


def slow(arguments: argparse.Namespace, folder: Path) -> None:
    shape = (8, 96, 96) if arguments.quick else (128, 512, 512)
    rows = []
    with slow_view(folder) as view:
        for name in ("Zarr in cubes of 64", "gzip HDF5, 32 deep", "plain slices"):
            layout = LAYOUTS[name]
            source = stored.store(folder, layout, shape).name
            words = "--volume", "--memory", "512M", *layout.words
            runs = [(folder, None), (view, None)]
            if arguments.against:
                runs.append((view, arguments.against))
            seconds = [command(at / source, at / f"out{layout.ending}", *words, release=of)[0] for at, of in runs]
            rows.append([name, *(f"{each:.1f}" for each in seconds)])
    header = [f"{' x '.join(map(str, shape))} in tiles", "seconds, local", "1 ms a call", "the other checkout"]
    print(table(header[: len(rows[0])], rows))


def main() -> None:
    parts = {each.__name__: each for each in (speed, sizes, counts, memory, slow)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--quick", action="store_true", help="at sizes that only show that it works")
    parser.add_argument("--against", type=Path, help="another checkout, such as the last release")
    parser.add_argument("--folder", type=Path, help="on the disk to measure; default: the temporary one")
    parser.add_argument("--rounds", type=int, default=3, help="of `speed`, whose best counts")
    parser.add_argument("--ranks", type=int, nargs="*", default=[4, 16], help="for `counts`, beside one")
    parser.add_argument(
        "--layouts", nargs="+", choices=LAYOUTS, default=list(LAYOUTS), help="for `counts` and `memory`"
    )
    parser.add_argument("--memory", type=int, default=260, help="MiB, for `memory`")
    arguments = parser.parse_args()
    for name in arguments.only:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            parts[name](arguments, Path(folder).resolve())


if __name__ == "__main__":
    main()
