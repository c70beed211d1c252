"""The receipt, by which a command knows its own finished output."""

import json
import os
import random
import shutil
import string
import time
import zlib
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

from support import ROOT, execute, messages, names, noisy_image, tvstokes
from tvstokes_mpi import InputError, denoise, denoise_file
from tvstokes_mpi.errors import AlreadyDone
from tvstokes_mpi.options.options import Options, flag
from tvstokes_mpi.restart import receipt
from tvstokes_mpi.restart.bookmarks import Reached
from tvstokes_mpi.restart.serial import from_json

DATA = ROOT / "tests/data"
RESUMING = {"checkpoint": "state", "resume": True}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    try:
        os.setxattr(tmp_path, "user.trial", b"")
    except OSError:
        pytest.skip("this file system has no extended attributes")


@pytest.fixture
def wells():
    """Two files of one name and size that agree in both their times, as after `tar`."""
    paths = [Path(f"well{n}/img.npy") for n in range(2)]
    for n, path in enumerate(paths):
        path.parent.mkdir()
        np.save(path, noisy_image(seed=n))
    for _ in range(1000):
        for path in paths:
            os.utime(path, (1700000000, 1700000000))
        if paths[0].stat().st_ctime_ns == paths[1].stat().st_ctime_ns:
            return paths
    pytest.skip("this file system's clock is too fine")


@pytest.mark.parametrize("takes_its_place", [False, True])
def test_another_file_with_the_same_name_size_and_times_is_another_image(wells, takes_its_place):
    first, second = wells
    denoise_file(first, "out.npy", **RESUMING)
    if takes_its_place:
        first.parent.rename("done")
        second = second.parent.rename(first.parent) / first.name
    with pytest.raises(InputError, match="made from another image: there is a change in the input's pixels"):
        denoise_file(second, "out.npy", **RESUMING)


def test_a_requeued_batch_goes_by_the_pixels_where_the_times_differ():
    for n in range(2):
        np.save(f"{n}.npy", noisy_image(seed=n))
    words = "batch", "0.npy", "1.npy", "--into", "out", "--overwrite", "--resume"
    tvstokes(*words)
    os.link("0.npy", "backup")
    np.save("1.npy", noisy_image(seed=2))
    assert messages(tvstokes(*words))[-1].endswith("1 written, 1 done by an earlier run")
    np.testing.assert_allclose(np.load("out/1.npy"), denoise(noisy_image(seed=2)).image, atol=1e-6)


@pytest.mark.skipif(os.geteuid() or not shutil.which("mkfs.ext2"), reason="needs root and e2fsprogs")
def test_a_file_that_is_rewritten_within_a_tick_of_a_coarse_clock_is_another_image(mounts, tmp_path):
    execute("truncate", "--size", "8M", "device")
    execute("mkfs.ext2", "-I", 128, "device")  # such inodes have room for whole seconds only
    disk = mounts.seen(mounts.mount(tmp_path / "disk", "mount", "-o", "loop", tmp_path / "device"))
    np.save(disk / "in.npy", noisy_image())
    denoise_file(disk / "in.npy", "warm.npy")
    time.sleep(1.02 - time.time() % 1)
    np.save(disk / "in.npy", noisy_image())
    denoise_file(disk / "in.npy", "out.npy", **RESUMING)
    np.save(disk / "in.npy", noisy_image(seed=1))
    with pytest.raises(InputError, match="from another image"):
        denoise_file(disk / "in.npy", "out.npy", **RESUMING)


def test_a_receipt_has_its_size_with_a_large_noise_file():
    np.save("in.npy", image := np.array([noisy_image((96, 96), seed=n) for n in range(6)]))
    model = denoise(image, channel_axis=0, noise="correlated").report["noise_model"]
    options = RESUMING | {"channel_axis": 0, "noise_from": model}
    denoise_file("in.npy", "out.npy", **options)
    assert len(os.getxattr("out.npy", "user.tvstokes.receipt")) == receipt.SIZE
    with pytest.raises(AlreadyDone):
        denoise_file("in.npy", "out.npy", **options)
    with pytest.raises(InputError, match=r"`strength` was 1\.0 and is now 3\.0"):
        denoise_file("in.npy", "out.npy", strength=3, **options)


def test_a_receipt_has_its_size_whatever_its_facts():
    chance = random.Random(0)
    named = [flag(option.name) for option in fields(Options)] + [f"the input's trait {n}" for n in range(40)]
    facts = {name: "".join(chance.choices(string.printable, k=500)) for name in named}
    assert len(receipt.Receipt(facts, "0" * 64, {"output": 1 << 63}, 1 << 63).to_bytes()) == receipt.SIZE


def test_a_fact_that_is_too_long_for_a_receipt_is_held_to_its_digest():
    np.save("in.npy", noisy_image())
    markers = np.random.default_rng(0).uniform(5, 6, 400).tolist()
    denoise_file("in.npy", "out.npy", missing=markers, **RESUMING)
    with pytest.raises(AlreadyDone):
        denoise_file("in.npy", "out.npy", missing=markers, **RESUMING)
    with pytest.raises(InputError, match="there is a change in `missing`"):
        denoise_file("in.npy", "out.npy", missing=markers[1:], **RESUMING)


def test_a_receipt_that_cannot_be_stored_is_reported_once_for_a_batch(mounts, tmp_path):
    Path("disk").mkdir()
    view = mounts.view(tmp_path / "view", tmp_path / "disk", "--xattr-none")
    inputs = [tmp_path / f"{n}.npy" for n in range(3)]
    for path in inputs:
        np.save(path, noisy_image())
    result = tvstokes("batch", *inputs, "--into", view, "--quiet", "--report", "-", within=mounts.enter)
    (line,) = messages(result)
    assert "no receipt can be stored" in line and "not supported" in line
    assert all("no receipt" in image["warnings"][0] for image in json.loads(result.stdout)["images"])


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_receipt_still_proves_its_output(version):
    stored = DATA / f"receipt-{version}"
    shutil.copy(stored / "out.npy", "out.npy")
    written = int((stored / "mtime_ns").read_text())
    os.utime("out.npy", ns=(written, written))
    os.setxattr("out.npy", "user.tvstokes.receipt", (stored / "receipt").read_bytes())
    source = DATA / "format-1/stack.npy"
    with pytest.raises(AlreadyDone):
        denoise_file(source, "out.npy", stack_axis=0, strength=2, **RESUMING)
    with pytest.raises(InputError, match=r"`strength` was 2\.0 and is now 1\.0"):
        denoise_file(source, "out.npy", stack_axis=0, **RESUMING)


def test_stored_bookmarks_still_open_and_stop_no_run():
    reached = from_json(Reached, zlib.decompress((DATA / "bookmarks-1").read_bytes()))
    assert reached.format_version == 1 and len(reached.survey.surveys) == 4
    Path(".out.npy.partial").mkdir()
    shutil.copy(DATA / "bookmarks-1", ".out.npy.partial/bookmarks")
    source = DATA / "format-1/stack.npy"
    denoise_file(source, "out.npy", stack_axis=0, strength=2, **RESUMING)
    np.testing.assert_allclose(np.load("out.npy"), denoise(np.load(source), stack_axis=0, strength=2).image, atol=1e-6)
    assert names(Path()) == ["out.npy"]
