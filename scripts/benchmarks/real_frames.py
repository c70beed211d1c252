"""Quality on real frames and volumes, by kind of instrument, in decibels above tuned TV.

The folder holds .npz files with `noisy` and `clean`. If `clean` has noise of its own, `floor` is that variance, which
is taken off every squared error. The first word of a file's name is its kind. A picture with three colours is scored on
its green alone, and any other array of three axes is a volume.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from toolkit import tuned_tv
from toolkit.common import table
from tvstokes_mpi import denoise

RUNS = {"no options": {}, "`--best`": {"best": True}, "`--tune`": {"tune": True}}
COLUMNS = ["the input", "Gaussian blur", *RUNS]
CROP = 200  # pixels along the side of what is drawn


@dataclass(frozen=True)
class Scores:
    """Decibels above tuned TV: for each of the `COLUMNS`."""

    name: str
    is_volume: bool
    gains: list[float]

    @property
    def kind(self) -> str:
        return self.name.partition("_")[0]


def score(path: Path, pictures: Path | None) -> Scores:
    with np.load(path) as file:
        noisy, clean = file["noisy"], file["clean"].astype(float)
        floor = float(file.get("floor", 0))
    if noisy.shape[2:] == (3,):
        noisy, clean = noisy[..., 1], clean[..., 1]
    is_volume = noisy.ndim == 3
    if is_volume:
        baseline = tuned_tv.of_volume(noisy.astype(float), clean)
    else:
        baseline, _ = tuned_tv.of_image(noisy.astype(float), clean)
    with warnings.catch_warnings(action="ignore"):
        results = [denoise(noisy, volume=is_volume, **options).image for options in RUNS.values()]
    if pictures:
        draw(pictures / f"{path.stem}.png", noisy, results[0], results[1], clean)

    def error(image: np.ndarray) -> float:
        return np.mean((image - clean) ** 2) - floor

    def blurred(width: float) -> np.ndarray:
        return ndimage.gaussian_filter(noisy.astype(float), width)

    best_width = tuned_tv.best_multiple(lambda width: -error(blurred(width)), 0.02, bounds=(0.2, 12))
    images = noisy, blurred(best_width), *results
    return Scores(path.stem, is_volume, [10 * np.log10(error(baseline) / error(each)) for each in images])


def draw(path: Path, noisy: np.ndarray, plain: np.ndarray, refined: np.ndarray, clean: np.ndarray) -> None:
    """The middle of a frame, or of a volume's middle slice."""
    middle = [size // 2 for size in noisy.shape]
    crop = (*middle[:-2], *(slice(max(n - CROP // 2, 0), n + CROP // 2) for n in middle[-2:]))
    low, high = np.percentile(noisy[crop], [1, 99.5])
    reach = 3 * np.std((noisy - clean)[crop])
    panels = {
        "input": (noisy, low, high),
        "no options": (plain, low, high),
        "--best": (refined, low, high),
        "truth": (clean, low, high),
        "removed by --best": (noisy - refined, -reach, reach),
    }
    figure = Figure(figsize=(17, 3.7), layout="constrained")
    for axes, (title, (image, black, white)) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(image[crop], cmap="gray", vmin=black, vmax=white, interpolation="nearest")
        axes.set(title=f"{path.stem}: {title}", xticks=[], yticks=[])
    figure.savefig(path)


def row(title: str, count: int, gains: np.ndarray) -> list[object]:
    return [title, count, *(f"{gain:+.2f}" for gain in gains)]


def print_frames(frames: list[Scores]) -> None:
    rows, means = [], []
    for kind in dict.fromkeys(each.kind for each in frames):
        gains = [each.gains for each in frames if each.kind == kind]
        means.append(np.mean(gains, axis=0))
        rows.append(row(kind, len(gains), means[-1]))
    rows.append(row("**the median kind**", len(frames), np.median(means, axis=0)))
    far_below = np.sum([np.less(each.gains, -1) for each in frames], axis=0)
    rows.append(["frames more than 1 dB below TV", len(frames), *far_below])
    print(table(["kind", "frames", *COLUMNS], rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--pictures", type=Path, help="a folder in which to draw each input, result and difference")
    arguments = parser.parse_args()
    paths = [path for path in sorted(arguments.folder.glob("*.npz")) if {"noisy", "clean"} <= set(np.load(path))]
    with ProcessPoolExecutor() as pool:
        scores = list(pool.map(partial(score, pictures=arguments.pictures), paths))
    if frames := [each for each in scores if not each.is_volume]:
        print_frames(frames)
    if volumes := [each for each in scores if each.is_volume]:
        print(table(["with `--volume`", "volumes", *COLUMNS], [row(v.name, 1, v.gains) for v in volumes]))


if __name__ == "__main__":
    main()
