"""How writing compressed outputs speeds up on two ranks, and what reading them back costs."""

import argparse
import cProfile
import json
import pstats
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from toolkit.common import add_noise, photograph, save_noisy_photograph, table
from toolkit.processes import launch
from tvstokes_mpi import denoise, denoise_file
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.io.writing.claim import Claim
from tvstokes_mpi.io.writing.encoding import final_outcome, pack
from tvstokes_mpi.io.writing.output import Output
from tvstokes_mpi.io.writing.publishing import publish
from tvstokes_mpi.io.writing.stage import Stage
from tvstokes_mpi.io.writing.verification import digests_of_all
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel import launcher
from tvstokes_mpi.parallel.communicator import ranks_of
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.ranks import Ranks

COMPRESSED = {"gzip HDF5": ("out.h5", "gzip"), "deflated TIFF": ("out.tif", "gzip"), "Zarr": ("out.zarr", "auto")}
# All that a run does only to check its output: taking digests, and reading back.
CHECKING = ("stored_digests", "digest", "_check_written", "<built-in method zlib.crc32>")


def write(kind: str, side: int, planes: int, folder: Path) -> None:
    """Collective: print the seconds from claiming an output to its having its name, for planes solved before."""
    ranks, (name, compression) = ranks_of(launcher.world()), COMPRESSED[kind]
    solved = denoise(add_noise(photograph((side, side)), 0.1).astype("f4"))
    options = Options.check({"stack_axis": 0, "compression": compression})
    stack = Stack(Stored(np.broadcast_to(solved.image, (planes, side, side)), "the stack"), options)
    with ranks.aborting(), ExitStack() as cleanup:
        ranks.barrier()
        began = time.perf_counter()
        claim = Claim(folder / name, "output", ranks, cleanup)
        claim.keeps_contents = False
        stage = Stage(Output(folder / name, stack, options), solved.image.dtype, claim, ranks, lambda: None)
        stage.create()
        for plane in range(ranks.rank, planes, ranks.size):
            stage.write(Ranks(), "denoised", plane, Box.of((side, side)), lambda box: solved.image[box.slices])
        stage.flush()
        digests_of_all(stage)
        hidden = pack(stage, final_outcome(stage, solved.report))
        if ranks.rank == 0:
            publish(hidden, folder / name, replace=False)
            print(json.dumps(time.perf_counter() - began))
        ranks.barrier()


def checking(name: str, compression: str, folder: Path) -> None:
    """Collective: print the share of rank 0's whole run that went into checking."""
    comm, profile = launcher.world(), cProfile.Profile()
    for measured in (False, True):
        run = profile.runcall if measured else lambda function, *given, **keywords: function(*given, **keywords)
        source = folder / ("in.h5" if measured else "small.h5")
        run(denoise_file, source, folder / name, comm, compression=compression, overwrite=True)
    calls = pstats.Stats(profile).stats
    seconds = sum(
        each[3]
        for (_, _, function), (*_, callers) in calls.items()
        for (_, _, caller), each in callers.items()
        if function in CHECKING and caller not in (*CHECKING, "<genexpr>")
    )
    if launcher.speaks():
        print(json.dumps(seconds / max(each[3] for each in calls.values())))


def measured(ranks: int, *words: object) -> float:
    return json.loads(launch(ranks, __file__, "--job", json.dumps(words, default=str)).splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="at sizes that only show that it works")
    parser.add_argument("--folder", type=Path, help="on the disk to measure; default: the temporary one")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        job, *words, folder = json.loads(arguments.job)
        {"write": write, "checking": checking}[job](*words, Path(folder))
        return
    side, planes, repeats, whole, samples = (128, 4, 1, 200, 1) if arguments.quick else (1024, 256, 2, 4096, 3)
    rows = []
    for kind in COMPRESSED:
        seconds = {1: np.inf, 2: np.inf}
        for ranks in [1, 2] * repeats:
            with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
                seconds[ranks] = min(seconds[ranks], measured(ranks, "write", kind, side, planes, folder))
        rows.append([kind, f"{seconds[1]:.3g}", f"{seconds[2]:.3g}", f"{seconds[1] / seconds[2]:.2f}"])
    print(table([f"{planes} planes of {side}², float32", "seconds, one rank", "two ranks", "ratio"], rows))

    rows, outputs = [], {"HDF5": ("out.h5", "none")} | ({} if arguments.quick else COMPRESSED)
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        save_noisy_photograph(Path(folder, "in.h5"), (whole, whole))
        save_noisy_photograph(Path(folder, "small.h5"), (64, 64))
        for kind, output in outputs.items():
            shares = [[measured(n, "checking", *output, folder) for n in (1, 2)] for _ in range(samples)]
            rows.append([kind, *(f"{share:.1%}" for share in np.median(shares, axis=0))])
    print(table([f"checking's share of a run, {whole}²", "one rank", "two ranks"], rows))


if __name__ == "__main__":
    sys.exit(main())
