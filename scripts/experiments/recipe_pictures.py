"""Draw the pictures of docs/recipes.md from simulated data, and measure how much of a faint spot's light is kept."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage
from skimage.filters import threshold_otsu
from skimage.transform import iradon, radon

from toolkit import instruments
from toolkit.common import table
from tvstokes_mpi import calibrate, denoise

Panels = dict[str, np.ndarray]
BACKGROUND = 20  # photons in a pixel
SPOT = 1.3  # a spot's standard deviation, in pixels
APERTURE = 3  # the radius within which its light is summed
PITCH = 24  # between spots


def micro_ct(side: int) -> Panels:
    """Calibrate on two half scans of a foam, denoise the whole scan, and apply a threshold."""
    shape = (24, side, side)
    solid = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(shape), 4) > 0
    foam = ndimage.gaussian_filter(solid.astype(float), 0.7)
    even, truth = instruments.scanned(foam, "shepp-logan", 0.6, seed=0)
    odd, _ = instruments.scanned(foam, "shepp-logan", 0.6, seed=1000)
    whole = (even + odd) / 2
    found = calibrate(even, odd, volume=True, best=True, for_mean=True)
    result = denoise(whole, volume=True, best=True, noise_from=found.noise_model).image
    level = threshold_otsu(result)
    panels = {"input": whole[12], "result": result[12]}
    for name, volume in ("input", whole), ("result", result):
        wrong = np.mean((volume > level) != (truth > level))
        panels[f"{name} above the threshold: {wrong:.1%} wrong"] = volume[12] > level
    return panels


def projections(side: int) -> Panels:
    """Denoise the counts of a scan, and reconstruct one slice with and without that."""
    rock = instruments.volume("rock", (48, side, side), seed=2)
    y, x = np.indices((side, side)) - side // 2
    rock *= np.hypot(y, x) < side / 2 - 2
    angles = np.linspace(0, 180, side * 3 // 2, endpoint=False)
    paths = np.array([radon(each, angles) for each in rock]).transpose(2, 0, 1) * 2 / side
    flat = 300
    counts = np.random.default_rng(0).poisson(flat * np.exp(-paths)).astype("f4")
    result = denoise(counts, stack_axis=0, best=True).image

    def reconstructed(scan: np.ndarray) -> np.ndarray:
        return iradon(-np.log(scan[:, 24] / flat).T, angles) * side / 2

    return {
        "the truth": rock[24],
        "reconstructed from the input": reconstructed(counts),
        "from the denoised projections": reconstructed(result),
    }


def spots(side: int, photons: float) -> np.ndarray:
    """Return a lattice of spots with that many photons each, on black."""
    points = np.zeros((side, side))
    points[PITCH // 2 :: PITCH, PITCH // 2 :: PITCH] = photons
    return ndimage.gaussian_filter(points, SPOT)


def kept_light(image: np.ndarray, truth: np.ndarray) -> float:
    """Return the light above the background within the apertures, as a share of the truth's."""
    y, x = np.indices(image.shape[-2:]) % PITCH - PITCH // 2
    inside = np.hypot(y, x) <= APERTURE
    return float((image[..., inside] - BACKGROUND).sum() / (truth[..., inside] - BACKGROUND).sum())


def time_series(side: int) -> Panels:
    """Denoise a movie of faint, flickering cells frame by frame, and with time as the third axis."""
    flicker = 1 + 0.3 * np.sin(np.arange(32) / 4)
    truth = BACKGROUND + flicker[:, None, None] * spots(side, 80)
    movie = np.random.default_rng(0).poisson(truth).astype("f4")
    panels = {"the truth": truth[12], "input": movie[12]}
    for name, is_volume in ("frame by frame", False), ("--volume", True):
        result = denoise(movie, stack_axis=0, volume=is_volume, best=True).image
        panels[f"{name}: {kept_light(result, truth):.0%} of the light"] = result[12]
    return panels


def faint_spots(side: int) -> str:
    rows = []
    for photons in 100, 300, 1000:
        truth = BACKGROUND + spots(side, photons)
        image = np.random.default_rng(photons).poisson(truth).astype("f4")
        shares = [kept_light(denoise(image, best=best).image, truth) for best in (False, True)]
        rows.append([photons, *(f"{share:.0%}" for share in shares)])
    return table(["photons in the spot", "light kept with no options", "with `--best`"], rows)


def draw(path: Path, panels: Panels) -> None:
    """All panels have the grey scale of the first two together, but for those that are masks."""
    black, white = np.percentile(list(panels.values())[:2], [2, 99.5])
    figure = Figure(figsize=(3.3 * len(panels), 3.6), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        limits = (0, 1) if image.dtype == bool else (black, white)
        axes.imshow(image, cmap="gray", clim=limits, interpolation="nearest")
        axes.set(xticks=[], yticks=[])
        axes.set_title(title, fontsize=10)
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"))
    parser.add_argument("--quick", action="store_true", help="small images, to check that the script runs")
    arguments = parser.parse_args()
    side = 72 if arguments.quick else 144
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name, recipe in ("micro-ct", micro_ct), ("projections", projections), ("time-series", time_series):
        draw(arguments.out / f"recipe-{name}.png", recipe(side))
    print(faint_spots(4 * side))


if __name__ == "__main__":
    main()
