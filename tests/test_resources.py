"""Memory, scratch files, limits and `plan`."""

import gzip
import json
import math
import re
import resource
import struct
import tracemalloc

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile

from support import METHODS, clean_image, counts, load, messages, noisy_image, save, tvstokes
from tvstokes_mpi import InputError, denoise, denoise_file, workspace
from tvstokes_mpi.io.disk import blocks
from tvstokes_mpi.io.disk.files import OpenFile
from tvstokes_mpi.io.image.axes import Axes
from tvstokes_mpi.options.options import VARIANTS, Options
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.planning.layout import arrange
from tvstokes_mpi.planning.sizing import memory_bytes, plane_shapes
from tvstokes_mpi.run.files import run_files
from tvstokes_mpi.system import machine


def peak_bytes(*arguments, **options):
    denoise(noisy_image(), refine=True)  # compiling is not the run's memory
    denoise(np.array([noisy_image()] * 2), stack_axis=0)
    tracemalloc.start()
    try:
        denoise_file(*arguments, **options)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture
def scratch_sizes(monkeypatch):
    sizes, allocate = [], workspace.Workspace._allocate
    monkeypatch.setattr(
        workspace.Workspace,
        "_allocate",
        lambda self, group: sizes.extend(group * bool(self._scratch)) or allocate(self, group),
    )
    return sizes


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("variant", VARIANTS[1:])
def test_a_run_needs_no_plane_beyond_those_planned(tmp_path, scratch_sizes, method, variant):
    image = np.where(np.eye(53, 67), np.nan, noisy_image())
    denoise(image, method=method, variant=variant, nan="fill", save="tau", tol=0.1, scratch=tmp_path)
    assert np.count_nonzero(scratch_sizes) == len(plane_shapes(arrange(image.shape, 1, 1, Options(method=method)), 0))


@pytest.mark.parametrize("method", METHODS[::2])
@pytest.mark.parametrize("colour", ["separate", "joint"])
def test_the_noise_models_need_no_plane_beyond_those_planned(tmp_path, scratch_sizes, method, colour):
    image = np.where(np.eye(53, 67)[..., None], np.nan, counts(np.dstack([20 * clean_image()] * 3)))
    options = {"method": method, "colour": colour, "refine": True, "save": "tau", "variant": "irv2"}
    denoise(image, channel_axis=2, gain=1, hot_pixels="remove", nan="fill", tol=0.1, scratch=tmp_path, **options)
    assert np.count_nonzero(scratch_sizes) == len(plane_shapes(arrange((53, 67), 3, 1, Options(**options)), 0))


@pytest.mark.parametrize("channels", [1, 3])
def test_photons_take_under_48_bytes_a_grey_pixel_and_what_plan_says(tmp_path, target, channels):
    source = save(tmp_path / "in.h5", counts([20 * clean_image((1201, 1303))] * channels).astype("u2"))
    colour = "joint" if channels == 3 else "separate"
    peak = peak_bytes(source, target, channel_axis=0, colour=colour, refine=True, hot_pixels="remove")
    words = "--channel-axis", 0, "--colour", colour, "--refine", "--hot-pixels", "remove", "--noise", "poisson"
    plan = json.loads(tvstokes("plan", source, *words, "--json").stdout)
    assert plan["memory_per_rank"] - plan["interpreter_memory"] == pytest.approx(peak, rel=0.15)
    assert channels == 3 or peak < 48 * 1201 * 1303


def test_a_run_allocates_under_48_bytes_a_pixel_and_what_plan_says(tmp_path, target):
    source = save(tmp_path / "in.h5", noisy_image((1201, 1303)), chunks=(100, 100), compression="gzip")
    peak = peak_bytes(source, target, variant="irv2", save="tau", checkpoint=tmp_path / "state.h5", checkpoint_every=0)
    assert peak < 48 * 1201 * 1303
    assert memory_bytes(arrange((1201, 1303), 1, 1, Options())) == pytest.approx(peak, rel=0.15)


def test_a_stack_needs_the_memory_of_one_plane(tmp_path):
    peaks = []
    for count in (8, 40):  # the noise is sampled from up to eight planes
        source = save(tmp_path / f"{count}.h5", [noisy_image((400, 400))] * count)
        peaks.append(peak_bytes(source, tmp_path / f"{count}.tif", stack_axis=0))
    assert peaks[1] < 1.05 * peaks[0]


def test_scratch_gives_the_same_result_in_a_fraction_of_the_memory(tmp_path, target):
    image, scratch = noisy_image((1201, 1303)), tmp_path / "scratch"
    scratch.mkdir()
    assert peak_bytes(save(tmp_path / "in.h5", image), target, scratch=scratch) < 6 * image.size
    assert np.array_equal(load(target), denoise(image).image) and not list(scratch.iterdir())


@pytest.fixture
def cgroup(tmp_path, monkeypatch):
    """Gives a function that lays out these files in place of the kernel's."""
    monkeypatch.setattr(machine, "PROC", tmp_path)
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)

    def lay_out(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    return lay_out


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("0::/job/step", {"cpu.max": "800000 100000", "job/step/cpu.max": "50000 100000"}, 1),
        ("3:cpu,cpuacct:/job", {"cpu/job/cpu.cfs_quota_us": "200000", "cpu/job/cpu.cfs_period_us": "100000"}, 2),
        ("3:cpu,cpuacct:/job", {"cpu/job/cpu.cfs_quota_us": "-1", "cpu/job/cpu.cfs_period_us": "100000"}, 16),
    ],
)
def test_a_quota_at_any_level_of_the_cgroup_limits_the_cores(cgroup, monkeypatch, membership, files, cores):
    monkeypatch.setattr("os.sched_getaffinity", lambda pid: range(16))
    cgroup({"self/cgroup": membership} | files)
    assert machine.usable_cores() == cores


@pytest.mark.parametrize(
    ("membership", "limit"),
    [
        ("0::/job/step", "job/memory.max"),
        ("0::/job/step", "job/step/memory.high"),
        ("4:memory:/job/step\n0::/", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_a_job_too_large_for_its_cgroup_is_refused(cgroup, membership, limit):
    cgroup({"self/cgroup": membership, limit: str(10 << 20), "job/step/memory.max": "max"})
    with pytest.raises(InputError, match=r"cgroup leaves 10 MiB.*`scratch`"):
        denoise(noisy_image((700, 700)))


def test_a_data_limit_is_refused_at_once(tmp_path, target):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file.create_dataset("image", (8192, 8192), "f4", chunks=True)
    result = tvstokes(
        "denoise",
        tmp_path / "in.h5",
        target,
        "--variant=irv2",  # which cannot go in tiles
        status=2,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (1 << 30,) * 2),
    )
    assert "ulimit -d" in messages(result)[0]


def test_under_the_least_data_limit_that_allows_a_whole_solve_it_finishes(source, target):
    save(source, np.random.default_rng(0).random((3000, 3000), "f4"))

    def run_within(mebibytes):
        limit = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_DATA, (mebibytes << 20,) * 2)}
        return tvstokes("denoise", source, target, "--tol", 0.1, "--overwrite", **limit).stderr

    limit, steps = 400, 0
    while found := re.search(r"needs ([\d.]+) MiB, and ulimit -d leaves ([\d.]+) MiB", run_within(limit)):
        limit += math.ceil(float(found[1]) - float(found[2])) + 2
        steps += 1
        assert steps < 5
    assert steps > 0


def test_blocks_are_written_beyond_4_gib(tmp_path):
    path, whole = tmp_path / "long.h5", Box.of((70, 50))
    dataset = Axes((400_000, 70, 50), 1, 2), np.dtype("f4")
    draft, offsets = blocks.lay_out({"a": dataset})
    with OpenFile.new(path) as file:
        draft.save(file)
    planes = blocks.PlaneFile(path, path, "a", *dataset, offsets["a"])
    blocks.write_block(Ranks(), planes, 399_999, whole, lambda box: np.full(box.shape, 7))
    with h5py.File(path) as file:
        assert file["a"][-2:].sum() == file["a"][-1].sum() == 7 * 70 * 50


def test_plan_finds_the_fewest_ranks_that_fit():
    found = json.loads(tvstokes("plan", "50000x50000", "--memory", "2G", "--json").stdout)
    assert found["fits"] and 36 * 50000**2 / found["ranks"] < found["memory_per_rank"] <= 2 << 30
    assert found["output_disk"] == 4 * 50000**2 and np.prod(found["grid"]) == found["ranks"]
    assert "TOO MUCH" in tvstokes("plan", "50000x50000", "--memory", "2G", "--ranks", found["ranks"] - 1).stdout


def test_plan_reads_a_file_and_refuses_nonsense(source):
    assert "53 x 67" in tvstokes("plan", source, "--ranks", 2).stdout
    for words, cause in (
        (["--memory", "2"], "with a unit"),
        (["--memory", "1M"], "no number of ranks"),
        (["--ranks", "0"], "--ranks"),
    ):
        assert cause in tvstokes("plan", source, *words, status=2).stderr


def test_plan_counts_what_each_plane_of_a_long_stack_costs(tmp_path):
    """Both stacks are long enough for what their planes leave to set the peak of the command."""
    peaks, plans = [], []
    for count in (10, 1000, 2000):  # the first only warms up
        source = save(tmp_path / f"{count}.h5", np.random.default_rng(0).random((count, 8, 8), "f4"))
        options = Options(stack_axis=(0,), sigma=0.3, max_iter=1, tol=0.99, report=tmp_path / f"{count}.json")
        tracemalloc.start()
        run_files(source, f"{tmp_path}/{count} out.h5", options, Ranks())
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        plans.append(json.loads(tvstokes("plan", source, "--stack-axis", 0, "--json").stdout))
    assert 0.7 < (plans[2]["memory_per_rank"] - plans[1]["memory_per_rank"]) / (peaks[2] - peaks[1]) < 1.7
    assert plans[2]["seconds"] > 2000 * 1e-3


@pytest.mark.parametrize(("length", "cause"), [(2**31 - 1, "cut off"), (-8, "negative length")])
@pytest.mark.parametrize("name", ["in.mrc", "in.mrc.gz"])
def test_a_damaged_length_in_an_mrc_header_is_refused_in_little_memory(tmp_path, target, name, length, cause):
    mrcfile.write(tmp_path / "whole.mrc", np.eye(20, dtype="f4"))
    content = bytearray((tmp_path / "whole.mrc").read_bytes())
    struct.pack_into("=i", content, 92, length)
    (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith(".gz") else content)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            denoise_file(tmp_path / name, target)
        assert tracemalloc.get_traced_memory()[1] < 50 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("colours", [1, 3])
def test_a_palette_tiff_is_not_decoded_whole(tmp_path, colours):
    table = np.arange(256, dtype="u2") * np.array([[257], [257], [257 if colours == 1 else 100]], "u2")
    tiles = (np.full((512, 512), 7, "u1") for _ in range(32 * 32))
    keywords = {"shape": (16384, 16384), "dtype": "u1", "tile": (512, 512), "compression": "zlib", "colormap": table}
    tifffile.imwrite(tmp_path / "in.tif", tiles, **keywords)
    limit = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_DATA, (600 << 20,) * 2)}
    words = "denoise", tmp_path / "in.tif", tmp_path / "o.h5", "--variant=irv2"
    assert "ulimit -d" in tvstokes(*words, status=2, **limit).stderr
    assert (
        json.loads(tvstokes("plan", tmp_path / "in.tif", "--json", **limit).stdout)["shape"][2:] == [3][: colours - 1]
    )
