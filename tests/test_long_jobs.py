"""The command's peak memory stays as it is with ten times the planes, volumes or files."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

from support import COMMAND, clean_image, counts, execute
from toolkit.processes import measured

MEBIBYTE = 1 << 20
FLAT = 5 * MEBIBYTE  # the buffers for files and reports, which fill up with the length of a run


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def peak(*words):
    execute(*measured([*COMMAND, *words, "--quiet", "--overwrite"], Path("peak")))
    return int(Path("peak").read_text())


def photons(*shape):
    return counts(40 * clean_image(shape[-2:]) * np.ones(shape)).astype("u2")


def growth(words_for, count):
    """A first run may have to compile."""
    peaks = [peak(*words_for(each)) for each in (count, 10 * count)]
    if peaks[0] > peaks[1] + FLAT:
        peaks[0] = peak(*words_for(count))
    return peaks[1] - peaks[0]


@pytest.mark.parametrize(
    ("shape", "target", "flags"),
    [
        ((100, 16, 16), "out.h5", "--report r.json"),
        ((2, 96, 96), "out.tif", "--tune --refine --variant irv1 --compression gzip"),
        ((10, 24, 24), "out.npy", "--history --tol 0 --max-iter 100 --report r.json"),
        ((4, 3, 48, 48), "out.zarr", "--channel-axis 1 --colour joint --hot-pixels remove --missing 20"),
        ((8, 48, 48), "out.mrc", "--tile 24x48 --checkpoint state --checkpoint-every 0.05"),
        ((8, 12, 24, 24), "out.h5", "--volume --memory 300M --workers 2"),  # the noise comes from up to 8
        # On one thread, since the peak of several depends on whether their large temporary arrays happen to coincide.
        ((1, 16, 24, 24), "out.zarr", "--volume --refine --tile 16 --workers 1 --stack-noise separate"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_ten_times_the_planes_or_volumes_take_no_more_memory(shape, target, flags):
    def words_for(count):
        np.save("in.npy", photons(count, *shape[1:]))
        return "denoise", "in.npy", target, "--stack-axis", 0, *flags.split()

    assert growth(words_for, shape[0]) < FLAT


@pytest.mark.parametrize("flags", ["--stack-axis 0 --report r.json", "--volume --refine --tol 0.1 --format h5"])
def test_ten_times_the_files_take_no_more_memory(flags):
    def words_for(count):
        for n in range(count):
            tifffile.imwrite(f"{n}.tif", photons(60 if "--report" in flags else 16, 16, 16), description="x" * 200_000)
        return "batch", "*.tif", "--into", "out", *flags.split()

    assert growth(words_for, 3) < FLAT
