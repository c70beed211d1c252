"""Threads give one thread's result, bit for bit, and keep to the memory."""

import itertools
import os
import re
import resource
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
import tifffile

from support import (
    COMMAND,
    clean_image,
    counts,
    execute,
    finish,
    load,
    names,
    noisy_image,
    save,
    start,
    tvstokes,
    wait_for,
)
from test_volumes import noisy_volume
from tvstokes_mpi import InputError, denoise, denoise_file
from tvstokes_mpi.system import blas
from tvstokes_mpi.system.threads import Threads

SHAPE = (601, 811)
IMAGE = noisy_image(SHAPE).astype("f4")
FRAMES = np.array([noisy_image((131, 149), 0.02 * n + 0.02, n) for n in range(9)], "f4")


@pytest.mark.parametrize(
    ("image", "options"),
    [
        (IMAGE, {}),
        (IMAGE, {"variant": "gradient", "refine": True}),
        (IMAGE, {"variant": "irv2", "precision": "float64", "history": True}),
        (IMAGE, {"method": "chambolle", "tol": 0.05}),
        (np.where(IMAGE > 0.95, np.nan, IMAGE), {"nan": "fill", "tile": "400x811"}),
        (counts(20 * clean_image(SHAPE)), {"output_dtype": "uint8"}),
        (FRAMES, {"stack_axis": 0}),
        (noisy_volume((70, 75, 61)), {"volume": True, "refine": True}),
        (counts(9 * noisy_volume((9, 140, 230), 0)), {"volume": True, "tile": 120, "hot_pixels": "remove"}),
    ],
)
def test_any_number_of_workers_gives_the_same_result(image, options):
    alone = denoise(image, **options)
    for workers in (2, 4):
        shared = denoise(image, workers=workers, **options)
        assert (
            np.array_equal(shared.image, alone.image, equal_nan=True)
            and shared.report["clipped"] == alone.report["clipped"]
        )
        assert shared.report["workers"] == workers
        assert shared.report["steps"]["tangent"]["gap"] == pytest.approx(alone.report["steps"]["tangent"]["gap"])


def test_the_threads_of_blas_change_nothing_and_are_given_back():
    with threadpoolctl.threadpool_limits(1):
        alone = [denoise(frame).image for frame in FRAMES]
    with threadpoolctl.threadpool_limits(2):
        assert np.array_equal([denoise(frame).image for frame in FRAMES], alone)

        with ThreadPoolExecutor(3) as callers:
            assert np.array_equal([result.image for result in callers.map(denoise, FRAMES)], alone)
        with pytest.raises(InputError):
            denoise(IMAGE[0])
        assert blas_threads() == 2


def blas_threads():
    """Of NumPy's own BLAS."""
    return next(pool["num_threads"] for pool in threadpoolctl.threadpool_info() if "numpy" in pool["filepath"])


class Waiting:
    """An image whose reading waits until it is let go."""

    def __init__(self):
        self.is_reached, self.may_go = threading.Event(), threading.Event()

    def __array__(self, dtype=None, copy=None):
        self.is_reached.set()
        assert self.may_go.wait(60)
        return noisy_image()


def test_blas_is_held_until_the_last_of_two_overlapping_calls_ends():
    first, second = Waiting(), Waiting()
    with threadpoolctl.threadpool_limits(2), ThreadPoolExecutor(2) as callers:
        calls = []
        for image in (first, second):
            calls.append(callers.submit(denoise, image))
            assert image.is_reached.wait(60)
        first.may_go.set()
        calls[0].result()
        in_between = blas_threads()
        second.may_go.set()
        calls[1].result()
        assert (in_between, blas_threads()) == (1, 2)


def test_ctrl_c_at_any_call_that_sets_or_undoes_the_limit_gives_blas_its_threads_back():
    def interrupt_at(wanted):
        events = itertools.count()

        def profile(frame, event, argument):
            callers = frame.f_code.co_name, frame.f_back.f_code.co_name
            if event in ("call", "return") and {"hold", "release"} & set(callers) and next(events) == wanted:
                signal.raise_signal(signal.SIGINT)

        sys.setprofile(profile)
        try:
            blas.with_one_blas_thread(list)()
        except KeyboardInterrupt:
            return True
        finally:
            sys.setprofile(None)
        return False

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background starts with it ignored
    with threadpoolctl.threadpool_limits(2):
        moment = 0
        while interrupt_at(moment):
            assert blas_threads() == 2
            moment += 1
    assert moment > 6


@pytest.mark.parametrize("given", ["", "2,1", "many"])
def test_any_text_in_omp_num_threads_does_no_harm_from_python(given):
    code = "import numpy, tvstokes_mpi; tvstokes_mpi.denoise(numpy.random.rand(30, 600), tune=True, max_iter=50)"
    assert "Error" not in execute(sys.executable, "-c", code, env={"OMP_NUM_THREADS": given}).stderr


def test_doctor_says_nothing_of_variables_that_a_run_overrides():
    assert re.search("ok +threads +1 a rank\n", tvstokes("doctor", env={"OPENBLAS_NUM_THREADS": "8"}).stdout)


def test_threads_share_the_files_of_a_stack(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", FRAMES, compression="zlib", tile=(32, 32), photometric="minisblack")
    report = denoise_file(tmp_path / "in.tif", tmp_path / "out.tif", workers=4)
    assert np.array_equal(tifffile.imread(tmp_path / "out.tif"), denoise(FRAMES, stack_axis=0).image)
    sigmas = [plane["parameters"]["sigma"] for plane in report["planes"]]
    assert sigmas == pytest.approx(0.02 * np.arange(1, 10), rel=0.15)


def test_a_refusal_in_one_thread_is_the_runs():
    frames = FRAMES.astype(float)
    frames[5] *= 1e30
    with pytest.raises(InputError, match="out of all proportion"):
        denoise(frames, stack_axis=0, workers=3, delta=0.1, alpha=10)


def test_a_pipeline_keeps_its_distance_and_ends_after_a_failure():
    log, lock = [], threading.Lock()

    def stage(n, part):
        with lock:
            assert n == 0 or max(end for m, end in log if m == n - 1) >= min(part[1] + 9, 100)
            log.append((n, part[1]))

    Threads(3).pipeline(stage, 7, 100, 9)
    assert sorted(n for n, end in log if end == 100) == list(range(7))
    with pytest.raises(ZeroDivisionError):
        Threads(3).pipeline(lambda n, part: 1 / (n + (part[0] == 0)), 7, 100, 9)


COUNTING = """
import os, sys, threading
names, start = set(), threading.Thread.start
threading.Thread.start = lambda self: (names.add(self.name), start(self))
from tvstokes_mpi.cli.main import main
status = main(sys.argv[1:])
import threadpoolctl
assert all(pool["num_threads"] == 1 for pool in threadpoolctl.threadpool_info())
os.write(1, b"%d " % (1 + sum(name.startswith("tvstokes_") for name in names)))
sys.exit(status)
"""


@pytest.mark.launch
def test_the_command_takes_the_cores_only_when_it_is_alone(source, target):
    def threads(*words, given="", **keywords):
        command = sys.executable, "-c", COUNTING, "denoise", source, target, "--overwrite", *words
        return execute(*command, env={"OMP_NUM_THREADS": given, "OPENBLAS_NUM_THREADS": "2"}, **keywords).stdout.split()

    save(source, IMAGE)
    cores = sorted(os.sched_getaffinity(0))[:2]
    assert threads(preexec_fn=lambda: os.sched_setaffinity(0, cores)) == [str(len(cores))]
    assert threads(preexec_fn=lambda: os.sched_setaffinity(0, cores[:1])) == ["1"]
    assert threads(given="1") == ["1"] and threads("--workers", 2, given="1") == ["2"]
    assert threads(ranks=2) == ["1", "1"] and threads(given="2,1", ranks=2) == ["2", "2"]
    np.testing.assert_allclose(load(target), denoise(IMAGE).image, atol=1e-4)


def test_sigterm_ends_the_planes_of_all_threads(source, target, tmp_path):
    words = "denoise", save(source, FRAMES), target, "--stack-axis", 0, "--workers", 3, "--tol", 0, "--max-iter", 10**9
    process = start(*COMMAND, *words)
    wait_for(lambda: any(tmp_path.glob(".out.h5.partial/journal*")))
    time.sleep(1.5)
    process.terminate()
    assert finish(process, 30).returncode == 1 and names(tmp_path) == ["in.h5"]


def test_threads_that_do_not_fit_are_not_started(source, target):
    limit = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_DATA, (400 << 20,) * 2)}
    tvstokes("denoise", save(source, FRAMES.repeat(30, 0)), target, "--stack-axis", 0, "--workers", 100, **limit)
    assert np.array_equal(load(target), denoise(FRAMES.repeat(30, 0), stack_axis=0).image)
