"""The picture that each denoiser gives for its time, on white and on real noise.

Run it on an idle machine, with OMP_NUM_THREADS=1. Ours gets no parameters. Each peer gets the one that is best for each
picture, found against the truth, and that search is not timed. BM3D takes part if the package `bm3d` is installed.
"""

import argparse
import importlib.util
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage
from skimage.restoration import denoise_nl_means, denoise_tv_chambolle

from toolkit import fgp, instruments
from toolkit.common import PHOTOGRAPHS, add_noise, best_times, mirrored, photograph, table
from toolkit.tuned_tv import best_multiple
from tvstokes_mpi import denoise

Run = Callable[[], np.ndarray]
OURS = {"`--best`": {"best": True}, "no options": {}, "`--variant gradient`": {"variant": "gradient"}}


@dataclass(frozen=True)
class Frame:
    """`floor` is the variance of any noise that the truth has itself."""

    noisy: np.ndarray
    clean: np.ndarray
    floor: float = 0.0

    def error(self, image: np.ndarray) -> float:
        return float(np.mean((image - self.clean) ** 2, dtype=float) - self.floor)


def white_frames(side: int) -> list[Frame]:
    pictures = [mirrored(name, side) for name in PHOTOGRAPHS]
    return [Frame(add_noise(each, 0.1).astype(np.float32), each) for each in pictures]


def real_frames(folder: Path | None, side: int) -> list[Frame]:
    """Return the grey frames of a folder, or else simulated ones."""
    if folder is None:
        fluorescence = instruments.photons(instruments.specimen("membranes", (side, side), 1.5, 1000), 20)
        ct = instruments.back_projected(photograph((side, side)), "shepp-logan", 0.06)
        return [Frame(noisy.astype(np.float32), clean) for noisy, clean in (fluorescence, ct)]
    frames = []
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as file:
            if {"noisy", "clean"} <= set(file) and file["noisy"].shape == (side, side):
                frames.append(Frame(file["noisy"].astype(np.float32), file["clean"], float(file.get("floor", 0))))
    return frames


def peers_for(frame: Frame) -> dict[str, Callable[[float], Run]]:
    """Return each peer's run as a function of its parameter, which is about 1 at best."""
    image, sigma = frame.noisy, frame.error(frame.noisy) ** 0.5

    def by_fgp(gap: float, factor: float) -> Run:
        weight = factor * sigma
        return partial(fgp.denoise, image, weight, fgp.iterations_to(gap, image, weight))

    peers = {
        "Gaussian blur": lambda width: partial(ndimage.gaussian_filter, image, width),
        "scikit-image's TV": lambda factor: partial(denoise_tv_chambolle, image, weight=factor * sigma),
        "non-local means": lambda factor: partial(denoise_nl_means, image, 5, 6, h=factor * sigma, sigma=sigma),
        "FGP to 1e-2": partial(by_fgp, 1e-2),
        "FGP to 1e-3": partial(by_fgp, 1e-3),
    }
    if importlib.util.find_spec("bm3d"):
        from bm3d import bm3d

        peers["BM3D"] = lambda factor: partial(bm3d, image, factor * sigma)
    return peers


def tuned(frame: Frame, peer: Callable[[float], Run]) -> Run:
    return peer(best_multiple(lambda factor: -frame.error(peer(factor)()), 0.05, bounds=(0.2, 8)))


def measure(frames: list[Frame], rounds: int) -> dict[str, tuple[float, float]]:
    """Return each method's mean gain over the input in decibels, and the geometric mean of its nanoseconds a pixel."""
    gains, times = [], []
    for frame in frames:
        runs = {name: partial(_ours, frame.noisy, options) for name, options in OURS.items()}
        runs |= {name: tuned(frame, peer) for name, peer in peers_for(frame).items()}
        gains.append([10 * np.log10(frame.error(frame.noisy) / frame.error(run())) for run in runs.values()])
        times.append(best_times(list(runs.values()), rounds) * 1e9 / frame.noisy.size)
    means = zip(np.mean(gains, axis=0), np.exp(np.log(times).mean(axis=0)), strict=True)
    return dict(zip(runs, means, strict=True))


def _ours(image: np.ndarray, options: dict) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        return denoise(image, **options).image


def draw(path: Path, found: dict[str, dict[str, tuple[float, float]]]) -> None:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    for axes, (title, methods) in zip(figure.subplots(1, len(found)), found.items(), strict=True):
        for (name, (gain, time)), marker in zip(methods.items(), "*osDv^<>P", strict=False):
            axes.semilogx(time, gain, marker, markersize=13 if marker == "*" else 7, label=name.replace("`", ""))
        axes.set(title=title, xlabel="nanoseconds a pixel", ylabel="dB above the input")
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=Path, help="a folder of .npz files with `noisy` and `clean` of 512²")
    parser.add_argument("--plot", type=Path, default=Path("out/picture-for-time.png"))
    parser.add_argument("--quick", action="store_true", help="tiny images, to check that the script runs")
    arguments = parser.parse_args()
    side, rounds = (64, 1) if arguments.quick else (512, 5)
    np.empty(30 << 20, "u1")  # as in any longer program, the C library then keeps freed memory, which helps all alike
    found = {"white noise": measure(white_frames(side), rounds)}
    found["real noise" if arguments.frames else "simulated instruments"] = measure(
        real_frames(arguments.frames, side), rounds
    )
    header = [""]
    for title in found:
        header += [f"{title}: dB", "ns a pixel"]
    rows = []
    for name in found["white noise"]:
        rows.append([name])
        for gain, time in (methods[name] for methods in found.values()):
            rows[-1] += [f"{gain:.2f}", f"{time:.0f}"]
    print(table(header, rows))
    draw(arguments.plot, found)


if __name__ == "__main__":
    main()
