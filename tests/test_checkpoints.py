"""Jobs that are stopped or killed, and resumed."""

import json
import shutil
import signal
import sys
import time

import h5py
import numpy as np
import pytest
import tifffile

from support import (
    ROOT,
    clean_image,
    counts,
    finish,
    header_of,
    load,
    messages,
    noisy_image,
    save,
    start,
    tvstokes,
    with_fault,
)
from tvstokes_mpi import Checkpointed, InputError, denoise, denoise_file
from tvstokes_mpi.options.options import flag
from tvstokes_mpi.restart.piece_saver import CheckpointSaver
from tvstokes_mpi.system import signals

PAUSE = "pause"


@pytest.fixture
def state(tmp_path):
    return tmp_path / "state.h5"


@pytest.fixture(scope="module")
def whole():
    return denoise(noisy_image())


@pytest.fixture
def interrupt(source, target, state, monkeypatch):
    """Stop an in-process run at the first pause of a step."""

    def run(at="tangent", **options):
        save_if_due = CheckpointSaver.save_if_due

        def signalled(self, step, *rest):
            if step.name == at:
                signal.raise_signal(signal.SIGUSR1)
            save_if_due(self, step, *rest)

        with monkeypatch.context() as patch, pytest.raises(Checkpointed):
            patch.setattr(CheckpointSaver, "save_if_due", signalled)
            denoise_file(source, target, checkpoint=state, **options)

    return run


@pytest.mark.launch
@pytest.mark.parametrize(
    ("moment", "rank", "step", "resumed_on"),
    [
        ("step 1", 1, "tangent", 3),
        ("step 2", 0, "image", 1),
        ("checkpoint", 1, "tangent", 2),
        ("final write", 1, "image", 4),
    ],
)
def test_a_killed_job_keeps_its_checkpoint_and_the_earlier_output(
    source, target, state, whole, moment, rank, step, resumed_on
):
    place, call = {
        "step 1": (PAUSE, 3),
        "step 2": (PAUSE, whole.report["steps"]["tangent"]["iterations"] // 8 + 1),
        "checkpoint": ("checkpoint's plane", 10),  # the second checkpoint's third plane
        "final write": ("cast", 1),
    }[moment]
    target.write_bytes(b"earlier")
    words = "denoise", source, target, "--checkpoint", state, "--overwrite", "--resume"
    assert (
        with_fault(place, call, rank, "SIGKILL", *words, "--checkpoint-every", 0, ranks=2, status=None).returncode != 0
    )
    assert target.read_bytes() == b"earlier"
    assert bool(header_of(state)["current"]["image"]) == (step == "image")

    assert "resuming step" in tvstokes(*words, ranks=resumed_on).stderr
    np.testing.assert_allclose(load(target), whole.image, rtol=0, atol=1e-4)
    assert sorted(path.name for path in target.parent.iterdir()) == ["in.h5", "out.h5"]


@pytest.mark.launch
@pytest.mark.parametrize("name", ["SIGUSR1", "SIGTERM"])
def test_a_signal_to_one_rank_stops_all_at_a_checkpoint(source, target, state, name):
    result = with_fault(PAUSE, 2, 2, name, "denoise", source, target, "--checkpoint", state, ranks=3, status=75)
    assert result.stderr.count("--resume") == 1
    assert header_of(state)["current"]["tangent"]["iterations"] == 16 and not target.exists()


def test_a_signal_during_start_up_is_not_lost(source, target, state):
    with_fault("start", 1, 0, "SIGUSR1", "denoise", source, target, "--checkpoint", state, status=75)
    assert state.exists()


def test_without_a_checkpoint_sigterm_ends_the_run_and_leaves_nothing(source, target, tmp_path):
    words = "denoise", source, target, "--tol", 0, "--max-iter", 10**9, "--scratch", tmp_path
    process, deadline = start(sys.executable, "-m", "tvstokes_mpi", *words), time.monotonic() + 60
    while not any(tmp_path.glob(".out.h5.partial/journal*")) and time.monotonic() < deadline:
        time.sleep(0.05)
    time.sleep(2)
    process.terminate()
    assert finish(process).returncode == 1 and list(tmp_path.iterdir()) == [source]


@pytest.mark.launch
def test_an_exception_on_one_rank_ends_the_job(source, target):
    result = with_fault("parameters", 1, 1, "raise", "denoise", source, target, ranks=3, status=1)
    assert result.stderr.count("RuntimeError: injected fault") == 1 and list(target.parent.iterdir()) == [source]


def test_schwarz_resumes_on_its_own_grid_only(source, target, state, tmp_path):
    words = "--method", "schwarz", "--tol", 0.01
    tvstokes("denoise", source, tmp_path / "whole.h5", *words, ranks=2)
    words = "denoise", source, target, *words, "--checkpoint", state, "--resume"
    with_fault(PAUSE, 5, 0, "SIGUSR1", *words, ranks=2, status=75)
    assert "--grid was 1x2 and is now 1x1" in tvstokes(*words, status=2).stderr
    tvstokes(*words, ranks=2)
    np.testing.assert_allclose(load(target), load(tmp_path / "whole.h5"), rtol=0, atol=1e-6)


@pytest.mark.parametrize("step", ["tangent", "image"])
@pytest.mark.parametrize(
    "options", [{"variant": "irv2"}, {"method": "chambolle", "tol": 0.01}, {"tune": True, "history": True}]
)
def test_a_resumed_run_equals_an_uninterrupted_one(source, target, state, interrupt, step, options):
    interrupt(step, **options)
    assert not signals.received and signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL
    report = denoise_file(source, target, checkpoint=state, resume=True, save="tau", **options)
    expected = denoise(noisy_image(), save="tau", **options)
    np.testing.assert_allclose(load(target), expected.image, rtol=0, atol=1e-6)
    np.testing.assert_allclose(load(target, "tau"), expected.tau, rtol=0, atol=1e-6)
    for name, end in report["steps"].items():
        assert end["iterations"] == expected.report["steps"][name]["iterations"]


def one_pixel_changed(source, state):
    with h5py.File(source, "r+") as file:
        file["image"][50, 60] += 1e-9


def bit_flipped(name):
    def flip(source, state):
        with h5py.File(state) as file:
            place = file[name].id.get_offset() + 101
        content = bytearray(state.read_bytes())
        content[place] ^= 1
        state.write_bytes(content)

    return flip


def from_the_future(source, state):
    with h5py.File(state, "r+") as file:
        file.attrs["format_version"] = 99


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (one_pixel_changed, {}, "another image"),
        (lambda source, state: save(source, noisy_image((20, 30))), {}, "another image"),
        (lambda source, state: None, {"alpha": 5}, "`alpha` was not given and is now 5"),
        (lambda source, state: state.write_bytes(state.read_bytes()[:9000]), {}, "damaged or cut off"),
        (bit_flipped("p3"), {}, "damaged: its plane p3"),
        (bit_flipped("header"), {}, "damaged: its header"),
        (lambda source, state: None, {"noise": "poisson"}, "`noise` was auto and is now poisson"),
        (lambda source, state: None, {"refine": True}, "`refine` was False and is now True"),
        (from_the_future, {}, "format version 99"),
    ],
)
def test_an_unfit_checkpoint_is_refused_by_name_and_kept(source, target, state, interrupt, change, options, cause):
    interrupt()
    change(source, state)
    before = state.read_bytes()
    with pytest.raises(InputError, match=f"{state}.*{cause}"):
        denoise_file(source, target, checkpoint=state, resume=True, **options)
    assert state.read_bytes() == before and not target.exists()


@pytest.mark.parametrize("step", ["tangent", "image"])
def test_stored_files_of_format_1_still_open(target, state, step):
    stored = ROOT / "tests/data/format-1"
    shutil.copy(stored / f"checkpoint-{step}.h5", state)
    result = tvstokes("denoise", stored / "input.npy", target, "--checkpoint", state, "--resume")
    assert "resuming" in result.stderr
    np.testing.assert_allclose(load(target), load(stored / "output.h5"), rtol=0, atol=1e-4)


def test_a_stored_checkpoint_of_format_2_still_opens(target, state):
    """It stopped in the last opponent colour of a picture of photons."""
    stored = ROOT / "tests/data/format-2"
    shutil.copy(stored / "checkpoint-colour.h5", state)
    words = "--channel-axis", 2, "--colour", "joint", "--refine", "--checkpoint", state, "--resume"
    assert "resuming" in tvstokes("denoise", stored / "input.npy", target, *words).stderr
    np.testing.assert_allclose(load(target), load(stored / "output.h5"), rtol=0, atol=1e-2)


def test_a_checkpoint_of_format_1_goes_on_with_white_noise_and_separate_colours(target, state, tmp_path):
    """It stopped in the first plane of an RGB picture of photons, and is stopped once more on the way."""
    stored = ROOT / "tests/data/format-1"
    shutil.copy(stored / "checkpoint-photons.h5", state)
    words = "denoise", stored / "photons.png", target, "--checkpoint", state, "--resume"
    assert "--noise was white and is now poisson" in tvstokes(*words, "--noise", "poisson", status=2).stderr
    assert "resuming" in with_fault(PAUSE, 1, 0, "SIGUSR1", *words, status=75).stderr
    assert header_of(state)["format_version"] == 3
    tvstokes(*words, ranks=2)
    np.testing.assert_allclose(load(target), load(stored / "photons-output.h5"), rtol=0, atol=1e-2)
    assert denoise_file(stored / "photons.png", tmp_path / "anew.h5")["parameters"]["noise"] == "poisson"


@pytest.mark.parametrize(("channels", "stop"), [(1, 0.5), pytest.param(3, 0.5, marks=pytest.mark.slow), (3, 0.98)])
def test_photons_hot_pixels_and_colours_resume_on_other_ranks(source, target, state, channels, stop):
    frame = counts(np.dstack([20 * clean_image((120, 130)) ** (n + 2) for n in range(channels)])).astype("f4")
    frame[60, 70], frame[9, 9, 0] = 500, np.nan
    save(source, frame)
    options = {"channel_axis": 2, "hot_pixels": "remove", "nan": "fill", "save": "tau"}
    options |= {"colour": "joint" if channels == 3 else "separate"}
    expected = denoise(frame, refine=True, **options)
    planes = expected.report.get("planes", [expected.report])
    pauses = sum(step["iterations"] // 8 - 1 for plane in planes for step in plane["steps"].values())
    words = "denoise", source, target, "--checkpoint", state, "--resume", "--refine", "--report", "-"
    words += tuple(word for name, value in options.items() for word in (flag(name), value))
    with_fault(PAUSE, int(stop * pauses), 1, "SIGUSR1", *words, ranks=2, status=75)
    assert len(header_of(state)["current"]["colours"]) == int(stop * channels)
    report = json.loads(tvstokes(*words, ranks=3).stdout)
    assert report["parameters"]["noise"] == "poisson"
    assert report["hot_pixels_removed"] == expected.report["hot_pixels_removed"] >= channels
    np.testing.assert_allclose(load(target), expected.image, rtol=0, atol=2e-3)
    np.testing.assert_allclose(load(target, "tau"), expected.tau, rtol=0, atol=2e-3)


@pytest.mark.launch
@pytest.mark.parametrize(("ranks", "shape"), [(1, (1, 3000, 3000)), (2, (1500, 64, 64))])
def test_a_signal_in_the_first_pass_is_heeded_before_its_end(source, target, state, ranks, shape):
    """The pass would end in a refusal, for the NaN in the last pixel."""
    image = np.random.default_rng(0).random(shape)
    image[-1, -1, -1] = np.nan
    words = "denoise", save(source, image), target, "--stack-axis", 0, "--checkpoint", state, "--resume"
    result = with_fault("scan", 2, ranks - 1, "SIGUSR1", *words, ranks=ranks, status=75)
    assert len(messages(result)) == 1
    assert "NaN" in tvstokes(*words, status=2).stderr


@pytest.mark.parametrize("ending", ["h5", "tif"])
def test_the_finished_planes_of_a_format_1_checkpoint_are_taken_over(tmp_path, state, ending):
    """It stopped in the third plane of four. The first two lie in the hidden folder of that release."""
    stored, target = ROOT / "tests/data/format-1", tmp_path / f"out.{ending}"
    shutil.copy(stored / "checkpoint-stack.h5", state)
    shutil.copytree(stored / "stack-partial", tmp_path / f".out.{ending}.partial")
    words = "denoise", stored / "stack.npy", target, "--stack-axis", 0, "--checkpoint", state, "--resume"
    log = with_fault("piece", 3, 0, "raise", *words).stderr
    assert "resuming" in log and "warning" not in log
    result = load(target) if ending == "h5" else tifffile.imread(target)
    np.testing.assert_allclose(result, load(stored / "stack-output.h5"), rtol=0, atol=1e-4)
    assert list(tmp_path.iterdir()) == [target]


@pytest.mark.parametrize("step", ["tangent", "image"])
def test_the_variant_gradient_resumes_on_other_ranks(source, target, state, interrupt, step):
    interrupt(step, variant="gradient")
    words = "denoise", source, target, "--checkpoint", state, "--resume", "--variant", "gradient"
    assert "resuming step" in tvstokes(*words, ranks=3).stderr
    np.testing.assert_allclose(load(target), denoise(noisy_image(), variant="gradient").image, rtol=0, atol=1e-4)
