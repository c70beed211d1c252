"""Volumes and tiles: quality against scikit-image's 3-D TV, speed, and seams against the whole solve."""

import argparse
import itertools
import json
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from toolkit import instruments, tuned_tv
from toolkit.common import add_noise, best_times, photograph, psnr, save_noisy_photograph, table
from toolkit.instruments import Pair
from toolkit.processes import launch
from tvstokes_mpi import denoise, denoise_file
from tvstokes_mpi.parallel import launcher


def make(case: tuple) -> tuple[Pair, tuple[float, ...]]:
    """The noisy volume with its truth, and its spacing."""
    source, noise, side = case
    spacing = np.ones(3)
    if isinstance(source, Path):
        with np.load(source) as file:
            clean, spacing = file["clean"] / file["clean"].max(), file.get("spacing", spacing)
    else:
        clean = instruments.volume(source, (side, side, side), seed=1000)
    if noise == "thick slices, 0.1":
        depth = round(3 * spacing[1] / spacing[0])
        clean = clean[: len(clean) // depth * depth].reshape(-1, depth, *clean.shape[1:]).mean(axis=1)
        return (add_noise(clean, 0.1, 1), clean), tuple(spacing * (depth, 1, 1))
    if noise == "CT, ramp filter":
        return instruments.scanned(clean, "ramp", 0.08, 1), tuple(spacing)
    if noise == "photons, peak 10":
        return (np.random.default_rng(1).poisson(10 * clean) / 10, clean), tuple(spacing)
    return (add_noise(clean, noise, 1), clean), tuple(spacing)


def score(case: tuple) -> list[object]:
    (noisy, clean), spacing = make(case)
    tv = psnr(tuned_tv.of_volume(noisy, clean), clean)
    whole = {"volume": True, "spacing": spacing}
    runs = {"stack_axis": 0}, whole, whole | {"best": True}, whole | {"tune": True}
    gains = (f"{psnr(denoise(noisy, **options).image, clean) - tv:+.2f}" for options in runs)
    return [getattr(case[0], "stem", f"simulated {case[0]}"), case[1], f"{tv:.2f}", *gains]


def quality(arguments: argparse.Namespace) -> None:
    sources = sorted(arguments.volumes.glob("volume*.npz")) if arguments.volumes else ["tissue", "rock"]
    cases = [*itertools.product(sources, (0.05, 0.1, "thick slices, 0.1"))]
    cases += [("tissue", "CT, ramp filter"), ("nuclei", "photons, peak 10")]
    with ProcessPoolExecutor() as pool:
        rows = list(
            pool.map(score, [(*case, 48 if arguments.quick else 96) for case in cases[:: 1 + 3 * arguments.quick]])
        )
    print(table(["volume", "noise", "tuned 3-D TV, dB", "slice by slice", "`--volume`", "`--best`", "`--tune`"], rows))


def time_file(source: str, options: dict) -> None:
    """Collective: print the seconds of a run from file to file, without start-up."""
    comm = launcher.world()
    denoise(np.random.default_rng(0).random((9, 200)))
    began = time.perf_counter()
    denoise_file(source, f"{source}.out.h5", comm, overwrite=True, **options)
    if launcher.speaks():
        print(time.perf_counter() - began)


def speed(arguments: argparse.Namespace) -> None:
    large, tile, repeats = (300, 100, 1) if arguments.quick else (8192, 2048, 4)
    with tempfile.TemporaryDirectory() as folder:
        source = save_noisy_photograph(Path(folder, "in.h5"), (large, large))

        def run(ranks: int, **options: object) -> Callable[[], float]:
            return lambda: float(launch(ranks, __file__, "--job", json.dumps([str(source), options])).split()[-1])

        whole, one, two = best_times([run(1), run(1, tile=tile), run(2, tile=tile)], repeats)
    rows = {
        f"whole solve / tiles of {tile}², {large}² from file to file": (whole, one),
        "those tiles on one rank / on two": (one, two),
    }
    print(
        table(["what", "seconds", "ratio"], [[k, f"{a:.3g} / {b:.3g}", f"{a / b:.2f}"] for k, (a, b) in rows.items()])
    )


def seams(arguments: argparse.Namespace) -> None:
    side, depth = (160, 48) if arguments.quick else (1024, 128)
    flat = np.where(np.hypot(*np.indices((side, side))) < 0.7 * side, 0.3, 0.6)
    cases = {
        "photograph, noise 0.05": (photograph((side, side)), 0.05, {}),
        "photograph, noise 0.3": (photograph((side, side)), 0.3, {}),
        "flat areas, noise 0.1": (flat, 0.1, {}),
        "flat areas, `--strength 2`": (flat, 0.1, {"strength": 2}),
        "photograph, `--refine`": (photograph((side, side)), 0.1, {"refine": True}),
        "volume, noise 0.1": (instruments.volume("tissue", (depth,) * 3, 1000), 0.1, {"volume": True}),
        "flat volume, noise 0.1": (np.full((depth,) * 3, 0.5), 0.1, {"volume": True}),
        "volume, `--refine`": (instruments.volume("tissue", (depth,) * 3, 1000), 0.1, {"volume": True, "refine": True}),
    }
    figure, rows = Figure(figsize=(14, 7.4), layout="constrained"), []
    for panel, (name, (clean, sigma, options)) in zip(figure.subplots(2, 4).flat, cases.items(), strict=True):
        noisy = add_noise(clean, sigma)
        tiled = denoise(noisy, tile=len(noisy) // (4 if noisy.ndim == 2 else 3) + 1, **options)
        errors = (tiled.image - denoise(noisy, **options).image) / sigma
        layers = (
            np.moveaxis(errors**2, axis, 0).reshape(errors.shape[axis], -1).mean(axis=1) for axis in range(noisy.ndim)
        )
        about = tiled.report["tiles"]
        rows.append(
            [name, about["margin"][0], f"{max(each.max() for each in layers) ** 0.5:.3f}", f"{about['seam']:.3f}"]
        )
        shown = panel.imshow(errors if errors.ndim == 2 else errors[depth // 2], vmin=-0.05, vmax=0.05, cmap="RdBu")
        panel.set(title=name.replace("`", ""), xticks=[], yticks=[])
    figure.colorbar(shown, ax=figure.axes, label="tiles minus the whole solve, in sigma")
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "seams.png", dpi=80)
    print(table(["image", "margin", "worst row, column or slice", "`seam` in the report"], rows))


def main() -> None:
    parts = {part.__name__: part for part in (quality, speed, seams)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--volumes", type=Path, help="a folder of volume*.npz files, with `clean` and `spacing`")
    parser.add_argument("--quick", action="store_true", help="at sizes that only show that it works")
    parser.add_argument("--out", type=Path, default=Path("out"))
    parser.add_argument("--job", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        time_file(*json.loads(arguments.job))
        return
    for name in [arguments.only] if arguments.only else parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
