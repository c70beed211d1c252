"""Speed, as ratios of times that are taken in turns. Run it on an idle machine, with OMP_NUM_THREADS=1."""

import argparse
import json
import math
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from toolkit import instruments
from toolkit.baselines import Algorithm1
from toolkit.common import add_noise, best_times, photograph, save_noisy_photograph, table
from toolkit.processes import launch
from tvstokes_mpi import denoise

SCRIPT = """
import sys, h5py
from skimage.restoration import denoise_tv_chambolle
with h5py.File(sys.argv[1]) as source, h5py.File(sys.argv[2], "w") as target:
    target["denoised"] = denoise_tv_chambolle(source["image"][()], weight=0.09)
"""

Row = tuple[str, float, float]  # what was compared, and the two times


def noisy(height: int, width: int) -> np.ndarray:
    """A low image gets successive bands of the photograph, so that every shape shows the same things."""
    bands = [photograph((height, min(512, width - left)), left // 512 * height) for left in range(0, width, 512)]
    return add_noise(np.hstack(bands) if height < 512 else photograph((height, width)), 0.1).astype(np.float32)


def frames(image: np.ndarray, side: int) -> np.ndarray:
    return image.reshape(-1, side, len(image) // side, side).swapaxes(1, 2).reshape(-1, side, side)


class Benchmark:
    def __init__(self, side: int, rounds: int, folder: Path) -> None:
        self.side, self.rounds, self.folder = side, rounds, folder
        self.best = lambda *runs: best_times(list(runs), rounds)

    def small_frames(self) -> list[Row]:
        image, sides = noisy(self.side, self.side), (self.side // 32, self.side // 8)
        whole, *stacks = self.best(
            partial(denoise, image), *(partial(denoise, frames(image, side), stack_axis=0) for side in sides)
        )
        return [
            (f"frames of {n}² / the same pixels as one image", t, whole) for n, t in zip(sides, stacks, strict=True)
        ]

    def workers(self) -> list[Row]:
        side, half = self.side, max(100 * self.side // 2048, 48)
        specimen = np.pad(instruments.volume("tissue", (half,) * 3, 1000), [(0, half)] * 3, "symmetric")
        cases = {
            f"{2 * side}²": partial(denoise, noisy(2 * side, 2 * side)),
            f"64 frames of {side // 4}²": partial(denoise, frames(noisy(2 * side, 2 * side), side // 4), stack_axis=0),
            f"a volume of {2 * half}³": partial(denoise, add_noise(specimen, 0.1).astype(np.float32), volume=True),
        }
        return [(f"one worker / two, {name}", *self.best(run, partial(run, workers=2))) for name, run in cases.items()]

    def noise_models(self) -> list[Row]:
        clean = photograph((self.side, self.side), 60, 100)
        images = {
            "white": noisy(self.side, self.side),
            "poisson": instruments.photons(clean, 30)[0].astype(np.float32),
            "correlated": instruments.filtered(clean, 0.1, (0.8, 0.8))[0].astype(np.float32),
        }
        assert [denoise(image).report["parameters"]["noise"] for image in images.values()] == list(images)
        runs = [partial(denoise, image) for image in images.values()]
        white, photons, correlated, given, refined = self.best(
            *runs, partial(runs[0], sigma=0.1), partial(runs[0], refine=True)
        )
        return [
            (f"estimating the noise / `--sigma`, {self.side}²", white, given),
            ("photon noise / white noise", photons, white),
            ("correlated noise / white noise", correlated, white),
            ("`--refine` / without", refined, white),
        ]

    def first_step(self) -> list[Row]:
        """Algorithm 1's iterations are counted on a crop, and one of them is timed at full size."""
        image, crop = noisy(self.side, self.side), self.side // 4
        small, iterates = Algorithm1(image[:crop, :crop], 0.15), Algorithm1(image, 0.15).iterates()
        count = next(n for n, _ in enumerate(small.iterates()) if n % 8 == 0 and small.gap() <= 1e-3)
        next(iterates)
        iteration, ours = self.best(
            partial(next, iterates), lambda: denoise(image, delta=0.15).report["steps"]["tangent"]["seconds"]
        )
        return [(f"the paper's Algorithm 1 in NumPy, extrapolated / step 1, {self.side}²", count * iteration, ours)]

    def command(self, ranks: int, source: Path, *options: object) -> dict:
        words = "denoise", source, self.folder / "out.h5", "--overwrite", "--quiet", "--report", "-", *options
        return json.loads(launch(ranks, "-m", "tvstokes_mpi", *words))

    def two_ranks(self) -> list[Row]:
        side = 2 * self.side
        source = save_noisy_photograph(self.folder / "in.h5", (side, side))

        def seconds(ranks: int, *options: object) -> float:
            return self.command(ranks, source, *options)["seconds"]

        one, two = self.best(partial(seconds, 1), partial(seconds, 2))
        return [(f"one rank / two, both steps at {side}²", one, two)]

    def shapes(self) -> list[Row]:
        friendly = 2160 * self.side // 2048 - 1  # its extended grid has only small factors
        prime = next(n for n in range(self.side, 0, -1) if all(n % d for d in range(2, math.isqrt(n) + 1)))
        shapes = [(friendly, friendly), (self.side, self.side), (prime, prime), (100, 100_000 * self.side // 2048)]
        base, *others = self.best(*(partial(denoise, noisy(*shape)) for shape in shapes)) / np.prod(shapes, axis=1)
        return [
            (f"a pixel of {h} x {w} / of {friendly}²", t, base) for (h, w), t in zip(shapes[1:], others, strict=True)
        ]

    def whole_command(self) -> list[Row]:
        source = save_noisy_photograph(self.folder / "in.h5", (512, 512))
        times = self.best(
            partial(launch, 1, "-c", SCRIPT, source, self.folder / "theirs.h5"), partial(self.command, 1, source)
        )
        return [("a scikit-image script / the whole command, 512²", *times)]

    def methods(self) -> list[Row]:
        """At the settings of the paper's validation."""
        source = save_noisy_photograph(self.folder / "in.h5", (270, 480) if self.side > 256 else (27, 48))
        paper, lines = ("--variant", "irv1", "--delta", 0.15, "--alpha", 10, "--epsilon", 1e-3), []
        for method, ranks, *more in ("primal-dual", 1), ("chambolle", 1), ("schwarz", 9, "--grid=3x3", "--overlap=4x3"):
            steps = self.command(ranks, source, "--method", method, *paper, *more)["steps"].values()
            lines.append([method, ranks, *(f"{s['iterations']} in {seconds_text(s['seconds'])}" for s in steps)])
        print(table(["method", "ranks", "step 1, iterations to a gap of 1e-3", "step 2"], lines))
        return []


def seconds_text(seconds: float) -> str:
    factor, unit = (1, "s") if seconds >= 0.1 else (1e3, "ms") if seconds > 1e-5 else (1e9, "ns")
    return f"{seconds * factor:.3g} {unit}"


def main() -> None:
    parts = "small_frames workers two_ranks noise_models shapes whole_command first_step methods".split()  # noqa: SIM905
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--quick", action="store_true", help="tiny images, to check that the script runs")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        benchmark = Benchmark(*((256, 1) if arguments.quick else (2048, 4)), Path(folder))
        rows = [row for part in arguments.only for row in getattr(benchmark, part)()]
    lines = [[name, f"{seconds_text(a)} / {seconds_text(b)}", f"{a / b:.3g}"] for name, a, b in rows]
    print(table(["what", "times", "ratio"], lines) if lines else "")


if __name__ == "__main__":
    main()
