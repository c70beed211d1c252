"""Writes that fail or vanish, and disks that fill up. Nothing wrong is published, and nothing solved is lost."""

import itertools
import json
import os
import re
import shutil
from contextlib import ExitStack

import mrcfile
import numpy as np
import pytest
import tifffile
import zarr

from support import COMMAND, MPIEXEC, execute, load, messages, names, noisy_image, save, tvstokes, with_fault
from tvstokes_mpi import denoise
from tvstokes_mpi.io.disk.files import NewFiles
from tvstokes_mpi.io.disk.passes import Passes
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.io.writing.claim import Claim
from tvstokes_mpi.io.writing.output import Output
from tvstokes_mpi.io.writing.stages import STAGED, direct_stage
from tvstokes_mpi.io.writing.verification import Digests, read_back
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.ranks import Ranks

IMAGE = noisy_image((301, 307)).astype("f4")
STACK = np.array([noisy_image((101, 103), seed=n) for n in range(6)], "f4")
READERS = {".h5": load, ".tif": tifffile.imread, ".npy": np.load, ".mrc": mrcfile.read, ".zarr": zarr.load}
READERS[""] = lambda folder: [tifffile.imread(path) for path in sorted(folder.iterdir())]
CAST, PIECE, SOLVED = "cast", "piece", "solved"
PAUSE = "pause"


def assert_right(path, image):
    expected = denoise(image, stack_axis=0 if image.ndim == 3 else None).image
    np.testing.assert_allclose(READERS[path.suffix](path), expected, rtol=0, atol=1e-4)


def the_error(result):
    (error,) = [line for line in messages(result) if "error" in line]
    assert "Traceback" not in result.stderr
    return error


def blanked(pattern):
    """A page of a file is lost, as between two NFS clients."""
    return f"sh=dd if=/dev/zero of=$(find {pattern} -type f -size +8k | head -n 1) bs=4096 seek=1 count=1 conv=notrunc"


@pytest.mark.launch
@pytest.mark.parametrize("grid", ["2x1", "1x2"])
def test_a_write_that_fails_is_never_published(source, target, grid):
    words = "denoise", save(source, IMAGE), target, "--grid", grid
    limits = CAST, 1, 1, "fsize=200000", "and", CAST, 1, 0, "fsize=200000"
    assert "File too large" in the_error(with_fault(*limits, *words, ranks=2, status=2))
    assert names(target.parent) == ["in.h5"]


@pytest.mark.launch
@pytest.mark.filterwarnings("ignore:.*clipped")
def test_a_plane_that_mpi_io_has_lost_is_written_again_from_memory(source, target):
    lifted = "check of a write", 1, 1, "fsize=-1"
    words = "denoise", save(source, IMAGE * 500), target, "--grid", "2x1", "--output-dtype", "uint8", "--report", "-"
    result = with_fault(CAST, 1, 1, "fsize=50000", "and", *lifted, *words, ranks=2)
    expected = denoise(IMAGE * 500, output_dtype="uint8")
    np.testing.assert_allclose(load(target), expected.image.astype(int), rtol=0, atol=1)
    assert json.loads(result.stdout)["clipped"] == pytest.approx(expected.report["clipped"], abs=2)


@pytest.mark.launch
def test_a_limit_on_one_ranks_files_is_found_before_the_solve(source, target):
    words = *COMMAND, "denoise", save(source, noisy_image((2400, 2400))), target
    result = execute(MPIEXEC, "-n", 1, *words, ":", "-n", 1, "prlimit", "--fsize=20000000", *words, status=2)
    assert re.search("ulimit -f .*rank 1, on node", the_error(result)) and len(messages(result)) == 1


@pytest.mark.launch
@pytest.mark.parametrize("name", ["out.h5", "out.tif", "out.mrc", "out.zarr", "out"])
def test_a_page_that_vanishes_is_noticed_and_only_its_plane_is_solved_again(source, tmp_path, name):
    words = "denoise", save(source, STACK), tmp_path / name, "--stack-axis", 0
    result = with_fault(SOLVED, 1, 0, blanked(f"{tmp_path}/.out*/staged*"), *words, ranks=2, status=2)
    assert "1 of its 6 planes do not read back" in the_error(result) and not (tmp_path / name).exists()
    assert "has solved 5 planes" in with_fault(PIECE, 2, 0, "raise", *words).stderr
    assert_right(tmp_path / name, STACK)
    assert names(tmp_path) == ["in.h5", name]


@pytest.mark.parametrize(
    ("name", "moment", "hidden", "options"),
    [
        ("out.h5", "metadata", "staged*/output", []),
        ("out.tif", "metadata", "staged*/output", []),
        ("out", "metadata", "staged*/slice-*", []),
        ("out.zarr", "read-back", "encoded*", ["--tile", 60]),
    ],
)
def test_a_page_that_vanishes_as_the_output_is_put_together_is_noticed(source, tmp_path, name, moment, hidden, options):
    words = "denoise", save(source, STACK), tmp_path / name, "--compression", "gzip", "--stack-axis", 0, *options
    result = with_fault(moment, 1, 0, blanked(f"{tmp_path}/.out*/{hidden}"), *words, status=2)
    assert "not read back" in the_error(result) and not (tmp_path / name).exists()
    with_fault(PIECE, 1, 0, "raise", "and", "tile's solve", 1, 0, "raise", *words)
    expected = denoise(STACK, stack_axis=0, tile=60 if options else None).image
    np.testing.assert_allclose(READERS[(tmp_path / name).suffix](tmp_path / name), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", ["out.tif", "out"])
def test_a_page_that_vanishes_from_a_bundle_costs_only_its_plane(source, tmp_path, name):
    words = "denoise", save(source, STACK), tmp_path / name, "--compression", "gzip", "--stack-axis", 0
    result = with_fault(SOLVED, 1, 0, blanked(f"{tmp_path}/.out*/staged*"), *words, status=2)
    assert "1 of its 6 planes do not read back" in the_error(result)
    with_fault(PIECE, 2, 0, "raise", *words)
    assert_right(tmp_path / name, STACK)


def test_a_spoilt_checkpoint_does_not_replace_a_sound_one(source, target, tmp_path):
    words = "denoise", save(source, IMAGE), target, "--checkpoint", tmp_path / "state", "--resume"
    spoil = "checkpoint's plane", 10, 0, blanked(f"{tmp_path}/.state*/check*")
    result = with_fault(*spoil, "and", PAUSE, 3, 0, "SIGKILL", *words, "--checkpoint-every", 0, status=-9)
    assert "going on without a new checkpoint" in result.stderr
    assert "resuming step 1 from iteration 8" in tvstokes(*words).stderr
    assert_right(target, IMAGE)


@pytest.mark.launch
@pytest.mark.parametrize(
    ("name", "options", "ranks", "aside"),
    [
        ("out.h5", [], 1, True),
        ("out.h5", ["--compression", "gzip"], 2, True),
        ("out.tif", [], 2, False),
        ("out.zarr", [], 2, True),
        ("out.mrc", [], 1, True),
    ],
)
def test_a_disk_that_fills_keeps_the_result_for_the_same_command(mounts, source, tmp_path, name, options, ranks, aside):
    """Unless `aside`, the file system cannot set blocks aside."""
    disk = mounts.small_disk(tmp_path / "disk", "8m")
    folder = disk if aside else mounts.view(tmp_path / "view", disk)
    words = "denoise", save(source, IMAGE), folder / name, *options, "--report", folder / "report.json"
    fill = f"sh=cat /dev/zero >>{disk}/filler"
    result = with_fault(
        PIECE, 1, 0, fill, "and", SOLVED, 1, 0, fill, *words, ranks=ranks, within=mounts.enter, status=2
    )
    assert re.search("No space left.*same command", the_error(result))
    assert names(mounts.seen(disk)) == [f".{name}.partial", "filler"]

    mounts.seen(disk / "filler").unlink()
    with_fault(PIECE, 1, 0, "raise", *words, within=mounts.enter)
    execute("cp", "-r", disk / name, tmp_path, within=mounts.enter)
    assert_right(tmp_path / name, IMAGE)
    assert json.loads(mounts.seen(disk / "report.json").read_text())["steps"]["image"]["iterations"] > 0
    assert names(mounts.seen(disk)) == [name, "report.json"]


@pytest.mark.parametrize("change", ["option", "pixel"])
def test_a_kept_result_serves_no_other_command(source, target, tmp_path, change):
    words = "denoise", save(source, IMAGE), target
    with_fault("publishing", 1, 0, "SIGKILL", *words, status=-9)
    image = IMAGE + (change == "pixel") * np.eye(*IMAGE.shape, dtype="f4")
    tvstokes("denoise", save(source, image), target, *["--strength", 2] * (change == "option"))
    np.testing.assert_allclose(load(target), denoise(image, strength=1 + (change == "option")).image, atol=1e-6)


@pytest.mark.launch
def test_a_periodic_checkpoint_that_fails_is_a_warning(mounts, source, target, tmp_path):
    disk = mounts.small_disk(tmp_path / "disk", "8m")
    words = "denoise", save(source, IMAGE), target, "--checkpoint", disk / "state", "--checkpoint-every", 0
    result = with_fault(PAUSE, 2, 0, f"sh=cat /dev/zero >{disk}/filler", *words, ranks=2, within=mounts.enter)
    assert sum("warning" in line and "No space left" in line for line in messages(result)) == 1
    assert_right(target, IMAGE)


@pytest.mark.parametrize(("purpose", "aside"), [("scratch files", True), ("scratch files", False), ("out.h5", False)])
def test_a_disk_that_fills_before_the_solve_is_a_clear_error(mounts, source, target, tmp_path, purpose, aside):
    disk = mounts.small_disk(tmp_path / "disk", "8m")
    folder = disk if aside else mounts.view(tmp_path / "view", disk)
    words = [folder / "out.h5"] if purpose == "out.h5" else [target, "--scratch", folder]
    fill = "memory", 1, 0, f"sh=cat /dev/zero >{disk}/filler"
    result = with_fault(*fill, "denoise", save(source, IMAGE), *words, within=mounts.enter, status=2)
    assert re.search(f"{purpose}.*No space left", the_error(result))


def writes_under_nfs(mounts, tmp_path, *words):
    """Run on two ranks, and return the stage's calls of open, and each process's writes as offsets and sizes."""
    if not shutil.which("strace"):
        pytest.skip("needs strace")
    (tmp_path / "disk").mkdir()
    view = mounts.view(tmp_path / "view", tmp_path / "disk", "-o", "subtype=nfs")
    tracing = "strace", "-ff", "-y", "-s0", "--seccomp-bpf", "-e", "pwrite64,openat", "-o", tmp_path / "calls"
    tvstokes("denoise", words[0], view / "out.h5", *words[1:], ranks=2, within=[*mounts.enter, *tracing])
    opens, writes = [], []
    for log in tmp_path.glob("calls.*"):
        text = "\n".join(line for line in log.read_text().splitlines() if "/staged" in line)
        opens += re.findall(r"openat.*", text)
        if found := re.findall(r"pwrite64\(.*, (\d+), (\d+)\)", text):
            writes.append([(int(offset), int(size)) for size, offset in found])
    return opens, writes


def test_each_rank_reserves_and_writes_one_range_of_a_stack(mounts, source, tmp_path):
    _, writes = writes_under_nfs(mounts, tmp_path, save(source, np.tile(STACK, (1, 5, 5))), "--stack-axis", 0)
    assert len(writes) == 2
    for of_rank in writes:
        long = [(offset, size) for offset, size in of_rank if size > 50_000]
        jumps = sum(sum(before) != after[0] for before, after in itertools.pairwise(long))
        assert len(long) >= 8 and len(of_rank) < 30 and jumps == 1  # from the zeros to the pixels


def test_under_nfs_tiles_are_written_neither_synchronously_nor_through_cached_pages(mounts, source, tmp_path):
    opens, _ = writes_under_nfs(mounts, tmp_path, save(source, IMAGE), "--tile", 100)
    assert not [line for line in opens if "SYNC" in line]
    assert sum("O_WRONLY" in line for line in opens) == 4  # on each rank, for the zeros and for the tiles
    np.testing.assert_allclose(load(tmp_path / "disk/out.h5"), denoise(IMAGE, tile=100).image, atol=1e-4)


@pytest.mark.skipif(os.geteuid() or not shutil.which("mkfs.btrfs"), reason="needs root and btrfs-progs")
def test_a_quota_too_small_for_the_checkpoints_is_found_before_the_solve(mounts, source, tmp_path):
    execute("truncate", "--size", "200M", tmp_path / "device")
    execute("mkfs.btrfs", tmp_path / "device")
    disk = mounts.mount(tmp_path / "disk", "mount", "-o", "loop", tmp_path / "device")
    execute("sh", "-ec", f"btrfs quota enable {disk}; btrfs qgroup limit 3M {disk}", within=mounts.enter)
    words = "denoise", save(source, IMAGE), disk / "out.h5", "--checkpoint", disk / "state"
    assert re.search("quota .* checkpoints", the_error(tvstokes(*words, within=mounts.enter, status=2)))


@pytest.mark.parametrize(
    ("place", "call"),
    [
        ("renaming", 2),
        ("checkpoint's removal", 1),
        ("warnings", 1),
        (None, 0),
    ],
    ids=["after the report", "after the output", "after the checkpoint has gone", "never"],
)
def test_a_kill_around_the_outputs_appearance_loses_nothing(source, target, tmp_path, place, call):
    words = "denoise", save(source, IMAGE), target, "--checkpoint", tmp_path / "state", "--resume"
    words += "--report", tmp_path / "report.json", "--preview", tmp_path / "look.png"
    with_fault(place, call, 0, "SIGKILL", *words, status=-9) if place else tvstokes(*words)
    assert not target.exists() or {"look.png", "report.json"} < set(names(tmp_path))
    if not place and "user.tvstokes.receipt" not in os.listxattr(target):
        pytest.skip("this file system has no extended attributes")
    with_fault(PIECE, 1, 0, "raise", *words)
    assert names(tmp_path) == ["in.h5", "look.png", "out.h5", "report.json"]
    assert_right(target, IMAGE)
    if not place:
        assert "exists; pass --overwrite" in tvstokes(*words, "--strength", 2, status=2).stderr
        assert "exists; pass --overwrite" in tvstokes("denoise", save(source, IMAGE[::-1]), *words[2:], status=2).stderr


@pytest.mark.parametrize("name", ["out", "out.zarr"])
def test_a_folder_is_published_with_just_its_own_files(source, tmp_path, name):
    words = "denoise", save(source, STACK), tmp_path / name, "--stack-axis", 0
    strays = f"sh=cd {tmp_path}/.out*/staged* && mkdir -p c/9/0 && touch slice_9.tif c/9/0/0"
    with_fault(SOLVED, 1, 0, strays, *words)
    assert not (tmp_path / name / "c/9").exists()
    assert_right(tmp_path / name, STACK)
    assert not (tmp_path / name / "slice_9.tif").exists()


@pytest.mark.parametrize(
    ("cuts", "is_a_cover"),
    [([(0, 5), (5, 10)], True), ([(0, 5), (5, 9)], False), ([(0, 6), (5, 9)], False), ([(0, 5), (0, 5)], False)],
)
def test_digests_add_up_only_for_parts_that_cover_the_image_once(tmp_path, cuts, is_a_cover):
    """Even where all is zero, as an unwritten part is, and where the parts have as many pixels as the image."""
    image = np.zeros((10, 7), "f4")
    with ExitStack() as cleanup:
        output = Output(tmp_path / "out.npy", Stack(Stored(image, "zeros")), Options())
        claim = Claim(output.target, "output", Ranks(), cleanup)
        stage = direct_stage(output, image.dtype, claim, Passes(Ranks(), output.target), STAGED)
        stage.create()
        boxes = [Box(range(*rows), range(7)) for rows in cuts]
        written = [Digests(stage.write_tile(box, [(0, lambda part: image[part.slices])])) for box in boxes]
        assert (sum(written, Digests()) == read_back(stage).digests) == is_a_cover


@pytest.mark.launch
def test_a_damaged_line_of_the_journal_costs_only_its_plane(source, target, tmp_path):
    words = "denoise", save(source, STACK), target, "--stack-axis", 0
    with_fault("publishing", 1, 0, "SIGKILL", *words, status=-9)
    (journal,) = tmp_path.glob(".out*/journal*")
    journal.write_bytes(journal.read_bytes().replace(b'"unit":2', b'"unit":3'))
    assert "has solved 5 planes" in tvstokes(*words, ranks=2).stderr
    assert_right(target, STACK)


def test_a_chunk_file_that_cannot_be_written_again_keeps_its_finished_planes(tmp_path):
    files = NewFiles()
    with files.create(tmp_path, "c/0") as file:
        file.put(0, b"two planes")
    with pytest.raises(OSError, match=r"too large|Invalid argument"), files.create(tmp_path, "c/0") as file:
        file.put(2**63 - 2, b"four planes")
    assert names(tmp_path / "c") == ["0"] and (tmp_path / "c/0").read_bytes() == b"two planes"
    with files.create(tmp_path, "c/0") as file:
        file.put(0, b"all")
    assert names(tmp_path / "c") == ["0"] and (tmp_path / "c/0").read_bytes() == b"all"
