"""What a run says, from the command and from Python, and on other systems."""

import re
import sys

import numpy as np
import pytest

from support import execute, load, messages, noisy_image, save, tvstokes
from tvstokes_mpi import InputError, calibrate, denoise, denoise_file

STACK = np.array([noisy_image(seed=n) for n in range(4)])


def test_a_run_says_what_it_read_found_removed_and_wrote(tmp_path, target):
    lines = messages(tvstokes("denoise", save(tmp_path / "in.h5", STACK), target, "--stack-axis", 0, "--best"))
    assert [line.split()[1] for line in lines] == ["read", "noise", "removed", "used:", "solved", "wrote"]
    removed, share = re.search(r"removed (\S+) .* (\d+)%", lines[2]).groups()
    assert float(removed) == pytest.approx(np.std(STACK - load(target)), rel=0.05)
    sigma = re.search(r"noise level (\S+)", lines[1])[1]
    assert int(share) == pytest.approx(100 * float(removed) / float(sigma), abs=2)
    assert "--colour" not in "".join(lines) and "step" not in "".join(lines)


@pytest.mark.parametrize("options", [{}, {"tile": 100}, {"noise": "poisson", "gain": 0.02}])
def test_what_was_removed_leaves_out_blank_regions(options):
    image = np.pad(noisy_image((200, 210)), ((0, 0), (0, 300)), constant_values=np.nan)
    result = denoise(image, nan="fill", **options)
    # The filled rim of the region still counts. If all of it did, the figure would be 36% too low.
    assert result.report["removed"] == pytest.approx(np.nanstd(image - result.image), rel=0.2)


@pytest.mark.parametrize(
    ("call", "wanted"),
    [
        (lambda: denoise(STACK), "name the others with `channel_axis` or `stack_axis`, which"),
        (lambda: denoise(np.where(np.eye(53, 67), np.nan, STACK[0])), 'nan="fill" denoises around them'),
        (lambda: denoise(STACK, stack_axis=7), "stack_axis=7 is not an axis"),
        (lambda: denoise(STACK[0], hot_pixels="drop"), "`hot_pixels` must be one of keep, remove, not 'drop'"),
        (lambda: denoise(STACK[0], spacing=(1, 1, 1)), "`spacing` needs volume=True"),
        (lambda: denoise(STACK[0], inner_iter=3), '`inner_iter` is for method="schwarz" only'),
        (lambda: denoise(STACK[0] / 100, output_dtype="uint8"), 'output_dtype="uint8" output_range="'),
        (lambda: denoise_file("a.h5", "b.h5", resume=True), "`resume` needs `checkpoint`$"),
        (lambda: calibrate(STACK[0]), "or one image and `flat`$"),
    ],
)
def test_errors_from_python_name_keywords(call, wanted):
    with pytest.raises(InputError, match=wanted) as caught:
        call()
    assert "--" not in str(caught.value)


def test_a_files_name_and_a_command_keep_their_dashes(tmp_path):
    source = save(tmp_path / "a--tol.h5", STACK[0])
    with pytest.raises(InputError, match=r"a--tol\.h5 is the input"):
        denoise_file(source, source)
    np.save(tmp_path / "out.npy", 1)
    with pytest.raises(InputError, match="pass overwrite=True to replace it"):
        denoise_file(source, tmp_path / "out.npy")


def test_on_windows_the_import_gives_one_line():
    done = execute(sys.executable, "-c", "import sys; sys.platform = 'win32'; import tvstokes_mpi", status=1)
    assert "WSL" in done.stderr and len(done.stderr.splitlines()) == 1


WITHOUT_LINUX = """
import os, sys, types
import numba, scipy.fft, h5py
for name in "setxattr getxattr listxattr sched_getaffinity posix_fadvise posix_fallocate fdatasync".split():
    delattr(os, name)
os.process_cpu_count = os.cpu_count  # as Python 3.13 has it there
from tvstokes_mpi.system import machine
machine.PROC = machine.CGROUPS = machine.Path("/absent")
machine.c_library = types.SimpleNamespace
from tvstokes_mpi.cli.main import main
for words in sys.argv[1:]:
    assert main(words.split()) == 0, words
"""


def test_nothing_that_macos_lacks_fails_a_run(tmp_path):
    save(tmp_path / "in.h5", STACK[0])
    commands = [
        "denoise in.h5 out.h5 --checkpoint state.h5 --checkpoint-every 0 --resume --memory 1G",
        "denoise in.h5 out.zarr --tile 32 --best",
        "batch in.h5 --into results",
        "batch in.h5 --into results",
        "plan in.h5",
    ]
    execute(sys.executable, "-c", WITHOUT_LINUX, *commands, cwd=tmp_path)
    for name in "out.h5", "results/in.h5":
        np.testing.assert_allclose(load(tmp_path / name), denoise(STACK[0]).image, atol=1e-5)
