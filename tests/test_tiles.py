"""Tiles give the whole solve's picture, within a bound on memory, on any number of ranks, and resume."""

import json
import re
import resource
import shutil

import dask.array
import h5py
import numpy as np
import pytest
import zarr
from scipy import ndimage

from support import (
    COMMAND,
    ROOT,
    blurred_noise,
    clean_image,
    counts,
    execute,
    header_of,
    load,
    messages,
    names,
    noisy_image,
    save,
    tvstokes,
    with_fault,
)
from test_volumes import noisy_volume
from tvstokes_mpi import InputError, denoise, denoise_file

SHAPE = (211, 257)
IMAGE, TILE = noisy_image(SHAPE).astype("f4"), "tile's solve"


def worst_layer(errors):
    return max(
        np.sqrt(np.nanmean(np.moveaxis(errors, n, 0).reshape(size, -1) ** 2, 1)).max()
        for n, size in enumerate(errors.shape)
    )


def spoilt():
    image = np.where(np.add(*np.indices(SHAPE)) % 90 < 4, np.nan, IMAGE)
    image[::31, ::37] = 5
    return image


@pytest.mark.parametrize(
    ("image", "options"),
    [
        (IMAGE, {}),
        (IMAGE, {"refine": True, "variant": "irv1"}),
        (IMAGE, {"variant": "gradient"}),
        (np.full(SHAPE, 0.5) + IMAGE - clean_image(SHAPE), {}),
        (counts(20 * clean_image(SHAPE)), {}),
        (clean_image(SHAPE) + blurred_noise(SHAPE, 0.1, 0.8), {}),
        (spoilt(), {"nan": "fill", "hot_pixels": "remove"}),
        (np.dstack([noisy_image(SHAPE, seed=n) for n in range(3)]), {"channel_axis": 2, "colour": "joint"}),
        (noisy_volume(), {"volume": True, "refine": True}),
        (counts(9 * noisy_volume(sigma=0)), {"volume": True, "spacing": (2, 1, 1)}),
    ],
    ids=[
        "white",
        "refined",
        "gradient",
        "flat",
        "photons",
        "correlated",
        "holes",
        "colour",
        "volume",
        "volume of photons",
    ],
)
def test_tiles_agree_with_the_whole_solve(image, options):
    whole, tiled = denoise(image, **options), denoise(image, tile=20 if "volume" in options else "70x90", **options)
    parameters, about = whole.report.get("planes", [whole.report])[0]["parameters"], tiled.report["tiles"]
    assert worst_layer(tiled.image - whole.image) < 0.03 * parameters["sigma"]
    for name in ("sigma", "delta", "alpha", "epsilon"):
        assert tiled.report.get("planes", [tiled.report])[0]["parameters"][name] == pytest.approx(
            parameters[name], 0.01
        )
    assert about["count"] >= 12 and 0 < about["gap"] <= 1e-3 and 0 < about["seam"] < 0.05
    assert tiled.report["hot_pixels_removed"] == whole.report["hot_pixels_removed"]


@pytest.mark.parametrize("options", [{"tile": "70x90"}, {"tile": 20, "volume": True}], ids=["image", "volume"])
def test_large_blocks_show_no_cut(options):
    clean = ndimage.gaussian_filter(noisy_volume(sigma=0) if "volume" in options else clean_image(SHAPE), 3)
    image = np.random.default_rng(0).normal(clean, 0.1)
    whole, tiled = denoise(image, refine=True, **options | {"tile": None}), denoise(image, refine=True, **options)
    assert whole.report["noise"]["block"] == tiled.report["noise"]["block"] == 16
    assert worst_layer(tiled.image - whole.image) < 0.03 * 0.1


def test_the_margin_grows_with_the_smoothing_and_a_seam_that_shows_is_named(monkeypatch):
    margins = [denoise(IMAGE, tile=100, strength=k).report["tiles"]["margin"][0] for k in (1, 3)]
    assert margins[1] == pytest.approx(3 * margins[0], abs=3)
    monkeypatch.setattr("tvstokes_mpi.planning.tiling.margins", lambda *_: (1, 1))
    with pytest.warns(UserWarning, match="tiles disagree"):
        denoise(IMAGE, tile=30, noise="white")


def test_tuning_for_tiles_never_takes_irv2():
    result = denoise(IMAGE, tile=150, tune=True)
    assert result.report["parameters"]["variant"] != "irv2" and result.report["parameters"]["tune"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tile": 50, "variant": "irv2"}, "irv2 sums along whole rows"),
        ({"tile": 50, "method": "schwarz"}, "schwarz\" is the paper's"),
        ({"memory": "100M"}, "not enough memory for tiles.*memory=100 MiB"),
        ({"memory": "100M", "variant": "irv2"}, "too much for `memory`. It cannot go in tiles, as irv2"),
        ({"memory": "2"}, "with a unit"),
        ({"memory": "2G", "scratch": "."}, "`scratch` cannot keep to `memory`"),
    ],
)
def test_what_cannot_go_in_tiles_is_refused_with_the_reason(options, cause):
    with pytest.raises(InputError, match=cause):
        denoise(IMAGE, **options)


@pytest.mark.launch
@pytest.mark.parametrize(
    ("image", "words", "name"),
    [(IMAGE, ["--tile", 60], "out.h5"), (noisy_volume(), ["--volume", "--tile", 20], "out.zarr")],
    ids=["image", "volume"],
)
def test_the_result_depends_neither_on_the_ranks_nor_on_a_kill(source, tmp_path, image, words, name):
    save(source, image, chunks=(16,) * image.ndim, compression="gzip")
    read = load if name == "out.h5" else zarr.load
    tvstokes("denoise", source, tmp_path / f"one {name}", *words)
    words = "denoise", source, tmp_path / name, *words, "--checkpoint", tmp_path / "state", "--resume"
    with_fault(TILE, 3, 1, "SIGKILL", *words, "--checkpoint-every", 0, ranks=3, status=None)
    assert header_of(tmp_path / "state")["finished"] == 6 and (tmp_path / "state").stat().st_size < 50_000
    assert re.search("solved [67] tiles", with_fault(TILE, 1, 1, "SIGUSR1", *words, ranks=2, status=75).stderr)
    tvstokes(*words, ranks=4)
    assert np.array_equal(read(tmp_path / name), read(tmp_path / f"one {name}"))
    assert names(tmp_path) == ["in.h5", f"one {name}", name]


def test_a_stored_checkpoint_of_tiles_still_opens(target, tmp_path):
    stored = ROOT / "tests/data/format-2"
    shutil.copy(stored / "checkpoint-tiles.h5", tmp_path / "state")
    shutil.copytree(stored / "tiles-partial", tmp_path / ".out.h5.partial")
    words = "--volume", "--tile", 12, "--checkpoint", tmp_path / "state", "--resume"
    assert "solved 2 tiles" in tvstokes("denoise", stored / "volume.npy", target, *words).stderr
    np.testing.assert_allclose(load(target), load(stored / "volume-output.h5"), atol=1e-3)


@pytest.mark.launch
@pytest.mark.parametrize("slow", [0, 1])
def test_a_slow_tile_holds_up_no_other_rank(source, target, tmp_path, slow):
    """One rank crawls until the other has begun its twelfth tile of 20, which equal shares would never give it."""
    wait = f"sh=[ -e {tmp_path}/go ] || sleep 0.1"
    delays = [word for call in range(1, 200) for word in ("sweep", call, slow, wait, "and")]
    words = TILE, 12, 1 - slow, f"sh=touch {tmp_path}/go", "denoise", save(source, IMAGE), target, "--tile", 60
    with_fault(*delays, *words, ranks=2)
    assert (tmp_path / "go").exists()


def test_a_spoilt_tile_alone_is_solved_again(source, target, tmp_path):
    words = "denoise", save(source, IMAGE), target, "--tile", 100
    blank = f"sh=dd if=/dev/zero of=$(ls {tmp_path}/.out*/staged*) bs=8 seek=1000 count=1 conv=notrunc"
    assert "1 of its 9 tiles" in with_fault("tiles solved", 1, 0, blank, *words, status=2).stderr
    with_fault(TILE, 2, 0, "raise", *words)
    assert np.array_equal(load(target), denoise(IMAGE, tile=100).image)


@pytest.mark.parametrize(("shape", "words"), [((2600, 2700), []), ((170, 180, 190), ["--volume", "--refine"])])
def test_memory_is_a_bound_on_the_whole_process_that_plan_foresees(tmp_path, target, shape, words):
    np.save(source := tmp_path / "in.npy", np.random.default_rng(0).random(shape, "f4"))
    words = *words, "--memory", "330M", "--workers", 8
    plan = json.loads(tvstokes("plan", source, *words, "--ranks", 1, "--json").stdout)  # it also fills the JIT cache
    code = "import os, subprocess, sys; print(os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0)[2].ru_maxrss * 1024)"
    result = execute(COMMAND[0], "-c", code, *COMMAND, "denoise", source, target, *words)
    assert "tiles of" in result.stderr and target.exists()
    assert int(result.stdout) <= 330 << 20 and plan["memory_per_rank"] == pytest.approx(int(result.stdout), rel=0.15)


def test_a_run_that_fits_stays_exact_and_one_that_does_not_goes_in_tiles(source, target):
    assert np.array_equal(denoise(IMAGE, memory="20G").image, denoise(IMAGE).image)
    limit = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_DATA, (500 << 20,) * 2)}
    save(source, np.random.default_rng(0).random((3500, 3500), "f4"))
    result = tvstokes("denoise", source, target, "--report", "-", "--tol", 0.1, **limit)
    assert sum("ulimit -d" in line and "tiles of" in line for line in messages(result)) == 1
    assert json.loads(result.stdout)["tiles"]["count"] > 1


@pytest.mark.parametrize("shape", ["10000x10000x10000", "1000000x1000000"])
def test_the_memory_of_a_rank_does_not_grow_with_the_number_of_tiles(shape):
    found = json.loads(tvstokes("plan", shape, "--memory", "512M", "--ranks", 512, "--json").stdout)
    assert found["memory_per_rank"] <= 512 << 20 and found["tiles"]["count"] > 100_000


def test_plan_takes_a_volumes_shape():
    found = json.loads(tvstokes("plan", "2048x2048x2048", "--memory", "1G", "--ranks", 64, "--json").stdout)
    assert found["memory_per_rank"] <= 1 << 30 and found["output_disk"] == 4 * 2048**3
    assert np.prod(-(-2048 // np.array(found["tiles"]["shape"]))) == found["tiles"]["count"] and found["seconds"] > 0


class Counting:
    """A Zarr array that counts how often each chunk is read."""

    def __init__(self, array):
        self._array, self.shape, self.dtype, self.chunks = array, array.shape, array.dtype, array.chunks
        self.reads = np.zeros(array.cdata_shape, int)

    def __getitem__(self, index):
        spans = (
            range(n)[i] if isinstance(i, slice) else range(i, i + 1) for i, n in zip(index, self.shape, strict=True)
        )
        self.reads[tuple(slice(s.start // c, -(-s.stop // c)) for s, c in zip(spans, self.chunks, strict=True))] += 1
        return self._array[index]


@pytest.mark.parametrize("chunks", [(1, 43, 47), (16, 16, 16)])
def test_no_chunk_is_decoded_many_times(chunks, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    volume = Counting(zarr.create_array({}, data=noisy_volume(), chunks=chunks))
    result = denoise(volume, volume=True, tile=16)
    assert volume.reads.max() == 1 and np.array_equal(result.image, denoise(noisy_volume(), volume=True, tile=16).image)


@pytest.mark.parametrize("options", [{}, {"tile": 100}, {"volume": True, "tile": 20}, {"channel_axis": 2, "tile": 20}])
@pytest.mark.parametrize("kind", ["h5py", "zarr", "dask", "memmap"])
def test_arrays_on_disk_are_read_and_written_in_parts(tmp_path, kind, options):
    image = (noisy_volume((30, 41, 3 if "channel_axis" in options else 27)) if len(options) > 1 else IMAGE).astype("f4")
    options = options | ({"colour": "joint"} if "channel_axis" in options else {})
    chunks = tuple(min(16, size) for size in image.shape)
    with h5py.File(tmp_path / "both.h5", "w") as file:
        if kind == "h5py":
            source, out = (
                file.create_dataset("a", data=image),
                file.create_dataset("b", image.shape, "f4", chunks=chunks),
            )
        elif kind == "memmap":
            np.save(tmp_path / "a.npy", image)
            source, out = np.load(tmp_path / "a.npy", "r"), np.memmap(tmp_path / "b", "f4", "w+", shape=image.shape)
        else:
            source = zarr.create_array(tmp_path / "a", data=image, chunks=chunks)
            source = dask.array.from_array(image, 64) if kind == "dask" else source
            out = zarr.create_array(tmp_path / "b", shape=image.shape, dtype="f4", chunks=chunks)
        assert denoise(source, out=out, **options).image is out
        assert np.array_equal(out[...], denoise(image, **options).image)
        with pytest.raises(InputError, match="cannot be the image itself"):
            denoise(out, out=out, **options)


def test_an_out_that_cannot_take_the_result_is_refused(tmp_path):
    for out, cause in (
        (np.empty((3, 3)), "shape"),
        (dask.array.zeros(SHAPE), "keeps"),
        (np.broadcast_to(0.0, SHAPE), "read-only"),
    ):
        with pytest.raises(InputError, match=cause):
            denoise(IMAGE, out=out)


def test_a_stack_of_few_photons_keeps_its_light_in_tiles(tmp_path):
    frames = counts(3 * clean_image(SHAPE) * np.ones((2, 1, 1))).astype("u1")
    report = denoise_file(
        save(tmp_path / "in.h5", frames), tmp_path / "out.h5", stack_axis=0, tile=128, output_dtype="uint8"
    )
    assert report["tiles"]["count"] == 12 and len(report["planes"]) == 2
    assert load(tmp_path / "out.h5").mean() == pytest.approx(frames.mean(), rel=0.01)
