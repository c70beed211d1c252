"""Every speed target, each as a ratio of times taken in turns. Run it on an idle machine."""

import argparse
import json
import math
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from skimage.restoration import denoise_tv_chambolle

from baselines import Algorithm1, triad
from common import Trial, add_noise, launch, photograph, save_noisy_photograph, table
from instruments import filtered, photons
from tvstokes_mpi import denoise
from tvstokes_mpi.poisson.transforms import dct, idct
from tvstokes_mpi.solvers.primal_dual import PrimalDual

SCRIPT = """
import sys, h5py
from skimage.restoration import denoise_tv_chambolle
with h5py.File(sys.argv[1]) as source, h5py.File(sys.argv[2], "w") as target:
    target["denoised"] = denoise_tv_chambolle(source["image"][()], weight=0.09)
"""

# What was compared, the two times, the ratio's target, and whether the ratio must be at least that.
Row = tuple[str, float, float, float, bool]


def noisy(height: int, width: int) -> np.ndarray:
    """A low image gets successive bands of the photograph, so that every shape shows the same things."""
    bands = [photograph((height, min(512, width - left)), left // 512 * height) for left in range(0, width, 512)]
    return add_noise(np.hstack(bands) if height < 512 else photograph((height, width)), 0.1).astype(np.float32)


def timed(function: Callable[..., object], *arguments: object, **keywords: object) -> Callable[[], float]:
    def run() -> float:
        started = time.perf_counter()
        function(*arguments, **keywords)
        return time.perf_counter() - started

    return run


class Benchmark:
    """`side` is 2048 for the targets as stated."""

    def __init__(self, side: int, rounds: int, folder: Path) -> None:
        self.side, self.rounds, self.folder = side, rounds, folder

    def best(self, *runs: Callable[[], float]) -> np.ndarray:
        """The least seconds of each, taking turns so that all see the same machine."""
        return np.min([[run() for run in runs] for _ in range(self.rounds)], axis=0)

    def whole_solve(self) -> list[Row]:
        image = noisy(self.side, self.side)
        theirs, ours = self.best(timed(denoise_tv_chambolle, image, weight=0.09), timed(denoise, image))
        return [(f"scikit-image's TV / whole default solve, {self.side}²", theirs, ours, 1.5, True)]

    def noise_models(self) -> list[Row]:
        """A model's own work is what a call takes outside the two steps, beyond what it does with `--sigma`."""
        clean, pixels = photograph((self.side, self.side), 60, 100), self.side**2
        frames = {
            "white": noisy(self.side, self.side),
            "poisson": photons(clean, 30)[0].astype(np.float32),
            "correlated": filtered(clean, 0.1, (0.8, 0.8))[0].astype(np.float32),
        }

        def outside(model: str, **options: object) -> float:
            started = time.perf_counter()
            report = denoise(frames[model], **options).report
            assert report["parameters"]["noise"] == model
            return time.perf_counter() - started - report["seconds"]

        plain = partial(outside, "white", sigma=0.1)
        runs = [partial(outside, model) for model in frames]
        whole, base, refined, *own = self.best(
            timed(denoise, frames["white"], sigma=0.1), plain, partial(plain, refine=True), *runs
        )
        rows = [
            (f"with `auto` on {model} noise / with `--sigma`, {self.side}²", whole + seconds - base, whole, 1.15, False)
            for model, seconds in zip(frames, own, strict=True)
        ]  # fmt: skip
        totals = self.best(*(timed(denoise, frame) for frame in frames.values()))
        print(f"Whole runs: {', '.join(f'{m} {seconds_text(t)}' for m, t in zip(frames, totals, strict=True))}.")
        return [*rows, (f"`--refine`, per pixel of {self.side}² / 60 ns", (refined - base) / pixels, 60e-9, 1, False)]

    def first_step(self) -> list[Row]:
        image, crop = noisy(self.side, self.side), min(self.side // 4, 512)
        small = Algorithm1(image[:crop, :crop], 0.15)
        count = next(n for n, _ in enumerate(small.iterates()) if n % 8 == 0 and small.gap() <= 1e-3)
        iterates = Algorithm1(image, 0.15).iterates()
        next(iterates)

        def step_1() -> float:
            return denoise(image, delta=0.15).report["steps"]["tangent"]["seconds"]

        iteration, ours = self.best(timed(next, iterates), step_1)
        print(
            f"Algorithm 1 is extrapolated: {count} iterations on a {crop}² crop times {iteration:.3f} s at full size."
        )
        return [(f"Algorithm 1 in NumPy (extrapolated) / step 1, {self.side}²", count * iteration, ours, 700, True)]

    def iteration(self) -> list[Row]:
        side = 2 * self.side
        steps = Trial(noisy(side, side)).steps
        solver = PrimalDual(steps.tangent_problem(1 / 0.15, 0.15), steps.options, steps.workspace)
        arrays = [np.ones(5 * side**2, np.float32) for _ in range(3)]  # 60 bytes a pixel
        sweep, stream = self.best(timed(solver.advance, solver.stride), timed(triad, *arrays))
        print(f"The triad ran at {60e-9 * side**2 / stream:.1f} GB/s.")
        return [
            (
                f"one iteration of step 1 / streaming 60 bytes a pixel, {side}²",
                sweep / solver.stride,
                stream,
                0.8,
                False,
            )
        ]

    def command(self, ranks: int, source: Path, *options: object) -> dict:
        words = "denoise", source, self.folder / "out.h5", "--overwrite", "--quiet", "--report", "-", *options
        return json.loads(launch(ranks, "-m", "tvstokes_mpi", *words))

    def two_ranks(self) -> list[Row]:
        side = 2 * self.side
        source = save_noisy_photograph(self.folder / "in.h5", (side, side))

        def seconds(ranks: int, *options: object) -> float:
            return self.command(ranks, source, *options)["seconds"]

        split = [partial(seconds, 2, "--grid", "1x2", "--projection", name) for name in ("block-dct", "transpose")]
        one, two, block_dct, transpose = self.best(partial(seconds, 1), partial(seconds, 2), *split)
        print(f"On a 1x2 grid, {side}²: block-dct {block_dct:.2f} s, transpose {transpose:.2f} s; on 2x1: {two:.2f} s.")
        return [(f"one rank / two ranks, {side}²", one, two, 1.7, True)]

    def shapes(self) -> list[Row]:
        friendly = 2160 * self.side // 2048 - 1  # its extended grid has only small factors
        prime = next(n for n in range(self.side, 0, -1) if all(n % d for d in range(2, math.isqrt(n) + 1)))
        shapes = [(friendly, friendly), (self.side, self.side), (prime, prime), (100, 100_000 * self.side // 2048)]
        runs = [timed(denoise, noisy(*shape)) for shape in shapes]
        base, *others = self.best(*runs) / [math.prod(shape) for shape in shapes]
        names = [f"time per pixel, {height} x {width} / {friendly}²" for height, width in shapes[1:]]
        return [(name, seconds, base, 1.3, False) for name, seconds in zip(names, others, strict=True)]

    def methods(self) -> list[Row]:
        """At the settings of the paper's validation."""
        source = save_noisy_photograph(self.folder / "in.h5", (270, 480) if self.side > 256 else (27, 48))
        paper = "--variant", "irv1", "--delta", 0.15, "--alpha", 10, "--epsilon", 1e-3
        lines = []
        for method, ranks, more in (
            ("primal-dual", 1, ()),
            ("chambolle", 1, ()),
            ("schwarz", 9, ("--grid", "3x3", "--overlap", "4x3")),
        ):
            steps = self.command(ranks, source, "--method", method, *paper, *more)["steps"]
            lines.append(
                [method, ranks, *(f"{s['iterations']} in {seconds_text(s['seconds'])}" for s in steps.values())]
            )
        print("\n" + table(["method", "ranks", "step 1, iterations to a gap of 1e-3", "step 2"], lines))
        outer = steps["tangent"]["seconds"] / steps["tangent"]["iterations"]
        return [("outer iteration of schwarz, step 1, nine ranks / 1 s", outer, 1, 1, False)]

    def local_piece(self) -> list[Row]:
        """The transforms along x of Schwarz's inner loop, for the middle of 3 x 3 blocks."""
        for height, width in (94, 164), (self.side // 2, self.side // 2):
            length, block = 3 * width + 1, noisy(height, width)
            matrix = dct(np.eye(width, length, width, np.float32))

            def fast(block: np.ndarray = block, length: int = length) -> None:
                idct(dct(np.pad(block, ((0, 0), (block.shape[1], length - 2 * block.shape[1])))))

            dense, transformed = self.best(timed(lambda b=block, m=matrix: b @ m @ m.T), timed(fast))
            print(f"Local piece, {height} x {width}: BLAS {seconds_text(dense)}, fast DCT {seconds_text(transformed)}.")
        return []

    def whole_command(self) -> list[Row]:
        source = save_noisy_photograph(self.folder / "in.h5", (512, 512))
        theirs = timed(launch, 1, "-c", SCRIPT, source, self.folder / "theirs.h5")
        ours, theirs = self.best(timed(self.command, 1, source), theirs)
        return [("whole command / a scikit-image script, 512²", ours, theirs, 1, False)]


def seconds_text(seconds: float) -> str:
    factor, unit = (1, "s") if seconds >= 0.1 else (1e3, "ms") if seconds > 1e-5 else (1e9, "ns")
    return f"{seconds * factor:.3g} {unit}"


def plot(rows: list[Row], path: Path) -> None:
    figure = Figure(figsize=(10, 4.8), layout="constrained")
    axes = figure.subplots()
    margins = [(a / b / target) ** (1 if at_least else -1) for _, a, b, target, at_least in rows]
    bars = axes.barh([row[0] for row in rows], margins, color=["C0" if margin >= 1 else "C3" for margin in margins])
    axes.bar_label(bars, [f" {a / b:.2f}" if a / b < 100 else f" {a / b:.0f}" for _, a, b, *_ in rows])
    axes.axvline(1, color="black")
    axes.set(xlabel="times better than the target; the labels are the ratios", xmargin=0.12)
    axes.invert_yaxis()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


def main() -> None:
    parts = (
        "whole_solve",
        "noise_models",
        "first_step",
        "iteration",
        "two_ranks",
        "shapes",
        "whole_command",
        "methods",
        "local_piece",
    )
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--quick", action="store_true", help="tiny images, to check that the script runs")
    parser.add_argument("--out", type=Path, default=Path("out"))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        benchmark = Benchmark(*((128, 1) if arguments.quick else (2048, 7)), Path(folder))
        rows = [row for part in arguments.only for row in getattr(benchmark, part)()]
    lines = [
        [name, f"{seconds_text(a)} / {seconds_text(b)}", f"{a / b:.3g}", f"{'≥' if at_least else '≤'} {target}",
         "met" if (a / b >= target if at_least else a / b <= target) else "MISSED"]
        for name, a, b, target, at_least in rows
    ]  # fmt: skip
    print("\n" + table(["what", "times", "ratio", "target", ""], lines))
    plot(rows, arguments.out / "speed.png")


if __name__ == "__main__":
    main()
