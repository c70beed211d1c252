"""`tvstokes batch`."""

import cProfile
import json
import os
import pstats
import signal
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

import dialects
from samples import assert_denoised, frames
from support import COMMAND, contents, finish, load, messages, names, save, start, tvstokes, wait_for, with_fault
from tvstokes_mpi import denoise
from tvstokes_mpi.cli.batch.command import Batch, run_batch
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.ranks import Ranks

IMAGES = frames(9)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()


def write_tiffs(count=9):
    for n in range(count):
        tifffile.imwrite(f"in/{n}.tif", IMAGES[n % 9])


@pytest.mark.parametrize(("ranks", "workers"), [(1, 2), pytest.param(3, 1, marks=pytest.mark.launch)])
def test_each_file_keeps_its_name_and_kind_and_a_bad_one_stops_no_other(ranks, workers):
    tifffile.imwrite("in/a.ome.tif", IMAGES[0])
    save("in/b.emd", IMAGES[1])
    mrcfile.new("in/c.mrc.gz", IMAGES[2].astype("u2"), compression="gzip").close()
    zarr.create_array("in/d.zarr", data=IMAGES[3])
    Image.fromarray(IMAGES[4]).save("in/e.jpg")
    Path("in/f.v2").mkdir()
    for n in range(2):
        tifffile.imwrite(f"in/f.v2/{n}.tif", IMAGES[5 + n])
    Path("in/bad.tif").write_bytes(b"II*\0cut")
    save("in/nan.h5", np.where(np.eye(40), np.nan, 1))

    words = "batch", "in/*", "gone.tif", "--into", "out/new", "--workers", workers, "--stack-noise", "separate"
    lines = messages(tvstokes(*words, "--report", "r.json", ranks=ranks, status=2))
    assert names(Path("out/new")) == ["a.ome.tif", "b.h5", "c.mrc", "d.zarr", "e.png", "f.v2"]
    assert lines[-1] == "tvstokes: error: of 9 images, 6 written, 3 failed: in/bad.tif, in/nan.h5, gone.tif"
    assert sum("failed: in/nan.h5: " in line and "--nan fill" in line for line in lines) == 1
    results = [tifffile.imread("out/new/a.ome.tif"), load("out/new/b.h5"), mrcfile.read("out/new/c.mrc")]
    assert_denoised(np.array([*results, zarr.open("out/new/d.zarr")[:]]), IMAGES[:4])
    assert_denoised(tifffile.imread("out/new/f.v2/1.tif"), IMAGES[6])
    first, second, bad, *_ = json.loads(Path("r.json").read_text())["images"]
    assert (first["output"], first["report"]["ranks"], second["status"]) == ("out/new/a.ome.tif", 1, "written")
    assert bad["status"] == "failed" and "damaged" in bad["error"]


def test_the_same_command_again_does_only_what_is_missing():
    write_tiffs(4)
    words = "batch", "in/*.tif", "--into", "out"
    tvstokes(*words)
    Path("out/1.tif").unlink()
    time = Path("out/0.tif").stat().st_mtime_ns
    surveyed = "survey", 2, 0, "raise"
    assert messages(with_fault(*surveyed, *words))[-1].endswith("1 written, 3 done by an earlier run")
    assert Path("out/0.tif").stat().st_mtime_ns == time

    tifffile.imwrite("in/2.tif", IMAGES[8])
    Path("out/3.tif").unlink()
    Path("out/3.tif").write_text("somebody's")
    text = tvstokes(*words, status=2).stderr
    assert "in/2.tif: the output out/2.tif exists" in text and "from another image" in text
    assert "1 there already, of unknown origin" in text and Path("out/3.tif").read_text() == "somebody's"
    assert "--strength was 1.0 and is now 2.0" in tvstokes(*words, "--strength", 2, status=2).stderr
    assert "4 written" in tvstokes(*words, "--overwrite").stderr
    assert_denoised(tifffile.imread("out/2.tif"), IMAGES[8])


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["in/0.tif", "other/0.tif", "--into", "out"], "would both become out/0.tif"),
        (["in/0.tif", "in/0.h5", "--into", "out", "--format", "zarr"], "would both become out/0.zarr"),
        (["in/0.tif", "--into", "link", "--overwrite"], "which is the input in/0.tif"),
        (["other", "--into", "other/out"], "lies within it"),
        (["other/0.tif", "virtual.h5", "--into", "in", "--format", "h5", "--overwrite"], "in/0.h5 is part of an input"),
        (["in/0.tif", "--into", "out", "--format", "jpg"], "--format must be"),
        (["in/0.tif", "--into", "out", "--report", "in/0.tif", "--overwrite"], "is an input"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_names_that_would_cost_data_are_refused_first(tmp_path, words, cause):
    write_tiffs(1)
    save("in/0.h5", IMAGES[0])
    Path("other").mkdir()
    tifffile.imwrite("other/0.tif", IMAGES[1])
    Path("link").symlink_to("in")
    with h5py.File("virtual.h5", "w") as file:
        file["image"] = h5py.ExternalLink("in/0.h5", "image")
    before = contents(tmp_path)
    (line,) = messages(tvstokes("batch", *words, status=2))
    assert cause in line and contents(tmp_path) == before and not Path("out").exists()


def test_all_series_positions_and_wells_are_taken():
    movie = frames(3, 2, dtype="u2")
    dialects.micro_manager(Path("in/a_MMStack.ome.tif"), movie, 0.5)
    plate = zarr.open_group("in/plate.zarr", mode="w", zarr_format=2)
    for n, well in enumerate(("A/1", "B/2")):
        field = plate.create_group(f"{well}/0")
        field.create_array("0", data=IMAGES[n])
        field.attrs["multiscales"] = [{"version": "0.3", "axes": ["y", "x"], "datasets": [{"path": "0"}]}]
    tifffile.imwrite("in/one.tif", IMAGES[2])
    advice = tvstokes("denoise", "in/plate.zarr", "x.zarr", status=2).stderr
    assert "tvstokes batch --series all" in advice
    tvstokes("batch", "in/*", "--into", "out", "--series", "all", "--format", "ome.tif", "--stack-noise", "separate")
    stems = ["a_MMStack_s0", "a_MMStack_s1", "one", "plate_A_1_0", "plate_B_2_0"]
    assert names(Path("out")) == [f"{stem}.ome.tif" for stem in stems]
    assert_denoised(tifffile.imread("out/a_MMStack_s1.ome.tif"), movie[:, 1])
    assert_denoised(tifffile.imread("out/plate_B_2_0.ome.tif"), IMAGES[1])


def test_all_series_get_distinct_names_and_none_is_left_out_in_silence():
    with h5py.File("in/m.h5", "w") as file:
        file["a/b"], file["a_b"], file["a_b_2"], file["mask"] = IMAGES[:4]
        file["angles"] = np.arange(5)
    with tifffile.TiffWriter("in/cells.ome.tif", ome=True) as writer:
        for side in (64, 32, 64):
            writer.write(frames(shape=(side, side)))
    zarr.open_group("in/z.zarr", mode="w").create_array("image", data=IMAGES[0])
    zarr.open_group("in/z.zarr").create_array("thumbnail", data=IMAGES[1])
    result = tvstokes("batch", "in/*", "--into", "out", "--series", "all", "--quiet", "--report", "-")
    tiffs = ["cells_s0.ome.tif", "cells_s2.ome.tif"]
    assert names(Path("out")) == [*tiffs, "m_a_b.h5", "m_a_b_2.h5", "m_a_b_3.h5", "z.zarr"]
    assert_denoised(np.array([load(f"out/m_a_b{end}.h5") for end in ("", "_3", "_2")]), IMAGES[:3])
    for line, name in zip(messages(result), ["series 1", "/mask", "/thumbnail"], strict=True):
        assert f"--series all leaves out {name}," in line
    images = {image["output"]: image for image in json.loads(result.stdout)["images"]}
    assert images["out/cells_s0.ome.tif"]["left_out"] == ["series 1"]
    with h5py.File("out/m_a_b_2.h5") as file:
        assert {"angles", "mask", "a_b_2"} <= set(file) and "a_b" not in file


def write_many(path, count):
    image = frames(shape=(12, 12))
    if path.suffix == ".tif":
        with tifffile.TiffWriter(path, ome=True) as writer:
            for _ in range(count):
                writer.write(image)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["x"] = np.arange(12.0)
            for n in range(count):
                file[f"image{n}"] = image
                file[f"image{n}"].attrs.update(signal=1, axes="x:x")
    else:
        group = zarr.open_group(path, mode="w")
        for n in range(count):
            group.create_array(f"image{n}", data=image)


@pytest.mark.parametrize("ending", [".ome.tif", ".h5", ".zarr"])
def test_an_image_takes_no_more_calls_in_a_file_of_ten_times_as_many(ending):
    calls = []
    for count in (2, 8, 80):  # the first only warms up
        write_many(path := Path(f"in/{count}{ending}"), count)
        with cProfile.Profile() as profile:
            run_batch(Batch([str(path)], Path("out"), None, True, Options(overwrite=True, sigma=1.0)), Ranks())
        calls.append(pstats.Stats(profile).total_calls / count)
    assert len(names(Path("out"))) == 90 and calls[2] < 1.01 * calls[1]


@pytest.mark.launch
def test_the_ranks_share_a_large_image():
    large = frames(dtype="f4", shape=(1030, 1040))
    save("in/large.h5", large)
    save("in/small.h5", IMAGES[0])
    result = tvstokes("batch", "in/*", "--into", "out", "--report", "-", "--tol", 0.1, ranks=3)
    assert "[1/2] wrote out/small.h5" in result.stderr and "[2/2] wrote out/large.h5" in result.stderr
    report = json.loads(result.stdout)
    assert [each["report"]["ranks"] for each in report["images"]] == [3, 1]
    np.testing.assert_allclose(load("out/large.h5"), denoise(large, tol=0.1).image, atol=0.01)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_signal_stops_a_batch_between_its_images(workers):
    write_tiffs(60)
    words = "batch", "in/*.tif", "--into", "out", "--resume", "--workers", workers
    process = start(*COMMAND, *words)
    wait_for(Path("out/1.tif").exists)
    os.kill(process.pid, signal.SIGUSR1)
    result = finish(process)
    assert result.returncode == 75 and "left to do" in messages(result)[-1]
    done = names(Path("out"))
    assert all(name.endswith(".tif") for name in done)
    assert f"{60 - len(done)} written, {len(done)} done by an earlier run" in tvstokes(*words, "--overwrite").stderr


def test_a_schedulers_signal_to_all_processes_fails_no_image():
    write_tiffs(60)
    process = start(*COMMAND, "batch", "in/*.tif", "--into", "out", "--resume", "--workers", 2, start_new_session=True)
    wait_for(Path("out/3.tif").exists)
    os.killpg(process.pid, signal.SIGTERM)
    result = finish(process)
    assert result.returncode == 75 and "failed" not in result.stderr
    assert f"{len(names(Path('out')))} written" in messages(result)[-1]


def test_two_batches_at_once_say_so_and_leave_just_the_results():
    write_tiffs(60)
    processes = [start(*COMMAND, "batch", "in/*.tif", "--into", "out", "--report", "r.json") for _ in range(2)]
    lines = [line for process in processes for line in messages(finish(process))]
    assert all("another run is writing" in line for line in lines if line.startswith("tvstokes: failed"))
    assert sum("] wrote" in line for line in lines) == 60
    assert names(Path("out")) == names(Path("in")) and names(Path()) == ["in", "out", "r.json"]


def test_a_worker_that_dies_costs_only_the_image_that_it_had_begun():
    write_tiffs(40)
    words = "batch", "in/*.tif", "--into", "out", "--workers", 2
    result = with_fault("side files", 12, 0, "SIGKILL", *words, status=2)
    assert "a worker process died" in result.stderr and len(list(Path("out").glob("*.tif"))) >= 36
    tvstokes(*words[:-1], 1)
    assert len(names(Path("out"))) == 40
