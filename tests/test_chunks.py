"""Chunked and compressed files give what memory gives, in few calls and within the memory that was allowed."""

import gzip
import json
import resource
import shutil
import zlib

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support import COMMAND, execute, finish, load, save, start, tvstokes
from toolkit import stored
from toolkit.calls import trace
from toolkit.stored import LAYOUTS
from tvstokes_mpi import denoise, denoise_file
from tvstokes_mpi.io.disk import deflate
from tvstokes_mpi.io.disk.files import OpenFile
from tvstokes_mpi.io.disk.raw import RawArray
from tvstokes_mpi.parallel.shares import Shares

BRIEF = "--tol", 0.9, "--noise", "white"
needs_strace = pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")


@st.composite
def regions(draw):
    shape = draw(
        st.lists(st.sampled_from([1, 2, 5, 40, 700]), min_size=1, max_size=4).filter(lambda s: np.prod(s) < 3e6)
    )
    starts = [draw(st.integers(0, size - 1)) for size in shape]
    return shape, tuple(
        slice(start, draw(st.integers(start + 1, size))) for start, size in zip(starts, shape, strict=True)
    )


@settings(deadline=None, max_examples=60)
@given(regions(), st.sampled_from("CF"), st.sampled_from([">u4", "f8"]))
def test_any_region_of_a_plain_file_is_read_and_written_as_numpy_does(tmp_path_factory, case, order, dtype):
    shape, region = case
    values = np.arange(np.prod(shape)).astype(dtype).reshape(shape)
    (path := tmp_path_factory.getbasetemp() / "plain").write_bytes(b"abc" + values.tobytes(order))
    with OpenFile.for_writing(path) as file:
        array = RawArray(file, 3, shape, dtype, by_columns=order == "F")
        assert np.array_equal(array.read(region), values[region])
        if order == "C":
            values[region] += 7
            array.write(region, values[region])
            assert path.read_bytes() == b"abc" + values.tobytes()


@pytest.mark.quick
@pytest.mark.parametrize("levels", [3, 30, 3000])
def test_fast_deflate_is_read_by_zlib_and_is_hardly_larger(levels):
    smooth = denoise(next(stored.slabs((1, 300, 400)))[1][0]).image
    data = (smooth / 4000 * levels).astype("u2").tobytes()
    assert zlib.decompress(deflate.compress(data)) == gzip.decompress(deflate.compress_as_gzip(data)) == data
    assert len(deflate.compress(data)) <= 1.05 * len(zlib.compress(data, 4)) + 500


def test_each_task_is_drawn_once_and_ranks_keep_to_their_own_stretches():
    shares = Shares(20, 3)
    assert [shares.draw(rank) for rank in (0, 1, 2, 0, 1, 2)] == [0, 7, 14, 1, 8, 15]
    assert sorted(iter(lambda: shares.draw(1), None)) == sorted(set(range(20)) - {0, 7, 14, 1, 8, 15})


def test_hdf5s_own_reading_serves_chunks_that_were_never_written_or_skip_a_filter(source, target):
    image = next(stored.slabs((3, 40, 50)))[1]
    with h5py.File(source, "w") as file:
        dataset = file.create_dataset("a", image.shape, ">u2", chunks=(2, 16, 16), compression="gzip", fillvalue=2000)
        dataset[:, 16:] = image[:, 16:]
        dataset.id.write_direct_chunk((0, 0, 0), image[:2, :16, :16].astype(">u2").tobytes(), filter_mask=1)
    denoise_file(source, target, stack_axis=0)
    assert np.array_equal(load(target), denoise(load(source, "a"), stack_axis=0).image)


@needs_strace
@pytest.mark.parametrize(
    ("name", "words", "ranks"),
    [
        ("Zarr in cubes of 64", ["--stack-axis", 0], 3),
        ("Zarr in cubes of 64", ["--volume", "--tile", "128x128x64"], 1),
        pytest.param("deflated slices", ["--volume", "--tile", "70x300x448"], 1, marks=pytest.mark.slow),
        ("plain slices", ["--volume", "--tile", "70x150x448"], 2),
    ],
)
def test_no_file_of_a_folder_is_opened_often_and_calls_are_long(tmp_path, name, words, ranks):
    source = stored.store(tmp_path, LAYOUTS[name], (140, 300, 448) if "slices" in name else (128, 256, 192))
    found = trace(source, source.with_stem("out"), *words, *BRIEF, ranks=ranks, timeout=200)
    assert found.input.opens_of_a_file <= 4 and found.output.opens_of_a_file <= 4 and not found.unpacked.count
    if "Zarr" in name:
        assert min(found.input.bytes_of_a_call, found.output.bytes_of_a_call) >= 1 << 16
        assert found.output.bytes_written <= stored.disk_bytes(source.with_stem("out"))


@needs_strace
@pytest.mark.parametrize(
    ("shape", "keywords", "words"),
    [
        ((64, 64, 200), {}, ["--stack-axis", 2]),
        ((64, 192, 192), {"chunks": (64, 64, 64)}, ["--volume"]),
        ((64, 192, 192), {"chunks": (32, 64, 64), "compression": "gzip"}, ["--stack-axis", 0]),
    ],
    ids=["planes last", "plain cubes", "deep chunks"],
)
def test_hdf5_is_read_a_few_times_in_long_calls(source, target, shape, keywords, words):
    save(source, np.random.default_rng(0).random(shape, "f4"), **keywords)
    found = trace(source, target, *words, *BRIEF, timeout=200)
    assert found.input.bytes_read <= 4.1 * source.stat().st_size
    assert min(found.input.bytes_of_a_call, found.output.bytes_of_a_call) >= 1 << 16


def peak_bytes(*words):
    code = "import os, subprocess, sys; _, s, r = os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0); print(s, r[2])"
    result = execute(COMMAND[0], "-c", code, *COMMAND, *words)
    status, peak = map(int, result.stdout.split())
    assert status == 0, result.stderr
    return peak << 10


def planes_last(folder):
    np.save(folder / "in.npy", np.random.default_rng(0).random((200, 200, 300)))
    return folder / "in.npy"


def in_layout(name, shape):
    return lambda folder: stored.store(folder, LAYOUTS[name], shape)


@pytest.mark.parametrize(
    ("make", "name", "words"),
    [
        (planes_last, "out.h5", ["--stack-axis", 2]),
        (in_layout("Zarr in cubes of 64", (64, 256, 384)), "out.zarr", ["--volume", "--preview", "look.png"]),
        (in_layout("Zarr in cubes of 64", (64, 512, 512)), "out.zarr", ["--stack-axis", 0, "--workers", 4]),
        (in_layout("deflated slices", (2, 2100, 2100)), "out.ome.zarr", ["--preview", "look.png"]),
    ],
    ids=["planes last", "cubes as a volume", "cubes as a stack", "slices to a pyramid"],
)
def test_memory_holds(tmp_path, monkeypatch, make, name, words):
    monkeypatch.chdir(tmp_path)
    source = make(tmp_path)
    denoise(np.eye(9)[None].repeat(9, 0), volume="--volume" in words, stack_axis=0, sigma=1)  # to fill the JIT cache
    assert peak_bytes("denoise", source, name, *words, *BRIEF, "--memory", "280M") <= 280 << 20


def test_a_file_larger_than_the_address_space_is_read_in_parts(tmp_path):
    """It is sparse, and its first row has a NaN, so that the run ends after it has read all."""
    image = np.lib.format.open_memmap(tmp_path / "in.npy", "w+", "f8", (12_000, 12_100))
    image[0, 0] = np.nan
    del image
    limit = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_AS, (1100 << 20,) * 2)}
    result = finish(start(*COMMAND, "denoise", tmp_path / "in.npy", tmp_path / "out.h5", "--tile", 500, **limit))
    assert "has 1 NaN" in result.stderr and (tmp_path / "in.npy").stat().st_size > 1100 << 20


def test_plan_counts_the_files(tmp_path):
    source = stored.store(tmp_path, LAYOUTS["deflated TIFF"], (40, 300, 700))

    def plan(*words):
        return json.loads(tvstokes("plan", source, *words, "--json").stdout)

    raw = 2 * 40 * 300 * 700
    plain, packed = plan("out.tif", "--compression", "none"), plan("out.tif", "--checkpoint", "state")
    assert plain["disk"] == raw and packed["disk"] == 2 * raw + packed["checkpoint_disk"]
    assert packed["writing_seconds"] > plain["writing_seconds"] > 0 and plain["reading_seconds"] > 0
    small = plan("out.zarr", "--volume", "--tile", 24, "--ranks", 2, "--checkpoint", "state", "--checkpoint-every", 0)
    assert small["input_disk"] == raw and small["output_disk"] == 2 * raw
    assert small["seconds"] > small["checkpoint_seconds"] > 0
