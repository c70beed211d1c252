"""The command as users meet it: output streams, exit status, launchers and the JIT cache."""

import json
import os
import pty
import re
import sys
from contextlib import suppress

import h5py
import hdf5plugin
import numba
import numpy as np
import pytest
from skimage import data

from support import (
    blurred_noise,
    clean_image,
    counts,
    execute,
    finish,
    load,
    messages,
    noisy_image,
    psnr,
    save,
    start,
    tvstokes,
)
from tvstokes_mpi import denoise
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.progress import Progress
from tvstokes_mpi.run import display


@pytest.mark.launch
def test_a_run_on_four_ranks_reports_once_and_keeps_standard_output_clean(source, target, tmp_path):
    result = tvstokes("denoise", source, target, "--report", tmp_path / "report.json", ranks=4)
    assert result.stdout == "" and len(messages(result)) == len(set(messages(result))) == 7
    assert f"read /image in {source}: 53 x 67, float64" in result.stderr
    assert psnr(load(target), clean_image()) > 28
    report = json.loads((tmp_path / "report.json").read_text())
    assert (report["shape"], report["ranks"], np.prod(report["grid"])) == ([53, 67], 4, 4)
    assert report["seconds"] == pytest.approx(sum(step["seconds"] for step in report["steps"].values()))
    assert all(
        report["steps"][step]["converged"] and 0 < report["steps"][step]["gap"] <= 1e-3 for step in ("tangent", "image")
    )


@pytest.mark.launch
@pytest.mark.quick
@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--no-such-flag"], "unrecognized"),
        (["--delta", "wide"], "--delta must be"),
        (["--dataset", "x"], "no dataset /x"),
        ([], "too small for 3 ranks"),
    ],
)
def test_bad_input_on_several_ranks_gives_one_message_and_status_2(tmp_path, target, words, cause):
    result = tvstokes("denoise", save(tmp_path / "in.h5", noisy_image((4, 5))), target, *words, ranks=3, status=2)
    (message,) = messages(result)
    assert cause in message and "Traceback" not in result.stderr and not target.exists()


def test_quiet_leaves_only_warnings_and_a_capped_run_still_succeeds(source, target):
    result = tvstokes("denoise", source, target, "--quiet", "--max-iter", 3, "--report", "-")
    assert [line.startswith("tvstokes: warning: step") for line in result.stderr.splitlines()] == [True, True]
    assert json.loads(result.stdout)["steps"]["image"]["converged"] is False


def test_tune_prints_flags_that_give_the_same_picture(source, target, tmp_path):
    flags = re.search("tuned: (.*)", tvstokes("denoise", source, target, "--tune").stderr)[1].split()
    tvstokes("denoise", source, tmp_path / "again.h5", *flags)
    np.testing.assert_allclose(load(tmp_path / "again.h5"), load(target), atol=1e-5)


LIGHT = clean_image((150, 170))


@pytest.mark.parametrize(
    ("frame", "words", "said"),
    [
        (noisy_image(), ["--strength", 1.5, "--refine"], r"noise level 0\.\d+ \(estimated\), white"),
        (1e-6 * counts(20 * LIGHT) - 1e-5, ["--hot-pixels", "remove"], "poisson with gain .*, dark level -"),
        (LIGHT + blurred_noise(LIGHT.shape, 0.1, (0, 1)), [], r"correlated; .* -?0\.0\d along y and 0\.7\d along x"),
        (counts(np.dstack([20 * LIGHT] * 3)), ["--channel-axis", 2, "--colour", "joint", "--refine"], "poisson"),
    ],
)
def test_the_model_is_named_and_stored_and_the_printed_flags_repeat_the_run(
    source, target, tmp_path, frame, words, said
):
    log = tvstokes("denoise", save(source, frame), target, *words).stderr
    assert re.search(said, log)
    flags = re.search("used: (.*)", log)[1].split()
    tvstokes("denoise", source, tmp_path / "again.h5", *flags, *["--channel-axis", 2] * (frame.ndim == 3))
    np.testing.assert_allclose(load(tmp_path / "again.h5"), load(target), rtol=0, atol=1e-4 * frame.std())
    with h5py.File(target) as file:
        stored = file["denoised"].attrs
        assert stored["noise"] == flags[1] and ("gain" in stored) == (flags[1] == "poisson")
        assert ("correlation_x" in stored) == (flags[1] == "correlated")


def test_weak_evidence_gets_one_line_that_names_the_option(source, target):
    texture = data.grass() / 255 + blurred_noise((512, 512), 0.02, (1, 1))
    lines = messages(tvstokes("denoise", save(source, texture), target))
    assert sum("try --noise correlated" in line for line in lines) == 1 and "--noise white" in "".join(lines)
    assert sum("hard to tell from texture" in line for line in lines) == 1


def test_an_instruments_own_attribute_named_gain_stays_where_it_was(source, target, tmp_path):
    with h5py.File(save(source, counts(20 * LIGHT)), "r+") as file:
        file["image"].attrs["gain"] = "high"
    tvstokes("denoise", source, target)
    tvstokes("denoise", target, tmp_path / "twice.h5", "--sigma", 1)
    with h5py.File(target) as once, h5py.File(tmp_path / "twice.h5") as twice:
        assert once["denoised"].attrs["gain"] == "high" and once.attrs["gain"] == pytest.approx(1, rel=0.1)
        assert (twice["denoised"].attrs["noise"], twice["denoised"].attrs["input_noise"]) == ("white", "poisson")


def test_the_help_fits_a_screen_and_the_full_help_has_every_option():
    short = tvstokes("denoise", "--help", env={"COLUMNS": "80"}).stdout
    assert len(short.splitlines()) <= 24 and "examples:" in short
    full = tvstokes("denoise", "--help-all").stdout
    assert all(f"--{name.replace('_', '-')} " in full for name in Options.__annotations__)


def test_a_terminal_gets_a_bar_with_the_gap_and_the_time_left(tmp_path, target):
    ours, theirs = pty.openpty()
    words = "denoise", save(tmp_path / "in.h5", noisy_image((700, 700))), target, "--tol", 0, "--max-iter", 1500
    process, text = start(sys.executable, "-m", "tvstokes_mpi", *words, stderr=theirs), b""
    os.close(theirs)
    with suppress(OSError):
        while chunk := os.read(ours, 4096):
            text += chunk
    os.close(ours)
    assert finish(process).returncode == 0
    assert re.search(rb"\r.*\[#+\.+\] step 1, iteration \d+, gap \d.*s left", text)


def test_a_log_gets_plain_and_sparse_lines(monkeypatch, capsys):
    now = [0]
    monkeypatch.setattr(display.time, "monotonic", lambda: now[0])
    shown = display.Display(Options(quiet=False), 0, 1)
    for now[0] in range(1, 3600):
        shown.iterating(0, "tangent", Progress(iterations=now[0], seconds=now[0], checks=[(now[0], 0.01)]))
    text = capsys.readouterr().err
    assert 5 < len(text.splitlines()) < 20 and "\r" not in text and "min left" in text


@pytest.mark.launch
@pytest.mark.parametrize("rank", [0, 1])
def test_a_launcher_that_does_not_match_the_library_is_refused_once(source, target, rank):
    variables = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": str(rank)}
    result = tvstokes("denoise", source, target, env=variables, status=2)
    assert ["--mpi=pmi2" in line for line in messages(result)] == [True] * (rank == 0) and not target.exists()


def test_mpich_under_a_pmix_launcher_is_refused_before_it_can_crash(source, target):
    if "MPICH" not in tvstokes("doctor").stdout:
        pytest.skip("this library speaks PMIx")
    variables = {"OMPI_COMM_WORLD_SIZE": "2", "PMIX_RANK": "0", "PMIX_NAMESPACE": "job"}
    (message,) = messages(tvstokes("denoise", source, target, env=variables, status=2))
    assert "speaks PMIx" in message


def test_plain_python_in_a_batch_script_is_no_mismatch(source, target):
    tvstokes("denoise", source, target, env={"SLURM_NTASKS": "8", "SLURM_PROCID": "0"})
    assert target.exists()


@pytest.mark.launch
def test_doctor_covers_each_topic_and_finds_a_foreign_launcher(tmp_path):
    for ranks in (1, 2):
        lines = tvstokes("doctor", ranks=ranks).stdout
        assert re.findall(r"^ok +(launcher|MPI library|HDF5|JIT cache)", lines, re.M) == [
            "launcher",
            "MPI library",
            "HDF5",
            "JIT cache",
        ]
    assert ("mpio driver" in lines) == h5py.get_config().mpi

    (tmp_path / "mpiexec").write_text('#!/bin/sh\nshift 2\n"$@"\n"$@"\n')
    (tmp_path / "mpiexec").chmod(0o755)
    result = tvstokes("doctor", env={"PATH": f"{tmp_path}:{os.environ['PATH']}", "OMP_NUM_THREADS": "4"}, status=1)
    assert re.search("PROBLEM +launcher", result.stdout) and "OMP_NUM_THREADS=4" in result.stdout


@pytest.mark.slow
def test_one_rank_fills_an_empty_cache_and_a_damaged_cache_does_no_harm(source, target, tmp_path):
    variables = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_DEBUG_CACHE": "1"}
    first = tvstokes("denoise", source, target, ranks=3, env=variables)
    files = list((tmp_path / "cache").rglob("*.nbc"))
    assert first.stdout.count("data saved") == len(files) > 5 and first.stderr.count("compiling") == 1
    assert "at kernel" in first.stderr
    assert "compiling" not in tvstokes("denoise", source, tmp_path / "warm.h5", env=variables).stderr
    for file in files:
        file.write_bytes(file.read_bytes()[:100])
    tvstokes("denoise", source, tmp_path / "again.h5", env=variables)
    np.testing.assert_allclose(load(tmp_path / "again.h5"), load(target), atol=1e-4)


@pytest.mark.skipif(numba.version_info.short < (0, 62), reason="Numba has no variable for the places of its cache")
def test_it_runs_where_no_cache_can_be_written(source, target):
    variables = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator", "NUMBA_CACHE_DIR": "/proc/none"}
    assert "every run compiles" in tvstokes("doctor", env=variables).stdout
    tvstokes("denoise", source, target, env=variables)
    np.testing.assert_allclose(load(target), denoise(noisy_image()).image, atol=1e-6)


def test_filters_are_loaded_on_demand_and_named_when_missing(tmp_path, target):
    source = save(tmp_path / "in.h5", noisy_image(), **hdf5plugin.Zstd())
    code = "import sys; sys.modules['hdf5plugin'] = None; from tvstokes_mpi.cli.main import main; sys.exit(main())"
    assert "pip install hdf5plugin" in execute(sys.executable, "-c", code, "denoise", source, target, status=2).stderr
    tvstokes("denoise", source, target)


def test_a_locked_input_names_the_remedy(source, target):
    with h5py.File(source, "r+"):
        assert "HDF5_USE_FILE_LOCKING" in tvstokes("denoise", source, target, status=2).stderr
