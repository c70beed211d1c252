"""Nodes that see different files under one name, and file locks that do not span nodes or do not exist."""

import os
import re
import signal
import socket
import sys

import numpy as np
import pytest

from disks import without_locks
from support import (
    COMMAND,
    FAULTY,
    MPIEXEC,
    ROOT,
    execute,
    finish,
    load,
    messages,
    names,
    noisy_image,
    save,
    start,
    tvstokes,
    wait_for,
    with_fault,
)
from tvstokes_mpi import InputError, denoise, denoise_file
from tvstokes_mpi.io.writing import claim

IMAGE = noisy_image((301, 307))
PIECE = "piece"
ANOTHER_NODE = ["unshare", "--uts", "sh", "-c", 'hostname elsewhere && exec "$@"', "-"]


@pytest.fixture
def nodes(tmp_path):
    """The working folders of two ranks, each with its own copy of the input."""
    for name in "ab":
        (tmp_path / name).mkdir()
        save(tmp_path / name / "in.h5", IMAGE)
    return tmp_path / "a", tmp_path / "b"


def on_both(nodes, *words, **keywords):
    first, second = (("-n", 1, "-wdir", folder, *COMMAND, "denoise", *words) for folder in nodes)
    return execute(MPIEXEC, *first, ":", *second, **keywords)


def refusal(nodes, *words):
    (message,) = messages(on_both(nodes, *words, status=2))
    assert message.endswith(f"(rank 1, on node {socket.gethostname()})")
    return message


@pytest.mark.launch
@pytest.mark.parametrize(
    ("other", "cause"),
    [(IMAGE + 1e-9 * np.eye(301, 307, 306), "pixels differ"), (IMAGE[1:], "shape"), (None, "No such file")],
)
def test_different_inputs_under_one_name_are_refused(nodes, target, other, cause):
    (nodes[1] / "in.h5").unlink() if other is None else save(nodes[1] / "in.h5", other)
    assert cause in refusal(nodes, "in.h5", target)
    assert names(target.parent) == ["a", "b"]


@pytest.mark.launch
def test_each_node_may_have_its_own_copy_of_the_input(nodes, target):
    save(nodes[1] / "in.h5", IMAGE, chunks=(50, 50), compression="gzip")
    on_both(nodes, "in.h5", target)
    np.testing.assert_allclose(load(target), denoise(IMAGE).image, atol=1e-4)


@pytest.mark.launch
@pytest.mark.parametrize("role", ["output", "checkpoint"])
def test_a_destination_that_the_nodes_do_not_share_is_refused(nodes, target, role):
    """A killed run has left its hidden folders on the second node."""
    words = "in.h5", "out.h5" if role == "output" else target, "--checkpoint", "state"
    with_fault(PIECE, 1, 0, "SIGKILL", "denoise", *words, cwd=nodes[1], status=-9)
    assert re.search(f"the {role} .* all nodes share", refusal(nodes, *words))
    assert names(nodes[0]) == ["in.h5"] and not target.exists()


@pytest.fixture
def held(source, tmp_path):
    """Start a run that waits before its solve, and give a function that lets it finish."""
    processes = []

    def run(*words, within=()):
        pause = f"sh=touch {tmp_path}/waiting; until [ -e {tmp_path}/go ]; do sleep 0.1; done"
        processes.append(start(*FAULTY, PIECE, 1, 0, pause, "denoise", source, *words, within=within))
        wait_for((tmp_path / "waiting").exists)
        return processes[-1]

    yield run
    (tmp_path / "go").touch()
    for process in processes:
        process.kill()


def released(process, tmp_path):
    (tmp_path / "go").touch()
    return finish(process)


@pytest.mark.launch
def test_a_second_run_is_refused_where_locks_hold_only_within_a_node(mounts, held, source, tmp_path):
    (disk := tmp_path / "disk").mkdir()
    here, there = (mounts.view(tmp_path / name, disk) for name in ("here", "there"))
    first = held(there / "out.h5", within=mounts.enter + ANOTHER_NODE)
    result = tvstokes("denoise", source, here / "out.h5", "--strength", 3, within=mounts.enter, ranks=2, status=2)
    assert messages(result) == [
        f"tvstokes: error: another run is writing the output {here}/out.h5, from node elsewhere"
    ]
    assert released(first, tmp_path).returncode == 0 and names(disk) == ["out.h5"]
    np.testing.assert_allclose(load(disk / "out.h5"), denoise(noisy_image()).image, atol=1e-6)


def test_a_second_run_on_a_checkpoint_is_refused(held, source, target, tmp_path):
    first = held(target, "--checkpoint", tmp_path / "state")
    with pytest.raises(InputError, match="another run is writing the checkpoint"):
        denoise_file(source, tmp_path / "other.h5", checkpoint=tmp_path / "state", resume=True)
    assert released(first, tmp_path).returncode == 0 and not list(tmp_path.glob("*other*"))


def test_a_run_that_was_taken_for_dead_cannot_harm_its_successor(mounts, held, source, tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "_SILENCE_SECONDS", 1.5)
    (disk := tmp_path / "disk").mkdir()
    first = held(mounts.view(tmp_path / "there", disk) / "out.h5", "--overwrite", within=mounts.enter + ANOTHER_NODE)
    os.kill(first.pid, signal.SIGSTOP)
    denoise_file(source, disk / "out.h5", strength=3)
    os.kill(first.pid, signal.SIGCONT)
    assert released(first, tmp_path).returncode == 2
    np.testing.assert_allclose(load(disk / "out.h5"), denoise(noisy_image(), strength=3).image, atol=1e-6)


def test_a_suspended_run_of_this_node_is_not_taken_for_dead(held, source, target, tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "_SILENCE_SECONDS", 0.5)
    first = held(target)
    os.kill(first.pid, signal.SIGSTOP)
    with pytest.raises(InputError, match="another run is writing"):
        denoise_file(source, target)
    os.kill(first.pid, signal.SIGCONT)
    assert released(first, tmp_path).returncode == 0


@pytest.mark.launch
@pytest.mark.parametrize("grid", ["2x1", "1x2"])
def test_it_works_without_file_locks(source, target, tmp_path, grid):
    words = "--grid", grid, "--checkpoint", tmp_path / "state", "--checkpoint-every", 0
    tvstokes("denoise", source, target, *words, ranks=2, env=without_locks(tmp_path))
    np.testing.assert_allclose(load(target), denoise(noisy_image()).image, atol=1e-4)


@pytest.mark.launch
def test_runs_hold_on_two_clients_of_a_network_file_system():
    gluster = ROOT / "scripts/gluster.sh"
    if execute(gluster, "check", status=None).returncode:
        pytest.skip("needs root, FUSE and glusterfs-server")
    options = "-x", "-q", "-p", "no:cacheprovider", "-p", "no:hypothesispytest"
    result = execute(gluster, "run", sys.executable, "-m", "pytest", *options, ROOT / "tests/network", timeout=220)
    assert "passed" in result.stdout and "skipped" not in result.stdout


@pytest.mark.launch
def test_the_command_asks_mpi_for_no_more_than_funneled_threads():
    code = "from tvstokes_mpi.parallel import launcher; launcher.world(); from mpi4py import MPI; "
    code += "raise SystemExit(MPI.Query_thread() != MPI.THREAD_FUNNELED)"
    execute(sys.executable, "-c", code, ranks=2, env={"MPIR_CVAR_ENABLE_HEAVY_YIELD": "0"})
