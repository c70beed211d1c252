"""Speed on one core beside two other TV denoisers, and beside another release of ours.

Run it on an idle machine, with OMP_NUM_THREADS=1. All take turns, each release in a process of its own.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
from skimage.restoration import denoise_tv_chambolle

from toolkit import fgp, instruments
from toolkit.common import PHOTOGRAPHS, add_noise, best_times, centre, mirrored, photograph, table
from tvstokes_mpi import denoise

# Times `denoise` on each file and options that it is told.
TIMER = """
import json, sys, timeit, numpy
from tvstokes_mpi import denoise
numpy.empty(30 << 20, "u1")  # as in any longer program, the C library then keeps freed memory, which helps all alike
for line in sys.stdin:
    path, options, repeats = json.loads(line)
    image = numpy.load(path)
    print(min(timeit.repeat(lambda: denoise(image, **options), number=1, repeat=repeats)), flush=True)
"""
WEIGHT = 0.9  # of the other denoisers, in units of the noise
GAP = 1e-3
_SMALL = 1 << 20  # pixels, below which a call is repeated within a turn
_SHARED = "noise", "sigma", "gain", "dark_level", "read_noise", "data_range", "delta", "alpha", "epsilon"


class Race:
    """Its methods give nanoseconds a pixel."""

    def __init__(self, arguments: argparse.Namespace, cleanup: ExitStack) -> None:
        self.side, self._rounds = (128, 1) if arguments.quick else (2048, arguments.rounds)
        self.frames = arguments.frames
        self.has_other = arguments.against is not None
        self._file = Path(cleanup.enter_context(tempfile.TemporaryDirectory()), "image.npy")
        environments = [os.environ]
        if arguments.against:
            environments.append(os.environ | {"PYTHONPATH": str(arguments.against.resolve())})
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = [sys.executable, "-P", "-W", "ignore", "-c", TIMER]
        self._timers = [cleanup.enter_context(subprocess.Popen(command, env=each, **pipes)) for each in environments]

    def _ask(self, timer: subprocess.Popen, options: dict, repeats: int) -> float:
        print(json.dumps([str(self._file), options, repeats]), file=timer.stdin, flush=True)
        return float(timer.stdout.readline())

    def times(
        self,
        image: np.ndarray,
        options: list[dict],
        peers: tuple[Callable[[], object], ...] = (),
        others: list[dict] | None = None,
    ) -> np.ndarray:
        """Time the peers, and then each release for each of the options. The other release may have `others`."""
        np.save(self._file, image)
        repeats = 3 if image.size < _SMALL else 1
        runs = [partial(lambda call: min(timeit.repeat(call, number=1, repeat=repeats)), call) for call in peers]
        for timer, own in zip(self._timers, (options, others or options), strict=False):
            runs += [partial(self._ask, timer, each, repeats) for each in own]
        return best_times(runs, self._rounds) * 1e9 / image.size


def peers_for(image: np.ndarray, sigma: float) -> tuple[Callable[[], object], ...]:
    """scikit-image's, which stops by its own rule, and FGP. That one's iterations are counted on a part."""
    weight = WEIGHT * sigma
    part = centre(image, 512) if image.ndim == 2 else image[:100, :100, :100]
    count = fgp.iterations_to(GAP, part, weight)
    return partial(denoise_tv_chambolle, image, weight=weight), partial(fgp.denoise, image, weight, count)


def geometric_mean(rows: list[np.ndarray]) -> np.ndarray:
    return np.exp(np.log(rows).mean(axis=0))


def sizes(race: Race) -> None:
    """Five photographs with white noise."""
    rows = []
    for side in (race.side // 8, race.side // 4, race.side):
        times = []
        for name in PHOTOGRAPHS:
            image = add_noise(mirrored(name, side), 0.1).astype(np.float32)
            times.append(race.times(image, [{}, {"variant": "gradient"}], peers_for(image, 0.1)))
        rows.append([f"{side}²", *(f"{each:.0f}" for each in geometric_mean(times))])
    header = ["ns a pixel", "scikit-image", "FGP", "default", "`gradient`"]
    if race.has_other:
        header += ["the other release", "its `gradient`"]
    print(table(header, rows))


def frames_of(race: Race) -> dict[str, np.ndarray]:
    if race.frames:
        files = [path for kind in ("confocal", "widefield", "ct_") for path in sorted(race.frames.glob(f"{kind}*.npz"))]
        return {path.stem: np.load(path)["noisy"] for path in files}
    side = min(race.side, 512)
    membranes = instruments.specimen("membranes", (side, side), 1.5, 1000)
    fluorescence, _ = instruments.photons(membranes, 20)
    ct, _ = instruments.back_projected(photograph((side, side)), "shepp-logan", 0.06)
    return {"simulated fluorescence": fluorescence, "simulated CT": ct}


def same_parameters(image: np.ndarray) -> dict:
    """Those that this release chooses, in words that every release knows."""
    chosen = denoise(image).report["parameters"]
    options = {name: chosen[name] for name in _SHARED if chosen[name] is not None}
    if options["noise"] != "poisson":
        options["noise"] = "white"
    return options


def header_with_peers(race: Race, title: str) -> list[str]:
    header = [title, "scikit-image", "FGP", "ours"]
    if race.has_other:
        header.append("the other release")
    return header


def mirrored_to(frame: np.ndarray, side: int) -> np.ndarray:
    padding = [(0, max(side - size, 0)) for size in frame.shape]
    return centre(np.pad(frame, padding, "symmetric"), side).astype(np.float32)


def noisy_tissue(side: int) -> np.ndarray:
    clean = np.pad(instruments.volume("tissue", (100,) * 3, 1000), [(0, 100)] * 3, "symmetric")[:side, :side, :side]
    return add_noise(clean, 0.1).astype(np.float32)


def real_noise(race: Race) -> None:
    rows = []
    for name, frame in frames_of(race).items():
        image = mirrored_to(frame, race.side)
        options = same_parameters(image)
        times = race.times(image, [options], peers_for(image, options["sigma"]))
        rows.append([name, *(f"{each:.0f}" for each in times)])
    print(table(header_with_peers(race, f"ns a pixel, {race.side}²"), rows))


def volume(race: Race) -> None:
    side = min(race.side // 4, 200)
    image = noisy_tissue(side)
    times = race.times(image, [{"volume": True}], peers_for(image, 0.1))
    print(table(header_with_peers(race, "ns a voxel"), [[f"{side}³", *(f"{each:.0f}" for each in times)]]))


def against_plain_run(race: Race) -> None:
    """How many times as fast as the other release with no options this one is, with --best and without."""
    if not race.has_other:
        return

    def ratios(image: np.ndarray, **options: object) -> np.ndarray:
        best, plain, other = race.times(image.astype(np.float32), [options | {"best": True}, options], others=[options])
        return np.array([other / best, other / plain, best])

    rows = {}
    for side in (race.side // 8, race.side // 4, race.side):
        photographs = [add_noise(mirrored(name, side), 0.1) for name in PHOTOGRAPHS]
        rows[f"photographs, {side}²"] = geometric_mean(list(map(ratios, photographs)))
    frames = [mirrored_to(frame, race.side) for frame in frames_of(race).values()]
    rows[f"frames, {race.side}²"] = geometric_mean(list(map(ratios, frames)))
    side = min(race.side // 4, 160)
    rows[f"a volume, {side}³"] = ratios(noisy_tissue(side), volume=True)
    across = race.side // 128
    stack = add_noise(photograph((64 * across,) * 2), 0.1).reshape(across, 64, across, 64).swapaxes(1, 2)
    rows["frames of 64²"] = ratios(stack.reshape(-1, 64, 64), stack_axis=0)
    texts = [[name, f"{best:.2f}", f"{plain:.2f}", f"{time:.0f}"] for name, (best, plain, time) in rows.items()]
    print(table(["times as fast", "`--best`", "no options", "`--best`, ns a pixel"], texts))


def cases(race: Race) -> None:
    """Away from the defaults. The noise is given, so that both releases solve the same problem."""
    if not race.has_other:
        return
    side = race.side // 4

    def noisy(height: int, width: int) -> np.ndarray:
        return add_noise(photograph((height, width)), 0.1).astype(np.float32)

    holed = noisy(side, side)
    holed[side // 4 : side // 2, side // 3 : side // 2] = holed[::7, ::11] = np.nan
    chosen = {f"`--strength {each}`": (noisy(side, side), {"strength": each}) for each in (0.3, 0.5, 0.7, 2, 8)}
    chosen |= {f"`--tol {each}`": (noisy(side, side), {"tol": each}) for each in (1e-2, 1e-4)}
    chosen["`--tol 1e-06`"] = noisy(side // 2, side // 2), {"tol": 1e-6, "precision": "float64"}
    for height, width in (side - 3, side + 9), (67, 8 * side), (8 * side, 67), (20, 16 * side):
        chosen[f"{height} x {width}"] = noisy(height, width), {}
    chosen["missing pixels"] = holed, {"nan": "fill"}
    rows = []
    for name, (image, options) in chosen.items():
        options |= {"noise": "white", "sigma": 0.1}
        ours, other = race.times(image, [options, options | {"variant": "gradient"}]).reshape(2, 2)
        rows.append([name, *(f"{each:.2f}" for each in other / ours)])
    print(table(["times as fast as the other release", "default", "`gradient`"], rows))


def main() -> None:
    parts = {each.__name__: each for each in (sizes, real_noise, volume, against_plain_run, cases)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--against", type=Path, help="a checkout of another release, to time beside this one")
    parser.add_argument("--frames", type=Path, help="a folder of .npz files with `noisy`; default: simulated frames")
    parser.add_argument("--rounds", type=int, default=3, help="whose best counts")
    parser.add_argument("--quick", action="store_true", help="tiny images, to check that the script runs")
    arguments = parser.parse_args()
    np.empty(30 << 20, "u1")  # see TIMER
    with ExitStack() as cleanup:
        race = Race(arguments, cleanup)
        for name in arguments.only:
            parts[name](race)


if __name__ == "__main__":
    main()
