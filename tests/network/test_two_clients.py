"""Each rank is a client of one network file system, and trusts names, sizes and times for 30 s."""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

from support import COMMAND, FAULTY, MPIEXEC, execute, load, messages, names, noisy_image, tvstokes
from tvstokes_mpi import InputError, denoise, denoise_file
from tvstokes_mpi.io.disk.files import NewFiles, OpenFile, make_folder
from tvstokes_mpi.run import files

CLIENTS = Path(os.environ["CLIENTS"])
IMAGE = noisy_image((301, 307)).astype("f4")
STACK = np.array([noisy_image((60, 70), seed=n) for n in range(6)], "f4")
PAUSE = "pause"


@pytest.fixture
def folders():
    """One folder as each client sees it, and as it is on the server."""
    name = Path(tempfile.mkdtemp(dir=CLIENTS / "a")).name
    np.save(CLIENTS / "a" / name / "image.npy", IMAGE)
    np.save(CLIENTS / "a" / name / "stack.npy", STACK)
    return CLIENTS / "a" / name, CLIENTS / "b" / name, CLIENTS / "server/brick" / name


def on_both(first, second, *command, **keywords):
    return execute(MPIEXEC, "-n", 1, "-wdir", first, *command, ":", "-n", 1, "-wdir", second, *command, **keywords)


def test_a_job_resumes_from_its_third_checkpoint_with_its_nodes_swapped(folders):
    a, b, server = folders
    words = "denoise", "image.npy", "out.h5", "--checkpoint", "state", "--resume", "--grid", "1x2"
    assert not (b / "state").exists() and not (b / "out.h5").exists()  # which that client now remembers
    stopped = on_both(a, b, *FAULTY, PAUSE, 3, 0, "SIGUSR1", *words, "--checkpoint-every", 0, status=75)
    assert "warning" not in stopped.stderr
    assert "resuming step 1 from iteration 24" in on_both(b, a, *COMMAND, *words).stderr
    np.testing.assert_allclose(load(server / "out.h5"), denoise(IMAGE).image, atol=1e-4)
    assert names(server) == ["image.npy", "out.h5", "stack.npy"]
    assert "what an earlier run of this command made" in tvstokes(*words[:-2], cwd=a).stderr


TWICE = """
from mpi4py import MPI
from tvstokes_mpi import denoise_file
jobs = {
    "out.h5": {}, "out.zarr": {}, "tiles.zarr": {"tile": 32}, "out.tif": {"compression": "gzip"},
    "slices/": {}, "packed/": {"compression": "gzip"}, "tiles.h5": {"tile": 32}, "bands.npy": {"grid": (1, 2)},
}
for name, options in jobs.items():
    for strength in 2, 1:
        saving = {"checkpoint": "state", "checkpoint_every": 0 if name == "tiles.zarr" else 600}
        given = options | saving | {"stack_axis": 0, "strength": strength, "overwrite": True}
        denoise_file("stack.npy", name, MPI.COMM_WORLD, **given)
"""


def test_each_kind_of_output_is_made_twice_in_a_row_under_one_name(folders):
    a, b, server = folders
    assert not on_both(a, b, sys.executable, "-m", "mpi4py", "-c", TWICE).stderr
    whole, tiled = (denoise(STACK, stack_axis=0, tile=tile).image for tile in (None, 32))
    slices = [[tifffile.imread(path) for path in sorted((server / name).iterdir())] for name in ("slices", "packed")]
    files = [load(server / "out.h5"), tifffile.imread(server / "out.tif"), np.load(server / "bands.npy")]
    for found in (*slices, *files, zarr.load(server / "out.zarr")):
        np.testing.assert_allclose(found, whole, atol=1e-4)
    for found in (zarr.load(server / "tiles.zarr"), load(server / "tiles.h5")):
        np.testing.assert_allclose(found, tiled, atol=1e-4)
    assert not [name for name in names(server) if name.startswith(".")]


def before_publishing(monkeypatch, action):
    publish = files.publish
    monkeypatch.setattr(files, "publish", lambda run: [action(), publish(run)])


def test_an_input_that_another_node_has_just_changed_is_noticed(folders, monkeypatch):
    a, b, server = folders
    before_publishing(monkeypatch, lambda: np.save(b / "image.npy", IMAGE[::-1]) or os.sync())
    with pytest.raises(InputError, match="was changed while this run"):
        denoise_file(a / "image.npy", a / "out.h5")
    assert "out.h5" not in names(server)


def test_a_second_run_on_another_node_is_refused_and_a_later_one_is_not(folders, monkeypatch):
    a, b, server = folders
    assert not (b / ".out.h5.partial").exists() and not (b / "out.h5").exists()
    refusals = []
    before_publishing(monkeypatch, lambda: refusals.append(tvstokes("denoise", "image.npy", "out.h5", cwd=b, status=2)))
    denoise_file(a / "image.npy", a / "out.h5")
    assert "another run is writing" in refusals[0].stderr
    monkeypatch.undo()
    with pytest.raises(InputError, match="exists; pass overwrite=True"):
        denoise_file(b / "image.npy", b / "out.h5")
    denoise_file(b / "image.npy", b / "out.h5", strength=2, overwrite=True)
    np.testing.assert_allclose(load(server / "out.h5"), denoise(IMAGE, strength=2).image, atol=1e-6)


def test_a_batch_knows_what_the_other_node_has_made(folders):
    a, b, server = folders
    for n, plane in enumerate(STACK):
        np.save(a / f"{n}.npy", plane)
    words = *COMMAND, "batch", "[0-9].npy", "--into", "out", "--resume"
    assert not (b / "out").exists()
    assert messages(on_both(a, b, *words))[-1].endswith("6 written")
    assert messages(on_both(b, a, *words))[-1].endswith("6 done by an earlier run")
    assert names(server / "out") == [f"{n}.npy" for n in range(6)]


def test_a_folder_is_made_by_two_clients_that_both_remember_its_absence(folders):
    a, b, server = folders
    for client in (a, b):
        assert not (client / "made").exists()
    for n, client in enumerate((a, b)):
        make_folder(client / "made")
        (client / f"made/{n}").touch()
    assert names(server / "made") == ["0", "1"]


@pytest.mark.parametrize("size", [10, 300_000])
def test_a_file_that_the_other_node_has_just_replaced_is_read_as_it_is_now(folders, size):
    a, b, _ = folders
    for version in range(1, 30):
        content = bytes([version]) * size
        with NewFiles().create(b, "bundle") as file:
            file.put(0, content)
        with OpenFile.for_reading(a / "bundle") as file:
            assert file.get(0, size) == content
