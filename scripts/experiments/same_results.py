"""Run forty-odd small jobs with this checkout and with another, and say how far their results differ.

It is for a change that should move no pixel. The other checkout's results are kept in --out, and made only once.
"""

import argparse
import json
import os
import sys
import warnings
from pathlib import Path

import h5py
import numpy as np
import tifffile
import zarr
from scipy import ndimage

from toolkit.processes import launch

ROOT = Path(__file__).resolve().parents[2]
STACK = {"stack_axis": 0}
VOLUME = {"volume": True}
COLOUR = {"channel_axis": 2, "colour": "joint"}
PAPER = {"variant": "irv1", "delta": 0.15, "alpha": 10, "epsilon": 1e-3, "tol": 0.01}
HOT = {"hot_pixels": "remove"}

# The input, the output's ending, the ranks, and the options.
JOBS = [
    ("white", ".h5", 1, {}),
    ("white", ".tif", 1, {"noise": "white", "refine": True}),
    ("white", ".npy", 1, {"sigma": 0.08, "strength": 1.5, "precision": "float64"}),
    ("white", ".h5", 1, {"variant": "gradient"}),
    ("white", ".h5", 1, {"variant": "irv2", "save": "tau"}),
    ("white", ".h5", 1, PAPER | {"method": "chambolle"}),
    ("white", ".h5", 2, PAPER | {"method": "schwarz"}),
    ("white", ".h5", 2, {"grid": (1, 2), "refine": True}),
    ("white", ".h5", 1, {"tune": True}),
    ("white", ".zarr", 2, {"tile": 100}),
    ("large", ".h5", 1, {"tune": True, "variant": "irv1-aligned"}),
    ("large", ".h5", 1, {"tune": True, "variant": "irv1-aligned", "tile": 400}),
    ("photons", ".tif", 1, {}),
    ("photons", ".h5", 2, {"refine": True}),
    ("photons", ".h5", 1, {"gain": 1, "tune": True, "variant": "irv1"}),
    ("photons", ".tif", 1, {"tile": 100, "refine": True}),
    ("faint", ".tif", 1, {}),
    ("faint", ".tif", 1, {"output_dtype": "uint8", "tile": 100}),
    ("sparse", ".h5", 1, {}),
    ("sparse", ".h5", 2, {}),
    ("sparse", ".h5", 1, {"tile": 100}),
    ("correlated", ".h5", 1, {"refine": True}),
    ("tails", ".h5", 1, {}),
    ("tails", ".h5", 2, {"tile": 100}),
    ("hot", ".h5", 1, HOT),
    ("hot", ".h5", 2, HOT | {"refine": True}),
    ("hot", ".h5", 1, HOT | {"tile": 100}),
    ("holes", ".h5", 1, {"nan": "fill"}),
    ("holes", ".h5", 2, {"nan": "fill", "tune": True, "variant": "irv1"}),
    ("holes", ".zarr", 1, {"nan": "fill", "tile": 100}),
    ("colour", ".h5", 1, COLOUR),
    ("colour", ".h5", 2, COLOUR | {"refine": True, "save": "tau"}),
    ("colour", ".h5", 1, COLOUR | {"tune": True, "variant": "irv1"}),
    ("colour", ".tif", 1, COLOUR | {"tile": 100}),
    ("stack", ".h5", 1, STACK),
    ("stack", ".zarr", 2, STACK | {"refine": True}),
    ("stack", ".tif", 1, STACK | {"stack_noise": "separate", "compression": "gzip", "workers": 2}),
    ("stack", ".h5", 2, STACK | {"tile": 30}),
    ("volume", ".h5", 1, VOLUME),
    ("volume", ".zarr", 2, VOLUME | {"tile": 32, "refine": True}),
    ("volume", ".h5", 1, VOLUME | HOT | {"spacing": (3, 1, 1), "missing": 20}),
    ("volume", ".tif", 1, VOLUME | {"tune": True, "noise": "white"}),
]


def inputs() -> dict[str, np.ndarray]:
    chance = np.random.default_rng(0)
    from toolkit.common import colour_picture, picture  # here, as the other checkout could not import it

    clean = picture("camera", (173, 211))

    def noise(shape: tuple[int, ...] = clean.shape) -> np.ndarray:
        return chance.standard_normal(shape)

    white = clean + 0.1 * noise()
    holes = white.copy()
    holes[40:70, 90:130] = holes[::37, ::41] = np.nan
    colour = colour_picture("astronaut")[:170, 150:360]
    volume = np.array([picture("camera", (96, 104))[n : n + 48, n : n + 56] for n in range(40)])
    stack = chance.poisson(50 * volume[:12] + 5)
    stack[:3] = 0
    return {
        "white": white,
        "large": picture("camera", (601, 703)) + 0.1 * noise((601, 703)),
        "photons": chance.poisson(60 * clean + 2).astype("u2"),
        "faint": chance.poisson(2 * clean).astype("u1"),
        "sparse": chance.poisson(0.5 * (clean > 0.9) + 0.0003).astype("u1"),
        "correlated": clean + ndimage.gaussian_filter(0.3 * noise(), 1),
        "tails": clean + 0.05 * np.sqrt(clean + 0.1) * chance.standard_t(3, clean.shape),
        "hot": white + 3 * (chance.random(clean.shape) < 0.005),
        "holes": holes,
        "colour": colour + 0.08 * noise(colour.shape),
        "stack": stack.astype("u2"),
        "volume": chance.poisson(40 * volume + 5).astype("u2"),
    }


def work(folder: Path, ranks: int) -> None:
    """Collective: run the jobs for so many ranks, with whichever checkout is on the path."""
    from tvstokes_mpi import denoise_file
    from tvstokes_mpi.parallel import launcher

    warnings.simplefilter("ignore")
    comm = launcher.world()
    for number, (name, ending, count, options) in enumerate(JOBS):
        if count == ranks:
            target, report = folder / f"{number}{ending}", folder / f"{number}.json"
            denoise_file(folder.parent / f"{name}.npy", target, comm, report=report, overwrite=True, **options)


def run_with(checkout: Path, folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    os.environ["PYTHONPATH"] = str(checkout)
    for ranks in (1, 2):
        launch(ranks, __file__, "--work", folder, ranks)
    (folder / "done").touch()


def read(path: Path) -> np.ndarray:
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return file["denoised"][()].astype(float)
    return {".tif": tifffile.imread, ".npy": np.load, ".zarr": zarr.load}[path.suffix](path).astype(float)


def level(report: Path) -> float:
    """The noise level of the last plane."""
    document = json.loads(report.read_text())
    return document.get("planes", [document])[-1]["parameters"]["sigma"]


def main() -> None:
    from toolkit.common import table

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("against", type=Path, help="the other checkout")
    parser.add_argument("--out", type=Path, default=Path("out/same-results"))
    arguments = parser.parse_args()
    theirs, ours = arguments.out / "theirs", arguments.out / "ours"
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name, values in inputs().items():
        np.save(arguments.out / f"{name}.npy", values)
    if not (theirs / "done").exists():
        run_with(arguments.against.resolve(), theirs)
    run_with(ROOT, ours)

    rows = []
    for number, (name, ending, ranks, options) in enumerate(JOBS):
        before, after = (read(folder / f"{number}{ending}") for folder in (theirs, ours))
        if not np.array_equal(before, after, equal_nan=True):
            old, new = (level(folder / f"{number}.json") for folder in (theirs, ours))
            change = np.abs(after - before) / old
            figures = np.sqrt(np.nanmean(change**2)), np.nanmax(change), new / old - 1
            rows.append([name, ranks, options, *(f"{each:.1e}" for each in figures)])
    print(table(["input", "ranks", "options", "RMS change / sigma", "largest", "change in sigma"], rows))
    print(f"The other {len(JOBS) - len(rows)} of {len(JOBS)} jobs gave the same bits.")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--work"]:
        work(Path(sys.argv[2]), int(sys.argv[3]))
    else:
        main()
