"""`tvstokes try`. What it shows is read back from the sheet, or taken before it is drawn."""

import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image
from skimage import data, feature

from samples import coloured, frames
from support import counts, load, messages, noisy_image, save, tvstokes
from tvstokes_mpi import InputError, denoise_file
from tvstokes_mpi.cli.arguments import parse
from tvstokes_mpi.cli.trial import sheet
from tvstokes_mpi.cli.trial.arguments import trial
from tvstokes_mpi.io.image.stack import Stack

PHOTOGRAPH = data.camera()[100:400, 100:440].astype(float)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def arguments_of(*words):
    arguments = parse(list(map(str, words)))
    del arguments["command"]
    return arguments


@pytest.fixture
def attempt(monkeypatch):
    """Returns what is handed to the sheet: the results, and the captions."""

    def run(source, *words):
        seen = []
        monkeypatch.setattr(sheet, "draw", lambda tried, _, captions, aspect: seen.extend([tried, captions]) or b"")
        trial(arguments_of("try", source, "look.png", "--overwrite", "--quiet", *words), None)
        return seen

    return run


def with_holes():
    image = noisy_image((150, 170))
    image[60:70, 50:90] = np.nan
    return image


CASES = {
    "photons": (lambda: counts(PHOTOGRAPH / 8).astype("u2"), "100:220,90:200", [], np.s_[100:220, 90:200]),
    "colours": (
        lambda: np.tile(coloured(), (3, 3, 1)),
        "10:90,20:",
        ["--channel-axis", 2, "--colour", "joint"],
        np.s_[10:90, 20:],
    ),
    "a stack": (
        lambda: frames(2, 11, shape=(70, 90)),
        "1,4,5:60,:50",
        ["--stack-axis", 0, "--stack-axis", 1],
        np.s_[1, 4, 5:60, :50],
    ),
    "a volume": (
        lambda: frames(40, shape=(50, 60)),
        "9:30,5:40,20:60",
        ["--volume", "--spacing", "2,1,1"],
        np.s_[9:30, 5:40, 20:60],
    ),
    "holes": (with_holes, "40:100,30:120", ["--strength", 0.8], np.s_[40:100, 30:120]),
}


@pytest.mark.parametrize("name", CASES)
def test_the_flags_under_a_picture_give_that_picture(attempt, name):
    make, region, words, index = CASES[name]
    tried, captions = attempt(save("in.h5", make()), "--region", region, *words)
    assert [("--best" in flags) for flags in captions.flags] == [True] * 4 + [False] * 4
    for n in (0, 7):
        given = arguments_of("denoise", "in.h5", f"{n}.h5", "--quiet", *shlex.split(captions.flags[n]))
        report = denoise_file(given.pop("input"), given.pop("output"), **given)
        whole = load(f"{n}.h5")[index]
        shown = tried.variants[n].result
        shown = np.moveaxis(shown, 0, -1) if name == "colours" else shown.reshape(whole.shape)
        sigma = report.get("planes", [report])[0]["parameters"]["sigma"]
        assert np.nanstd(shown - whole) < 0.03 * sigma
    assert np.nanstd(tried.variants[0].result - tried.variants[3].result) > 0.2 * sigma


def test_a_stack_with_blank_planes_is_tried_with_the_noise_that_the_run_finds(attempt):
    stack = np.zeros((60, 70, 90), "f4")
    for n in range(31, 43):
        stack[n] = noisy_image((70, 90), 0.1 + n / 5000, seed=n)
    tried, _ = attempt(save("in.h5", stack), "--region", "35,:,:", "--stack-axis", 0)
    report = denoise_file("in.h5", "out.h5", stack_axis=0)
    assert tried.settings.noises[0].sigma == pytest.approx(report["planes"][35]["parameters"]["sigma"], rel=1e-5)


def test_the_sheet_has_the_region_at_full_resolution():
    image = (PHOTOGRAPH + np.random.default_rng(0).normal(0, 20, PHOTOGRAPH.shape)).astype("f4")
    lines = messages(tvstokes("try", save("in.h5", image), "look.png", "--region", "20:270,30:290", ranks=2))
    assert lines[0].endswith("--region 20:270,30:290") and "white" in lines[1] and len(lines) == 3
    drawn = np.array(Image.open("look.png").convert("L"), float)
    denoise_file("in.h5", "out.h5", strength=2, refine=True)
    for expected in (image, load("out.h5")):
        assert feature.match_template(drawn, expected[20:270, 30:290]).max() > 0.998
    assert "pass --overwrite" in tvstokes("try", "in.h5", "look.png", status=2).stderr


def test_it_picks_a_region_with_detail(attempt):
    image = np.full((900, 1100), 100.0)
    image[550:850, 100:440] = PHOTOGRAPH
    tried, _ = attempt(save("in.h5", image + np.random.default_rng(0).normal(0, 5, image.shape)))
    assert np.mean(abs(tried.variants[1].result - 100) > 10) > 0.5


@pytest.mark.parametrize("kind", ["zarr", "shards", "h5", "tif"])
def test_it_finds_the_data_in_a_vast_store_and_reads_little(attempt, monkeypatch, kind):
    patch = np.tile(PHOTOGRAPH, (2, 2))[:512, :512] * 20 + 500
    patch = (patch + np.random.default_rng(0).normal(0, 150, patch.shape)).astype("u2")
    shape, index, words = (30, 150_000, 150_000), np.s_[4, 70_144:70_656, 30_208:30_720], ["--stack-axis", 0]
    if kind == "h5":
        with h5py.File("in.h5", "w") as file:
            file.create_dataset("image", shape, "u2", chunks=(1, 256, 256), compression="gzip")[index] = patch
    elif kind == "tif":
        tiles = (patch if n == 777 else None if n else 0 * patch for n in range(60 * 60))
        tifffile.imwrite("in.tif", tiles, shape=(60 * 512,) * 2, dtype="u2", tile=(512, 512), compression="zlib")
        words = []
    else:
        shards = (1, 1024, 1024) if kind == "shards" else None
        zarr.create_array(f"in.{kind}", shape=shape, dtype="u2", chunks=(1, 256, 256), shards=shards)[index] = patch
    read = []
    read_place = Stack.read_place
    monkeypatch.setattr(Stack, "read_place", lambda *given: read.append((values := read_place(*given)).size) or values)
    tried, _ = attempt(f"in.{kind}", *words)
    assert tried.settings.noises[0].sigma == pytest.approx(150, rel=0.1)
    assert np.mean(tried.noisy > 0) > 0.5 and sum(read) < 4e7


@pytest.mark.parametrize("region", ["5:9", "0:9,3", "3,9:5,0:9", "3,0:9,0:99", "0,0,0,0:9,0:9", "a:b,0:9", "3,-5:,0:9"])
def test_a_bad_region_is_refused_with_one_that_works(attempt, region):
    tifffile.imwrite("in.tif", frames(5))
    with pytest.raises(InputError, match="has shape") as caught:
        attempt("in.tif", f"--region={region}")
    tried, _ = attempt("in.tif", "--region", str(caught.value).rpartition(" ")[2])
    assert np.array_equal(tried.noisy[0], frames(5)[2])


def test_the_input_is_never_replaced_and_a_blank_image_is_named(attempt):
    Image.fromarray(frames()).save("look.png")
    with pytest.raises(InputError, match="is the input"):
        attempt("look.png")
    Path("look.png").unlink()
    with pytest.raises(InputError, match="is blank; name a part of it with --region"):
        attempt(save("in.h5", np.zeros((60, 70))))
    _, captions = attempt("in.h5", "--region", "0:30,0:30")
    assert "no noise found" in captions.heading[1]
