"""PSNR on white noise and on that of instruments, against scikit-image's TV tuned on the truth."""

import argparse
import itertools
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from skimage.restoration import denoise_nl_means
from skimage.transform import rescale

from toolkit import instruments, tuned_tv
from toolkit.common import SCORED, add_noise, centre, colour_picture, grey, picture, psnr, table
from toolkit.instruments import Pair
from tvstokes_mpi import denoise

LEVELS = (0.02, 0.05, 0.1)
COLOURED = ("astronaut", "chelsea", "coffee", "immunohistochemistry", "rocket")
TEXTURES = ("grass", "gravel")  # beside `brick`, which is among the scored
RUNS = {"no options": {}, "`--best`": {"best": True}, "`--tune`": {"tune": True}}


def _white(colours: np.ndarray, sigma: float = 0.06) -> Pair:
    return add_noise(grey(colours), sigma, seed=1), grey(colours)


def _in_grey(pair: Pair) -> Pair:
    return grey(pair[0]), grey(pair[1])


# What each instrument makes of a colour picture.
INSTRUMENTS: dict[str, Callable[[np.ndarray], Pair]] = {
    "photons, peak 2": lambda c: instruments.photons(grey(c), 2, seed=1),
    "photons, peak 50, read noise 1": lambda c: instruments.photons(grey(c), 50, 1, seed=1),
    "back-projected, ramp": lambda c: instruments.back_projected(grey(c), "ramp", 0.06, seed=1),
    "back-projected, Shepp-Logan": lambda c: instruments.back_projected(grey(c), "shepp-logan", 0.06, seed=1),
    "back-projected, Hann": lambda c: instruments.back_projected(grey(c), "hann", 0.06, seed=1),
    "demosaiced": lambda c: _in_grey(instruments.demosaiced(c, 0.05, seed=1)),
    "JPEG, quality 75": lambda c: instruments.compressed(_white(c), 75),
    "demosaiced, then JPEG of quality 90": lambda c: _in_grey(
        instruments.compressed(instruments.demosaiced(c, 0.05, seed=1), 90)
    ),
    "turned by 10 degrees": lambda c: instruments.resampled(_white(c), (1, 1), 10),
    "enlarged 2 x 1.3 times": lambda c: instruments.resampled(_white(c), (2, 1.3), order=3),
}


def against_tv(noisy: np.ndarray, clean: np.ndarray) -> list[float]:
    """TV's PSNR, how far that is from its certified minimiser's, and the gain of each of `RUNS` over it."""
    tv, certified = (psnr(each, clean) for each in tuned_tv.of_image(noisy, clean))
    gains = [psnr(denoise(noisy, **options).image, clean) - tv for options in RUNS.values()]
    return [tv, abs(tv - certified), *gains]


def under_white(name: str, sigma: float, side: int) -> list[float]:
    clean = centre(picture(name), side)
    noisy = add_noise(clean, sigma, seed=1)

    def means(multiple: float) -> float:
        return psnr(denoise_nl_means(noisy, patch_size=5, patch_distance=6, h=multiple * sigma, sigma=sigma), clean)

    scores = against_tv(noisy, clean)
    return [*scores, means(tuned_tv.best_multiple(means, 0.05)) - scores[0]]


def under_instrument(instrument: str, name: str, side: int) -> list[float]:
    if instrument == "fluorescence":
        kind, peak = name.split()
        pair = instruments.photons(instruments.specimen(kind, (side, side), 1.3, seed=1), int(peak), seed=1)
    else:
        pair = INSTRUMENTS[instrument](centre(colour_picture(name), side))
    return with_white(*pair)


def with_white(noisy: np.ndarray, clean: np.ndarray) -> list[float]:
    scores = against_tv(noisy, clean)
    return [*scores, psnr(denoise(noisy, noise="white").image, clean) - scores[0]]


def auto_over_white(name: str, levels: int, view: int, side: int) -> float:
    """The views are the picture, the picture at half its size, and a corner of it rounded and clipped to 8 bits."""
    clean = centre(picture(name), side)
    clean = (clean, rescale(clean, 0.5, anti_aliasing=True), clean[: side // 2, : side // 2])[view]
    noisy = add_noise(clean, levels / 255, seed=levels + view)
    noisy = np.rint(255 * noisy.clip(0, 1)) / 255 if view == 2 else noisy
    return psnr(denoise(noisy).image, clean) - psnr(denoise(noisy, noise="white").image, clean)


def joint_over_separate(name: str, side: int) -> float:
    clean = centre(colour_picture(name), side)
    noisy = add_noise(clean, 0.1, seed=1)
    joint, separate = (denoise(noisy, channel_axis=2, colour=how).image for how in ("joint", "separate"))
    return psnr(joint, clean) - psnr(separate, clean)


def hot_over_plain(name: str, sigma: float, side: int) -> list[float]:
    clean = centre(picture(name), side)
    noisy = add_noise(clean, sigma, seed=1)
    hot, plain = instruments.with_hot_pixels(noisy), psnr(denoise(noisy).image, clean)
    return [psnr(denoise(hot, hot_pixels=what).image, clean) - plain for what in ("keep", "remove")]


def each(function: Callable, *axes: Iterable) -> np.ndarray:
    """The results for all combinations, with an axis for each of `axes`."""
    axes = [list(axis) for axis in axes]
    with ProcessPoolExecutor() as pool:
        results = np.array(list(pool.map(function, *zip(*itertools.product(*axes), strict=True))))
    return results.reshape(*(len(axis) for axis in axes), -1)


def row(title: object, scores: np.ndarray) -> list[object]:
    tv, _, *gains = scores.reshape(-1, scores.shape[-1]).mean(axis=0)
    return [title, f"{tv:.2f}", *(f"{gain:+.2f}" for gain in gains)]


def convergence(scores: np.ndarray) -> str:
    return f"scikit-image's TV is within {scores[..., 1].max():.3f} dB of its certified minimiser.\n"


class Benchmark:
    def __init__(self, quick: bool) -> None:
        self.quick = quick
        self.names = SCORED[:1] if quick else SCORED
        self.side = 64 if quick else 1024

    def white(self) -> None:
        header, names = ["TV, dB", *RUNS, "non-local means"], (*self.names, "ramps")
        scores = each(under_white, names, (*LEVELS, 0.3), [self.side])
        rows = [row(level, scores[:-1, n]) for n, level in enumerate(LEVELS)]
        print(table(["noise", *header], [*rows, row("**mean of these**", scores[:-1, :-1]), row(0.3, scores[:-1, -1])]))
        print(
            table(["picture, noise 0.02 to 0.1", *header], [row(n, s[:-1]) for n, s in zip(names, scores, strict=True)])
        )
        print(convergence(scores[:-1, :-1]))

    def simulated(self) -> None:
        side, specimens = [min(self.side, 384)], itertools.product(instruments.SPECIMENS, (5, 100))
        glowing = each(
            under_instrument, ["fluorescence"], [f"{k} {peak}" for k, peak in specimens][: len(self.names)], side
        )
        scores = each(under_instrument, INSTRUMENTS, self.names, side)
        rows = [row("fluorescence, peaks of 5 and 100 photons", glowing), *map(row, INSTRUMENTS, scores)]
        print(table(["simulated", "TV, dB", *RUNS, "`--noise white`"], rows))
        print(convergence(scores))

    def recognition(self) -> None:
        levels = (5, 50) if self.quick else (5, 12, 25, 50)
        gains = each(auto_over_white, (*self.names, *TEXTURES), levels, range(3), [self.side])
        rows = []
        for n, level in enumerate(levels):
            at_level = gains[:, n]
            rows.append([f"{level}/255", at_level.size, f"{at_level.mean():+z.2f}", f"{at_level.min():+z.2f}"])
        print(table(["white noise", "pictures", "`auto` over `white`, dB", "the worst"], rows))

    def colour(self) -> None:
        names = COLOURED[: len(self.names)]
        gains = each(joint_over_separate, names, [self.side]).ravel()
        print(
            table(
                ["noise 0.1", *names, "mean"],
                [["`joint` over `separate`", *(f"{g:+.2f}" for g in (*gains, gains.mean()))]],
            )
        )

    def hot_pixels(self) -> None:
        gains = each(hot_over_plain, self.names, LEVELS, [self.side])[:, :, 0]
        columns = zip(LEVELS, *gains.mean(axis=0).T, gains[..., 1].min(axis=0), strict=True)
        rows = [[level, *(f"{gain:+.2f}" for gain in some)] for level, *some in columns]
        print(table(["noise, with hot pixels", "`keep`", "`remove`", "`remove`, worst picture"], rows))


def main() -> None:
    parts = "white", "simulated", "recognition", "colour", "hot_pixels"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--quick", action="store_true", help="one small picture, to check that the script runs")
    arguments = parser.parse_args()
    for part in arguments.only:
        getattr(Benchmark(arguments.quick), part)()


if __name__ == "__main__":
    main()
