"""The package works when installed away from the checkout."""

import shutil
import sys

import numpy as np
import pytest

from support import ROOT, execute, load, noisy_image
from tvstokes_mpi import denoise


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_a_wheel_and_a_git_url_install_and_run_without_an_mpi_library(tmp_path, source, target):
    copy, tools = tmp_path / "project", tmp_path / "venv/bin"
    shutil.copytree(ROOT / "tvstokes_mpi", copy / "tvstokes_mpi", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "setup.cfg", "README.md"):
        shutil.copy(ROOT / name, copy)
    for words in (
        ["init"],
        ["add", "."],
        ["-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-m", "all"],
    ):
        execute("git", *words, cwd=copy)
    execute(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, copy)
    execute(sys.executable, "-m", "venv", tools.parent)

    away = {"cwd": tmp_path, "env": {"MPI4PY_LIBMPI": "/no/such/library", "PATH": f"{tools}:/usr/bin:/bin"}}
    for package in [*tmp_path.glob("*.whl")], ["--force-reinstall", "--no-deps", f"git+{copy.as_uri()}"]:
        execute(tools / "pip", "install", "--no-compile", *package, timeout=400)
        execute(tools / "tvstokes", "denoise", source, target, "--overwrite", **away)
        np.testing.assert_allclose(load(target), denoise(noisy_image()).image, atol=1e-5)
        target.unlink()

    away["env"] |= {"PMI_SIZE": "2", "PMI_RANK": "0"}
    assert "pip install mpich" in execute(tools / "tvstokes", "denoise", source, target, status=2, **away).stderr
